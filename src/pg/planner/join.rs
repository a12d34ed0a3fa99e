//! A safe handle to the planner's description of a join (`SpecialJoinInfo`), for
//! `clausesel/join.rs` and `costsize/joins.rs`.

use std::ffi::c_int;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, JoinType, Oid, SpecialJoinInfo};

use super::Planner;
use super::relation::Relation;
use crate::pg::node::Expr;
use crate::pg::{list, memory};

/// The join that a clause is estimated for.
#[derive(Clone, Copy)]
pub struct JoinCall {
    kind: JoinType::Type,
    special: *mut SpecialJoinInfo,
    /// The join estimator of the clause's operator, if it is known.
    pub estimator: Oid,
}

impl JoinCall {
    /// # Safety
    /// `special` is NULL, or the planner's description of a join that outlives the handle.
    pub(in crate::pg) unsafe fn new(
        kind: JoinType::Type,
        special: *mut SpecialJoinInfo,
        estimator: Oid,
    ) -> Option<Self> {
        (!special.is_null()).then_some(Self {
            kind,
            special,
            estimator,
        })
    }

    /// An inner join of these relations, as `init_dummy_sjinfo` describes one.
    pub fn inner(outer: &[c_int], inner: &[c_int], estimator: Oid) -> Self {
        Self::made_up(JoinType::JOIN_INNER, [outer, inner], estimator)
    }

    /// A semi join of two base relations.
    pub fn semi(outer: c_int, inner: c_int) -> Self {
        Self::made_up(JoinType::JOIN_SEMI, [&[outer], &[inner]], Oid::INVALID)
    }

    fn made_up(kind: JoinType::Type, [outer, inner]: [&[c_int]; 2], estimator: Oid) -> Self {
        // SAFETY: adding to a set that is NULL at first.
        let add = |set, member: &c_int| unsafe { pg_sys::bms_add_member(set, *member) };
        let [outer, inner] = [outer, inner].map(|side| side.iter().fold(null_mut(), add));
        let special = memory::allocate(SpecialJoinInfo {
            type_: pg_sys::NodeTag::T_SpecialJoinInfo,
            min_lefthand: outer,
            syn_lefthand: outer,
            min_righthand: inner,
            syn_righthand: inner,
            jointype: kind,
            ..Default::default()
        });
        Self {
            kind,
            special,
            estimator,
        }
    }

    /// The semi or anti join that a restriction is a condition of.
    pub fn semi_join_of(planner: Planner, restriction: Expr) -> Option<Self> {
        let used = restriction.get::<pg_sys::RestrictInfo>()?.clause_relids;
        // SAFETY: the list holds SpecialJoinInfos, whose sides are sets.
        unsafe {
            let across = |join: &*mut SpecialJoinInfo| {
                pg_sys::bms_overlap(used, (**join).syn_righthand)
                    && !pg_sys::bms_is_subset(used, (**join).syn_righthand)
                    && [JoinType::JOIN_SEMI, JoinType::JOIN_ANTI].contains(&(**join).jointype)
            };
            let join = list::items(planner.info().join_info_list)
                .into_iter()
                .find(across)?;
            Self::new((*join).jointype, join, Oid::INVALID)
        }
    }

    /// The outer, semi or anti join that was written with these on its left and on its right.
    pub fn between(left: Relation, right: Relation) -> Option<Self> {
        // SAFETY: the list holds SpecialJoinInfos, whose sides are sets.
        unsafe {
            let joins = list::items::<SpecialJoinInfo>(left.planner.info().join_info_list);
            let join = joins.into_iter().find(|join| {
                pg_sys::bms_overlap(left.info().relids, (**join).syn_lefthand)
                    && pg_sys::bms_overlap(right.info().relids, (**join).syn_righthand)
            })?;
            Self::new((*join).jointype, join, Oid::INVALID)
        }
    }

    pub fn kind(self) -> JoinType::Type {
        self.kind
    }

    pub fn has_one_inner_relation(self) -> bool {
        // SAFETY: a set of the join's.
        unsafe { list::members(self.info().syn_righthand) }.count() == 1
    }

    pub(super) fn raw(self) -> (JoinType::Type, *mut SpecialJoinInfo) {
        (self.kind, self.special)
    }

    fn info(&self) -> &SpecialJoinInfo {
        // SAFETY: the planner's description of the join, checked not to be NULL.
        unsafe { &*self.special }
    }

    /// Whether the expression uses nothing from the join's inner side.
    pub fn is_outer(self, planner: Planner, expr: Expr) -> bool {
        let used = planner.relations_in(expr);
        // SAFETY: a set of the join's.
        unsafe { list::members(self.info().syn_righthand) }.all(|inner| !used.contains(&inner))
    }

    /// For a semi or anti join, the rows that each outer row can find a match among.
    pub fn inner_rows(self, planner: Planner) -> Option<f64> {
        if ![JoinType::JOIN_SEMI, JoinType::JOIN_ANTI].contains(&self.info().jointype) {
            return None;
        }
        let side = self.info().min_righthand;
        // SAFETY: a set of the join's; the relation is NULL if it has not been made yet.
        let (joined, parts) = unsafe {
            let joined = Relation::new(planner, pg_sys::find_join_rel(planner.raw(), side));
            (joined, list::members(side))
        };
        let rows = |relation: Relation| relation.info().rows;
        let largest = || {
            parts
                .filter_map(|i| planner.relation(i))
                .map(rows)
                .fold(1.0, f64::max)
        };
        Some(joined.map_or_else(largest, rows))
    }
}
