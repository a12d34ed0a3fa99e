//! Brings a relation's paths into line with its new row count.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, NodeTag, ParamPathInfo, Path};

use super::sizes::Change;
use crate::pg::node::{self, Expr};
use crate::pg::planner::{Planner, Relation};

/// `made_before` says that the paths were made with the former rows. A foreign table's always
/// were, since its wrapper keeps its own figure.
pub fn refresh(planner: Planner, relation: Relation, change: Change, made_before: bool) {
    let is_stored = relation.is_stored();
    let (root, info) = (planner.raw(), relation.raw());
    // SAFETY: the lists hold the relation's own paths, to which nothing else refers yet.
    unsafe {
        // WHERE CURRENT OF works only with the path that it has.
        let is_cursor =
            |clause: &Expr| clause.without_restriction().tag() == NodeTag::T_CurrentOfExpr;
        let is_remade = made_before
            && is_stored
            && change.affects_indexes
            && !relation.restrictions().iter().any(is_cursor);
        if is_remade {
            remake(planner, relation);
        }
        let (rows, stale) = ((*info).rows, (made_before && !is_remade) || !is_stored);
        for parameterized in node::items::<ParamPathInfo>((*info).ppilist) {
            let (clauses, inner) = ((*parameterized).ppi_clauses, pg_sys::JoinType::JOIN_INNER);
            let share = pg_sys::clauselist_selectivity(
                root,
                clauses,
                (*info).relid as i32,
                inner,
                null_mut(),
            );
            (*parameterized).ppi_rows = pg_sys::clamp_row_est(rows * share);
        }
        for path in node::items::<Path>((*info).pathlist) {
            if let Some(parameterized) = (*path).param_info.as_ref() {
                (*path).rows = parameterized.ppi_rows;
            } else if made_before || !is_stored {
                (*path).rows = rows;
            }
        }
        for path in node::items::<Path>((*info).partial_pathlist)
            .into_iter()
            .filter(|_| stale)
        {
            (*path).rows = match change.former_rows > f64::from((*path).parallel_workers + 1) * 10.0
            {
                true => pg_sys::clamp_row_est((*path).rows * rows / change.former_rows),
                // Too few to show how the planner divided them.
                false => pg_sys::clamp_row_est(rows / divisor((*path).parallel_workers)),
            };
        }
    }
}

/// The planner's count of the processes that share a scan: the leader helps less as workers grow.
fn divisor(workers: i32) -> f64 {
    const LEADER_SPENDS_ON_EACH: f64 = 0.3;
    // SAFETY: only reads a setting.
    let helps = unsafe { pg_sys::parallel_leader_participation };
    let leader = (1.0 - LEADER_SPENDS_ON_EACH * f64::from(workers)).max(0.0);
    f64::from(workers) + if helps { leader } else { 0.0 }
}

/// An index that lost with the old factors may win with the new, and the planner has thrown the
/// losers away. So its own kinds of path are made again, and any others are kept.
///
/// # Safety
/// The relation is a table that has its paths, to which nothing else refers yet.
unsafe fn remake(planner: Planner, relation: Relation) {
    use NodeTag::{
        T_BitmapHeapScan, T_IndexOnlyScan, T_IndexScan, T_SeqScan, T_TidRangeScan, T_TidScan,
    };
    let (root, info) = (planner.raw(), relation.raw());
    // SAFETY: the caller's promise. These are the steps of the planner's set_plain_rel_pathlist.
    unsafe {
        let others = |list| {
            let is_standard = |path: &*mut Path| {
                matches!(
                    (**path).pathtype,
                    T_SeqScan
                        | T_IndexScan
                        | T_IndexOnlyScan
                        | T_BitmapHeapScan
                        | T_TidScan
                        | T_TidRangeScan
                )
            };
            node::list(
                node::items::<Path>(list)
                    .into_iter()
                    .filter(|path| !is_standard(path)),
            )
        };
        (*info).pathlist = others((*info).pathlist);
        (*info).partial_pathlist = others((*info).partial_pathlist);
        pg_sys::add_path(
            info,
            pg_sys::create_seqscan_path(root, info, (*info).lateral_relids, 0),
        );
        if (*info).consider_parallel && (*info).lateral_relids.is_null() {
            let most = pg_sys::max_parallel_workers_per_gather;
            let workers = pg_sys::compute_parallel_worker(info, (*info).pages.into(), -1.0, most);
            if workers > 0 {
                pg_sys::add_partial_path(
                    info,
                    pg_sys::create_seqscan_path(root, info, null_mut(), workers),
                );
            }
        }
        pg_sys::create_index_paths(root, info);
        pg_sys::create_tidscan_paths(root, info);
    }
}
