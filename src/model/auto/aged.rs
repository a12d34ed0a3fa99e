//! What a sample can still say of a table that has changed since it was taken.
//!
//! Newer statistics know better how many rows pass a clause on one column. The sample goes on
//! saying how the clauses depend on each other, for as many rows as it saw.

use super::is_guess;
use crate::estimate::{
    Column, ColumnId, Connective, Factor, Method, Rule, Sample, Selectivity, Weakness,
};
use crate::model::logic;

const ADJUSTED: Rule = Rule::new(
    "auto.aged_sample",
    "{F on the sample} * {share still there} + {rows that it has not seen}",
);
const SUPERSEDED: &str = "the sample disagrees, but is older than the statistics";
const UNSEEN: &str = "but rows have changed since, so the statistics' estimate stands";

/// Two counts disagree when they are this many standard deviations apart.
const BEYOND_CHANCE: f64 = 3.0;

/// A clause on one column, as the statistics and the sample see it.
pub struct Dispute<'a> {
    pub id: ColumnId,
    pub column: &'a Column,
    pub expected: &'a Factor,
    /// `expected` was measured, and not found by running the clause on the bounds.
    pub is_measured: bool,
    pub counted: &'a Factor,
    pub has_hits: bool,
}

/// The factor to use in the place of the count, if the count must give way.
pub fn overruled(sample: &dyn Sample, dispute: &Dispute) -> Option<Factor> {
    let Dispute {
        expected, counted, ..
    } = *dispute;
    if is_guess(expected) || expected.weakness == Some(Weakness::NoHit) {
        return None;
    }
    if sample.is_superseded(dispute.id) && disagree(sample, dispute) {
        return Some(expected.clone().noted(SUPERSEDED));
    }
    // A value that the sample never saw may be in every row that has changed.
    let possible = expected.share().min(sample.changed_share());
    (!dispute.has_hits && possible > counted.share()).then(|| Factor {
        selectivity: Selectivity::new(possible),
        ..counted.clone().noted(UNSEEN)
    })
}

pub fn has_overruled(factor: &Factor) -> bool {
    factor.derivation.notes.contains(&SUPERSEDED)
}

/// Both are counts of random rows. A run on the bounds has seen only as many as there are bounds.
fn disagree(sample: &dyn Sample, dispute: &Dispute) -> bool {
    let (expected, counted) = (dispute.expected.share(), dispute.counted.share());
    let statistics = &dispute.column.statistics;
    let noise = |seen: f64| (seen.recip() - statistics.rows.recip()).max(0.0);
    let bounds = statistics
        .distribution
        .as_ref()
        .map_or(0, |lists| lists.bounds().len());
    let running = match bounds {
        1.. if !dispute.is_measured => dispute.column.rest() / bounds as f64,
        _ => 0.0,
    };
    let share = expected.max(counted).min(1.0 - expected.min(counted));
    let variance =
        share * (noise(statistics.sampled_rows) + noise(sample.rows().len() as f64) + running);
    (expected - counted).abs() > BEYOND_CHANCE * variance.sqrt() + statistics.rows.recip()
}

/// The AND or OR of parts that kept `then` of the sample and are now taken to keep `now`.
///
/// Where a part has shrunk, the count shrinks with it. The rows by which a part has grown are
/// not in the sample, so for them the parts are taken to be independent.
pub fn adjusted(
    connective: Connective,
    counted: &Factor,
    then: &[&Factor],
    now: &[&Factor],
) -> Factor {
    let pairs = then.iter().zip(now);
    let lesser: Vec<&Factor> = pairs
        .map(|(a, b)| if a.share() < b.share() { *a } else { *b })
        .collect();
    let independent = |parts: &[&Factor]| logic::independent(connective, parts).share();
    let remaining = match independent(then) {
        0.0 => 1.0,
        before => independent(&lesser) / before,
    };
    let unseen = independent(now) - independent(&lesser);
    let shares = now.iter().map(|part| part.share());
    let share = counted.share() * remaining + unseen;
    let share = match connective {
        Connective::And => shares.fold(share, f64::min),
        Connective::Or => shares.fold(share, f64::max),
    };
    let inputs = [counted.share(), remaining, unseen].map(Into::into);
    Factor::new(Method::Sample, ADJUSTED, share, inputs).with_unknown(counted.unknown)
}
