//! The values of one column that a combination of comparisons keeps. `auto/mod.rs` builds the sets,
//! `measure.rs` measures them and `sampled.rs` counts them. Combining sets is exact, so comparisons
//! on one column need no assumption of independence.

use smallvec::SmallVec;

use crate::estimate::{Connective, Operand, Pattern, Scale, Test, Truth, Value};
use crate::model::histogram::{Cut, Interval};

#[derive(Clone, Debug)]
pub struct ValueSet {
    /// Whether values below every cut are in the set.
    starts_inside: bool,
    /// Ascending. Membership flips at each.
    cuts: SmallVec<[Cut; 2]>,
    /// The result for a NULL in the column.
    pub on_null: Option<bool>,
}

impl ValueSet {
    /// `None` unless the test compares the column with known constants only.
    pub fn of(test: &Test, scale: &dyn Scale) -> Option<Self> {
        let point = |operand: &Operand| Some(Self::span(Interval::point(operand.known()?), scale));
        match test {
            Test::Equal(operand) => point(operand),
            Test::Like(Pattern::Exact(value)) => point(&Operand::Known(*value)),
            Test::NotDistinct(Operand::Null) | Test::IsNull => Some(Self::empty(Some(true))),
            Test::NotDistinct(operand) => Some(Self {
                on_null: Some(false),
                ..point(operand)?
            }),
            Test::In(operands) => {
                let points = operands.iter().map(point).collect::<Option<_>>()?;
                Some(Self::combine(Connective::Or, points, Some(scale)))
            }
            Test::Range(range) => Some(Self::span(Interval::of(range)?, scale)),
            Test::Each(connective, tests) => {
                let sets = tests.iter().map(|test| Self::of(test, scale));
                let sets = sets.collect::<Option<_>>()?;
                Some(Self::combine(*connective, sets, Some(scale)))
            }
            _ => None,
        }
    }

    /// `cuts` ascend. Two at the same place cancel out.
    pub fn from_cuts(
        starts_inside: bool,
        cuts: Vec<Cut>,
        on_null: Option<bool>,
        scale: &dyn Scale,
    ) -> Self {
        let set = Self {
            starts_inside,
            cuts: cuts.into(),
            on_null,
        };
        Self::combine(Connective::And, vec![set], Some(scale))
    }

    pub fn starts_inside(&self) -> bool {
        self.starts_inside
    }

    pub fn cuts(&self) -> &[Cut] {
        &self.cuts
    }

    fn empty(on_null: Option<bool>) -> Self {
        Self {
            starts_inside: false,
            cuts: SmallVec::new(),
            on_null,
        }
    }

    fn span(interval: Interval, scale: &dyn Scale) -> Self {
        match (interval.from, interval.to) {
            (Some(from), Some(to)) if from.compare(to, scale).is_ge() => Self::empty(None),
            (from, to) => Self {
                starts_inside: from.is_none(),
                cuts: from.into_iter().chain(to).collect(),
                on_null: None,
            },
        }
    }

    #[must_use]
    pub fn under(self, truth: Truth) -> Self {
        Self {
            starts_inside: self.starts_inside != truth.inverts,
            cuts: self.cuts,
            on_null: truth.apply(self.on_null),
        }
    }

    /// One sweep over all the cuts, so a long IN list costs no more than sorting it.
    pub fn combine(connective: Connective, sets: Vec<Self>, scale: Option<&dyn Scale>) -> Self {
        let decisive = connective == Connective::Or;
        let needed = if decisive { 1 } else { sets.len() as isize };
        let on_null = if sets.iter().any(|set| set.on_null == Some(decisive)) {
            Some(decisive)
        } else {
            let all_known = sets.iter().all(|set| set.on_null.is_some());
            all_known.then_some(!decisive)
        };
        let mut depth = sets.iter().filter(|set| set.starts_inside).count() as isize;
        let mut combined = Self {
            starts_inside: depth >= needed,
            ..Self::empty(on_null)
        };
        let Some(scale) = scale else {
            return combined;
        };
        let mut steps: Vec<(Cut, isize)> = Vec::new();
        for set in sets {
            let first = if set.starts_inside { -1 } else { 1 };
            steps.extend(
                set.cuts
                    .into_iter()
                    .zip([first, -first].into_iter().cycle()),
            );
        }
        steps.sort_by(|a, b| a.0.compare(b.0, scale));
        for same in steps.chunk_by(|a, b| a.0.compare(b.0, scale).is_eq()) {
            let was_inside = depth >= needed;
            depth += same.iter().map(|(_, step)| step).sum::<isize>();
            if was_inside != (depth >= needed) {
                combined.cuts.push(same[0].0);
            }
        }
        combined
    }

    pub fn intervals(&self) -> SmallVec<[Interval; 2]> {
        let edge = |index: usize| {
            self.cuts
                .get(index.wrapping_sub(self.starts_inside.into()))
                .copied()
        };
        let edges = self.cuts.len() + usize::from(self.starts_inside);
        let starts = (0..edges).step_by(2);
        starts
            .map(|start| Interval {
                from: edge(start),
                to: edge(start + 1),
            })
            .collect()
    }

    pub fn contains(&self, value: Value, scale: &dyn Scale) -> bool {
        let passed = self.cuts.partition_point(|cut| !cut.exceeds(value, scale));
        self.starts_inside != (passed % 2 == 1)
    }
}
