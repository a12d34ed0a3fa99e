//! The part of a sample that one estimate may use, with the privileges checked. `clausesel/` offers
//! it to the models, and counts joins on it.

use std::ops::Range;
use std::rc::Rc;

use pgrx::pg_sys::{self, Oid};

use super::freshness::{self, Drift};
use super::loaded::Loaded;
use crate::estimate::{ColumnId, Dictionary};
use crate::pg::planner::Relation;
use crate::pg::store::Patience;
use crate::pg::{catalog, counters, tables};
use crate::stats::{Access, Audience, Columns};

/// The sampled rows of the relation that is being estimated.
pub struct Sampled {
    loaded: Rc<Loaded>,
    relation: Relation,
    /// The relation that was sampled: this one, or one that it is a partition of.
    owner: Relation,
    pub rows: Range<usize>,
    drift: Drift,
}

/// The rows of one table, which the planner has locked.
fn part(loaded: &Loaded, relation: Relation, recount: bool) -> Option<(Range<usize>, Drift)> {
    let table = relation.table()?;
    // The planner takes a table that was never analyzed to have ten pages at least.
    let pages = match catalog::counted_rows(table) {
        Some(_) => relation.info().pages,
        None => tables::pages(table)?,
    };
    loaded.rows_of(table, pages, recount).ok()
}

/// The rows of all partitions. Those that the planner has pruned are neither locked nor judged.
fn whole(loaded: &Loaded, parent: Relation, recount: bool) -> Option<(Range<usize>, Drift)> {
    (!loaded.has_lost_file).then_some(())?;
    let is_under =
        |member: &Relation| member.is_stored() && member.and_parents().any(|own| own == parent);
    let members = parent.planner().relations().filter(is_under);
    let drifts: Vec<Drift> = members
        .map(|member| Some(part(loaded, member, recount)?.1))
        .collect::<Option<_>>()?;
    let mean =
        |of: fn(&Drift) -> f64| drifts.iter().map(of).sum::<f64>() / drifts.len().max(1) as f64;
    let (changed, grown) = (mean(|drift| drift.changed), mean(|drift| drift.grown));
    Some((0..loaded.header.rows(), Drift { changed, grown }))
}

fn is_wanted(access: &Access) -> bool {
    access.audience != Audience::Outsider && access.given.is_none() && access.retry_reason.is_none()
}

/// Behind a barrier, the rows of `owner` are counted only for a role that may read that itself.
pub(super) fn is_in_sight(relation: Relation, owner: Relation) -> bool {
    !relation.may_be_behind_barrier()
        || owner
            .table()
            .is_some_and(|table| catalog::may_read(table, None))
}

/// The rows that are stored of a table that the query names, if they still describe it.
pub(super) fn current(loaded: &Loaded, relation: Relation) -> Option<(Range<usize>, Drift)> {
    (loaded.damage().is_none() && is_in_sight(relation, relation)).then_some(())?;
    match relation.has_children() {
        true => whole(loaded, relation, false),
        false => part(loaded, relation, false).filter(|_| loaded.header.segments.len() == 1),
    }
}

impl Sampled {
    /// The rows of the relation that a link has stored.
    pub(super) fn of_link(
        columns: &Columns,
        relation: Relation,
        link: &Rc<Loaded>,
    ) -> Option<Self> {
        is_wanted(&columns.access).then(|| Self {
            rows: 0..link.header.rows(),
            loaded: link.clone(),
            relation,
            owner: relation,
            drift: Drift::default(),
        })
    }

    /// A partition uses its own sample, or else its part of that of a parent in the query.
    pub fn find(columns: &Columns, relation: Relation) -> Option<Self> {
        let access = Some(&columns.access).filter(|access| is_wanted(access))?;
        let recount = access.audience != Audience::Planner;
        relation.and_parents().find_map(|owner| {
            let loaded = Loaded::of(owner.table()?, Patience::GiveUp)?
                .ok()
                .filter(|loaded| loaded.damage().is_none())?;
            is_in_sight(relation, owner).then_some(())?;
            let (rows, drift) = match relation.has_children() {
                true if owner == relation => whole(&loaded, relation, recount),
                true => None,
                false => part(&loaded, relation, recount),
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

    pub fn table_rows(&self) -> f64 {
        self.relation.tuples()
    }

    /// The share of the table's rows that were added or changed after it was taken.
    pub fn changed_share(&self) -> f64 {
        (self.drift.changed + self.drift.grown).min(1.0)
    }

    /// Whether it holds the whole table, as far as a sample that is not stale does.
    pub fn is_complete(&self) -> bool {
        self.rows.len() as f64 >= self.relation.tuples() * (1.0 - freshness::HEAVY_CHANGE)
    }

    /// The statistics of an ascending column allow for the rows appended to it, however old they
    /// are.
    pub fn is_superseded(&self, columns: &Columns, id: ColumnId) -> bool {
        let entry = columns.get(id);
        entry
            .analyzed_in
            .is_some_and(|writer| counters::is_later(writer, self.loaded.stamp.taken_in))
            || (entry.column.statistics.appended > 0.0 && self.drift.grown > 0.0)
    }

    pub fn dictionary(&self, columns: &Columns, id: ColumnId) -> Option<Dictionary> {
        let entry = columns.get(id);
        let variable = entry.expr.get::<pg_sys::Var>()?;
        let is_ours = variable.varno == self.relation.info().relid as i32 && variable.varattno > 0;
        // The server has made this very check, if the column has statistics.
        let is_checked = entry.readable && entry.column.statistics.null_fraction.is_some();
        if !is_ours || !(is_checked || self.relation.may_read_all_rows(Some(variable.varattno))) {
            return None;
        }
        let (column, layout) = self
            .loaded
            .column(self.relation.planner().column_in_parent(
                self.relation,
                self.owner,
                variable.varattno,
            )?)?;
        let same_order = |collation: Oid| collation.to_u32() == layout.collation;
        (layout.type_id == variable.vartype.to_u32()).then(|| {
            columns.values.borrow_from(&column);
            Dictionary {
                column,
                sorted: layout.sorted
                    && entry
                        .scale
                        .as_ref()
                        .is_some_and(|scale| same_order(scale.collation)),
            }
        })
    }
}
