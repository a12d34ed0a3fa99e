//! Informix's rules, as `docs/formulas.md` lists them, which `vendor.rs` calls. `rdm.rs` and
//! `db2.rs` borrow the constants.

use super::uniform::{self, Interpolation};
use super::vendor::Vendor;
use super::{Context, histogram};
use crate::estimate::{ClauseEstimate, Column, Connective, Rule, Test, Weakness};

const EQUAL: Rule = Rule::new("informix.uniform.equal", "1 / {distinct keys}");
const JOIN: Rule = Rule::new(
    "informix.uniform.join",
    "1 / max({left distinct keys}, {right distinct keys})",
);
const INTERPOLATION: Interpolation = Interpolation {
    above: Rule::new(
        "informix.uniform.above",
        "({2nd-max} - {v}) / ({2nd-max} - {2nd-min})",
    ),
    below: Rule::new(
        "informix.uniform.below",
        "({v} - {2nd-min}) / ({2nd-max} - {2nd-min})",
    ),
    between: None,
    skips_outliers: true,
};

const DEFAULT_EQUAL: Rule = Rule::new("informix.default.equal", "1/10");
const DEFAULT_INEQUALITY: Rule = Rule::new("informix.default.inequality", "1/3");
const DEFAULT_BETWEEN: Rule = Rule::new("informix.default.between", "1/3 * 1/3");
const DEFAULT_PATTERN: Rule = Rule::new("informix.default.pattern", "1/5");
const DEFAULT_FUNCTION: Rule = Rule::new("informix.default.function", "1/10");
const DEFAULT_IN: Rule = Rule::new("informix.default.in", "1 - (1 - 1/10) ^ {n}");

/// The constants of Informix's manual, which the other vendors borrow where theirs have no rule. IN
/// is an OR of independent equalities and, by our ruling, BETWEEN an AND of independent bounds.
pub fn constant(test: &Test) -> ClauseEstimate {
    match test {
        Test::Equal(_) | Test::IsNull => ClauseEstimate::constant(DEFAULT_EQUAL, 0.1),
        Test::In(operands) => {
            let one = ClauseEstimate::constant(DEFAULT_EQUAL, 0.1);
            let any = one.selectivity.at_least_once(operands.len() as f64);
            ClauseEstimate::new(one.method, DEFAULT_IN, any.get(), [operands.len().into()])
        }
        Test::Range(range) if range.is_between() => {
            ClauseEstimate::constant(DEFAULT_BETWEEN, 1.0 / 9.0)
        }
        Test::Range(_) => ClauseEstimate::constant(DEFAULT_INEQUALITY, 1.0 / 3.0),
        Test::Like(_) | Test::Matches => ClauseEstimate::constant(DEFAULT_PATTERN, 0.2),
        _ => ClauseEstimate::constant(DEFAULT_FUNCTION, 0.1),
    }
}

pub struct Informix;

impl Vendor for Informix {
    fn rewrite(&self, _column: Option<&Column>, test: &Test) -> Option<Test> {
        let Test::In(operands) = test else {
            return None;
        };
        let equalities = operands.iter().map(|operand| Test::Equal(*operand));
        Some(Test::Each(Connective::Or, equalities.collect()))
    }

    fn histogram(&self, _context: Context, column: &Column, test: &Test) -> Option<ClauseEstimate> {
        histogram::distribution_estimate(column, test)
    }

    fn uniform(&self, column: &Column, test: &Test) -> Option<ClauseEstimate> {
        match test {
            _ if !column.statistics.indexed => None,
            Test::Equal(_) | Test::IsNull => uniform::one_value(EQUAL, column),
            Test::Range(range) => INTERPOLATION.estimate(column, range),
            _ => None,
        }
    }

    fn default(&self, _column: Option<&Column>, test: &Test) -> ClauseEstimate {
        constant(test)
    }

    fn equijoin(&self, left: &Column, right: &Column) -> Option<ClauseEstimate> {
        let indexed = left.statistics.indexed && right.statistics.indexed;
        uniform::equijoin(JOIN, left, right).filter(|_| indexed)
    }

    fn splits_between(&self) -> bool {
        true
    }

    fn obstacle(&self, column: &Column) -> Option<Weakness> {
        (!column.statistics.indexed).then_some(Weakness::NotIndexed)
    }
}
