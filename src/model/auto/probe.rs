//! Estimating a clause by running it on the known values of its columns.

use super::measure::{self, Ruler};
use super::points::{self, Grid};
use super::{Results, ValueSet};
use crate::estimate::{
    Column, Condition, Factor, Method, Operand, Pattern, Program, Range, Rule, Test, Value,
    Weakness,
};
use crate::model::Context;
use crate::model::histogram::Interval;

const RUN: Rule = Rule::new(
    "auto.run",
    "{common values passing} + {other rows} * {share passing}",
);
const RUN_COMBINATIONS: Rule = Rule::new(
    "auto.run_combinations",
    "{weight of the passing combinations}",
);
const RAN: &str = "run on the known values";
const NO_HIT: &str = "no bound passed, so it is rarer than one bucket";

/// With fewer hits than this among the bounds, a finer look is worth its cost.
const FEW_HITS: usize = 5;
const MOST_PER_BUCKET: usize = 16;
/// Room for all the known values at the highest statistics target.
const MOST_RUNS: usize = 20_002;
/// The finer look takes at most one value for this many rows, to stay well under the query's cost.
const ROWS_PER_RUN: f64 = 50.0;
/// No hit in n trials rules out, at 95%, only rates over 3/n.
const MISSABLE_HITS: f64 = 3.0;
/// What each literal character after a wildcard is taken to keep, as in the server.
const LITERAL_CHARACTER: f64 = 0.2;

/// The results of the condition's test, which is the clause without its negation.
fn run(
    condition: &Condition,
    program: &dyn Program,
    rows: &[Option<Value>],
) -> Result<Vec<Option<bool>>, Weakness> {
    let results = program.run(rows)?.into_iter();
    let results = results.map(|result| result.map(|holds| holds != condition.negated));
    Ok(results.collect())
}

fn hits(results: &[Option<bool>]) -> usize {
    results.iter().filter(|r| **r == Some(true)).count()
}

/// Whether an operator that only claims to be an inequality behaves as one. The claim stands
/// when it cannot be checked. An equality is never taken on trust while it can be run.
pub fn confirms(context: Context, condition: &Condition, column: &Column, set: &ValueSet) -> bool {
    let (Ok(program), Some((_, scale))) =
        (context.evidence.program(condition.id), column.ordered())
    else {
        return true;
    };
    if !matches!(condition.test, Test::Range(_)) {
        return false;
    }
    // Half the budget is kept for the estimate that a refuted claim will need.
    let known = points::known(column).unwrap_or_default();
    let tried = points::thin(known, program.affordable() / 2);
    let values: Vec<Option<Value>> = tried.iter().map(|point| point.value).collect();
    let Ok(results) = run(condition, program.as_ref(), &values) else {
        return false;
    };
    values.iter().zip(results).all(|(value, result)| {
        value.is_none_or(|value| set.contains(value, scale) == (result == Some(true)))
    })
}

/// Sums of weights over the combinations that were run.
#[derive(Default)]
struct Tally {
    common: f64,
    unknown: f64,
    rare: f64,
    rare_passing: f64,
    rare_tried: usize,
    rare_hits: usize,
    /// Kept if the clause was run on every known value of one column.
    results: Option<Results>,
}

impl Tally {
    fn of(
        context: Context,
        condition: &Condition,
        program: &dyn Program,
    ) -> Result<Self, Weakness> {
        let limit = program.affordable().min(MOST_RUNS);
        let grid = Grid::new(context.evidence, program.inputs(), limit)?;
        let mut tally = Self::default();
        let results = run(condition, program, &grid.rows())?;
        for (index, result) in results.iter().enumerate() {
            let (weight, rare) = (grid.weight(index), grid.is_rare(index));
            if rare {
                tally.rare += weight;
                tally.rare_tried += 1;
            }
            match result {
                Some(true) if rare => {
                    tally.rare_passing += weight;
                    tally.rare_hits += 1;
                }
                Some(true) => tally.common += weight,
                Some(false) => {}
                None => tally.unknown += weight,
            }
        }
        tally.results =
            (program.inputs().len() == 1 && grid.is_complete()).then_some(Results(results));
        Ok(tally)
    }

    fn factor(&self, passing: f64) -> Factor {
        let inputs = [self.common.into(), self.rare.into(), passing.into()];
        let share = self.common + self.rare * passing;
        Factor::new(Method::Histogram, RUN, share, inputs)
            .with_unknown(self.unknown)
            .noted(RAN)
    }
}

pub fn general(
    context: Context,
    condition: &Condition,
    program: &dyn Program,
) -> Result<(Factor, Option<Results>), Weakness> {
    let tally = Tally::of(context, condition, program)?;
    let column = context.evidence.column(program.inputs()[0]);
    let mut passing = tally.rare_passing / tally.rare.max(f64::MIN_POSITIVE);
    let mut tried = tally.rare_tried;
    let several = program.inputs().len() > 1;
    if !several && let Some(finer) = look_closer(condition, &column, program, &tally) {
        (passing, tried) = finer;
    }
    let distinct = if several {
        column.statistics.rows
    } else {
        column.other_values()
    };
    let missed = tally.common + passing == 0.0 && tally.rare > 0.0;
    if missed {
        let untried = 1.0 - tally.rare_tried as f64 / distinct.max(1.0);
        passing = points::unseen(tried, distinct) * untried.max(0.0);
    }
    let factor = if several {
        let share = tally.common + tally.rare * passing;
        Factor::new(Method::Histogram, RUN_COMBINATIONS, share, [share.into()])
            .with_unknown(tally.unknown)
            .noted("run on combinations of known values, taken as independent")
    } else {
        tally.factor(passing)
    };
    let guessed = missed && passing > 0.0;
    Ok((
        factor
            .noted_if(guessed, NO_HIT)
            .weakened(guessed.then_some(Weakness::NoHit)),
        tally.results,
    ))
}

/// Runs the clause on values made up inside the buckets, which finds a window that falls between
/// two bounds. Made-up values lack the real ones' pattern (all even, or all at midnight), so the
/// result is dropped when the bounds, which are real, contradict it. In a serial column it is the
/// other way round: every made-up value is real, and the evenly spaced bounds have a false pattern.
fn look_closer(
    condition: &Condition,
    column: &Column,
    program: &dyn Program,
    tally: &Tally,
) -> Option<(f64, usize)> {
    let dense = points::is_dense(column);
    if tally.rare_hits >= FEW_HITS && !dense {
        return None;
    }
    let worthwhile = ((column.statistics.rows / ROWS_PER_RUN) as usize)
        .max(usize::from(dense) * 2 * tally.rare_tried);
    let each = program
        .affordable()
        .min(worthwhile)
        .checked_div(tally.rare_tried)?;
    let values = points::spread(column, each.min(MOST_PER_BUCKET));
    let values: Vec<Option<Value>> = values.into_iter().map(Some).collect();
    if values.is_empty() {
        return None;
    }
    let found = hits(&run(condition, program, &values).ok()?);
    if dense {
        return Some((found as f64 / values.len() as f64, values.len()));
    }
    let tried = values.len() + tally.rare_tried;
    let passing = (found + tally.rare_hits) as f64 / tried as f64;
    let plausible = passing * tally.rare_tried as f64 <= tally.rare_hits as f64 + MISSABLE_HITS;
    plausible.then_some((passing, tried))
}

/// An operator that is declared an equality but is not the type's own. A bound says nothing of
/// how frequent it is, so only the common values are tried.
pub fn equality(
    condition: &Condition,
    column: &Column,
    program: &dyn Program,
) -> Result<Factor, Weakness> {
    let mut known = points::known(column)?;
    known.retain(|point| !point.rare);
    if known.len() > program.affordable() {
        return Err(Weakness::OverBudget);
    }
    let values: Vec<Option<Value>> = known.iter().map(|point| point.value).collect();
    let results = run(condition, program, &values)?;
    let weight = |wanted: Option<bool>| {
        let chosen = known.iter().zip(&results).filter(|(_, r)| **r == wanted);
        chosen.fold(0.0, |sum, (point, _)| sum + point.weight)
    };
    let tally = Tally {
        common: weight(Some(true)),
        unknown: weight(None),
        rare: column.rest(),
        ..Tally::default()
    };
    let unmatched = condition
        .test
        .operands()
        .len()
        .saturating_sub(hits(&results));
    Ok(tally.factor((unmatched as f64 * measure::rare_value(column)).min(1.0)))
}

/// LIKE with a literal prefix: the prefix's range, thinned by how the bounds inside it fare.
pub fn prefix(
    context: Context,
    condition: &Condition,
    column: &Column,
    program: &dyn Program,
) -> Result<(Factor, Option<Results>), Weakness> {
    let (
        Test::Like(Pattern::Prefix {
            low,
            high,
            literals,
        }),
        Some((distribution, scale)),
        Some(ruler),
    ) = (&condition.test, column.ordered(), Ruler::new(column))
    else {
        return general(context, condition, program);
    };
    let range = Range::closed(Operand::Known(*low), Operand::Known(*high));
    let interval = Interval::of(&range).ok_or(Weakness::NoValues)?;
    let bounds = distribution.bounds();
    let tally = Tally::of(context, condition, program)?;
    // Over budget, only some of the bounds were tried.
    let coverage = tally.rare_tried as f64 / bounds.len().max(1) as f64;
    let inside = interval.bounds(bounds, scale).len() as f64 * coverage.min(1.0);
    let prior = LITERAL_CHARACTER.powf(*literals as f64);
    let matching = ((tally.rare_hits as f64 + prior) / (inside + 1.0)).min(1.0);
    let in_range = ruler.rare_share(&[interval]);
    let passing = (in_range * matching).max(in_range.min(measure::rare_value(column)));
    Ok((tally.factor(passing), tally.results))
}
