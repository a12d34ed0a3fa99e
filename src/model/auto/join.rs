//! `auto` for a condition between two relations, called by `model::estimate_join`. An equality
//! takes the server's estimate where there is one. Most other conditions are run on pairs of known
//! values, where `scalarltjoinsel()` and its like return a constant.

use super::fallback;
use super::points::{self, Grid, Point};
use crate::estimate::{
    ClauseEstimate, Column, ColumnId, Join, Method, Operand, Program, Rule, Selectivity, Test,
    Verdict, Weakness,
};
use crate::model::{Context, logic, vendor};

const EQUAL: Rule = Rule::new(
    "auto.join.equal",
    "{non-null pairs} / max({left distinct}, {right distinct})",
);
const EQUAL_SEMI: Rule = Rule::new(
    "auto.join.equal_semi",
    "{non-null rows} * min(1, {inner distinct} / {outer distinct})",
);
const PAIRS: Rule = Rule::new("auto.join.run", "{weight of the passing pairs}");
const MATCHED: Rule = Rule::new("auto.join.run_semi", "{weight of the values with a match}");

/// An inequality changes its answer once along each side, so a coarse grid measures it well. The
/// size is a guess.
const MOST_INEQUALITY_PAIRS: usize = 64 * 64;
/// A guess: room for 256 values a side, where the default statistics target lists up to 202.
const MOST_PAIRS: usize = 256 * 256;
/// When matched values have fewer hits than this on average, the unmatched ones probably have
/// partners too, between the values that were tried. A guess.
const DENSE_HITS: usize = 3;

pub fn join(context: Context, join: &Join) -> ClauseEstimate {
    let condition = &join.condition;
    let is_equality = matches!(condition.test, Test::Equal(_));
    let whole_clause = || {
        let mut clause = condition.clone();
        clause.negated = false;
        fallback::server(context, &clause)
    };
    if (is_equality || context.evidence.has_specialist(condition.id))
        && let Some(estimate) = whole_clause()
    {
        return estimate;
    }
    let column = |id: Option<ColumnId>| id.map(|id| context.evidence.column(id));
    if is_equality
        && context.allows(Method::Uniform)
        && let (Some(own), Some(partner)) = (column(condition.column), column(join.partner))
        && let Some(estimate) = uniform_equality(join, &own, &partner)
    {
        return estimate;
    }
    // The two bounds of a band move together. Measured apart, they would multiply to far more
    // than the constants do.
    let mut obstacle = None;
    // The same goes for columns that one operand combines, which the join itself relates.
    let combined = condition
        .test
        .operands()
        .iter()
        .any(|operand| *operand != Operand::Varying);
    if !is_equality && !combined && !join.banded && context.allows(Method::Histogram) {
        let program = context.evidence.program(condition.id);
        match program.and_then(|program| run(context, join, program.as_ref())) {
            Ok(estimate) => return estimate,
            Err(weakness) => obstacle = Some(weakness),
        }
    }
    if !matches!(condition.test, Test::Range(_) | Test::Equal(_))
        && join.inner_rows.is_none()
        && let Some(estimate) = whole_clause()
    {
        return estimate.weakened(obstacle);
    }
    let mut pair = fallback::constant(&condition.test).weakened(obstacle);
    if condition.negated {
        pair = logic::negate(pair);
    }
    match join.inner_rows {
        Some(rows) if !matches!(condition.test, Test::Range(_)) => {
            vendor::any_inner_row(pair, rows)
        }
        _ => pair,
    }
}

/// Assumes uniformity and containment: the side with fewer values has only values that the other
/// side has. Mirrors `eqjoinsel_inner()` and `eqjoinsel_semi()` without common values. `<>` in a
/// semi join follows `neqjoinsel()`, unless the inner side has a single value.
fn uniform_equality(join: &Join, own: &Column, partner: &Column) -> Option<ClauseEstimate> {
    let (outer, inner) = (own.statistics.distinct?, partner.statistics.distinct?);
    let non_null = 1.0 - own.null_fraction();
    let (rule, selectivity, inputs, both) = match join.inner_rows {
        None => {
            let both = non_null * (1.0 - partner.null_fraction());
            (EQUAL, both / outer.max(inner), [both, outer, inner], both)
        }
        Some(rows) => {
            let inner = inner.min(rows);
            // With two inner values, every outer value differs from one of them.
            let matched = match (join.condition.negated, inner > 1.0) {
                (true, true) => 0.0,
                _ => (inner / outer).min(1.0),
            };
            let inputs = [non_null, inner, outer];
            (EQUAL_SEMI, non_null * matched, inputs, non_null)
        }
    };
    let estimate = ClauseEstimate::new(Method::Uniform, rule, selectivity, inputs.map(Into::into));
    Some(if join.condition.negated {
        logic::negate(estimate.with_unknown(1.0 - both))
    } else {
        estimate
    })
}

/// Sums the weights of the pairs of known values that pass, taking the two sides as independent.
/// For a semi join, each inner row is an independent chance for an outer value to find a match.
fn run(context: Context, join: &Join, program: &dyn Program) -> Result<ClauseEstimate, Weakness> {
    let most = match join.condition.test {
        Test::Range(_) => MOST_INEQUALITY_PAIRS,
        _ => MOST_PAIRS,
    };
    let inputs = program.inputs();
    let grid = Grid::new(context.evidence, program, most)?;
    let results = program.run(&grid.rows())?;
    let met = grid.weight_met(&results)?;
    let columns: Vec<_> = inputs
        .iter()
        .map(|id| context.evidence.column(*id))
        .collect();
    let distinct = columns.iter().map(|column| column.other_values());
    let distinct = distinct.fold(1.0, f64::max);

    // A bound meets itself in a self-join. If it matches nothing else, the values of its bucket
    // will match only themselves too, and not each other.
    let rare_pair = |index: usize| {
        let pair: [Point; 2] = grid
            .combination(index)
            .collect::<Vec<_>>()
            .try_into()
            .ok()?;
        pair.iter().all(|point| point.rare).then_some(pair)
    };
    let hits = (0..grid.len()).filter(|index| results[*index] == Verdict::Holds);
    let only_identical = hits.filter_map(rare_pair).all(|[a, b]| {
        a.value
            .zip(b.value)
            .is_some_and(|(a, b)| program.identical(a, b))
    });

    let sides: Vec<bool> = inputs.iter().map(|id| program.is_outer(*id)).collect();
    let mut outer: Vec<Outer> = Vec::new();
    let mut any_rare = false;
    let tried = results
        .iter()
        .enumerate()
        .filter(|(_, result)| **result != Verdict::Guarded);
    for (index, result) in tried.clone() {
        let slot = grid.project(index, &sides);
        outer.resize_with(outer.len().max(slot + 1), Outer::default);
        let entry = &mut outer[slot];
        let mut weight = grid.weight(index) / met;
        entry.weight += weight;
        any_rare |= grid.is_rare(index);
        if *result == Verdict::Holds {
            if let Some([a, b]) = rare_pair(index).filter(|_| only_identical) {
                weight = weight.min(a.weight.max(b.weight) / distinct);
            }
            entry.passing += weight;
            entry.hits += 1;
        }
    }

    let mut selectivity: f64 = outer.iter().map(|entry| entry.passing).sum();
    let missed = selectivity == 0.0 && any_rare;
    if missed {
        // For a semi join, the server's figure is not that of a pair.
        let servers = (join.inner_rows.is_none() && !join.condition.negated)
            .then(|| fallback::authors_selectivity(context, &join.condition));
        selectivity = points::unseen(tried.count(), distinct * distinct, servers.flatten());
    }
    let pair = ClauseEstimate::new(Method::Histogram, PAIRS, selectivity, [selectivity.into()])
        .weakened(missed.then_some(Weakness::NoHit));
    let Some(rows) = join.inner_rows else {
        return Ok(pair);
    };
    let matched = || outer.iter().filter(|entry| entry.hits > 0);
    let hits: usize = matched().map(|entry| entry.hits).sum();
    if any_rare && hits < DENSE_HITS * matched().count().max(1) {
        return Ok(vendor::any_inner_row(pair, rows));
    }
    let found = matched().map(|entry| {
        let chance = Selectivity::new(entry.passing / entry.weight);
        entry.weight * chance.at_least_once(rows).get()
    });
    let selectivity: f64 = found.sum();
    Ok(ClauseEstimate::new(
        Method::Histogram,
        MATCHED,
        selectivity,
        [selectivity.into()],
    ))
}

/// Sums over the pairs that share their outer values.
#[derive(Default)]
struct Outer {
    weight: f64,
    passing: f64,
    hits: usize,
}
