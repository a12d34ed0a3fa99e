//! One direction of a link in one query: for each passing row of a sample, its matches in the other
//! table, and how many of those pass that table's filter.

use std::cell::{OnceCell, Ref, RefCell};
use std::rc::Rc;

use super::{Side, Spread, Sums, kernels, make_room, steps};
use crate::estimate::LinkedKeys;
use crate::sample::combine::ENOUGH_HITS;
use crate::sample::{Keys, Known, Reach, RowBits};

/// What the other table's filter does.
#[derive(Clone)]
pub struct Target {
    /// The stored matches that pass as much of it as could be counted. `None` is all of them.
    pub survivors: Option<Rc<RowBits>>,
    /// The share of its table that all of it keeps, and that the uncounted part keeps.
    pub share: f64,
    pub uncounted: f64,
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
    pub spread: Spread,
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
    pub fn new(
        side: Rc<Side>,
        keys: Rc<dyn LinkedKeys>,
        reach: &Reach,
        spread: Spread,
        target: Target,
    ) -> Self {
        Self {
            spread,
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

    /// Adds what is known of the rows that have these codes.
    pub(super) fn look_up(&self, codes: &[u32], read: &mut Read) {
        let (keys, done) = (self.keys.keys(), read.degrees.len());
        let (share, uncounted) = (self.target.share as f32, self.target.uncounted as f32);
        let survivors = self.target.survivors.as_deref();
        keys.look_up(codes, survivors, &mut read.degrees, &mut read.known);
        let (degrees, known) = (&read.degrees[done..], &read.known[done..]);
        read.is_partial |= !self.is_exact;
        if survivors.is_some() {
            read.weights.resize(done + codes.len(), 0.0);
            read.is_partial |=
                kernels::weigh(&mut read.weights[done..], degrees, known, share, uncounted);
        } else {
            read.weights
                .extend(degrees.iter().map(|degree| degree * share));
        }
    }

    /// At least so many rows, if the side has them.
    pub(super) fn first(&self, count: usize) -> Ref<'_, Read> {
        let (rows, done) = (self.side.first(count), self.read.borrow().weights.len());
        if rows.len() > done {
            let read = &mut *self.read.borrow_mut();
            make_room(&mut read.degrees, rows.len(), self.side.passing);
            make_room(&mut read.weights, rows.len(), self.side.passing);
            make_room(&mut read.known, rows.len(), self.side.passing);
            self.look_up(&self.keys.keys().codes.gather(&rows[done..]), read);
        }
        self.read.borrow()
    }

    /// The weights of as many rows as it takes to know their mean.
    pub(super) fn enough(&self) -> Sums {
        *self.enough.get_or_init(|| {
            let mut sums = Sums::default();
            for rows in steps(self.side.passing) {
                sums = sums.and(&self.first(rows).weights[..rows]);
                if sums.is_enough() && sums.rows >= self.spread.fewest_rows() {
                    break;
                }
            }
            sums
        })
    }

    /// For each of the side's first rows, the place of its one match among the stored rows, if that
    /// passes.
    pub fn parents(&self, count: usize) -> Vec<Option<u32>> {
        let (keys, passes) = (self.keys.keys(), self.target.survivors.as_ref());
        let parent = |code: u32| {
            let place = keys.matches(code).known.next()?;
            passes
                .is_none_or(|rows| rows.has(place))
                .then_some(place as u32)
        };
        let codes = keys.codes.gather(&self.side.first(count));
        codes.into_iter().map(parent).collect()
    }

    /// See [`mean_degree`].
    pub fn degree(&self) -> f64 {
        let rows = self.enough().rows as usize;
        mean_degree(
            &self.side,
            &self.first(rows).degrees[..rows],
            self.mean_degree,
        )
    }
}

/// The mean matches of a passing row, before the other table's filter. The mean of all the sampled
/// rows counts as one more, and where none of those has a match, half of one may.
fn mean_degree(side: &Side, degrees: &[f32], overall: f64) -> f64 {
    let sums = Sums::of(degrees);
    let overall = overall.max(0.5 * (1.0 - side.coverage) / side.sampled as f64);
    let doubt = side.unseen(sums.rows);
    (sums.sum + doubt * overall) / (sums.rows + doubt).max(f64::MIN_POSITIVE)
}

/// The same from a few rows, which is enough for a cost.
pub fn degree(side: &Side, keys: Keys, overall: f64) -> f64 {
    let codes = keys.codes.gather(&side.first(ENOUGH_HITS)).into_iter();
    let degrees: Vec<f32> = codes.map(|code| keys.matches(code).degree).collect();
    mean_degree(side, &degrees, overall)
}
