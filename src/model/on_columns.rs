//! The evidence of `clausesel/comparisons.rs`, which has nothing but some columns to offer.

use std::rc::Rc;

use super::Options;
use crate::estimate::{Column, ColumnId, Estimate, Evidence, Predicate};

struct OnlyColumns<'a>(&'a dyn Fn(ColumnId) -> Rc<Column>);

/// For the planner. Each operator must be its column's own comparison.
pub fn on_columns(
    predicate: &Predicate,
    options: Options,
    column: &dyn Fn(ColumnId) -> Rc<Column>,
) -> Estimate {
    super::estimate(predicate, options, &OnlyColumns(column))
}

impl Evidence for OnlyColumns<'_> {
    fn column(&self, id: ColumnId) -> Rc<Column> {
        self.0(id)
    }

    fn is_shown(&self) -> bool {
        false
    }
}
