//! The conditions between two filtered tables, counted on their samples for `clausesel/pairs/`.
//! The server's join estimators see one condition at a time, and neither filter.
//!
//! | File | Counts |
//! |---|---|
//! | `keys` | equalities, by matching the values of each side |
//! | `trials` | other conditions, by running them on pairs |
//! | `partners` | the outer rows that have a match, for a semi or anti join |

mod keys;
mod partners;
mod trials;

use std::rc::Rc;

pub use keys::{Keys, Operand};
pub use trials::{Candidates, PairTest, Passed};

use crate::sample::combine::{Count, Prior};

/// 2^64 over the golden ratio. Multiplying by it spreads any bit over those above.
const ODD: u64 = 0x9e37_79b9_7f4a_7c15;

/// The sampled rows of one table that pass its filter.
#[derive(Clone)]
pub struct Side {
    /// Their places among a column's codes, ascending.
    pub rows: Rc<Vec<u32>>,
    /// The chance that a row of the table was looked at.
    coverage: f64,
    /// Tells the samples apart. Both sides of a self join have the same.
    sample: u32,
    /// The share of the sample that thinning has left.
    kept: f64,
}

impl Side {
    pub fn new(sample: u32, rows: Vec<u32>, coverage: f64) -> Self {
        Self {
            rows: Rc::new(rows),
            coverage,
            sample,
            kept: 1.0,
        }
    }

    pub fn is_whole(&self) -> bool {
        self.coverage >= 1.0
    }

    /// The table's rows that these stand for.
    pub fn population(&self) -> f64 {
        self.rows.len() as f64 / self.coverage
    }

    /// It has no branch, which a filter that keeps half of the rows would make slow.
    pub fn retain(&mut self, mut is_kept: impl FnMut(u32) -> bool) {
        let (rows, mut kept) = (Rc::make_mut(&mut self.rows), 0);
        for place in 0..rows.len() {
            let row = rows[place];
            rows[kept] = row;
            kept += usize::from(is_kept(row));
        }
        rows.truncate(kept);
    }

    /// Keeps about that share of the rows. Of two sides with one sample, the thinner is drawn from
    /// the rows that the other is.
    pub fn thin(&mut self, share: f64) {
        if share < 1.0 {
            self.kept *= share;
            self.coverage *= share;
            let (sample, limit) = (u64::from(self.sample) << 32, self.kept * u64::MAX as f64);
            self.retain(|row| (scramble(sample | u64::from(row)) as f64) < limit);
        }
    }
}

/// A number that looks unrelated to `number`.
fn scramble(number: u64) -> u64 {
    (0..3).fold(number, |bits, _| {
        let spread = bits.wrapping_add(1).wrapping_mul(ODD);
        spread ^ (spread >> 32)
    })
}

/// In a self join, what a row paired with itself counts for. It takes one row to be sampled for
/// such a pair, and two for any other.
fn own_pair_weight([a, b]: &[Side; 2]) -> Option<f64> {
    (a.sample == b.sample).then(|| a.coverage.max(b.coverage))
}

/// The count's selectivity, leaning high: it takes the expectation down no further than to what one
/// more hit would have given.
fn cautious(count: Count, expected: f64) -> f64 {
    let counted = count.selectivity(Prior::informed(expected));
    match count.tried as f64 >= count.population {
        true => counted,
        false => counted.max(expected.min((count.hits + 1) as f64 / count.tried as f64)),
    }
}

/// Selectivities whose product is `joint`, each with the part of its logarithm that it had in
/// `former`. The planner multiplies a join's conditions.
pub fn apportion(joint: f64, former: &[f64]) -> Vec<f64> {
    let weight = |own: &f64| -own.clamp(f64::MIN_POSITIVE, 1.0 - f64::EPSILON).ln();
    let total: f64 = former.iter().map(weight).sum();
    let part = |own| joint.powf(weight(own) / total);
    former.iter().map(part).collect()
}
