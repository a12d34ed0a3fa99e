//! Puts a vendor's factors on every join condition.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, JoinType, RestrictInfo, SpecialJoinInfo};

use crate::model;
use crate::pg::compat;
use crate::pg::node::{self, Expr};
use crate::pg::plan::JoinCall;
use crate::pg::planner::{Planner, Relation};
use crate::pg::read::Reader;
use crate::pg::table::Setting;

/// The planner makes an equijoin's condition when first asked for it, in either direction, and
/// uses the same node from then on.
pub fn equalities(planner: Planner, outer: Relation, inner: Relation) -> Vec<Expr> {
    // SAFETY: the planner's own relations.
    unsafe {
        Expr::all(compat::implied_equalities(
            planner.raw(),
            outer.raw(),
            inner.raw(),
        ))
    }
}

pub fn settle(planner: Planner) {
    let bases: Vec<Relation> = planner
        .relations()
        .filter(|relation| relation.is_base())
        .collect();
    let mut conditions: Vec<Expr> = bases
        .iter()
        .flat_map(|relation| relation.join_clauses())
        .collect();
    let equated = || {
        bases
            .iter()
            .filter(|relation| relation.info().has_eclass_joins)
    };
    for (outer, inner) in equated()
        .flat_map(|a| equated().map(move |b| (*a, *b)))
        .filter(|(a, b)| a != b)
    {
        conditions.extend(equalities(planner, outer, inner));
    }
    // SAFETY: the planner's own list. It would let a foreign key override the conditions on its columns.
    unsafe { (*planner.raw()).fkey_list = null_mut() };
    let mut done = std::collections::HashSet::new();
    for condition in conditions
        .into_iter()
        .filter(|condition| done.insert(*condition))
    {
        settle_one(planner, condition);
    }
}

fn settle_one(planner: Planner, restriction: Expr) -> Option<()> {
    // A factor above 1 marks a condition as redundant.
    restriction
        .get::<RestrictInfo>()
        .filter(|info| !info.pseudoconstant && info.norm_selec <= 1.0)?;
    let clause = restriction.without_restriction();
    let outcome = Setting::for_planner(planner, 0, None).run(|table| {
        let reader = Reader {
            subqueries: Some(&|_| None),
            ..Reader::everything(&table)
        };
        model::estimate(&reader.read(&[clause]), table.options, &table)
            .factor
            .selectivity
    });
    let pair = outcome.ok()?;
    // SAFETY: the list holds SpecialJoinInfos, and the fields are the planner's cache for the
    // factor in an inner join and in any other.
    unsafe {
        let info = &mut *restriction.raw().cast::<RestrictInfo>();
        let across = |join: &*mut SpecialJoinInfo| {
            pg_sys::bms_overlap(info.clause_relids, (**join).syn_righthand)
                && !pg_sys::bms_is_subset(info.clause_relids, (**join).syn_righthand)
                && [JoinType::JOIN_SEMI, JoinType::JOIN_ANTI].contains(&(**join).jointype)
        };
        let semi = node::items::<SpecialJoinInfo>(planner.info().join_info_list)
            .into_iter()
            .find(across);
        let inner_rows =
            semi.and_then(|join| JoinCall::new((*join).jointype, join, None)?.inner_rows(planner));
        info.norm_selec = pair.get();
        info.outer_selec = inner_rows
            .map_or(pair, |rows| pair.at_least_once(rows))
            .get();
    }
    Some(())
}
