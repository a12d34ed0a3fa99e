//! Makes a subquery independent of the queries around it, so that it can be planned alone.

use std::ffi::CStr;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, CommonTableExpr, NodeTag, Query, RangeTblEntry};

use super::ctes::{Ctes, Place};
use super::join_tree::FromList;
use super::{deparse, nested};
use crate::pg::node::Expr;
use crate::pg::{compat, list, memory};

/// Makes a query independent of the `outer` ones. Their columns become parameters, as do its own
/// outside `from`, and the CTEs that it needs are moved into it.
/// Returns the parameters' names, and whether no CTE had to be stubbed out.
///
/// # Safety
/// `query` is a copy of an analysed query that was inside `outer`.
pub unsafe fn detach(
    query: *mut Query,
    outer: &[*mut Query],
    from: Option<&FromList>,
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
                    let own = variable.map(|v| v.varno).zip(from);
                    if up == 0 && own.is_none_or(|(index, from)| from.has(index)) {
                        if own.is_some_and(|(index, from)| !from.is_joined(index)) {
                            compat::forget_outer_joins(&mut *node.raw().cast());
                        }
                        return;
                    }
                    let level = levels.get(home + up as usize);
                    let label = variable.zip(level).and_then(|(v, level)| {
                        Some(deparse::column_label(
                            nested::entry(*level, v.varno)?,
                            v.varattno,
                            true,
                        ))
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
        (*query).cteList = list::of(moved);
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
                let null = Expr::new_null(column.arguments()[0].type_id());
                pg_sys::makeTargetEntry(null.raw().cast(), number, null_mut(), false)
            });
        cte.ctematerialized = pg_sys::CTEMaterialize::CTEMaterializeAlways;
        cte.ctequery = memory::allocate(Query {
            type_: NodeTag::T_Query,
            commandType: pg_sys::CmdType::CMD_SELECT,
            targetList: list::of(nulls),
            jointree: pg_sys::makeFromExpr(null_mut(), null_mut()),
            ..Default::default()
        })
        .cast();
    }
    true
}
