//! A table's sample as evidence for one estimate.

use std::ops::Range;
use std::rc::Rc;

use pgrx::pg_sys::{self, Oid};

use super::loaded::Loaded;
use super::state::{self, Drift};
use crate::estimate::{ClauseId, ColumnId, Connective, Dictionary, Program, Sample};
use crate::pg::catalog;
use crate::pg::column::Audience;
use crate::pg::planner::Relation;
use crate::pg::run;
use crate::pg::table::Table;

/// The sampled rows of the relation that is being estimated.
pub struct Sampled {
    loaded: Rc<Loaded>,
    relation: Relation,
    /// The relation that was sampled: this one, or one that it is a partition of.
    owner: Relation,
    pub rows: Range<usize>,
    drift: Drift,
}

impl Sampled {
    /// A partition uses its own sample, or else its part of that of a parent in the query.
    pub fn find(table: &Table, relation: Relation) -> Option<Self> {
        let access = &table.columns.access;
        if access.audience == Audience::Outsider
            || access.given.is_some()
            || access.setback.is_some()
        {
            return None;
        }
        let own = relation.table()?;
        relation.and_parents().find_map(|owner| {
            let loaded = Loaded::of(owner.table()?)?
                .ok()
                .filter(|loaded| loaded.damage().is_none())?;
            if relation.may_be_behind_barrier() && !catalog::may_read(owner.table()?, None) {
                return None;
            }
            let (rows, drift) = match relation.has_children() {
                true if owner == relation => {
                    let drifts = state::drifts(own, &loaded.header).ok()?;
                    let mean = |of: fn(&Drift) -> f64| {
                        drifts.iter().map(|(_, drift)| of(drift)).sum::<f64>()
                            / drifts.len().max(1) as f64
                    };
                    let (changed, grown) = (mean(|drift| drift.changed), mean(|drift| drift.grown));
                    Some((0..loaded.header.rows(), Drift { changed, grown }))
                }
                true => None,
                false => loaded.rows_of(
                    own,
                    relation.info().pages,
                    access.audience != Audience::Planner,
                ),
            }?;
            (!rows.is_empty()).then_some(Self {
                rows,
                drift,
                loaded,
                relation,
                owner,
            })
        })
    }

    /// Whether it holds the whole table, as far as a sample that is not stale does.
    pub fn is_complete(&self) -> bool {
        self.rows.len() as f64 >= self.relation.tuples() * (1.0 - state::HEAVY_CHANGE)
    }

    /// The statistics of an ascending column allow for the rows appended to it, however old they are.
    pub fn is_superseded(&self, table: &Table, id: ColumnId) -> bool {
        let entry = table.columns.get(id);
        entry
            .analyzed_in
            .is_some_and(|writer| state::is_later(writer, self.loaded.taken_in))
            || (entry.column.statistics.appended > 0.0 && self.drift.grown > 0.0)
    }

    pub fn dictionary(&self, table: &Table, id: ColumnId) -> Option<Dictionary> {
        let entry = table.columns.get(id);
        let variable = entry.expr.get::<pg_sys::Var>()?;
        let is_ours = variable.varno == self.relation.info().relid as i32 && variable.varattno > 0;
        // The server has made this very check, if the column has statistics.
        let is_checked = entry.readable && entry.column.statistics.null_fraction.is_some();
        if !is_ours || !(is_checked || self.relation.may_read_all_rows(Some(variable.varattno))) {
            return None;
        }
        let column = self.loaded.column(table.planner.column_in_parent(
            self.relation,
            self.owner,
            variable.varattno,
        )?)?;
        let same_order = |collation: Oid| collation.to_u32() == column.layout.collation;
        (column.layout.type_id == variable.vartype.to_u32()).then(|| {
            table.columns.values.borrow_from(&column.shelf);
            Dictionary {
                values: column.values.clone(),
                codes: column.codes.clone(),
                has_nulls: column.has_nulls,
                sorted: column.layout.sorted
                    && entry
                        .scale
                        .as_ref()
                        .is_some_and(|scale| same_order(scale.collation)),
            }
        })
    }

    fn of(table: &Table) -> &Self {
        table
            .sampled
            .get()
            .expect("a table is evidence only if it has a sample")
    }
}

impl Sample for Table {
    fn rows(&self) -> Range<usize> {
        Sampled::of(self).rows.clone()
    }

    fn table_rows(&self) -> f64 {
        Sampled::of(self).relation.tuples()
    }

    fn dictionary(&self, column: ColumnId) -> Option<Dictionary> {
        Sampled::of(self).dictionary(self, column)
    }

    fn program(
        &self,
        connective: Connective,
        clauses: &[ClauseId],
    ) -> Option<Box<dyn Program + '_>> {
        Some(Box::new(run::on_sample(self, connective, clauses).ok()?))
    }

    fn renew_budget(&self) {
        self.columns.budget.renew();
    }

    fn changed_share(&self) -> f64 {
        let drift = Sampled::of(self).drift;
        (drift.changed + drift.grown).min(1.0)
    }

    fn only_column(&self, clauses: &[ClauseId]) -> Option<ColumnId> {
        let mut used = clauses.iter().flat_map(|id| self.expr(*id).variables());
        let first = used.next()?;
        used.all(|other| other.same(first))
            .then(|| self.columns.exact(first))
    }

    fn is_any_superseded(&self, clauses: &[ClauseId]) -> bool {
        let mut used = clauses.iter().flat_map(|id| self.expr(*id).variables());
        used.any(|column| self.is_superseded(self.columns.exact(column)))
    }

    fn is_superseded(&self, column: ColumnId) -> bool {
        Sampled::of(self).is_superseded(self, column)
    }
}
