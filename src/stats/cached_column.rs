//! A column of a built-in type that is kept whole from plan to plan, with its scale, for
//! `clausesel/comparisons.rs`. `Columns` loads it, as it does any other.

use std::cell::Cell;
use std::rc::Rc;

use pgrx::pg_sys;

use super::unpacked::Unpacked;
use super::{Access, Audience, Columns, TypeScale, has_live_ends, live_share};
use crate::estimate::{Column, Value};
use crate::pg::datum::{Typed, Values};
use crate::pg::node::Expr;
use crate::pg::planner::Relation;
use crate::pg::statistic::VariableStats;

/// The table and the column's node, in the query that is using it.
type User = Rc<Cell<Option<(Relation, Expr)>>>;

pub struct CachedColumn {
    column: Rc<Column>,
    scale: Rc<TypeScale>,
    values: Rc<Values>,
    user: User,
}

/// One estimate's use of a kept column. Nothing of the query stays in the column after it.
pub struct Loan(Rc<CachedColumn>);

impl CachedColumn {
    /// `None` unless the user may read all of the column, and compare its values.
    pub fn lend(relation: Relation, variable: Expr) -> Option<Loan> {
        let type_id = variable.get::<pg_sys::Var>()?.vartype;
        let stored = VariableStats::examine(relation.planner(), variable, 0);
        let (key, version) = stored.identity(type_id).filter(|_| stored.is_readable())?;
        let is_current = |unpacked: &Unpacked, known: &Self| {
            let statistics = &known.column.statistics;
            statistics.rows == relation.tuples()
                && statistics.unique == stored.is_unique()
                && statistics.appended == unpacked.appended(relation)
        };
        let known = Unpacked::recall(key, version).and_then(|unpacked| {
            let known = unpacked.cached.borrow().clone();
            known.filter(|known| is_current(&unpacked, known))
        });
        let cached = known.or_else(|| {
            let loaded = Rc::new(Self::load(relation, variable)?);
            Unpacked::recall(key, version)?
                .cached
                .replace(Some(loaded.clone()));
            Some(loaded)
        })?;
        (cached.user.get().is_none() && cached.scale.may_still_compare()).then(|| {
            cached.user.set(Some((relation, variable)));
            Loan(cached)
        })
    }

    #[cold]
    fn load(relation: Relation, variable: Expr) -> Option<Self> {
        let access = Access {
            audience: Audience::Planner,
            retry_reason: None,
            given: None,
            unprotected: true,
        };
        let columns = Columns {
            values: Rc::new(Values::lasting()),
            budget: Rc::default(),
            is_lasting: true,
            ..Columns::new(relation.planner(), 0, access)
        };
        let entry = columns.load(variable);
        let scale = entry
            .scale
            .filter(|scale| scale.is_plain() && entry.column.ordered().is_some())?;
        let user = User::default();
        let asker = user.clone();
        let ask = move |value: Typed| {
            let (relation, variable) = asker.get()?;
            has_live_ends(relation, variable)
                .then(|| live_share(relation.planner(), variable, 0, value))?
        };
        _ = scale.live_share.set(Box::new(ask));
        Some(Self {
            column: entry.column,
            scale,
            values: columns.values,
            user,
        })
    }
}

impl Loan {
    pub fn column(&self) -> &Rc<Column> {
        &self.0.column
    }

    pub fn scale(&self) -> &TypeScale {
        &self.0.scale
    }

    /// A constant on the column's scale. `None` is NULL, or one that cannot be compared.
    pub fn value(&self, constant: Expr) -> Option<Value> {
        self.0
            .scale
            .admit(constant.type_id())
            .then(|| self.0.values.add_constant(constant))?
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        self.0.values.forget_added();
        self.0.user.set(None);
    }
}
