//! The number line of a user-defined type, for `scale.rs`: its attached function, or its cast to a
//! number. The server's `convert_to_scalar` has none for such a type.

use std::cell::RefCell;

use pgrx::pg_sys::{self, Oid};
use rustc_hash::FxHashMap;

use crate::attach::Target;
use crate::budget::{Budget, CodeShape};
use crate::estimate::Value;
use crate::pg::catalog;
use crate::pg::datum::Values;
use crate::pg::executor::Executor;
use crate::pg::node::Expr;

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
                Expr::new_number_call(scalar, slot, collation)?,
            ),
            None => NUMBERS.into_iter().find_map(|number| {
                let function = catalog::valid(catalog::declared_cast(type_id, number)?);
                Some((function, slot.cast(number).cast(pg_sys::FLOAT8OID)))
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
        (values.get(value).type_id() == self.type_id).then_some(())?;
        *self.known.borrow_mut().entry(value).or_insert_with(|| {
            budget.reserve_for_comparisons();
            budget.charge_comparison(self.cost);
            let executor = Executor::new(values);
            let run = || executor.compile(self.expr, 1).number(value);
            budget.run(CodeShape::of([self.expr], None), 1, run).ok()?
        })
    }
}
