//! Safe handles to the planner's state for one query: `PlannerInfo` here, and its parts beside it.

mod access;
mod alternatives;
mod changes;
mod graph;
mod grouping;
mod indexes;
mod join;
mod loops;
mod ordered;
mod paths;
mod query;
mod question;
mod relation;
pub mod sizing;
mod unbuilt;
mod upper;

use std::ffi::c_int;
use std::ptr::{NonNull, null_mut};

use pgrx::pg_sys::{self, PlannerInfo};

pub use graph::Special;
pub use indexes::IndexInfo;
pub use join::JoinCall;
pub use loops::JoinPaths;
pub use ordered::OrderedScan;
pub use paths::{NewPaths, Probe};
pub use query::{SetTree, Subplan};
pub use question::Question;
pub use relation::Relation;
pub use upper::UpperPaths;

use super::list::{self, Few};
use super::node::Expr;
use super::{compat, guard, memory};
use crate::estimate::{Connective, Selectivity};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Planner(NonNull<PlannerInfo>);

impl Planner {
    /// # Safety
    /// `root` is NULL or the state of a query, and it outlives
    /// the call from the server. Only that query's expressions may be given to the handle.
    pub(in crate::pg) unsafe fn new(root: *mut PlannerInfo) -> Option<Self> {
        NonNull::new(root).map(Self)
    }

    pub(in crate::pg) fn raw(self) -> *mut PlannerInfo {
        self.0.as_ptr()
    }

    pub fn info(&self) -> &PlannerInfo {
        // SAFETY: the constructor's promise.
        unsafe { self.0.as_ref() }
    }

    pub fn relation(self, index: c_int) -> Option<Relation> {
        let info = self.info();
        if !(1..info.simple_rel_array_size).contains(&index) {
            return None;
        }
        // SAFETY: the index is within the array, some of whose entries are NULL.
        unsafe { Relation::new(self, *info.simple_rel_array.add(index as usize)) }
    }

    pub fn relations(self) -> impl Iterator<Item = Relation> {
        (1..self.info().simple_rel_array_size).filter_map(move |index| self.relation(index))
    }

    /// The one relation of a query that joins nothing, once the planner has come to sizing it.
    pub fn only_relation(self) -> Option<Relation> {
        // SAFETY: NULL or a set of the planner's.
        let mut all = unsafe { list::members(self.info().all_baserels) };
        self.relation(all.next().filter(|_| all.next().is_none())?)
    }

    /// The rows that a LIMIT or EXISTS takes of the query's join, unless all must be made first.
    pub fn first_rows(self) -> Option<f64> {
        let query = self.query();
        let is_blocking = query.hasAggs || query.hasWindowFuncs || !query.groupClause.is_null();
        Some(self.info().tuple_fraction).filter(|rows| *rows >= 1.0 && !is_blocking)
    }

    /// The `queryid` of the statement that it is part of, or 0.
    pub fn statement_id(self) -> i64 {
        let top = self.and_outer().last().unwrap_or(self);
        // SAFETY: a query that is being planned has its parse tree.
        super::compat::query_id(unsafe { (*top.info().parse).queryId })
    }

    /// This query and those that it is inside.
    pub fn and_outer(self) -> impl Iterator<Item = Self> {
        // SAFETY: an outer query's state outlives this one's.
        std::iter::successors(Some(self), |inner| unsafe {
            Self::new(inner.info().parent_root)
        })
    }

    /// For work that adds to the plan's dependencies. The genetic optimizer has a context of its
    /// own current, which it deletes after each join order.
    pub fn in_planner_context<T>(self, work: impl FnOnce() -> T) -> T {
        match self.info().planner_cxt {
            none if none.is_null() => work(),
            // SAFETY: the context lasts as long as the planner's state.
            context => unsafe { memory::within(context, work) },
        }
    }

    fn link(&self, member: Relation) -> Option<&pg_sys::AppendRelInfo> {
        let members =
            NonNull::new(self.info().append_rel_array).filter(|_| member.planner == *self)?;
        // SAFETY: the array has an entry, or NULL, for each relation.
        unsafe { members.add(member.info().relid as usize).read().as_ref() }
    }

    /// The partitioned table, or UNION ALL, that the relation is a member of.
    pub fn parent_of(self, member: Relation) -> Option<Relation> {
        self.relation(self.link(member)?.parent_relid as c_int)
    }

    /// The number that a column of `member` has in `ancestor`.
    pub fn column_in_parent(
        self,
        mut member: Relation,
        ancestor: Relation,
        mut column: i16,
    ) -> Option<i16> {
        while member != ancestor {
            let link = self
                .link(member)
                .filter(|link| (1..=link.num_child_cols).contains(&column.into()))?;
            // SAFETY: the array has an entry for each of the member's columns.
            column = unsafe { *link.parent_colnos.add(column as usize - 1) };
            member = self.parent_of(member)?;
        }
        (column > 0).then_some(column)
    }

    /// The relations whose columns the expression uses.
    pub fn relations_in(self, expr: Expr) -> Few<c_int> {
        let subject = expr
            .column_and_constant()
            .map_or(expr, |[column, _]| column);
        if let Some(column) = subject.get::<pg_sys::Var>() {
            let is_ours = column.varlevelsup == 0 && self.relation(column.varno).is_some();
            return Few::from_buf_and_len([column.varno; 4], is_ours.into());
        }
        // SAFETY: the expression is this query's, and the result is a set.
        let all = unsafe { list::members(pg_sys::pull_varnos(self.raw(), expr.raw())) };
        // From PostgreSQL 16 the set also names outer joins.
        all.filter(|index| self.relation(*index).is_some())
            .collect()
    }

    /// Evaluates stable functions and known parameters where the server's estimators do too. If
    /// that fails, so will the query when it gets there, but planning goes on.
    pub fn evaluate(self, expr: Expr) -> Expr {
        if expr.is::<pg_sys::Const>() || expr.is::<pg_sys::Var>() {
            return expr;
        }
        guard::read_only(|| self.fold(expr)).unwrap_or(expr)
    }

    /// Simplifies an expression that goes into the plan, which has to know what was inlined.
    pub fn simplify(self, expr: Expr) -> Expr {
        // SAFETY: the expression is this query's.
        unsafe { Expr::of(pg_sys::eval_const_expressions(self.raw(), expr.raw())) }
    }

    /// The same as [`Self::evaluate`], with no protection.
    pub fn fold(self, expr: Expr) -> Expr {
        // SAFETY: the expression is this query's.
        self.in_planner_context(|| unsafe {
            Expr::of(pg_sys::estimate_expression_value(self.raw(), expr.raw()))
        })
    }

    /// The server's selectivity for restrictions on one relation.
    pub fn selectivity(
        self,
        connective: Connective,
        clauses: &[Expr],
        relation: c_int,
    ) -> Selectivity {
        let mut pending = match connective {
            Connective::Or if clauses.len() > 1 => {
                let bare = clauses.iter().map(|clause| clause.without_restriction());
                vec![Expr::joined(connective, &bare.collect::<Vec<_>>())]
            }
            _ => clauses.iter().rev().copied().collect(),
        };
        // Extended statistics apply only to a flat list of RestrictInfos.
        let mut restrictions = Vec::new();
        while let Some(clause) = pending.pop() {
            if clause.connective() == Some(Connective::And) {
                pending.extend(clause.arguments().into_iter().rev());
            } else if clause.is::<pg_sys::RestrictInfo>() {
                restrictions.push(clause.raw().cast());
            } else {
                // SAFETY: a boolean expression of this query, and not an AND.
                restrictions.push(unsafe { compat::restriction(self.raw(), clause.raw(), 0) });
            }
        }
        let (list, inner) = (list::of(restrictions), pg_sys::JoinType::JOIN_INNER);
        // SAFETY: a list of this query's restrictions.
        Selectivity::new(unsafe {
            pg_sys::clauselist_selectivity(self.raw(), list, relation, inner, null_mut())
        })
    }

    /// The server's share of rows in which the expression is NULL.
    pub fn null_share(self, expr: Expr, relation: c_int) -> f64 {
        let (is_null, inner) = (pg_sys::NullTestType::IS_NULL, pg_sys::JoinType::JOIN_INNER);
        // SAFETY: the expression is this query's.
        unsafe { pg_sys::nulltestsel(self.raw(), is_null, expr.raw(), relation, inner, null_mut()) }
    }

    /// What one evaluation of the expression costs.
    pub fn cost(self, expr: Expr) -> f64 {
        let mut cost = pg_sys::QualCost::default();
        // SAFETY: the expression is this query's.
        unsafe { pg_sys::cost_qual_eval_node(&raw mut cost, expr.raw(), self.raw()) };
        cost.per_tuple
    }
}

/// A whole number of rows, and at least one.
pub fn clamp_rows(rows: f64) -> f64 {
    unsafe extern "C" {
        /// It cannot fail, so it needs no guard.
        fn clamp_row_est(rows: f64) -> f64;
    }
    // SAFETY: only rounds a number.
    unsafe { clamp_row_est(rows) }
}
