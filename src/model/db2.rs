//! Db2's rules for selectivities ("filter factors" to IBM), as `docs/formulas.md` lists them, which
//! `vendor.rs` calls. COLCARDF is the distinct count, and LOW2KEY and HIGH2KEY are the second value
//! from each end.

use super::uniform::{self, Interpolation};
use super::vendor::{self, Vendor};
use super::{Context, histogram, informix};
use crate::estimate::{ClauseEstimate, Column, Method, Operand, Pattern, Range, Rule, Test};

const EQUAL: Rule = Rule::new("db2.uniform.equal", "1 / {COLCARDF}");
const IN: Rule = Rule::new("db2.uniform.in", "{n} / {COLCARDF}");
const JOIN: Rule = Rule::new(
    "db2.uniform.join",
    "1 / max({left COLCARDF}, {right COLCARDF})",
);
const NO_PREFIX: Rule = Rule::new("db2.like.no_prefix", "1, as the pattern has no prefix");
const INTERPOLATION: Interpolation = Interpolation {
    above: Rule::new(
        "db2.uniform.above",
        "({HIGH2KEY} - {v}) / ({HIGH2KEY} - {LOW2KEY})",
    ),
    below: Rule::new(
        "db2.uniform.below",
        "({v} - {LOW2KEY}) / ({HIGH2KEY} - {LOW2KEY})",
    ),
    between: Some(Rule::new(
        "db2.uniform.between",
        "({high} - {low}) / ({HIGH2KEY} - {LOW2KEY})",
    )),
    skips_outliers: true,
};

/// From IBM's table of defaults, as is the n / 25 of an IN list.
const DEFAULT_EQUAL: Rule = Rule::new("db2.default.equal", "1/25");
const DEFAULT_IN: Rule = Rule::new("db2.default.in", "{n} / 25");

/// One row of the table of interpolation defaults.
struct RangeDefault {
    lowest_colcardf: f64,
    inequality: (Rule, f64),
    /// Also for LIKE.
    between: (Rule, f64),
}

macro_rules! row {
    ($lowest:literal, $case:literal, $a:literal / $b:literal, $c:literal / $d:literal) => {
        RangeDefault {
            lowest_colcardf: $lowest,
            inequality: row!("db2.default.inequality", $case, $a / $b),
            between: row!("db2.default.between", $case, $c / $d),
        }
    };
    ($id:literal, $case:literal, $a:literal / $b:literal) => {
        (
            Rule::new($id, concat!($a, "/", $b, ", the default for ", $case)),
            $a as f64 / $b as f64,
        )
    };
}

/// IBM's defaults for a range that cannot be interpolated, from the highest COLCARDF down.
const RANGE_DEFAULTS: [RangeDefault; 9] = [
    row!(1e8, "COLCARDF >= 100000000", 1 / 10000, 3 / 100000),
    row!(1e7, "COLCARDF >= 10000000", 1 / 3000, 1 / 10000),
    row!(1e6, "COLCARDF >= 1000000", 1 / 1000, 3 / 10000),
    row!(1e5, "COLCARDF >= 100000", 1 / 300, 1 / 1000),
    row!(1e4, "COLCARDF >= 10000", 1 / 100, 3 / 1000),
    row!(1e3, "COLCARDF >= 1000", 1 / 30, 1 / 100),
    row!(1e2, "COLCARDF >= 100", 1 / 10, 3 / 100),
    row!(2.0, "COLCARDF >= 2", 1 / 3, 1 / 10),
    row!(1.0, "COLCARDF = 1", 1 / 1, 1 / 1),
];
const NO_STATISTICS: RangeDefault = row!(0.0, "an unknown COLCARDF", 1 / 3, 1 / 10);

/// With fewer distinct values than this, Db2 does not interpolate (IBM's manual).
const FEWEST_TO_INTERPOLATE: f64 = 4.0;

fn colcardf(column: Option<&Column>) -> f64 {
    column.and_then(|c| c.statistics.distinct).unwrap_or(0.0)
}

/// A range or LIKE by `interpolate`, unless the defaults take precedence.
fn ranged(
    column: &Column,
    test: &Test,
    method: Method,
    interpolate: impl Fn(&Range) -> Option<ClauseEstimate>,
) -> Option<ClauseEstimate> {
    if colcardf(Some(column)) < FEWEST_TO_INTERPOLATE {
        return None;
    }
    match *test {
        Test::Range(range) => interpolate(&range),
        Test::Like(Pattern::Prefix { low, high, .. }) => {
            interpolate(&Range::closed(Operand::Known(low), Operand::Known(high)))
        }
        Test::Like(Pattern::Unanchored) => Some(ClauseEstimate::new(method, NO_PREFIX, 1.0, [])),
        _ => None,
    }
}

pub struct Db2;

impl Vendor for Db2 {
    fn rewrite(&self, column: Option<&Column>, test: &Test) -> Option<Test> {
        match test {
            Test::Like(Pattern::Exact(value)) if colcardf(column) >= FEWEST_TO_INTERPOLATE => {
                Some(Test::Equal(Operand::Known(*value)))
            }
            _ => None,
        }
    }

    fn histogram(&self, _context: Context, column: &Column, test: &Test) -> Option<ClauseEstimate> {
        column.statistics.distribution.as_ref()?;
        let look_up = |test: &Test| histogram::distribution_estimate(column, test);
        match test {
            Test::Equal(_) | Test::IsNull => look_up(test),
            Test::In(operands) => {
                let equality = |test: &Test| look_up(test).or_else(|| self.uniform(column, test));
                Some(vendor::sum(&vendor::equalities(operands, equality)?))
            }
            _ => ranged(column, test, Method::Histogram, |range| {
                look_up(&Test::Range(*range))
            }),
        }
    }

    fn uniform(&self, column: &Column, test: &Test) -> Option<ClauseEstimate> {
        match test {
            Test::Equal(_) | Test::IsNull => uniform::one_value(EQUAL, column),
            Test::In(operands) => uniform::several_values(IN, column, operands.len()),
            _ => ranged(column, test, Method::Uniform, |range| {
                INTERPOLATION.estimate(column, range)
            }),
        }
    }

    fn default(&self, column: Option<&Column>, test: &Test) -> ClauseEstimate {
        match test {
            Test::Equal(_) | Test::IsNull => ClauseEstimate::constant(DEFAULT_EQUAL, 1.0 / 25.0),
            Test::In(operands) => {
                let count = operands.len();
                let selectivity = count as f64 / 25.0;
                ClauseEstimate::new(Method::Default, DEFAULT_IN, selectivity, [count.into()])
            }
            Test::Range(_) | Test::Like(_) => {
                let distinct = colcardf(column);
                let mut rows = RANGE_DEFAULTS.iter();
                let row = rows.find(|row| distinct >= row.lowest_colcardf);
                let row = row.unwrap_or(&NO_STATISTICS);
                let one_sided = matches!(test, Test::Range(range) if !range.is_between());
                let (rule, selectivity) = if one_sided {
                    row.inequality
                } else {
                    row.between
                };
                ClauseEstimate::constant(rule, selectivity)
            }
            _ => informix::constant(test)
                .noted("Db2 has no rule here, so this is Informix's constant"),
        }
    }

    fn equijoin(&self, left: &Column, right: &Column) -> Option<ClauseEstimate> {
        uniform::equijoin(JOIN, left, right)
    }

    fn splits_between(&self) -> bool {
        false
    }
}
