//! Raima RDM's rules, as `docs/formulas.md` lists them, which `vendor.rs` calls. `auto/fallback.rs`
//! borrows the uniform ones.

use super::histogram::Interval;
use super::uniform::{self, Interpolation};
use super::vendor::{self, Vendor};
use super::{Context, MissingValue, informix};
use crate::estimate::{ClauseEstimate, Column, Distribution, Method, Rule, Test};

const EQUAL: Rule = Rule::new("rdm.uniform.equal", "1 / {distinct}");
const IN: Rule = Rule::new("rdm.uniform.in", "{n} / {distinct}");
const INTERPOLATION: Interpolation = Interpolation {
    above: Rule::new("rdm.uniform.above", "({max} - {v}) / ({max} - {min})"),
    below: Rule::new("rdm.uniform.below", "({v} - {min}) / ({max} - {min})"),
    between: Some(Rule::new(
        "rdm.uniform.between",
        "({high} - {low}) / ({max} - {min})",
    )),
    skips_outliers: false,
};

const COUNTED: Rule = Rule::new("rdm.histogram.equal", "{count} / {sampled rows}");
const MISSING: Rule = Rule::new("rdm.histogram.missing", "1 / {distinct}");
const LOWEST_FIVE: Rule = Rule::new(
    "rdm.histogram.lowest_five",
    "{mean of the five lowest counts} / {rows}",
);
const ENTRIES: Rule = Rule::new("rdm.histogram.range", "{matching counts} / {all counts}");

pub struct Rdm;

impl Vendor for Rdm {
    /// A range counts whole entries, with no interpolation, among the rows that are not NULL. The
    /// bounds are taken to hold equal parts of the rows outside the common values.
    fn histogram(&self, context: Context, column: &Column, test: &Test) -> Option<ClauseEstimate> {
        let (distribution, scale) = column.ordered()?;
        let sampled = column.statistics.sampled_rows;
        match test {
            Test::Equal(operand) => match distribution.frequency(scale, operand.known()?) {
                Some(frequency) => {
                    let inputs = [(frequency * sampled).into(), sampled.into()];
                    Some(ClauseEstimate::new(
                        Method::Histogram,
                        COUNTED,
                        frequency,
                        inputs,
                    ))
                }
                None => missing(context, column, distribution),
            },
            Test::In(operands) => {
                // Every value without an entry gets the same selectivity, which can be costly to
                // find.
                let absent = missing(context, column, distribution);
                let parts = vendor::equalities(operands, |equality| match equality {
                    Test::Equal(operand) => match operand.known() {
                        Some(value) if distribution.frequency(scale, value).is_none() => {
                            absent.clone()
                        }
                        Some(_) => self.histogram(context, column, equality),
                        None => self.uniform(column, equality),
                    },
                    _ => None,
                })?;
                Some(vendor::sum(&parts))
            }
            Test::Range(range) => {
                let interval = Interval::of(range)?;
                let bounds = distribution.bounds();
                let each_bound = column.rest() / bounds.len().max(1) as f64;
                let matching = distribution.common_share(interval.common(distribution, scale))
                    + each_bound * interval.bounds(bounds, scale).len() as f64;
                let all = distribution.common_share(0..distribution.common().len())
                    + each_bound * bounds.len() as f64;
                let inputs = [(matching * sampled).into(), (all * sampled).into()];
                (all > 0.0).then(|| {
                    ClauseEstimate::new(Method::Histogram, ENTRIES, matching / all, inputs)
                })
            }
            _ => None,
        }
    }

    fn uniform(&self, column: &Column, test: &Test) -> Option<ClauseEstimate> {
        match test {
            Test::Equal(_) => uniform::one_value(EQUAL, column),
            Test::In(operands) => uniform::several_values(IN, column, operands.len()),
            Test::Range(range) => INTERPOLATION.estimate(column, range),
            _ => None,
        }
    }

    fn default(&self, _column: Option<&Column>, test: &Test) -> ClauseEstimate {
        informix::constant(test).noted("RDM has no rule here, so this is Informix's constant")
    }

    fn equijoin(&self, _left: &Column, _right: &Column) -> Option<ClauseEstimate> {
        None
    }

    fn splits_between(&self) -> bool {
        true
    }
}

/// An equality on a value with no histogram entry. Raima's manual has two rules for it: 1 /
/// distinct, and the mean of the five lowest counts over the table's rows. The second divides a
/// count in the sample by the rows of the whole table, as the manual does.
fn missing(
    context: Context,
    column: &Column,
    distribution: &Distribution,
) -> Option<ClauseEstimate> {
    let statistics = &column.statistics;
    let common = distribution.common();
    if context.options.missing_value == MissingValue::LowestFive
        && !common.is_empty()
        && statistics.rows > 0.0
    {
        let mut lowest: Vec<f64> = common.iter().map(|entry| entry.frequency).collect();
        lowest.sort_by(f64::total_cmp);
        lowest.truncate(5);
        let count = lowest.iter().sum::<f64>() / lowest.len() as f64 * statistics.sampled_rows;
        let inputs = [count.into(), statistics.rows.into()];
        let selectivity = count / statistics.rows;
        return Some(ClauseEstimate::new(
            Method::Histogram,
            LOWEST_FIVE,
            selectivity,
            inputs,
        ));
    }
    let mut estimate = uniform::one_value(MISSING, column)?;
    estimate.method = Method::Histogram;
    Some(estimate.noted("the value has no histogram entry"))
}
