//! The sampled rows of one table of a join that pass its filter.

use std::cell::{Ref, RefCell};

use super::make_room;
use crate::estimate::Connective;
use crate::sample::{BLOCK_ROWS, Bitmap};

pub struct Side {
    /// The table's estimated rows after its filter.
    pub rows: f64,
    /// The share of the table that the sample holds.
    pub coverage: f64,
    pub sampled: usize,
    pub passing: usize,
    /// `None` is every row.
    survivors: Option<Bitmap>,
    /// The rows of one table are in random order, but partitions follow each other.
    stride: usize,
    /// Those that have been asked for, and how far the search has come.
    found: RefCell<(Vec<u32>, usize)>,
}

/// A step that reaches every row once, and spreads any number of them evenly: the golden section.
fn mixing_stride(rows: usize) -> usize {
    let is_coprime = |step: &usize| {
        let (mut a, mut b) = (*step, rows);
        while b != 0 {
            (a, b) = (b, a % b);
        }
        a == 1
    };
    let golden = (rows as f64 * (std::f64::consts::GOLDEN_RATIO - 1.0)) as usize;
    (golden..rows).find(is_coprime).unwrap_or(1)
}

impl Side {
    pub fn new(
        rows: f64,
        coverage: f64,
        sampled: usize,
        survivors: Option<Bitmap>,
        is_partitioned: bool,
    ) -> Self {
        Self {
            rows,
            coverage: coverage.min(1.0),
            sampled,
            passing: survivors.as_ref().map_or(sampled, Bitmap::count),
            survivors,
            stride: if is_partitioned {
                mixing_stride(sampled)
            } else {
                1
            },
            found: RefCell::default(),
        }
    }

    pub fn survivors(&self) -> Option<&Bitmap> {
        self.survivors.as_ref()
    }

    /// The same table with no filter.
    pub(super) fn unfiltered(&self) -> Self {
        Self {
            passing: self.sampled,
            survivors: None,
            found: RefCell::default(),
            ..*self
        }
    }

    /// Its rows that are not among some of the sample's.
    #[must_use]
    pub fn without(&self, others: Bitmap) -> Self {
        let mut kept = others.inverted();
        if let Some(survivors) = &self.survivors {
            kept.merge(Connective::And, survivors);
        }
        Self {
            rows: self.rows * kept.count() as f64 / self.passing as f64,
            passing: kept.count(),
            survivors: Some(kept),
            found: RefCell::default(),
            ..*self
        }
    }

    /// A uniform choice of so many passing rows, which any larger choice begins with.
    pub fn first(&self, count: usize) -> Ref<'_, [u32]> {
        let count = count.min(self.passing);
        if self.found.borrow().0.len() < count {
            let (found, next) = &mut *self.found.borrow_mut();
            // A block of rows is taken whole.
            make_room(found, self.passing.min(count + BLOCK_ROWS), self.passing);
            while found.len() < count {
                match &self.survivors {
                    Some(survivors) if self.stride == 1 => {
                        let rows = survivors.set_in_block(*next).expect("they were counted");
                        rows.for_each(|row| found.push(row as u32));
                    }
                    None if self.stride == 1 => found.extend(found.len() as u32..count as u32),
                    survivors => {
                        let row = *next * self.stride % self.sampled;
                        let passes = survivors.as_ref().is_none_or(|rows| rows.has(row));
                        found.extend(passes.then_some(row as u32));
                    }
                }
                *next += 1;
            }
        }
        Ref::map(self.found.borrow(), |found| &found.0[..count])
    }

    /// Whether enough rows pass, or the sample is whole, for their count to be trusted.
    pub(super) fn is_well_counted(&self) -> bool {
        const ENOUGH: usize = 30;
        self.passing >= ENOUGH.min(self.sampled) || self.coverage == 1.0
    }

    /// The share of the passing rows that lie outside so many of them.
    pub(super) fn unseen(&self, seen: f64) -> f64 {
        1.0 - self.coverage * seen / self.passing.max(1) as f64
    }
}
