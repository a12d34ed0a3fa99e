//! Cuts one condition out of a statement for `conditions.rs`, so that it can be planned and counted
//! alone.

use std::ffi::c_int;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, NodeTag, Query, RangeTblEntry};

use super::join_tree::FromList;
use super::{Statement, detach};
use crate::pg::node::Expr;
use crate::pg::{compat, list, memory};

/// The last of `levels` as a SELECT from only `from`, with `predicate` to be explained.
/// Without `from` the predicate is the level's HAVING clause, and the level stays whole.
///
/// # Safety
/// `levels` are analysed queries, each inside the one before. `predicate` belongs to the last,
/// and uses no relation of it but those named.
pub unsafe fn isolate(
    levels: &[*mut Query],
    all: &[c_int],
    from: Option<&FromList>,
    predicate: Expr,
) -> Statement {
    let (level, outer) = levels.split_last().expect("there is a level");
    // SAFETY: the caller's promise; only the copy is changed.
    unsafe {
        let query = pg_sys::copyObjectImpl(level.cast()).cast::<Query>();
        let copy = &mut *query;
        (copy.sortClause, copy.distinctClause, copy.hasDistinctOn) =
            (null_mut(), null_mut(), false);
        (copy.limitCount, copy.limitOffset) = (null_mut(), null_mut());
        copy.havingQual = predicate.copy().raw();
        if let Some(from) = from {
            narrow(copy, from);
        }
        let (stand_ins, countable) = detach::detach(query, outer, from);
        let relations = from.map(|from| &from.relations[..]);
        Statement {
            query,
            predicate: Expr::of(std::mem::take(&mut (*query).havingQual)),
            grouped: relations.is_none(),
            relations: relations.unwrap_or(all).to_vec(),
            qualified: all.len() > 1 || relations.is_some_and(|used| used.len() > 1),
            stand_ins,
            countable,
        }
    }
}

/// Leaves nothing of a query but that FROM list.
unsafe fn narrow(query: &mut Query, from: &FromList) {
    let reference = |rtindex: &c_int| {
        memory::allocate(pg_sys::RangeTblRef {
            type_: NodeTag::T_RangeTblRef,
            rtindex: *rtindex,
        })
    };
    // SAFETY: the caller's copy. An entry that is not needed keeps its number and its name.
    unsafe {
        let alone = from
            .relations
            .iter()
            .filter(|index| !from.is_joined(**index));
        let joins = from.joins.iter().map(|join| join.node.copy().raw());
        let items = joins.chain(alone.map(|index| reference(index).cast()));
        query.jointree = pg_sys::makeFromExpr(list::of(items), null_mut());
        for (entry, index) in list::items::<RangeTblEntry>(query.rtable)
            .into_iter()
            .zip(1..)
        {
            // The target of an INSERT is never scanned, so it does not stand for its partitions.
            (*entry).inh |= query.commandType == pg_sys::CmdType::CMD_INSERT
                && index == query.resultRelation
                && (*entry).relkind as u8 == pg_sys::RELKIND_PARTITIONED_TABLE;
            if !from.has(index) {
                *entry = RangeTblEntry {
                    type_: NodeTag::T_RangeTblEntry,
                    rtekind: pg_sys::RTEKind::RTE_RESULT,
                    eref: (*entry).eref,
                    ..Default::default()
                };
            }
        }
        compat::only_select(query);
    }
    compat::forget_grouping(query);
    (query.commandType, query.resultRelation) = (pg_sys::CmdType::CMD_SELECT, 0);
    (query.targetList, query.returningList, query.onConflict) =
        (null_mut(), null_mut(), null_mut());
    (
        query.windowClause,
        query.hasWindowFuncs,
        query.hasTargetSRFs,
    ) = (null_mut(), false, false);
    query.withCheckOptions = null_mut();
}
