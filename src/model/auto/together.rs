//! Clauses on one column that had to be run, taken together for `model/combine.rs`. Without
//! extended statistics, the server takes such clauses as independent.

use super::ValueSet;
use super::points::{self, Point};
use crate::estimate::{ClauseEstimate, Column, Connective, Method, Rule, Truth};
use crate::model::logic;

const TOGETHER: Rule = Rule::new(
    "auto.one_column",
    "{F if independent} * {correction from the known values}",
);

/// A clause's result for each of its column's known values.
#[derive(Clone, Debug)]
pub struct Results(pub Vec<Option<bool>>);

impl Results {
    fn of(set: &ValueSet, column: &Column, known: &[Point]) -> Option<Self> {
        let scale = column.scale.as_deref()?;
        let result = |point: &Point| {
            point
                .value
                .map_or(set.on_null, |value| Some(set.contains(value, scale)))
        };
        Some(Self(known.iter().map(result).collect()))
    }

    #[must_use]
    pub fn under(self, truth: Truth) -> Self {
        Self(
            self.0
                .into_iter()
                .map(|result| truth.apply(result))
                .collect(),
        )
    }
}

/// Each part has its own selectivity, which is finer than the known values. These only say how far
/// the parts are from independent, and that ratio is assumed to hold for the whole column.
pub fn estimate(
    column: &Column,
    connective: Connective,
    parts: &[(&ClauseEstimate, Option<&ValueSet>, Option<&Results>)],
) -> (ClauseEstimate, Option<Results>) {
    let estimates: Vec<&ClauseEstimate> = parts.iter().map(|part| part.0).collect();
    let independent = logic::independent(connective, &estimates);
    let known = points::known(column).unwrap_or_default();
    let results = parts.iter().map(|(_, set, results)| {
        results
            .cloned()
            .or_else(|| Results::of((*set)?, column, &known))
    });
    let Some(results) = results.collect::<Option<Vec<Results>>>() else {
        return (independent, None);
    };
    let decisive = Some(connective == Connective::Or);
    let combine = |results: &[&Results], index: usize| {
        let mut each = results.iter().map(|results| results.0[index]);
        match each.clone().any(|result| result == decisive) {
            true => decisive,
            false => each.try_fold(connective == Connective::And, |all, result| {
                result.and(Some(all))
            }),
        }
    };
    // AND multiplies the selectivities, and OR their complements.
    let counts = |result: Option<bool>| (result == Some(true)) == (connective == Connective::And);
    let share = |results: &[&Results]| {
        let counted = known
            .iter()
            .enumerate()
            .filter(|(index, _)| counts(combine(results, *index)));
        counted.fold(0.0, |sum, (_, point)| sum + point.weight)
    };
    // A part that falls between the known values says nothing about the others.
    let all: Vec<&Results> = results.iter().collect();
    let seen: Vec<&Results> = all
        .iter()
        .copied()
        .filter(|results| share(&[results]) > 0.0)
        .collect();
    let apart: f64 = seen.iter().map(|results| share(&[results])).product();
    let one_bound = known
        .iter()
        .filter(|point| point.rare)
        .fold(0.0, |most, point| point.weight.max(most));
    // If no known value counts for all the parts, guess half of the most that could go unseen.
    let joint = Some(share(&seen))
        .filter(|joint| *joint > 0.0)
        .unwrap_or(apart.min(one_bound) / 2.0);

    let selectivities = estimates.iter().map(|estimate| estimate.selectivity());
    let total = match connective {
        Connective::And => selectivities.fold(independent.selectivity() * joint / apart, f64::min),
        Connective::Or => selectivities.fold(
            1.0 - (1.0 - independent.selectivity()) * joint / apart,
            f64::max,
        ),
    };
    let inputs = [
        independent.selectivity().into(),
        (total / independent.selectivity().max(f64::MIN_POSITIVE)).into(),
    ];
    let whole = Results((0..known.len()).map(|index| combine(&all, index)).collect());
    let unknown = known
        .iter()
        .zip(&whole.0)
        .filter(|(_, result)| result.is_none());
    let estimate = ClauseEstimate::new(Method::Combined, TOGETHER, total, inputs);
    (
        estimate.with_unknown(unknown.fold(0.0, |sum, (point, _)| sum + point.weight)),
        Some(whole),
    )
}
