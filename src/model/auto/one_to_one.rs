//! An equality on an expression that keeps its column's values apart, such as `lower(code)`, for
//! `auto/mod.rs`. Each constant then stands for one value of the column, so the column's distinct
//! count applies. Running the clause would say far more: a whole bucket if a bound happened to
//! pass.

use super::{ValueSet, measure, points};
use crate::estimate::{ClauseEstimate, Column, Condition, Method, Rule, Scale, Value};
use crate::model::Context;

const ONE_TO_ONE: Rule = Rule::new(
    "auto.one_to_one",
    "{common values passing} + {other rows} * {other values wanted} / {other distinct values}",
);

/// So many bounds of a string column get neighbours. It is a guess that this is enough.
const MOST_VARIED: usize = 2;

/// Assumes that an expression which keeps the witnesses apart keeps all values apart, and that a
/// constant which matches no common value matches one of the others.
pub fn equality(
    context: Context,
    condition: &Condition,
    expression: &Column,
) -> Option<ClauseEstimate> {
    let output = expression.scale.as_deref()?;
    let wanted = ValueSet::of(&condition.test, output)?;
    let program = context.evidence.operand(condition.id).ok()?;
    let [id] = *program.inputs() else {
        return None;
    };
    let column = context.evidence.column(id);
    let (distribution, scale) = column.ordered().filter(|_| !column.is_rest_unlisted())?;
    let inputs = witnesses(&column, distribution.bounds(), scale)?;
    // As much again is kept for running the clause, should this fail.
    if 2 * inputs.len() > program.affordable() {
        return None;
    }
    let outputs = program
        .evaluate(&inputs.iter().copied().map(Some).collect::<Vec<_>>())
        .ok()?;
    let outputs: Vec<Value> = outputs.into_iter().collect::<Option<_>>()?;
    let mut sorted = outputs.clone();
    sorted.sort_by(|a, b| output.compare(*a, *b));
    if sorted
        .windows(2)
        .any(|pair| output.compare(pair[0], pair[1]).is_eq())
    {
        return None;
    }

    let passing = inputs
        .iter()
        .zip(&outputs)
        .filter(|(_, result)| wanted.contains(**result, output));
    let mut common: Vec<f64> = passing
        .filter_map(|(value, _)| distribution.frequency(scale, *value))
        .collect();
    let (nulls, mut unknown) = (column.null_fraction(), 0.0);
    if nulls > 0.0 {
        match program.evaluate(&[None]).ok()?[0] {
            Some(value) => common.extend(wanted.contains(value, output).then_some(nulls)),
            None => unknown = nulls,
        }
    }
    let others = wanted.intervals().len().saturating_sub(common.len());
    let common: f64 = common.iter().fold(0.0, |sum, share| sum + share);
    let selectivity =
        common + column.rest() * (others as f64 * measure::rare_value(&column)).min(1.0);
    let inputs = [
        common.into(),
        column.rest().into(),
        others.into(),
        column.other_values().into(),
    ];
    let estimate = ClauseEstimate::new(Method::Histogram, ONE_TO_ONE, selectivity, inputs);
    Some(
        estimate
            .with_unknown(unknown)
            .noted("the expression keeps the known values apart"),
    )
}

/// Different values of the column: the known ones, one more in each bucket, and neighbours of
/// the bounds. Rounding, or taking a part, keeps far values apart but not those. So for a type
/// that can make no neighbours, such as jsonb, nothing can be shown.
fn witnesses(column: &Column, bounds: &[Value], scale: &dyn Scale) -> Option<Vec<Value>> {
    let buckets = bounds.len().checked_sub(1)?;
    let step = (buckets as f64 / column.other_values()).min(0.5);
    let next = bounds
        .windows(2)
        .filter_map(|pair| scale.interpolate(pair[0], pair[1], step));
    let varied = bounds.iter().step_by(bounds.len().div_ceil(MOST_VARIED));
    let mut values: Vec<Value> = next
        .chain(varied.flat_map(|bound| scale.respelled(*bound)))
        .collect();
    values.first()?;
    values.extend(column.statistics.distribution.as_ref()?.known_values());
    values.extend(points::spread(column, 1));
    values.sort_by(|a, b| scale.compare(*a, *b));
    values.dedup_by(|a, b| scale.compare(*a, *b).is_eq());
    Some(values)
}
