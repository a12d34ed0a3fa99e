//! One comparison of a column with a constant, for `selfuncs/single_clause.rs`, which has nothing
//! but the column to offer. It answers what `eqsel()` and `scalarineqsel()` answer in the server.

use std::rc::Rc;

use super::Options;
use crate::estimate::{
    ClauseId, Column, ColumnId, Condition, Evidence, Predicate, Selectivity, Test,
};

struct OnlyColumn(Rc<Column>);

/// The operator must be the column's own comparison.
pub fn comparison(test: Test, negated: bool, options: Options, column: Rc<Column>) -> Selectivity {
    let predicate = Predicate::Condition(Condition {
        id: ClauseId(0),
        column: Some(ColumnId(0)),
        test,
        negated,
        faithful: true,
        settled: None,
        foreign: false,
    });
    super::estimate(&predicate, options, &OnlyColumn(column))
        .own
        .selectivity
}

impl Evidence for OnlyColumn {
    fn column(&self, _: ColumnId) -> Rc<Column> {
        self.0.clone()
    }

    fn is_shown(&self) -> bool {
        false
    }
}
