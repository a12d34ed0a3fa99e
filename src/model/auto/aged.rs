//! What a sample can still say of a table that has changed since it was taken, for
//! `model/counting.rs`. Newer statistics know better how many rows pass a clause on one column. The
//! sample is assumed to go on saying how the clauses depend on each other, for as many rows as it
//! saw.

use super::is_guess;
use crate::estimate::{
    ClauseEstimate, Column, ColumnId, Connective, Method, Rule, Sample, Selectivity, Weakness,
};
use crate::model::logic;

const ADJUSTED: Rule = Rule::new(
    "auto.aged_sample",
    "{F on the sample} * {share still there} + {rows that it has not seen}",
);
const SUPERSEDED: &str = "the sample disagrees, but is older than the statistics";
const CHANGED: &str = "moved toward the newer statistics, by no more than the rows changed since";
const UNSEEN: &str = "but rows have changed since, so the statistics' estimate stands";

/// Two counts disagree when they are this many standard deviations apart. By the normal
/// approximation, chance does that about 3 times in 1,000.
const BEYOND_CHANCE: f64 = 3.0;

/// A clause on one column, as the statistics and the sample see it.
pub struct Dispute<'a> {
    pub id: ColumnId,
    pub column: &'a Column,
    pub expected: &'a ClauseEstimate,
    /// `expected` was measured, and not found by running the clause on the bounds.
    pub is_measured: bool,
    pub counted: &'a ClauseEstimate,
    pub has_hits: bool,
}

/// The selectivity to use in the place of the count, if the count must give way.
pub fn overruled(sample: &dyn Sample, dispute: &Dispute) -> Option<ClauseEstimate> {
    let Dispute {
        expected, counted, ..
    } = *dispute;
    if !is_guess(expected) && sample.is_superseded(dispute.id) {
        let statistics = &dispute.column.statistics;
        let bounds = statistics
            .distribution
            .as_ref()
            .map_or(0, |lists| lists.bounds().len());
        // A run on the bounds has seen only as many rows as there are bounds.
        let running = match bounds {
            1.. if !dispute.is_measured => dispute.column.rest() / bounds as f64,
            _ => 0.0,
        };
        let analyzing = noise(sample, statistics.sampled_rows) + running;
        if disagree(
            sample,
            expected.selectivity(),
            counted.selectivity(),
            analyzing,
        ) {
            return Some(expected.clone().noted(SUPERSEDED));
        }
    }
    // Older statistics with no hit have not seen the changed rows either.
    let is_blind = expected.weakness == Some(Weakness::NoHit) && !sample.is_superseded(dispute.id);
    if is_guess(expected) || is_blind {
        return None;
    }
    // A value that the sample never saw may be in every row that has changed.
    let possible = expected.selectivity().min(sample.changed_share());
    (!dispute.has_hits && possible > counted.selectivity()).then(|| ClauseEstimate {
        selectivity: Selectivity::new(possible),
        ..counted.clone().noted(UNSEEN)
    })
}

pub fn has_overruled(estimate: &ClauseEstimate) -> bool {
    estimate.derivation.notes.contains(&SUPERSEDED)
}

/// The selectivity nearest to `expected`, from newer statistics, that the rows changed since the
/// sample can have led to. `expected` may rest on an assumption, so it wins no further than that.
pub fn moved(
    sample: &dyn Sample,
    expected: f64,
    its_noise: f64,
    counted: &ClauseEstimate,
) -> Option<ClauseEstimate> {
    let (changed, selectivity) = (sample.changed_share(), counted.selectivity());
    disagree(sample, expected, selectivity, its_noise).then(|| ClauseEstimate {
        selectivity: Selectivity::new(expected.clamp(selectivity - changed, selectivity + changed)),
        ..counted.clone().noted(CHANGED)
    })
}

/// The variance of a selectivity counted on `seen` random rows, divided by that selectivity. The
/// hits are taken as Poisson, with a correction that leaves 0 when the whole table was seen.
fn noise(sample: &dyn Sample, seen: f64) -> f64 {
    (seen.recip() - sample.table_rows().recip()).max(0.0)
}

/// Whether two selectivities differ beyond chance, and by more than one row. `expected` has a noise
/// of its own, which is taken to be independent of the sample's.
fn disagree(sample: &dyn Sample, expected: f64, counted: f64, its_noise: f64) -> bool {
    let share = expected.max(counted).min(1.0 - expected.min(counted));
    let variance = share * (its_noise + noise(sample, sample.rows().len() as f64));
    (expected - counted).abs() > BEYOND_CHANCE * variance.sqrt() + sample.table_rows().recip()
}

/// The AND or OR of parts that kept `then` of the sample and are now taken to keep `now`.
///
/// Where a part has shrunk, the count shrinks with it. The rows by which a part has grown are
/// not in the sample, so for them the parts are taken to be independent.
pub fn adjusted(
    connective: Connective,
    counted: &ClauseEstimate,
    then: &[&ClauseEstimate],
    now: &[&ClauseEstimate],
) -> ClauseEstimate {
    let pairs = then.iter().zip(now);
    let lesser: Vec<&ClauseEstimate> = pairs
        .map(|(a, b)| {
            if a.selectivity() < b.selectivity() {
                *a
            } else {
                *b
            }
        })
        .collect();
    let independent =
        |parts: &[&ClauseEstimate]| logic::independent(connective, parts).selectivity();
    let remaining = match independent(then) {
        0.0 => 1.0,
        before => independent(&lesser) / before,
    };
    let unseen = independent(now) - independent(&lesser);
    let selectivities = now.iter().map(|part| part.selectivity());
    let selectivity = counted.selectivity() * remaining + unseen;
    let selectivity = match connective {
        Connective::And => selectivities.fold(selectivity, f64::min),
        Connective::Or => selectivities.fold(selectivity, f64::max),
    };
    let inputs = [counted.selectivity(), remaining, unseen].map(Into::into);
    ClauseEstimate::new(Method::Sample, ADJUSTED, selectivity, inputs).with_unknown(counted.unknown)
}
