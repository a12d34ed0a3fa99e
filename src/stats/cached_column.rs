//! A column that one estimate loaded, kept whole for `selfuncs/single_clause.rs`.
//!
//! That is possible if all its values sit in their handles, since its scale then needs nothing
//! from the estimate that it was loaded for.

use std::cell::Cell;
use std::cmp::Ordering;
use std::rc::Rc;

use pgrx::pg_sys::{self, Oid};

use super::unpacked::Unpacked;
use crate::estimate::{Column, Scale, Span, Statistics, Value};
use crate::pg::datum::{inline, position};
use crate::pg::node::Expr;
use crate::pg::planner::Planner;
use crate::pg::statistic::VariableStats;

#[derive(Clone)]
pub struct CachedColumn {
    pub column: Rc<Column>,
    scale: Rc<InlineScale>,
}

struct InlineScale {
    type_id: Oid,
    missed_index: Cell<bool>,
}

impl CachedColumn {
    /// `statistics` are as `auto` reads them for the planner.
    pub fn keep(unpacked: &Unpacked, statistics: &Statistics) {
        let type_id = unpacked.listed.type_id();
        let mut cached = unpacked.cached.borrow_mut();
        let is_current = |known: &Self| known.fits(statistics.rows, statistics.unique);
        // The rows appended to an ascending column are worked out for each plan.
        if unpacked.is_inline && !unpacked.is_ascending && !cached.as_ref().is_some_and(is_current)
        {
            let scale = Rc::new(InlineScale {
                type_id,
                missed_index: Cell::new(false),
            });
            let column = Rc::new(Column {
                statistics: statistics.clone(),
                scale: Some(scale.clone()),
            });
            *cached = Some(Self { column, scale });
        }
    }

    fn fits(&self, rows: f64, unique: bool) -> bool {
        self.column.statistics.rows == rows && self.column.statistics.unique == unique
    }

    /// The column and the constant's value on its scale, if the user may read all of the column.
    pub fn find(planner: Planner, variable: Expr, constant: Expr) -> Option<(Self, Value)> {
        let type_id = variable.get::<pg_sys::Var>()?.vartype;
        let given = constant.value()?;
        let value =
            inline::pack(given).filter(|_| inline::are_comparable(type_id, constant.type_id()))?;
        let stored = VariableStats::examine(planner, variable, 0);
        let (key, version) = stored.identity(type_id).filter(|_| stored.is_readable())?;
        let cached = Unpacked::recall(key, version)?.cached.borrow().clone()?;
        cached.scale.missed_index.set(false);
        cached
            .fits(stored.relation()?.tuples(), stored.is_unique())
            .then_some((cached, value))
    }

    /// Whether the estimate asked for the column's true ends, which only an index can give.
    pub fn missed_index(&self) -> bool {
        self.scale.missed_index.get()
    }
}

impl Scale for InlineScale {
    fn compare(&self, a: Value, b: Value) -> Ordering {
        inline::compare(a, b).expect("both values are on the column's line")
    }

    fn count_below(&self, sorted: &[Value], limit: Value, or_equal: bool) -> Option<usize> {
        inline::count_below(sorted, limit, or_equal)
    }

    fn span(&self, value: Value, low: Value, high: Value) -> Option<Span> {
        inline::span([value, low, high], self.type_id)
    }

    fn is_whole(&self) -> bool {
        position::is_whole(self.type_id)
    }

    fn is_finite(&self, _: Value) -> bool {
        true
    }

    fn interpolate(&self, _: Value, _: Value, _: f64) -> Option<Value> {
        None
    }

    fn live_share(&self, _: Value) -> Option<f64> {
        self.missed_index.set(true);
        None
    }
}
