//! What a model answers: a selectivity for each node of the predicate, and how it was found.
//! Planning uses the root's, and `explain/` shows the whole tree.

use smallvec::SmallVec;

use super::{ClauseId, Connective, Derivation, Input, Rule, Selectivity, Truth, Weakness};

/// The evidence behind a selectivity. The first four are ordered from weakest to best.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Method {
    Default,
    Uniform,
    Histogram,
    Sample,
    Declared,
    Combined,
}

impl Method {
    /// The methods that a user can choose as the limit.
    pub const LIMITS: [Self; 4] = [Self::Sample, Self::Histogram, Self::Uniform, Self::Default];

    pub fn name(self) -> &'static str {
        match self {
            Self::Default => "default",
            Self::Uniform => "uniform",
            Self::Histogram => "histogram",
            Self::Sample => "sample",
            Self::Declared => "declared",
            Self::Combined => "combined",
        }
    }
}

#[derive(Clone, Debug)]
pub struct ClauseEstimate {
    pub selectivity: Selectivity,
    /// The share of rows for which the clause is NULL, which NOT does not keep either.
    pub unknown: f64,
    pub method: Method,
    pub derivation: Derivation,
    pub weakness: Option<Weakness>,
}

impl ClauseEstimate {
    pub fn new(
        method: Method,
        rule: Rule,
        selectivity: f64,
        inputs: impl Into<Vec<Input>>,
    ) -> Self {
        Self {
            selectivity: Selectivity::new(selectivity),
            unknown: 0.0,
            method,
            derivation: Derivation {
                rule,
                inputs: inputs.into(),
                notes: Vec::new(),
                basis: None,
            },
            weakness: None,
        }
    }

    /// A documented constant, whose rule says all there is to say.
    pub fn constant(rule: Rule, selectivity: f64) -> Self {
        Self::new(Method::Default, rule, selectivity, [])
    }

    pub fn declared(selectivity: Selectivity) -> Self {
        const DECLARED: Rule = Rule::new("declared", "{declared factor}");
        Self::new(
            Method::Declared,
            DECLARED,
            selectivity.get(),
            [selectivity.get().into()],
        )
    }

    pub fn selectivity(&self) -> f64 {
        self.selectivity.get()
    }

    /// The share of rows for which the clause is false.
    pub fn rejected(&self) -> f64 {
        (1.0 - self.selectivity() - self.unknown).max(0.0)
    }

    #[must_use]
    pub fn noted(mut self, note: &'static str) -> Self {
        if !self.derivation.notes.contains(&note) {
            self.derivation.notes.push(note);
        }
        self
    }

    #[must_use]
    pub fn noted_if(self, applies: bool, note: &'static str) -> Self {
        if applies { self.noted(note) } else { self }
    }

    #[must_use]
    pub fn with_unknown(mut self, unknown: f64) -> Self {
        self.unknown = unknown.clamp(0.0, 1.0 - self.selectivity());
        self
    }

    /// Records a weakness unless an earlier one is on record.
    #[must_use]
    pub fn weakened(mut self, weakness: Option<Weakness>) -> Self {
        self.weakness = self.weakness.or(weakness);
        self
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    Condition,
    /// A clause that the planner estimates itself.
    Foreign,
    Truth(Truth),
    Compound(Connective),
    /// Bounds on one column taken as one range, or under OR as the outside of one.
    Range(Connective),
}

#[derive(Clone, Debug)]
pub struct Estimate {
    /// One clause, or the siblings that the model took together.
    pub clauses: SmallVec<[ClauseId; 2]>,
    pub shape: Shape,
    pub own: ClauseEstimate,
    pub children: Vec<Estimate>,
}

impl Estimate {
    /// The nodes without children, from left to right.
    pub fn leaves(&self) -> Vec<&Self> {
        let (mut leaves, mut pending) = (Vec::new(), vec![self]);
        while let Some(node) = pending.pop() {
            leaves.extend(node.children.is_empty().then_some(node));
            pending.extend(node.children.iter().rev());
        }
        leaves
    }

    pub fn connective(&self) -> Option<Connective> {
        match self.shape {
            Shape::Compound(connective) | Shape::Range(connective) => Some(connective),
            _ => None,
        }
    }
}
