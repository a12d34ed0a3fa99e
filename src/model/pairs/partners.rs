//! From the partners that outer rows found among some of the inner rows, to the share that have one
//! among all. `keys.rs` and `trials.rs` both end here for a semi or anti join.

use super::Side;

/// Fewer matched rows say nothing of how the partners are spread. A guess.
const FEWEST_MATCHED: usize = 10;
/// Up to this many partners for each outer row, on average, they stand in for the share of the rows
/// that have one, which cannot be more. An anti join is then too small by a factor of two at most.
const MOST_STANDING_IN: f64 = 0.5;

pub struct Partners {
    /// How many of the rows that were tried found none, one, two and more.
    found: [usize; 4],
    /// The sampled outer rows that those stand for. The others have no partner in the sample.
    among: usize,
    /// The share of its sampled candidates that a row was tried with.
    searched: f64,
}

impl Partners {
    /// More partners than this tell nothing further.
    pub const PLENTY: u32 = 3;

    pub fn of(of_rows: &[u32], among: usize, searched: f64) -> Self {
        let mut found = [0; 4];
        for partners in of_rows {
            found[Self::PLENTY.min(*partners) as usize] += 1;
        }
        Self {
            found,
            among,
            searched,
        }
    }

    /// The rows whose partners were all missed are estimated from those that found one and two, as
    /// unseen species are (Chao's bound, for draws without replacement).
    pub fn matched_share(&self, [outer, inner]: &[Side; 2], selectivity: f64) -> Option<f64> {
        let tried: usize = self.found.iter().sum();
        let (seen, coverage) = (tried - self.found[0], inner.coverage * self.searched);
        if coverage < 1.0 && seen < FEWEST_MATCHED {
            let partners = selectivity * inner.population();
            return (partners <= MOST_STANDING_IN).then_some(partners);
        }
        let [once, twice] = [1, 2].map(|partners| self.found[partners] as f64);
        let (mut missed, mut error) = (0.0, 0.0);
        if coverage < 1.0 && once > 0.0 {
            let repeats = 2.0 * twice + once * coverage / (1.0 - coverage);
            missed = once * once / repeats;
            error = missed * (once.sqrt().recip() + 2.0 * twice.sqrt() / repeats);
        }
        let row = self.among.max(1) as f64 / tried.max(1) as f64 / outer.rows.len() as f64;
        let seen = seen as f64 * row;
        // A guess at the missed rows must not leave an anti join with none.
        let share = (seen + missed * row).min(1.0 - error * row).max(seen);
        Some(match outer.is_whole() && tried == self.among {
            true => share,
            false => share.clamp(row / 2.0, 1.0 - row / 2.0),
        })
    }
}
