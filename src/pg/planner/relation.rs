//! A safe handle to one of the planner's relations (`RelOptInfo`).

use std::ffi::c_int;
use std::ptr::NonNull;

use pgrx::pg_sys::{self, Oid, RelOptInfo};

use super::Planner;
use crate::pg::node::Expr;
use crate::pg::{catalog, compat, list};

/// `STATS_EXT_DEPENDENCIES` and `STATS_EXT_MCV`, which pgrx does not have for every version.
pub(super) const RELATING_KINDS: [u8; 2] = *b"fm";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Relation {
    pub(super) planner: Planner,
    info: NonNull<RelOptInfo>,
}

impl Relation {
    /// # Safety
    /// `info` is NULL or one of the planner's relations.
    pub(in crate::pg) unsafe fn new(planner: Planner, info: *mut RelOptInfo) -> Option<Self> {
        NonNull::new(info).map(|info| Self { planner, info })
    }

    pub(in crate::pg) fn raw(self) -> *mut RelOptInfo {
        self.info.as_ptr()
    }

    pub fn info(&self) -> &RelOptInfo {
        // SAFETY: the constructor's promise.
        unsafe { self.info.as_ref() }
    }

    pub fn planner(self) -> Planner {
        self.planner
    }

    /// The relation, then the partitioned tables or UNION ALLs that it is a member of.
    pub fn and_parents(self) -> impl Iterator<Item = Self> {
        std::iter::successors(Some(self), move |member| self.planner.parent_of(*member))
    }

    /// The table that the query names: this one, or the one that it is a partition or child of.
    pub fn named(self) -> Self {
        let tables = self
            .and_parents()
            .take_while(|member| member.table().is_some());
        tables.last().unwrap_or(self)
    }

    /// `None` for a join.
    pub fn entry(&self) -> Option<&pg_sys::RangeTblEntry> {
        let index = Some(self.info().relid as usize).filter(|index| *index > 0)?;
        // SAFETY: a base relation's index is within the array.
        unsafe { (*self.planner.info().simple_rte_array.add(index)).as_ref() }
    }

    pub fn table(self) -> Option<Oid> {
        let entry = self.entry()?;
        (entry.rtekind == pg_sys::RTEKind::RTE_RELATION).then_some(entry.relid)
    }

    pub fn is_security_barrier(self) -> bool {
        self.entry().is_some_and(|entry| entry.security_barrier)
    }

    /// Whether an outer join can put NULLs in the place of its rows.
    pub fn is_nullable(self) -> bool {
        use pg_sys::JoinType::{JOIN_FULL, JOIN_LEFT};
        // SAFETY: the list holds SpecialJoinInfos, whose sides are sets.
        unsafe {
            let is_in = |side| pg_sys::bms_overlap(self.info().relids, side);
            let joins = list::items::<pg_sys::SpecialJoinInfo>(self.planner.info().join_info_list);
            joins.into_iter().any(|join| match (*join).jointype {
                JOIN_LEFT => is_in((*join).syn_righthand),
                JOIN_FULL => is_in((*join).syn_righthand) || is_in((*join).syn_lefthand),
                _ => false,
            })
        }
    }

    /// Whether it is on the inner side of a semi or anti join, so that its rows are not in the result.
    pub fn is_only_tested(self) -> bool {
        use pg_sys::JoinType::{JOIN_ANTI, JOIN_SEMI};
        let joins = self.planner.special_joins();
        let mut tests = joins
            .iter()
            .filter(|join| [JOIN_SEMI, JOIN_ANTI].contains(&join.kind));
        tests.any(|join| join.whole_right.contains(&(self.info().relid as c_int)))
    }

    pub fn is_proven_empty(self) -> bool {
        unsafe extern "C" {
            /// It cannot fail, so it needs no guard.
            fn is_dummy_rel(relation: *mut RelOptInfo) -> bool;
        }
        // SAFETY: only looks at the relation's paths.
        unsafe { is_dummy_rel(self.raw()) }
    }

    /// Whether it is scanned through its partitions or children.
    pub fn has_children(self) -> bool {
        self.entry().is_some_and(|entry| entry.inh)
    }

    /// Whether it is a table, a partition or a materialized view that is scanned whole.
    pub fn is_stored(self) -> bool {
        self.is_kind(pg_sys::RELKIND_RELATION) || self.is_kind(pg_sys::RELKIND_MATVIEW)
    }

    pub fn is_foreign(self) -> bool {
        self.is_kind(pg_sys::RELKIND_FOREIGN_TABLE)
    }

    fn is_kind(self, kind: u8) -> bool {
        let is_whole = |entry: &&pg_sys::RangeTblEntry| !entry.inh && entry.tablesample.is_null();
        self.entry()
            .filter(is_whole)
            .is_some_and(|entry| entry.relkind as u8 == kind)
    }

    pub fn is_joined(self) -> bool {
        self.info().has_eclass_joins || !self.info().joininfo.is_null()
    }

    pub fn is_base(self) -> bool {
        self.info().reloptkind == pg_sys::RelOptKind::RELOPT_BASEREL
    }

    /// The share of its rows that came or went, by its size on disk, since they were last counted.
    pub fn growth(self) -> f64 {
        let counted = self
            .table()
            .filter(|_| !self.has_children())
            .and_then(catalog::counted_rows);
        counted.map_or(0.0, |counted| {
            (self.tuples() - counted) / self.tuples().max(counted).max(1.0)
        })
    }

    pub fn tuples(self) -> f64 {
        self.info().tuples.max(0.0)
    }

    pub fn has_extended_statistics(self) -> bool {
        !self.info().statlist.is_null()
    }

    /// The columns and expressions of each statistics object that tells how they go together.
    pub fn related_keys(self) -> Vec<(Vec<i16>, Vec<Expr>)> {
        // SAFETY: the list holds StatisticExtInfos, each with a set and a list of expressions.
        unsafe {
            let objects = list::items::<pg_sys::StatisticExtInfo>(self.info().statlist).into_iter();
            objects
                .filter(|object| RELATING_KINDS.contains(&((**object).kind as u8)))
                .map(|object| {
                    let columns = list::members((*object).keys).map(|n| n as i16);
                    (columns.collect(), Expr::all((*object).exprs))
                })
                .collect()
        }
    }

    /// Its restriction's clause, if it has only one.
    pub fn single_clause(self) -> Option<Expr> {
        match self.listed_restrictions() {
            [only] => Some(only.without_restriction()),
            _ => None,
        }
    }

    /// The RestrictInfos that involve no other relation.
    pub fn restrictions(self) -> Vec<Expr> {
        self.listed_restrictions().to_vec()
    }

    /// The same, in place.
    pub fn listed_restrictions(&self) -> &[Expr] {
        // SAFETY: a list of nodes, none of them NULL.
        unsafe { list::cells(self.info().baserestrictinfo) }
    }

    /// The restrictions that differ from row to row.
    pub fn filter(self) -> Vec<Expr> {
        let mut restrictions = self.restrictions();
        restrictions.retain(|node| {
            node.get::<pg_sys::RestrictInfo>()
                .is_some_and(|r| !r.pseudoconstant)
        });
        restrictions
    }

    /// Whether its filter has a value that only the running plan gives, as a subquery's.
    pub fn has_late_values(self) -> bool {
        let is_late = |node: Expr| node.executor_parameter().is_some();
        self.filter()
            .into_iter()
            .any(|own| own.without_restriction().any(is_late))
    }

    /// The RestrictInfos that wait for a join.
    pub fn join_clauses(self) -> Vec<Expr> {
        // SAFETY: a list of nodes.
        unsafe { Expr::all(self.info().joininfo) }
    }

    /// An expression on a table that this one is a member of, as one on this table. A
    /// RestrictInfo comes back as its clause, unless nothing needs translating.
    pub fn translate_from(self, parent: Self, expr: Expr) -> Option<Expr> {
        if self == parent {
            return Some(expr);
        }
        let expr = expr.without_restriction();
        // SAFETY: it descends from the parent, and there is no subquery.
        (self.and_parents().any(|own| own == parent) && !expr.has_subquery()).then(|| unsafe {
            Expr::of(compat::translate_to_child(
                self.planner.raw(),
                expr.raw(),
                self.raw(),
                parent.raw(),
            ))
        })
    }

    /// The rows of a VALUES list, or those expected of a function in FROM, such as `unnest`, once
    /// the planner has sized it. Asking the function again would evaluate its arguments again.
    pub fn listed_rows(self) -> Option<f64> {
        let entry = self.entry()?;
        match entry.rtekind {
            pg_sys::RTEKind::RTE_VALUES => {
                // SAFETY: that kind of entry has the list.
                let rows = unsafe { entry.values_lists.as_ref() }?;
                Some(rows.length.into())
            }
            // A lateral one's rows may be estimated from a table that it is given values of.
            pg_sys::RTEKind::RTE_FUNCTION if !entry.lateral => {
                Some(self.tuples()).filter(|rows| *rows > 0.0)
            }
            _ => None,
        }
    }

    /// The planner makes an equijoin's condition when first asked for it, in either direction, and
    /// uses the same node from then on. Both are base relations.
    pub fn equalities_from(self, outer: Self) -> Vec<Expr> {
        assert!(self.is_base() && outer.is_base());
        // SAFETY: just checked.
        self.planner.in_planner_context(|| unsafe {
            Expr::all(compat::implied_equalities(
                self.planner.raw(),
                outer.raw(),
                self.raw(),
            ))
        })
    }

    /// The conditions by which it could be looked up for each row of `outer`. Both are base
    /// relations.
    pub fn conditions_from(self, outer: Self) -> Vec<Expr> {
        let mut conditions = self.join_clauses();
        // SAFETY: the planner's own restrictions.
        unsafe {
            conditions.retain(|condition| {
                let used = self.planner.relations_in(condition.without_restriction());
                used.len() == 2
                    && used.contains(&(outer.info().relid as c_int))
                    && pg_sys::join_clause_is_movable_to(condition.raw().cast(), self.raw())
            });
        }
        if self.info().has_eclass_joins && outer.info().has_eclass_joins {
            conditions.extend(self.equalities_from(outer));
        }
        conditions
    }
}
