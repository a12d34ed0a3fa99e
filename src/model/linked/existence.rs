//! Whether a row has a match, for semi, anti and outer joins.
//!
//! A row's stored matches settle that if one passes, or if they are all it has. Otherwise its other
//! matches pass by chance. The matches of one key resemble each other, so that chance is taken to
//! have a beta distribution over the keys, and falls with each match that fails.

use std::cell::{Ref, RefCell};
use std::rc::Rc;

use super::{Arm, Sums, steps};
use crate::sample::Known;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Wanted {
    /// A semi join: 1 for a row with a match.
    Matched,
    /// An anti join: 1 for a row with none.
    Unmatched,
    /// An outer join: its matches, or 1.
    Kept,
}

/// How alike two matches of a key are, where no key shows two. A guess.
const USUAL_LIKENESS: f64 = 0.3;
/// It weighs as much as this many keys.
const USUAL_WEIGHT: f64 = 5.0;

pub struct Existence {
    pub(super) arm: Rc<Arm>,
    wanted: Wanted,
    /// The share of the matches that the join's other conditions keep. Joins inside its inner side
    /// can take it above 1.
    further: f64,
    /// The mean matches that pass, for each row.
    matches: f64,
    /// The beta distribution's first parameter, and the sum of both.
    passing: f64,
    spread: f64,
    /// For each of the side's first rows, the chance that it has no match, and what it counts for.
    read: RefCell<(Vec<f32>, Vec<f32>)>,
}

/// The correlation between two stored matches of a key: how much more they agree than any two do.
fn likeness(known: &[Known]) -> f64 {
    let (mut keys, mut passing, mut differing) = (0.0, 0.0, 0.0);
    for known in known.iter().filter(|known| known.stored > 1) {
        let (stored, hits) = (f64::from(known.stored), f64::from(known.passing));
        keys += 1.0;
        passing += hits / stored;
        differing += hits * (stored - hits) / (stored * (stored - 1.0));
    }
    let independent = passing * (1.0 - passing / f64::max(keys, 1.0));
    let doubt = USUAL_WEIGHT * 0.25;
    let found = (independent - differing + doubt * USUAL_LIKENESS) / (independent + doubt);
    found.clamp(0.001, 0.999)
}

impl Existence {
    /// `inner_rows` are those of the inner join. `None` if the link has not seen every match.
    pub fn new(arm: Rc<Arm>, wanted: Wanted, inner_rows: f64, further: f64) -> Option<Self> {
        arm.is_exact.then_some(())?;
        let matches = inner_rows / arm.side.rows;
        let counted = (matches / (arm.degree() * arm.target.uncounted)).clamp(0.0, 1.0);
        let rows = arm.enough().rows as usize;
        let spread = likeness(&arm.first(rows).known[..rows]).recip() - 1.0;
        Some(Self {
            wanted,
            further,
            matches,
            passing: if counted.is_nan() {
                0.0
            } else {
                counted * spread
            },
            spread,
            arm,
            read: RefCell::default(),
        })
    }

    fn chance_of_none(&self, degree: f64, known: Known) -> f64 {
        let kept = (self.arm.target.uncounted * self.further).min(1.0);
        let (stored, hits) = (f64::from(known.stored), f64::from(known.passing));
        if self.arm.target.survivors.is_none() {
            return (1.0 - kept).powf(degree);
        }
        let of_stored = if hits > 0.0 {
            (1.0 - kept).powf(hits)
        } else {
            1.0
        };
        if of_stored == 0.0 || stored >= degree {
            return of_stored;
        }
        // The product of 1 - passing / (spread + n), for each further match n. Past the first few
        // it is taken as an integral.
        let passing = (self.passing + hits) * kept;
        let (start, end) = (self.spread + stored, self.spread + degree);
        let exactly = (0..3)
            .map(|step| start + f64::from(step))
            .filter(|n| *n + 0.5 < end);
        let first: f64 = exactly.map(|n| (1.0 - passing / n).max(0.0)).product();
        let rest = ((start + 2.5) / (end - 0.5).max(start + 2.5)).powf(passing);
        of_stored * first * rest
    }

    /// A row's chance of having no match, and what it counts for.
    pub(super) fn judge(&self, degree: f32, weight: f32, known: Known) -> (f32, f32) {
        let none = if degree == 0.0 {
            1.0
        } else {
            self.chance_of_none(degree.into(), known) as f32
        };
        let value = match self.wanted {
            Wanted::Matched => 1.0 - none,
            Wanted::Unmatched => none,
            Wanted::Kept => (weight * self.further as f32 + none).max(1.0),
        };
        (none, value)
    }

    fn extend(&self, count: usize) -> Ref<'_, (Vec<f32>, Vec<f32>)> {
        let done = self.read.borrow().0.len();
        if count > done {
            let (read, (chances, values)) = (self.arm.first(count), &mut *self.read.borrow_mut());
            for row in done..count {
                let (none, value) =
                    self.judge(read.degrees[row], read.weights[row], read.known[row]);
                chances.push(none);
                values.push(value);
            }
        }
        self.read.borrow()
    }

    /// What each of the side's first rows counts for.
    pub(super) fn first(&self, count: usize) -> Ref<'_, [f32]> {
        Ref::map(self.extend(count), |read| &read.1[..count])
    }

    fn sums_of_none(&self) -> Sums {
        let (mut sums, mut values) = (Sums::default(), Sums::default());
        for rows in steps(self.arm.side.passing) {
            let read = self.extend(rows);
            (sums, values) = (sums.and(&read.0[..rows]), values.and(&read.1[..rows]));
            // An outer join's unmatched rows may be asked for by IS NULL.
            if values.is_enough() && (self.wanted != Wanted::Kept || sums.is_enough()) {
                break;
            }
        }
        sums
    }

    /// The share of the side's rows that have no match. If those are few, all the sampled rows count as
    /// one more.
    fn unmatched(&self) -> f64 {
        let (side, target) = (&self.arm.side, &self.arm.target);
        if self.arm.is_total && target.survivors.is_none() && target.uncounted * self.further >= 1.0
        {
            return 0.0;
        }
        let sums = self.sums_of_none();
        if side.is_well_counted() && side.passing > 0 {
            return sums.mean();
        }
        let all = Self {
            arm: Rc::new(self.arm.unfiltered()),
            read: RefCell::default(),
            ..*self
        };
        let doubt = side.unseen(sums.rows).max(f64::MIN_POSITIVE);
        (sums.sum + doubt * all.sums_of_none().mean()) / (sums.rows + doubt)
    }

    /// The join's rows for each row of the side, and the share of those that have a match.
    pub fn multiplier(&self) -> (f64, f64) {
        let (matches, unmatched) = (self.matches * self.further, self.unmatched());
        let seen = 1.0 - unmatched;
        // Where matches are rare, both directions of the link know more of them than this one does.
        let (matched, matches) = match seen {
            0.5.. => (seen, matches.max(seen)),
            _ if seen * (self.arm.side.passing as f64) < 1.0 => (
                seen.max(matches / self.arm.degree().max(1.0))
                    .min(matches)
                    .min(1.0),
                matches,
            ),
            _ => (seen.min(matches), matches),
        };
        match self.wanted {
            Wanted::Matched => (matched, 1.0),
            Wanted::Unmatched => (unmatched, 0.0),
            Wanted::Kept => {
                let rows = matches + 1.0 - matched;
                (rows, matches / rows)
            }
        }
    }
}
