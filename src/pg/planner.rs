//! Safe handles to the planner's state for one query, and to its relations.

use std::ffi::c_int;
use std::ptr::{NonNull, null_mut};

use pgrx::pg_sys::{self, Oid, PlannerInfo, RelOptInfo, RestrictInfo};

use super::node::{self, Expr, Few};
use super::operator::{Kind, Operator};
use super::{catalog, compat, guard};
use crate::estimate::{Connective, Selectivity};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Planner(NonNull<PlannerInfo>);

impl Planner {
    /// # Safety
    /// `root` is NULL or the state of a query, and it outlives
    /// the call from the server. Only that query's expressions may be given to the handle.
    pub(super) unsafe fn new(root: *mut PlannerInfo) -> Option<Self> {
        NonNull::new(root).map(Self)
    }

    pub(super) fn raw(self) -> *mut PlannerInfo {
        self.0.as_ptr()
    }

    pub(super) fn info(&self) -> &PlannerInfo {
        // SAFETY: the constructor's promise.
        unsafe { self.0.as_ref() }
    }

    pub(super) fn relation(self, index: c_int) -> Option<Relation> {
        let info = self.info();
        if !(1..info.simple_rel_array_size).contains(&index) {
            return None;
        }
        // SAFETY: the index is within the array, some of whose entries are NULL.
        unsafe { Relation::new(self, *info.simple_rel_array.add(index as usize)) }
    }

    pub(super) fn relations(self) -> impl Iterator<Item = Relation> {
        (1..self.info().simple_rel_array_size).filter_map(move |index| self.relation(index))
    }

    fn link(&self, member: Relation) -> Option<&pg_sys::AppendRelInfo> {
        let members = NonNull::new(self.info().append_rel_array)?;
        // SAFETY: the array has an entry, or NULL, for each relation.
        unsafe { members.add(member.info().relid as usize).read().as_ref() }
    }

    /// The partitioned table, or UNION ALL, that the relation is a member of.
    pub(super) fn parent_of(self, member: Relation) -> Option<Relation> {
        self.relation(self.link(member)?.parent_relid as c_int)
    }

    /// The number that a column of `member` has in `ancestor`.
    pub(super) fn column_in_parent(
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
    pub(super) fn relations_in(self, expr: Expr) -> Few<c_int> {
        let subject = expr
            .column_and_constant()
            .map_or(expr, |[column, _]| column);
        if let Some(column) = subject.get::<pg_sys::Var>() {
            let is_ours = column.varlevelsup == 0 && self.relation(column.varno).is_some();
            return is_ours.then_some(column.varno).into_iter().collect();
        }
        // SAFETY: the expression is this query's, and the result is a set.
        let all = unsafe { members(pg_sys::pull_varnos(self.raw(), expr.raw())) };
        // From PostgreSQL 16 the set also names outer joins.
        all.filter(|index| self.relation(*index).is_some())
            .collect()
    }

    /// Evaluates stable functions and known parameters. If that fails, so will the query when
    /// it gets there, but planning goes on.
    pub(super) fn evaluate(self, expr: Expr) -> Expr {
        if expr.is::<pg_sys::Const>() || expr.is::<pg_sys::Var>() {
            return expr;
        }
        // SAFETY: the expression is this query's.
        let fold =
            || unsafe { Expr::of(pg_sys::estimate_expression_value(self.raw(), expr.raw())) };
        guard::sandbox(fold).unwrap_or(expr)
    }

    /// The server's factor for restrictions on one relation.
    pub(super) fn selectivity(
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
        let (list, inner) = (node::list(restrictions), pg_sys::JoinType::JOIN_INNER);
        // SAFETY: a list of this query's restrictions.
        Selectivity::new(unsafe {
            pg_sys::clauselist_selectivity(self.raw(), list, relation, inner, null_mut())
        })
    }

    /// What one evaluation of the expression costs.
    pub(super) fn cost(self, expr: Expr) -> f64 {
        let mut cost = pg_sys::QualCost::default();
        // SAFETY: the expression is this query's.
        unsafe { pg_sys::cost_qual_eval_node(&raw mut cost, expr.raw(), self.raw()) };
        cost.per_tuple
    }
}

/// # Safety
/// `set` is NULL or a set that outlives the iterator.
pub unsafe fn members(set: *const pg_sys::Bitmapset) -> impl Iterator<Item = c_int> {
    // SAFETY: the caller's promise.
    let next = move |last: &c_int| Some(unsafe { pg_sys::bms_next_member(set, *last) });
    let all = std::iter::successors(Some(-1), move |last| next(last).filter(|n| *n >= 0));
    all.skip(1)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Relation {
    planner: Planner,
    info: NonNull<RelOptInfo>,
}

impl Relation {
    /// # Safety
    /// `info` is NULL or one of the planner's relations.
    pub(super) unsafe fn new(planner: Planner, info: *mut RelOptInfo) -> Option<Self> {
        NonNull::new(info).map(|info| Self { planner, info })
    }

    pub(super) fn raw(self) -> *mut RelOptInfo {
        self.info.as_ptr()
    }

    pub(super) fn info(&self) -> &RelOptInfo {
        // SAFETY: the constructor's promise.
        unsafe { self.info.as_ref() }
    }

    /// `None` for a join.
    pub(super) fn entry(&self) -> Option<&pg_sys::RangeTblEntry> {
        let index = Some(self.info().relid as usize).filter(|index| *index > 0)?;
        // SAFETY: a base relation's index is within the array.
        unsafe { (*self.planner.info().simple_rte_array.add(index)).as_ref() }
    }

    pub(super) fn table(self) -> Option<Oid> {
        let entry = self.entry()?;
        (entry.rtekind == pg_sys::RTEKind::RTE_RELATION).then_some(entry.relid)
    }

    pub(super) fn is_security_barrier(self) -> bool {
        self.entry().is_some_and(|entry| entry.security_barrier)
    }

    /// Whether an outer join can put NULLs in the place of its rows.
    pub(super) fn is_nullable(self) -> bool {
        use pg_sys::JoinType::{JOIN_FULL, JOIN_LEFT};
        // SAFETY: the list holds SpecialJoinInfos, whose sides are sets.
        unsafe {
            let is_in = |side| pg_sys::bms_overlap(self.info().relids, side);
            let joins = node::items::<pg_sys::SpecialJoinInfo>(self.planner.info().join_info_list);
            joins.into_iter().any(|join| match (*join).jointype {
                JOIN_LEFT => is_in((*join).syn_righthand),
                JOIN_FULL => is_in((*join).syn_righthand) || is_in((*join).syn_lefthand),
                _ => false,
            })
        }
    }

    pub(super) fn is_proven_empty(self) -> bool {
        // SAFETY: only looks at the relation's paths.
        unsafe { pg_sys::is_dummy_rel(self.raw()) }
    }

    /// Whether it is scanned through its partitions or children.
    pub(super) fn has_children(self) -> bool {
        self.entry().is_some_and(|entry| entry.inh)
    }

    pub(super) fn is_base(self) -> bool {
        self.info().reloptkind == pg_sys::RelOptKind::RELOPT_BASEREL
    }

    /// The share of its rows that came or went, by its size on disk, since they were last counted.
    pub(super) fn growth(self) -> f64 {
        let counted = self
            .table()
            .filter(|_| !self.has_children())
            .and_then(catalog::counted_rows);
        counted.map_or(0.0, |counted| {
            (self.tuples() - counted) / self.tuples().max(counted).max(1.0)
        })
    }

    pub(super) fn tuples(self) -> f64 {
        self.info().tuples.max(0.0)
    }

    pub(super) fn has_extended_statistics(self) -> bool {
        !self.info().statlist.is_null()
    }

    pub(super) fn has_expression_statistics(self) -> bool {
        // SAFETY: the list holds IndexOptInfos.
        self.has_extended_statistics()
            || unsafe {
                let indexes = node::items::<pg_sys::IndexOptInfo>(self.info().indexlist);
                indexes
                    .into_iter()
                    .any(|index| !(*index).indexprs.is_null())
            }
    }

    pub(super) fn restriction_count(self) -> usize {
        // SAFETY: NIL or a list.
        unsafe { self.info().baserestrictinfo.as_ref() }.map_or(0, |list| list.length as usize)
    }

    /// Its restriction's clause, if it has only one.
    pub(super) fn lone_clause(self) -> Option<Expr> {
        // SAFETY: a list of nodes.
        match unsafe { node::items::<RestrictInfo>(self.info().baserestrictinfo) }[..] {
            // SAFETY: a node of this query.
            [only] => Some(unsafe { Expr::new(only) }?.without_restriction()),
            _ => None,
        }
    }

    /// The RestrictInfos that involve no other relation.
    pub(super) fn restrictions(self) -> Vec<Expr> {
        // SAFETY: a list of nodes.
        unsafe { Expr::all(self.info().baserestrictinfo) }
    }

    /// The restrictions that differ from row to row.
    pub(super) fn filter(self) -> Vec<Expr> {
        let mut restrictions = self.restrictions();
        restrictions.retain(|node| {
            node.get::<pg_sys::RestrictInfo>()
                .is_some_and(|r| !r.pseudoconstant)
        });
        restrictions
    }

    /// The RestrictInfos that wait for a join.
    pub(super) fn join_clauses(self) -> Vec<Expr> {
        // SAFETY: a list of nodes.
        unsafe { Expr::all(self.info().joininfo) }
    }

    pub(super) fn has_unique_index(self) -> bool {
        // SAFETY: the list holds IndexOptInfos.
        unsafe {
            node::items::<pg_sys::IndexOptInfo>(self.info().indexlist)
                .into_iter()
                .any(|index| (*index).unique)
        }
    }

    /// Whether the user may read the column in every row, as the server decides for statistics.
    pub(super) fn may_read_all_rows(self, column: i16) -> bool {
        // SAFETY: a base relation or member of this query, and a set of column numbers.
        unsafe {
            let columns = pg_sys::bms_make_singleton(
                c_int::from(column) - pg_sys::FirstLowInvalidHeapAttributeNumber,
            );
            pg_sys::all_rows_selectable(self.planner.raw(), self.info().relid, columns)
        }
    }

    /// Whether the clauses hold every key of some unique index to one value.
    pub(super) fn is_unique_lookup(self, clauses: &[Expr]) -> bool {
        // SAFETY: the list holds IndexOptInfos, with a family for each key.
        unsafe {
            let fixes = |index: *mut pg_sys::IndexOptInfo, key: c_int, clause: Expr| {
                let clause = clause.without_restriction();
                let (Some(call), Some([left, right])) =
                    (clause.get::<pg_sys::OpExpr>(), clause.pair())
                else {
                    return false;
                };
                let sides = [[left, right], [right, left]].into_iter();
                let mut sides =
                    sides.filter(|[own, _]| pg_sys::match_index_to_operand(own.raw(), key, index));
                sides.any(|[_, other]| {
                    pg_sys::is_pseudo_constant_for_index(self.planner.raw(), other.raw(), index)
                }) && (catalog::family_strategy(call.opno, *(*index).opfamily.add(key as usize))
                    == pg_sys::BTEqualStrategyNumber
                    || Operator::get(call.opno)
                        .is_some_and(|operator| operator.wrapper == Some(Kind::Eq)))
            };
            node::items::<pg_sys::IndexOptInfo>(self.info().indexlist)
                .into_iter()
                .any(|index| {
                    (*index).unique
                        && (*index).indpred.is_null()
                        && (0..(*index).nkeycolumns)
                            .all(|key| clauses.iter().any(|clause| fixes(index, key, *clause)))
                })
        }
    }

    /// Whether some index could serve the clauses, by the columns that they use.
    pub(super) fn has_index_on(self, clauses: &[Expr]) -> bool {
        // SAFETY: the list holds IndexOptInfos, each with a column number for each key.
        unsafe {
            let indexes = node::items::<pg_sys::IndexOptInfo>(self.info().indexlist);
            indexes.into_iter().any(|index| {
                let index = &*index;
                let keys = std::slice::from_raw_parts(index.indexkeys, index.nkeycolumns as usize);
                let is_key = |node: Expr| {
                    node.get::<pg_sys::Var>()
                        .is_some_and(|column| keys.contains(&column.varattno.into()))
                };
                let uses_key = |clause: &Expr| {
                    let clause = clause.without_restriction();
                    clause
                        .column_and_constant()
                        .map_or_else(|| clause.any(is_key), |[column, _]| is_key(column))
                };
                !index.indexprs.is_null()
                    || !index.indpred.is_null()
                    || clauses.iter().any(uses_key)
            })
        }
    }

    /// Whether `key` is the first key of an index; with `complete`, of an ordered, whole one.
    pub(super) fn leads_index(self, key: Expr, complete: bool) -> bool {
        // SAFETY: the list holds IndexOptInfos, each with at least one key.
        unsafe {
            let indexes = node::items::<pg_sys::IndexOptInfo>(self.info().indexlist);
            indexes.into_iter().any(|index| {
                let whole = (*index).indpred.is_null() && (*index).relam == pg_sys::BTREE_AM_OID;
                let first = *(*index).indexkeys;
                let differs = |column: &pg_sys::Var| c_int::from(column.varattno) != first;
                (whole || !complete)
                    && !key.get().is_some_and(differs)
                    && pg_sys::match_index_to_operand(key.raw(), 0, index)
            })
        }
    }
}
