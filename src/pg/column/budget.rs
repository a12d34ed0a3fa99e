//! Accounts for the user code that one table's estimate runs, in the planner's cost units.

use std::cell::{Cell, RefCell};

use rustc_hash::FxHashMap;

use crate::estimate::ClauseId;
use crate::pg::error::{Code, Error};

pub const EXHAUSTED: Code = Code::ERRCODE_CONFIGURATION_LIMIT_EXCEEDED;

/// With a sample to run on, the statistics get one part in this many.
const SAMPLE_FIRST: f64 = 8.0;

/// Every clause that may need running gets an equal part, so that their order does not matter.
/// A type with its own comparator takes half for sorting and searching.
pub struct Budget {
    total: f64,
    for_comparisons: Cell<Option<f64>>,
    clauses: Cell<usize>,
    spent: RefCell<FxHashMap<ClauseId, f64>>,
    all_spent: Cell<f64>,
    pub has_sample: Cell<bool>,
}

impl Budget {
    pub fn new(total: f64) -> Self {
        Self {
            total,
            for_comparisons: Cell::new(None),
            clauses: Cell::new(0),
            spent: RefCell::default(),
            all_spent: Cell::new(0.0),
            has_sample: Cell::new(false),
        }
    }

    pub fn reserve_for_comparisons(&self) {
        let left = self.for_comparisons.get().unwrap_or(self.total / 2.0);
        self.for_comparisons.set(Some(left));
    }

    /// A sort cannot stop half-way, so running out is an error, which costs the histogram.
    pub fn charge_comparison(&self, cost: f64) {
        if cost > 0.0 {
            let left = self.for_comparisons.get().unwrap_or(0.0) - cost;
            self.for_comparisons.set(Some(left));
            if left < 0.0 {
                Error::new(EXHAUSTED, "pg_selectivity.budget is used up").raise();
            }
        }
    }

    pub fn add_clause(&self) {
        self.clauses.set(self.clauses.get() + 1);
    }

    fn for_running(&self) -> f64 {
        self.total
            / if self.for_comparisons.get().is_some() {
                2.0
            } else {
                1.0
            }
    }

    /// What a clause may still spend on statistics, or with `None`, what is left for the sample.
    pub fn left_for(&self, clause: Option<ClauseId>) -> f64 {
        let left = self.for_running() - self.all_spent.get();
        let part = self.for_running()
            / self.clauses.get().max(1) as f64
            / if self.has_sample.get() {
                SAMPLE_FIRST
            } else {
                1.0
            };
        clause
            .map_or(left, |clause| {
                left.min(part - self.spent.borrow().get(&clause).unwrap_or(&0.0))
            })
            .max(0.0)
    }

    pub fn charge(&self, clause: Option<ClauseId>, cost: f64) {
        self.all_spent.set(self.all_spent.get() + cost);
        if let Some(clause) = clause {
            *self.spent.borrow_mut().entry(clause).or_default() += cost;
        }
    }

    pub fn renew(&self) {
        self.all_spent.set(0.0);
    }
}
