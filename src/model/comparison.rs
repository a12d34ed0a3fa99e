//! One comparison of a column with a constant, for a caller who has nothing else to offer.

use std::rc::Rc;

use super::Options;
use crate::estimate::{
    ClauseId, Column, ColumnId, Condition, Connective, Evidence, Predicate, Program, Selectivity,
    ServerEstimate, Test, Weakness,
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
        .factor
        .selectivity
}

impl Evidence for OnlyColumn {
    fn column(&self, _: ColumnId) -> Rc<Column> {
        self.0.clone()
    }

    fn program(&self, _: ClauseId) -> Result<Box<dyn Program + '_>, Weakness> {
        Err(Weakness::NotWorthRunning)
    }

    fn operand(&self, _: ClauseId) -> Result<Box<dyn Program + '_>, Weakness> {
        Err(Weakness::NotWorthRunning)
    }

    fn server(&self, _: ClauseId) -> Option<ServerEstimate> {
        None
    }

    fn has_specialist(&self, _: ClauseId) -> bool {
        false
    }

    fn server_joint(&self, _: Connective, _: &[ClauseId]) -> Option<Selectivity> {
        None
    }

    fn has_extended_statistics(&self) -> bool {
        false
    }

    fn is_shown(&self) -> bool {
        false
    }

    fn checkpoint(&self) {}
}
