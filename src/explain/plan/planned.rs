//! One plan of a statement, with the planner's relations behind each of its steps. By those a step is
//! found again in another plan, whatever order that joins in.

use std::ffi::{CStr, c_int};

use pgrx::pg_sys::Oid;

use crate::clausesel::record::{self, Used};
use crate::pg::error::{Code, Error};
use crate::pg::planner::{Planner, Relation};
use crate::pg::statement::{Described, Pasted, Plan, Scanned};
use crate::pg::{catalog, guard, settings};
use crate::report::plan::{self, Kind, Step};

/// The evidence of a figure that is the server's own.
const PLANNER: &str = "planner";

pub struct Planned {
    pub plan: Plan,
    pub steps: Vec<Step>,
    pub was_run: bool,
    scans: Vec<Scanned>,
    /// For each step, the relations of one query level that its rows are made of.
    subjects: Vec<Vec<Relation>>,
    used: Vec<Used>,
    levels: Vec<Planner>,
}

/// A query level's place, and some of its relations.
type Key = (usize, Vec<c_int>);

/// The relation that stands for another in a query level around it.
fn seen_from(level: Planner, mut relation: Relation) -> Option<Relation> {
    while relation.planner() != level {
        let inner = relation.planner();
        relation = inner
            .and_outer()
            .nth(1)?
            .relations()
            .find(|own| own.inner_query() == Some(inner))?;
    }
    relation.and_parents().last()
}

fn joined(parts: &[Relation]) -> Option<Vec<Relation>> {
    let is_around_all = |level: &Planner| {
        parts
            .iter()
            .all(|own| own.planner().and_outer().any(|outer| outer == *level))
    };
    let level = parts.first()?.planner().and_outer().find(is_around_all)?;
    let mut all: Vec<Relation> = parts
        .iter()
        .map(|own| seen_from(level, *own))
        .collect::<Option<_>>()?;
    all.sort_by_key(|own| own.info().relid);
    all.dedup();
    Some(all)
}

impl Planned {
    pub fn of(statement: &Pasted) -> Self {
        let (plan, used) = record::during(|| statement.plan());
        let mut planned = Self {
            plan,
            steps: Vec::new(),
            was_run: false,
            scans: Vec::new(),
            subjects: Vec::new(),
            used,
            levels: plan.levels(),
        };
        planned.read(plan.describe(statement));
        planned
    }

    pub fn under(statement: &Pasted, scope: &CStr) -> Self {
        guard::with_setting(c"pg_selectivity.scope", scope, || Self::of(statement))
    }

    fn read(&mut self, described: Described) {
        self.steps = plan::steps(&described.json, &described.endings, settings::divisor)
            .unwrap_or_else(|| {
                Error::new(
                    Code::ERRCODE_STATEMENT_TOO_COMPLEX,
                    "the plan is too deep to explain",
                )
                .raise()
            });
        self.scans = described.scans;
        self.subjects = vec![Vec::new(); self.steps.len()];
        for (place, step) in self.steps.iter().enumerate().rev() {
            guard::checkpoint();
            let below: Vec<Relation> = step
                .inputs
                .iter()
                .flat_map(|own| &self.subjects[*own])
                .copied()
                .collect();
            self.subjects[place] = match step.kind {
                Kind::Scan => self
                    .scan(place)
                    .and_then(|own| own.relation)
                    .into_iter()
                    .collect(),
                Kind::Join | Kind::Append | Kind::Recursion => joined(&below).unwrap_or_default(),
                _ if step.inputs.len() > 1 => joined(&below).unwrap_or_default(),
                _ => below,
            };
        }
    }

    /// The steps that would write or lock keep their names, though they do nothing.
    pub fn run(&mut self, statement: &Pasted) -> Result<(), Error> {
        let described = self.plan.run(statement)?;
        let before = std::mem::take(&mut self.steps);
        self.read(described);
        let alike = if before.len() == self.steps.len() {
            before.len()
        } else {
            1
        };
        for (step, before) in self.steps.iter_mut().zip(before).take(alike) {
            (step.operation, step.kind) = (before.operation, before.kind);
            step.actual_rows = step.actual_rows.filter(|_| step.kind != Kind::Uncounted);
        }
        self.was_run = true;
        Ok(())
    }

    fn scan(&self, place: usize) -> Option<&Scanned> {
        let alias = self.steps[place].text("Alias")?;
        self.scans.iter().find(|own| own.alias == alias)
    }

    pub fn subject(&self, place: usize) -> &[Relation] {
        &self.subjects[place]
    }

    /// The table that a step reads, whole or by its partitions.
    pub fn scanned_table(&self, place: usize) -> Option<Oid> {
        match (self.steps[place].kind, self.subject(place)) {
            (Kind::Scan, _) => self.scan(place)?.table,
            (Kind::Append, [only]) => only.table(),
            _ => None,
        }
    }

    /// The step and all that are under it.
    pub fn under_step(&self, place: usize) -> std::ops::Range<usize> {
        plan::under(&self.steps, place)
    }

    /// The tables that a step's rows come from, as the statement names them.
    pub fn tables(&self, place: usize) -> Vec<Oid> {
        let (mut all, mut pending, mut followed) = (Vec::new(), vec![place], Vec::new());
        while let Some(top) = pending.pop() {
            for (place, scan) in self
                .under_step(top)
                .filter_map(|own| Some((own, self.scan(own)?)))
            {
                let named = scan.relation.map_or(scan.table, |own| own.named().table());
                let given = scan
                    .relation
                    .filter(|own| own.function().is_some())
                    .into_iter()
                    .flat_map(|own| {
                        let used = own.function().map(|call| own.planner().relations_in(call));
                        used.into_iter()
                            .flatten()
                            .filter_map(move |other| own.planner().relation(other)?.table())
                    });
                all.extend(named.into_iter().chain(given));
                let cte = self.steps[place]
                    .text("CTE Name")
                    .map(|name| format!("CTE {name}"));
                let cte = cte.and_then(|name| {
                    self.steps
                        .iter()
                        .position(|own| own.text("Subplan Name") == Some(&name))
                });
                pending.extend(cte.filter(|own| !followed.contains(own)));
                followed.extend(cte);
            }
        }
        all.sort_by_key(|own| own.to_u32());
        all.dedup();
        all
    }

    pub fn table_labels(&self, place: usize) -> Vec<String> {
        self.tables(place)
            .into_iter()
            .map(catalog::relation_label)
            .collect()
    }

    fn key(&self, place: usize) -> Option<Key> {
        let subject = self.subject(place);
        let level = self
            .levels
            .iter()
            .position(|own| Some(*own) == subject.first().map(|own| own.planner()))?;
        Some((
            level,
            subject.iter().flat_map(|own| own.members()).collect(),
        ))
    }

    /// The rows of some relations' join, before any lookup or sharing.
    fn size(&self, (level, members): &Key) -> Option<f64> {
        let level = *self.levels.get(*level)?;
        let is_it = |join: &Relation| {
            join.members()
                .filter(|own| level.relation(*own).is_some())
                .eq(members.iter().copied())
        };
        let found = match members[..] {
            [only] => level.relation(only),
            _ => level.joins().into_iter().find(is_it),
        };
        Some(found?.info().rows)
    }

    /// Whether a step is run for each row of a loop's outer side, with values from that.
    pub fn is_lookup(&self, place: usize) -> bool {
        let step = &self.steps[place];
        let Some(outer) = plan::looped_by(&self.steps, place).next() else {
            return false;
        };
        let is_given = plan::is_given(&self.steps, place, outer);
        let size = self.key(place).and_then(|key| self.size(&key));
        (is_given && step.kind == Kind::Scan) || size.is_some_and(|size| step.whole * 1.5 < size)
    }

    /// The rows that each step would have by the estimates of another plan.
    pub fn rows_in(&self, other: &Self) -> Vec<Option<f64>> {
        let mut ratios: Vec<Option<f64>> = vec![None; self.steps.len()];
        for (place, step) in self.steps.iter().enumerate().rev() {
            guard::checkpoint();
            let key = self.key(place);
            let alike = |plan: &Self| {
                let is_alike =
                    |own: &usize| plan.steps[*own].kind == step.kind && plan.key(*own) == key;
                (0..plan.steps.len())
                    .filter(is_alike)
                    .collect::<Vec<usize>>()
            };
            let twin = || {
                let (ours, theirs) = (alike(self), alike(other));
                let twin = theirs.get(ours.iter().position(|own| *own == place)?);
                Some(
                    &other.steps[*twin
                        .filter(|_| ours.len() == theirs.len())
                        .or(theirs.first())?],
                )
            };
            let by_size = || Some(other.size(key.as_ref()?)? / self.size(key.as_ref()?)?);
            let by_twin = || Some(twin()?.whole / step.whole.max(1.0));
            let by_input = || step.inputs.first().map_or(Some(1.0), |own| ratios[*own]);
            ratios[place] = match step.kind {
                Kind::Scan if self.is_lookup(place) => {
                    let is_same = twin().is_some_and(|twin| twin.conditions() == step.conditions());
                    if is_same { by_twin() } else { by_size() }
                }
                Kind::Scan | Kind::Join | Kind::Append => by_size().or_else(by_twin),
                Kind::Relay | Kind::Uncounted => by_input(),
                _ => by_twin().or_else(by_input),
            };
        }
        let rows = |(step, ratio): (&Step, Option<f64>)| {
            Some(
                (step.rows * ratio.filter(|own| own.is_finite())?)
                    .round()
                    .max(step.rows.min(1.0)),
            )
        };
        self.steps.iter().zip(ratios).map(rows).collect()
    }

    /// Whether a step's rows rest on an estimate of ours.
    pub fn is_ours(&self, place: usize) -> bool {
        self.evidence(place) != PLANNER
    }

    pub fn evidence(&self, place: usize) -> &'static str {
        let (step, Some(first)) = (&self.steps[place], self.subject(place).first()) else {
            return PLANNER;
        };
        let members: Vec<c_int> = self
            .subject(place)
            .iter()
            .flat_map(|own| own.members())
            .collect();
        let level = first.planner();
        let mut used = self.used.iter().rev().filter(|own| own.planner == level);
        let is_within = |own: &Used| {
            own.relations
                .iter()
                .all(|own| members.contains(own) || level.relation(*own).is_none())
        };
        let found = match step.kind {
            Kind::Scan => used.find(|own| own.relations == members),
            Kind::Join => used.find(|own| own.relations.len() > 1 && is_within(own)),
            Kind::Group | Kind::Window | Kind::Expansion => {
                used.find(|own| own.relations.is_empty())
            }
            _ => {
                return step
                    .inputs
                    .first()
                    .map_or(PLANNER, |own| self.evidence(*own));
            }
        };
        found.map_or(PLANNER, |own| own.evidence)
    }
}
