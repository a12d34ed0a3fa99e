//! The number line of a user-defined type: its attached function, or its cast to a number.

use std::cell::RefCell;

use pgrx::pg_sys::{self, Oid};
use rustc_hash::FxHashMap;

use super::values::Values;
use crate::estimate::Value;
use crate::pg::attach::Target;
use crate::pg::compiled::Compiled;
use crate::pg::node::Expr;
use crate::pg::run::{Budget, Shape};
use crate::pg::{catalog, wrapper};

/// From the most precise.
const NUMBERS: [Oid; 6] = [
    pg_sys::FLOAT8OID,
    pg_sys::NUMERICOID,
    pg_sys::INT8OID,
    pg_sys::FLOAT4OID,
    pg_sys::INT4OID,
    pg_sys::INT2OID,
];

pub struct Scalar {
    type_id: Oid,
    /// A float8 from one slot.
    expr: Expr,
    cost: f64,
    known: RefCell<FxHashMap<Value, Option<f64>>>,
}

impl Scalar {
    /// With `guarded`, the values may be shown only to a leakproof function.
    pub fn of(type_id: Oid, guarded: bool) -> Option<Self> {
        if catalog::is_built_in(type_id) {
            return None;
        }
        let target = Target::Type(type_id);
        let collation = catalog::type_collation(type_id);
        let slot = Expr::new_slot(0, type_id, collation);
        let (function, expr) = match target.given(type_id) {
            Some(scalar) => (
                Some(scalar),
                Expr::new_call(scalar, pg_sys::FLOAT8OID, &[slot], collation),
            ),
            None => NUMBERS.into_iter().find_map(|number| {
                let function = catalog::valid(catalog::declared_cast(type_id, number)?);
                Some((
                    function,
                    wrapper::cast(wrapper::cast(slot, number), pg_sys::FLOAT8OID),
                ))
            })?,
        };
        let allowed = function.is_none_or(|function| target.trusts(function))
            && !expr.is_volatile()
            && (!guarded || function.is_some_and(catalog::is_leakproof));
        allowed.then(|| Self {
            type_id,
            expr,
            cost: function.map_or(0.0, catalog::call_cost),
            known: RefCell::default(),
        })
    }

    /// `None` if the function fails or returns NULL, which costs only the interpolation.
    pub fn position(&self, value: Value, values: &Values, budget: &Budget) -> Option<f64> {
        let typed = Some(values.get(value)).filter(|typed| typed.type_id == self.type_id)?;
        *self.known.borrow_mut().entry(value).or_insert_with(|| {
            budget.reserve_for_comparisons();
            budget.charge_comparison(self.cost);
            // SAFETY: the value has the slot's type, and the expression is a float8.
            let evaluate = || unsafe { Compiled::new(self.expr, 1).number(typed.datum) };
            let run = || values.arena.within(evaluate);
            budget.run(Shape::of([self.expr], None), 1, run).ok()?
        })
    }
}
