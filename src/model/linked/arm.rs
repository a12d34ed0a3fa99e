//! One direction of a link in one query: for each passing row of a sample, its matches in the other
//! table, and how many of those pass that table's filter.

use std::cell::{OnceCell, Ref, RefCell};
use std::rc::Rc;

use super::{Side, Sums, steps};
use crate::estimate::LinkedKeys;
use crate::sample::{Bitmap, Matches, Reach};

/// Room is made at once for so many rows, which is enough for most joins.
const LIKELY_ROWS: usize = 4096;

/// What the other table's filter does.
#[derive(Clone)]
pub struct Target {
    /// The stored matches that pass as much of it as could be counted. `None` is all of them.
    pub survivors: Option<Bitmap>,
    /// The share of its table that all of it keeps, and that the uncounted part keeps.
    pub share: f64,
    pub uncounted: f64,
}

/// A row's stored matches, and how many of them pass.
#[derive(Clone, Copy)]
pub(super) struct Known {
    pub stored: u8,
    pub passing: u8,
}

/// For each of the side's first rows.
#[derive(Default)]
pub(super) struct Read {
    pub degrees: Vec<f32>,
    /// An unbiased estimate of the matches that pass.
    pub weights: Vec<f32>,
    pub known: Vec<Known>,
    /// Some weight rests on only a part of the matches.
    pub is_partial: bool,
}

pub struct Arm {
    pub side: Rc<Side>,
    pub(super) target: Target,
    pub(super) is_exact: bool,
    pub(super) mean_degree: f64,
    /// No sampled row has two matches, and none has no match.
    pub(super) is_unique: bool,
    pub(super) is_total: bool,
    pub(super) keys: Rc<dyn LinkedKeys>,
    read: RefCell<Read>,
    enough: OnceCell<Sums>,
}

impl Arm {
    pub fn new(side: Rc<Side>, keys: Rc<dyn LinkedKeys>, reach: &Reach, target: Target) -> Self {
        Self {
            side,
            target,
            is_exact: reach.is_exact,
            mean_degree: reach.mean_degree,
            is_unique: reach.is_exact && reach.most_degree <= 1.0,
            is_total: reach.matched == 1.0,
            keys,
            read: RefCell::default(),
            enough: OnceCell::new(),
        }
    }

    /// The same from all the sampled rows.
    pub(super) fn unfiltered(&self) -> Self {
        Self {
            side: Rc::new(self.side.unfiltered()),
            target: self.target.clone(),
            keys: self.keys.clone(),
            read: RefCell::default(),
            enough: OnceCell::new(),
            ..*self
        }
    }

    /// Every row has the same weight, so it tells one row from another in nothing.
    pub(super) fn is_even(&self) -> bool {
        self.is_unique && self.is_total && self.target.survivors.is_none()
    }

    #[inline]
    pub(super) fn weigh(&self, matches: &Matches) -> (f32, Known) {
        let known = match &self.target.survivors {
            Some(rows) => Known {
                stored: matches.known.len() as u8,
                passing: matches
                    .known
                    .clone()
                    .map(|row| u8::from(rows.has(row)))
                    .sum(),
            },
            None => Known {
                stored: 0,
                passing: 0,
            },
        };
        let kept = match known.stored {
            0 => self.target.share as f32,
            1 => self.target.uncounted as f32 * f32::from(known.passing),
            stored => self.target.uncounted as f32 * f32::from(known.passing) / f32::from(stored),
        };
        (matches.degree * kept, known)
    }

    /// At least so many rows, if the side has them.
    pub(super) fn first(&self, count: usize) -> Ref<'_, Read> {
        let (rows, done) = (self.side.first(count), self.read.borrow().weights.len());
        if rows.len() > done {
            let (read, keys) = (&mut *self.read.borrow_mut(), self.keys.keys());
            if done == 0 {
                let likely = self.side.passing.min(LIKELY_ROWS);
                (read.degrees, read.weights, read.known) = (
                    Vec::with_capacity(likely),
                    Vec::with_capacity(likely),
                    Vec::with_capacity(likely),
                );
            }
            let (share, none) = (
                self.target.share as f32,
                Known {
                    stored: 0,
                    passing: 0,
                },
            );
            let all = rows[done..].iter().map(|row| keys.of(*row as usize));
            read.is_partial |= !self.is_exact;
            if self.target.survivors.is_none() {
                read.degrees.extend(all.map(|matches| matches.degree));
                read.weights
                    .extend(read.degrees[done..].iter().map(|degree| degree * share));
                read.known.resize(rows.len(), none);
            } else {
                read.degrees.resize(rows.len(), 0.0);
                read.weights.resize(rows.len(), 0.0);
                read.known.resize(rows.len(), none);
                let new = read.weights[done..].iter_mut().zip(&mut read.known[done..]);
                for ((matches, degree), (weight, known)) in
                    all.zip(&mut read.degrees[done..]).zip(new)
                {
                    (*degree, (*weight, *known)) = (matches.degree, self.weigh(&matches));
                    read.is_partial |= f32::from(known.stored) < matches.degree;
                }
            }
        }
        self.read.borrow()
    }

    /// The weights of as many rows as it takes to know their mean.
    pub(super) fn enough(&self) -> Sums {
        *self.enough.get_or_init(|| {
            let mut sums = Sums::default();
            for rows in steps(self.side.passing) {
                sums = sums.and(&self.first(rows).weights[..rows]);
                if sums.is_enough() {
                    break;
                }
            }
            sums
        })
    }

    /// The mean matches of a passing row, before the other table's filter. All the sampled rows
    /// count as one more, and where none of those has a match, half of one may.
    pub fn degree(&self) -> f64 {
        let rows = self.enough().rows as usize;
        let sums = Sums::of(&self.first(rows).degrees[..rows]);
        let overall = self
            .mean_degree
            .max(0.5 * (1.0 - self.side.coverage) / self.side.sampled as f64);
        let doubt = self.side.unseen(sums.rows);
        (sums.sum + doubt * overall) / (sums.rows + doubt).max(f64::MIN_POSITIVE)
    }
}
