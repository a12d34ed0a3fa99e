//! Estimating a clause by running it on the known values of its columns, for `auto/mod.rs`. It
//! extends what `generic_restriction_selectivity()` does for an operator and a constant to any
//! expression that may be run.

use super::measure::{self, Ruler};
use super::points::{self, Grid};
use super::{Results, ValueSet, fallback};
use crate::estimate::{
    ClauseEstimate, Column, Condition, Method, Operand, Pattern, Program, Range, Rule, Scale, Test,
    Value, Verdict, Weakness,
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
const UNLISTED: &str = "no known value stands for the other rows, so they get a default";
const GUARDED: &str = "among the values that the clauses before it let through";
const NO_HIT: &str = "no bound passed, so it is rarer than one bucket";

/// With fewer hits than this among the bounds, a finer look is worth its cost. A guess.
const FEW_HITS: usize = 5;
/// The most values that the finer look makes up in one bucket. A guess.
const MOST_PER_BUCKET: usize = 16;
/// All the known values at the highest statistics target: 10,000 common ones, 10,001 bounds and
/// NULL.
const MOST_RUNS: usize = 20_002;
/// The finer look takes at most one value for this many rows, to stay well under the query's cost.
/// A guess.
const ROWS_PER_RUN: f64 = 50.0;
/// No hit in n trials rules out, at 95%, only rates over 3/n, since e^-3 is about 0.05.
const MISSABLE_HITS: f64 = 3.0;
/// The selectivity of each literal character after a wildcard: `FIXED_CHAR_SEL` in like_support.c.
const LITERAL_CHARACTER: f64 = 0.2;

/// The results of the condition's test, which is the clause without its negation.
fn run(
    condition: &Condition,
    program: &dyn Program,
    rows: &[Option<Value>],
) -> Result<Vec<Verdict>, Weakness> {
    let results = program.run(rows)?.into_iter();
    Ok(results
        .map(|verdict| verdict.negated_if(condition.negated))
        .collect())
}

/// Whether an operator that only claims to be an inequality behaves as one. When that cannot be
/// checked, only an attached operator's claim stands: the server's estimators are also on
/// operators of other orders. An equality is never taken on trust while it can be run.
pub fn confirms(context: Context, condition: &Condition, column: &Column, set: &ValueSet) -> bool {
    let is_trusted = context.evidence.is_attached(condition.id);
    let (Ok(program), Some((_, scale))) =
        (context.evidence.program(condition.id), column.ordered())
    else {
        return is_trusted;
    };
    if !matches!(condition.test, Test::Range(_)) {
        return false;
    }
    // Half the budget is kept for the estimate that a refuted claim will need.
    let known = points::known(column).unwrap_or_default();
    let all = known.len();
    let tried = points::thin(known, program.affordable() / 2);
    if tried.len() < all && !is_trusted {
        return false;
    }
    let values: Vec<Option<Value>> = tried.iter().map(|point| point.value).collect();
    let results = match run(condition, program.as_ref(), &values) {
        Ok(results) => results,
        Err(weakness) => return is_trusted && !matches!(weakness, Weakness::Failed(_)),
    };
    let mut results = values
        .iter()
        .zip(results)
        .filter(|(_, verdict)| *verdict != Verdict::Guarded);
    results.all(|(value, verdict)| {
        value.is_none_or(|value| set.contains(value, scale) == (verdict == Verdict::Holds))
    })
}

/// Sums of weights over the combinations that were run.
#[derive(Default)]
struct Tally {
    common: f64,
    unknown: f64,
    rare: f64,
    rare_passing: f64,
    rare_offered: usize,
    /// Those of them that were not guarded.
    rare_tried: usize,
    rare_hits: usize,
    /// Some combinations were left out, and the weights are among the others.
    is_guarded: bool,
    /// If the budget paid for only some of the known values, how many those were.
    thinned_to: Option<usize>,
    /// Kept if the clause was run on every known value of one column.
    results: Option<Results>,
}

impl Tally {
    fn of(
        context: Context,
        condition: &Condition,
        program: &dyn Program,
    ) -> Result<Self, Weakness> {
        let grid = Grid::new(context.evidence, program, MOST_RUNS)?;
        Self::on(&grid, program, &run(condition, program, &grid.rows())?)
    }

    fn on(grid: &Grid, program: &dyn Program, results: &[Verdict]) -> Result<Self, Weakness> {
        let (mut tally, met) = (Self::default(), grid.weight_met(results)?);
        for (index, verdict) in results.iter().enumerate() {
            let (weight, rare) = (grid.weight(index) / met, grid.is_rare(index));
            tally.rare_offered += usize::from(rare);
            if rare && *verdict != Verdict::Guarded {
                tally.rare += weight;
                tally.rare_tried += 1;
            }
            match verdict {
                Verdict::Holds if rare => {
                    tally.rare_passing += weight;
                    tally.rare_hits += 1;
                }
                Verdict::Holds => tally.common += weight,
                Verdict::Fails => {}
                Verdict::Null => tally.unknown += weight,
                Verdict::Guarded => tally.is_guarded = true,
            }
        }
        tally.thinned_to = (!grid.is_complete()).then_some(results.len());
        let is_whole = program.inputs().len() == 1 && grid.is_complete() && !tally.is_guarded;
        tally.results = is_whole.then(|| Results(results.iter().map(|v| v.truth()).collect()));
        Ok(tally)
    }

    fn estimate(&self, passing: f64) -> ClauseEstimate {
        let inputs = [self.common.into(), self.rare.into(), passing.into()];
        let selectivity = self.common + self.rare * passing;
        ClauseEstimate::new(Method::Histogram, RUN, selectivity, inputs)
            .with_unknown(self.unknown)
            .noted(RAN)
            .noted_if(self.is_guarded, GUARDED)
    }
}

/// For a column whose rest is unlisted. If the server read the statistics, it has done as much.
pub fn listed_only(
    context: Context,
    condition: &Condition,
    column: &Column,
    program: &dyn Program,
) -> Result<ClauseEstimate, Weakness> {
    if fallback::server(context, condition).is_some_and(|estimate| !fallback::is_guess(&estimate)) {
        return Err(Weakness::NoValues);
    }
    let grid = Grid::new(context.evidence, program, MOST_RUNS)?;
    let results = run(condition, program, &grid.rows())?;
    let tally = Tally {
        rare: column.rest() / grid.weight_met(&results)?,
        ..Tally::on(&grid, program, &results)?
    };
    let estimate = tally.estimate(fallback::constant(&condition.test).selectivity());
    Ok(estimate.noted(UNLISTED).weakened(Some(Weakness::NoValues)))
}

/// Common values count exactly, and the bounds are taken as a fair sample of the other rows, as in
/// `generic_restriction_selectivity()`. That blends a small histogram with a constant, and keeps at
/// least 0.0001 of those rows. This looks inside the buckets instead, and with no hit goes by
/// `points::unseen`. Several columns are taken as independent.
pub fn general(
    context: Context,
    condition: &Condition,
    program: &dyn Program,
) -> Result<(ClauseEstimate, Option<Results>), Weakness> {
    let mut tally = Tally::of(context, condition, program)?;
    let column = context.evidence.column(program.inputs()[0]);
    let mut passing = tally.rare_passing / tally.rare.max(f64::MIN_POSITIVE);
    let mut tried = tally.rare_tried;
    let several = program.inputs().len() > 1;
    if !several && let Some(finer) = look_closer(condition, &column, program, &tally) {
        (passing, tried) = finer;
    }
    let mut distinct = if several {
        column.statistics.rows
    } else {
        column.other_values()
    };
    // A common value that was left out may pass too, so all that were tried count as stand-ins.
    if let Some(count) = tally
        .thinned_to
        .filter(|_| !several && tally.common + passing == 0.0 && !tally.is_guarded)
    {
        distinct = column.statistics.distinct.unwrap_or(distinct);
        (tally.rare, tally.rare_tried, tried) = (1.0 - tally.unknown, count, tried.max(count));
    }
    let missed = tally.common + passing == 0.0 && tally.rare > 0.0;
    if missed {
        let untried = 1.0 - tally.rare_tried as f64 / distinct.max(1.0);
        let servers = fallback::authors_selectivity(context, condition)
            .map(|selectivity| selectivity / tally.rare);
        let unseen = points::unseen(tried, distinct, servers);
        let pattern = fallback::pattern_selectivity(context, condition, &column)
            .map(|selectivity| (selectivity / tally.rare).max(distinct.recip()));
        passing = pattern.map_or(unseen, |share| share.min(unseen)) * untried.max(0.0);
    }
    let estimate = if several {
        let selectivity = tally.common + tally.rare * passing;
        ClauseEstimate::new(
            Method::Histogram,
            RUN_COMBINATIONS,
            selectivity,
            [selectivity.into()],
        )
        .with_unknown(tally.unknown)
        .noted("run on combinations of known values, taken as independent")
    } else {
        tally.estimate(passing)
    };
    let guessed = missed && passing > 0.0;
    Ok((
        estimate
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
        .max(usize::from(dense) * 2 * tally.rare_offered);
    let each = program
        .affordable()
        .min(worthwhile)
        .checked_div(tally.rare_offered)?;
    let values = points::spread(column, each.min(MOST_PER_BUCKET));
    let values: Vec<Option<Value>> = values.into_iter().map(Some).collect();
    if values.is_empty() {
        return None;
    }
    let results = run(condition, program, &values).ok()?;
    let found = Verdict::Holds.count_in(&results);
    let met = Some(values.len() - Verdict::Guarded.count_in(&results)).filter(|met| *met > 0)?;
    if dense {
        return Some((found as f64 / met as f64, met));
    }
    let tried = met + tally.rare_tried;
    let passing = (found + tally.rare_hits) as f64 / tried as f64;
    let plausible = passing * tally.rare_tried as f64 <= tally.rare_hits as f64 + MISSABLE_HITS;
    plausible.then_some((passing, tried))
}

/// An operator that is declared an equality but is not the type's own. A bound says nothing of
/// how frequent it is, so only the common values are tried, as in `var_eq_const()`. Each constant
/// that matches none of them is taken to match one other value.
pub fn equality(
    condition: &Condition,
    column: &Column,
    program: &dyn Program,
) -> Result<ClauseEstimate, Weakness> {
    let mut known = points::known(column)?;
    known.retain(|point| !point.rare);
    if known.len() > program.affordable() {
        return Err(program.shortfall());
    }
    let values: Vec<Option<Value>> = known.iter().map(|point| point.value).collect();
    let results = run(condition, program, &values)?;
    let weight = |wanted: Verdict| {
        let chosen = known.iter().zip(&results).filter(|(_, r)| **r == wanted);
        chosen.fold(0.0, |sum, (point, _)| sum + point.weight)
    };
    let met = (1.0 - weight(Verdict::Guarded)).max(f64::MIN_POSITIVE);
    let tally = Tally {
        common: weight(Verdict::Holds) / met,
        unknown: weight(Verdict::Null) / met,
        rare: column.rest() / met,
        ..Tally::default()
    };
    let unmatched = condition
        .test
        .operands()
        .len()
        .saturating_sub(Verdict::Holds.count_in(&results));
    Ok(tally.estimate((unmatched as f64 * measure::rare_value(column)).min(1.0)))
}

/// LIKE with a literal prefix: the prefix's range, thinned by how the bounds inside it fare. One
/// imagined bound passes at the rate that the literal characters suggest, and decides if no real
/// one is inside. `patternsel_common()` uses the range and such a rate only under a hundred bounds.
pub fn prefix(
    context: Context,
    condition: &Condition,
    column: &Column,
    program: &dyn Program,
) -> Result<(ClauseEstimate, Option<Results>), Weakness> {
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
    let mut tally = Tally::of(context, condition, program)?;
    // Over budget, only some of the bounds were tried, or none.
    if tally.rare_offered == 0 {
        tally.rare = column.rest();
    }
    let coverage = tally.rare_tried as f64 / bounds.len().max(1) as f64;
    let inside = interval.bounds(bounds, scale).len() as f64 * coverage.min(1.0);
    let prior = LITERAL_CHARACTER.powf(*literals as f64);
    let matching = ((tally.rare_hits as f64 + prior) / (inside + 1.0)).min(1.0);
    let held = held_by_bounds(*low, bounds, interval.bounds(bounds, scale), scale);
    let in_range = ruler.rare_share(&[interval]).max(held.unwrap_or(0.0));
    let passing = (in_range * matching).max(in_range.min(measure::rare_value(column)));
    Ok((tally.estimate(passing), tally.results))
}

/// The least share of the histogram for a prefix that the bounds at `inside` start with.
///
/// Words crowd onto a few of the possible prefixes, so interpolation gives those far too little,
/// and a bound shows that this is one of them. Each bound stands for a bucket, as in
/// `histogram_selectivity()`, for the shortest prefix that tells it from its neighbours. A longer
/// one gets a part of that.
fn held_by_bounds(
    prefix: Value,
    bounds: &[Value],
    inside: std::ops::Range<usize>,
    scale: &dyn Scale,
) -> Option<f64> {
    // The first and the last bound are there however rare their kind is.
    let inside = inside.start.max(1)..inside.end.min(bounds.len().saturating_sub(1));
    let between = inside.len().checked_sub(1)?;
    let neighbours = [inside.start.wrapping_sub(1), inside.end]
        .into_iter()
        .filter_map(|place| bounds.get(place));
    let shared = neighbours
        .filter_map(|bound| scale.shared_prefix(prefix, *bound))
        .max()?;
    let further = scale
        .shared_prefix(prefix, prefix)?
        .saturating_sub(shared + 1);
    Some((between as f64 + LITERAL_CHARACTER.powf(further as f64)) / bounds.len() as f64)
}
