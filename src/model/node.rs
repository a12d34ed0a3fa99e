//! An estimate, with what its parent needs to take it together with its siblings. `combine.rs`
//! builds the nodes from the leaves up, and `counting.rs` adds the sample's marks.

use super::auto::{self, Results, ValueSet};
use super::logic;
use super::range::Reach;
use crate::estimate::{ClauseEstimate, Column, ColumnId, Estimate, Shape, Truth};
use crate::sample::Marks;

pub struct Node {
    pub estimate: Estimate,
    pub column: Option<ColumnId>,
    pub reach: Reach,
    /// Under `auto`, exactly which values of the column pass.
    pub set: Option<ValueSet>,
    /// Or else which of its known values do.
    pub results: Option<Results>,
    /// Which rows of the sample pass.
    pub marks: Option<Marks>,
    /// Part of it has a declared selectivity, which a count must not replace.
    pub settled: bool,
    /// Its selectivity is a stand-in, since a count on the sample may leave no need to measure
    /// `set`.
    pub unmeasured: bool,
    /// In some part of it, the sample gave way to what is known of later changes.
    pub overruled: bool,
}

impl Node {
    pub fn new(estimate: Estimate) -> Self {
        Self {
            estimate,
            column: None,
            reach: Reach::default(),
            set: None,
            results: None,
            marks: None,
            settled: false,
            unmeasured: false,
            overruled: false,
        }
    }

    pub fn group(shape: Shape, own: ClauseEstimate, members: Vec<Self>) -> Self {
        let settled = members.iter().any(|member| member.settled);
        let overruled = members.iter().any(|member| member.overruled);
        let children: Vec<Estimate> = members.into_iter().map(|node| node.estimate).collect();
        let clauses = children
            .iter()
            .flat_map(|child| &child.clauses)
            .copied()
            .collect();
        Self {
            settled,
            overruled,
            ..Self::new(Estimate {
                clauses,
                shape,
                own,
                children,
            })
        }
    }

    pub fn measure(&mut self, column: &Column) {
        if let Some(set) = self.set.as_ref().filter(|_| self.unmeasured) {
            self.estimate.own = auto::measure_set(column, set);
        }
        self.unmeasured = false;
    }

    pub fn is_foreign(&self) -> bool {
        self.estimate.shape == Shape::Foreign
    }

    #[must_use]
    pub fn under(mut self, truth: Truth) -> Self {
        self.reach = match truth {
            Truth::NOT => self.reach.negated(),
            _ => Reach::default(),
        };
        self.set = self.set.map(|set| set.under(truth));
        self.results = self.results.map(|results| results.under(truth));
        self.marks = self.marks.map(|marks| marks.under(truth));
        self
    }

    /// NOT within the node, as in `<>`.
    #[must_use]
    pub fn negated(mut self) -> Self {
        self.estimate.own = logic::negate(self.estimate.own);
        self.under(Truth::NOT)
    }
}
