//! Our own cures for a step of a plan: `scope = all`, which is tried before it is offered, and
//! `selectivity_tune`, which is offered where it has something to make.

use std::cell::LazyCell;

use pgrx::pg_sys::Oid;

use super::FindNeeds;
use super::planned::Planned;
use crate::explain::facts::commands;
use crate::explain::source::can_be_sampled;
use crate::pg::statement::Pasted;
use crate::pg::statement::parse::Source;
use crate::pg::{catalog, compat, guard, text};
use crate::report::Cure;
use crate::report::plan::{WRONG, q_error};
use crate::sample_store::tune::Needs;
use crate::sample_store::{self, links};

type Lazy<'a, T> = LazyCell<T, Box<dyn FnOnce() -> T + 'a>>;

pub struct Cures<'a> {
    source: &'a Source,
    planned: &'a Planned,
    needs: Lazy<'a, Needs>,
    /// Each step's rows under `scope = all`.
    trial: Lazy<'a, Vec<Option<f64>>>,
}

/// What the tables under a step lack.
#[derive(Default)]
pub struct Lacks {
    pub samples: Vec<Oid>,
    pub links: Vec<String>,
    /// Whether the statement has any link between them, made or not.
    pub is_linkable: bool,
    /// Why a sample that is there is not used.
    pub outdated: Option<String>,
    may_mend: bool,
}

impl Lacks {
    fn is_any(&self) -> bool {
        !self.samples.is_empty() || !self.links.is_empty() || self.outdated.is_some()
    }
}

impl<'a> Cures<'a> {
    pub fn new(
        source: &'a Source,
        statement: &'a Pasted,
        planned: &'a Planned,
        needs: FindNeeds,
    ) -> Self {
        let trial = move || {
            guard::attempt(|| planned.rows_in(&Planned::under(statement, c"all")))
                .unwrap_or_default()
        };
        Self {
            source,
            planned,
            needs: LazyCell::new(Box::new(move || {
                guard::attempt(|| needs(source)).unwrap_or_default()
            })),
            trial: LazyCell::new(Box::new(trial)),
        }
    }

    pub fn lacks(&self, place: usize) -> Lacks {
        let mut tables = self.planned.tables(place);
        tables.retain(|own| self.needs.tables.contains(own));
        let among = self
            .needs
            .links
            .iter()
            .filter(|link| link.tables().iter().all(|own| tables.contains(own)));
        let mut lacks = Lacks {
            is_linkable: among.clone().next().is_some(),
            may_mend: tables.iter().all(|own| compat::may_maintain(*own)),
            ..Lacks::default()
        };
        for table in tables.iter().copied() {
            match sample_store::state(table, false).map(|state| state.reason()) {
                None => lacks.samples.push(table),
                Some(Some(reason)) => {
                    lacks.outdated = Some(format!(
                        "An outdated sample: that of {} is not relied on, because {reason}.",
                        catalog::relation_label(table)
                    ));
                }
                Some(None) => {}
            }
        }
        lacks.links = among
            .filter(|link| !links::is_ready(link) && !links::is_dropped(link))
            .map(|link| link.label())
            .collect();
        lacks
    }

    /// Whether a step would be right under `scope = all`, if that is known.
    fn is_right_in_trial(&self, place: usize) -> Option<bool> {
        let step = &self.planned.steps[place];
        let rows = (*self.trial.get(place)?)? * step.whole / step.rows;
        step.ratio()
            .and(Some(q_error(rows, step.actual_whole?) < WRONG))
    }

    /// The setting alone, if that puts right both the step and the plan's result.
    pub fn by_scope(&self, place: usize) -> Option<Cure> {
        let cure = commands().widen_scope()?;
        (self.is_right_in_trial(place)? && self.is_right_in_trial(0) != Some(false)).then_some(cure)
    }

    /// `None` if the step has all that it needs, or cannot have it.
    pub fn by_tuning(&self, place: usize) -> Option<Cure> {
        let lacks = self.lacks(place);
        if !lacks.is_any() {
            let cure = commands().widen_scope()?;
            return (self.is_right_in_trial(place) != Some(false)).then_some(cure);
        }
        let tables = self.planned.tables(place);
        tables.into_iter().all(can_be_sampled).then_some(())?;
        commands().tune(&text::from_server(self.source.given()), lacks.may_mend)
    }
}
