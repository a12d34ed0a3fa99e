//! Cuts one level out of a statement, so that it can be planned and counted alone.

use std::ffi::{CStr, c_int};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, CommonTableExpr, NodeTag, Query, RangeTblEntry};

use super::ctes::{Ctes, Place};
use super::deparse::column_label;
use super::nested;
use super::statement::{Statement, entry};
use crate::pg::compat;
use crate::pg::node::{self, Expr};

/// The last of `levels` as a SELECT from only `relations`, with `predicate` to be explained.
/// Without `relations` the predicate is the level's HAVING clause, and the level stays whole.
///
/// # Safety
/// `levels` are analysed queries, each inside the one before. `predicate` belongs to the last,
/// and uses no relation of it but those named.
pub unsafe fn isolate(
    levels: &[*mut Query],
    all: &[c_int],
    relations: Option<&[c_int]>,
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
        if let Some(relations) = relations {
            narrow(copy, relations);
        }
        let (stand_ins, countable) = detach(query, outer, relations);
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

/// Leaves nothing of a query but a FROM list of `relations`.
unsafe fn narrow(query: &mut Query, relations: &[c_int]) {
    let reference = |rtindex: &c_int| {
        node::allocate(pg_sys::RangeTblRef {
            type_: NodeTag::T_RangeTblRef,
            rtindex: *rtindex,
        })
    };
    // SAFETY: the caller's copy. An entry that is not needed keeps its number and its name.
    unsafe {
        query.jointree =
            pg_sys::makeFromExpr(node::list(relations.iter().map(reference)), null_mut());
        for (entry, index) in node::items::<RangeTblEntry>(query.rtable)
            .into_iter()
            .zip(1..)
        {
            if !relations.contains(&index) {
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

/// Makes a query independent of the `outer` ones. Their columns become parameters, as do its own
/// outside `relations`, and the CTEs that it needs are moved into it.
/// Returns the parameters' names, and whether no CTE had to be stubbed out.
///
/// # Safety
/// `query` is a copy of an analysed query that was inside `outer`.
pub unsafe fn detach(
    query: *mut Query,
    outer: &[*mut Query],
    relations: Option<&[c_int]>,
) -> (Vec<String>, bool) {
    let mut names = Vec::new();
    let mut countable = true;
    // SAFETY: the caller's promise. Only the query and copies of CTEs are changed.
    unsafe {
        let levels: Vec<*mut Query> = outer.iter().copied().chain([query]).rev().collect();
        let mut ctes = Ctes::of(&levels);
        let top = &mut *query;
        (
            top.cteList,
            top.rowMarks,
            top.hasForUpdate,
            top.hasModifyingCTE,
        ) = (null_mut(), null_mut(), false, false);
        (top.canSetTag, top.querySource) = (true, pg_sys::QuerySource::QSRC_ORIGINAL);

        // Each tree to be worked through, with where it was defined if it is a CTE.
        let mut pending: Vec<(Expr, Option<Place>)> = vec![(Expr::of(query), None)];
        while let Some((tree, origin)) = pending.pop() {
            let home = origin.map_or(0, |place| place.level);
            nested::walk(tree, |node, depth| {
                let depth = depth + u32::from(origin.is_some());
                if let Some(up) = nested::levels_up(node).and_then(|up| up.checked_sub(depth)) {
                    let variable = node.get::<pg_sys::Var>();
                    if up == 0
                        && variable
                            .zip(relations)
                            .is_none_or(|(v, kept)| kept.contains(&v.varno))
                    {
                        if variable.is_some() && relations.is_some() {
                            compat::forget_outer_joins(&mut *node.raw().cast());
                        }
                        return;
                    }
                    let level = levels.get(home + up as usize).filter(|_| up > 0);
                    let label = variable.zip(level).and_then(|(v, level)| {
                        Some(column_label(entry(*level, v.varno)?, v.varattno, true))
                    });
                    nested::overwrite(node, names.len());
                    names.push(label.unwrap_or_else(|| "(an outer value)".to_owned()));
                } else if node
                    .get::<RangeTblEntry>()
                    .is_some_and(|e| !e.ctename.is_null() && e.ctelevelsup >= depth)
                {
                    let reference = &mut *node.raw().cast::<RangeTblEntry>();
                    let level = home + (reference.ctelevelsup - depth) as usize;
                    let place = ctes.find(level, CStr::from_ptr(reference.ctename));
                    let (cte, is_new) = ctes.take(place);
                    reference.self_reference &= origin == Some(place);
                    (reference.ctename, reference.ctelevelsup) = ((*cte).ctename, depth);
                    if is_new {
                        countable &= !stub_if_it_writes(&mut *cte);
                        pending.push((Expr::of((*cte).ctequery), Some(place)));
                    }
                }
            });
        }
        let moved = ctes.taken();
        (*query).hasRecursive |= moved.iter().any(|cte| (**cte).cterecursive);
        (*query).cteList = node::list(moved);
    }
    (names, countable)
}

/// Replaces a data-modifying CTE by a SELECT of NULLs, so that nothing can ever run it.
unsafe fn stub_if_it_writes(cte: &mut CommonTableExpr) -> bool {
    // SAFETY: an analysed CTE holds a query.
    unsafe {
        let writer = &*cte.ctequery.cast::<Query>();
        if writer.commandType == pg_sys::CmdType::CMD_SELECT {
            return false;
        }
        let nulls = Expr::all(writer.returningList)
            .into_iter()
            .zip(1..)
            .map(|(column, number)| {
                let null = Expr::new_constant(column.arguments()[0].type_id(), None);
                pg_sys::makeTargetEntry(null.raw().cast(), number, null_mut(), false)
            });
        cte.ctematerialized = pg_sys::CTEMaterialize::CTEMaterializeAlways;
        cte.ctequery = node::allocate(Query {
            type_: NodeTag::T_Query,
            commandType: pg_sys::CmdType::CMD_SELECT,
            targetList: node::list(nulls),
            jointree: pg_sys::makeFromExpr(null_mut(), null_mut()),
            ..Default::default()
        })
        .cast();
    }
    true
}
