//! EXISTS that can be run for each row, or hashed once. `fix_alternative_subplan` chooses by the rows
//! of one run of the scan that tests it, and so forgets that a nested loop repeats the scan. Which way
//! that falls then hangs on small changes in the subquery's estimate.

use pgrx::pg_sys::{self, NodeTag, Path};

use super::{Planner, Relation};
use crate::pg::guard;
use crate::pg::node::Expr;

/// # Safety
/// `path` is one of the query's, and is run `loops` times.
unsafe fn charge(planner: Planner, path: *mut Path, loops: f64) {
    guard::checkpoint();
    // SAFETY: the tag gives each node's type, and only a cost changes.
    unsafe {
        match (*path).type_ {
            NodeTag::T_NestPath | NodeTag::T_HashPath | NodeTag::T_MergePath => {
                let join = &*path.cast::<pg_sys::JoinPath>();
                let is_repeated = !(*join.innerjoinpath).param_info.is_null();
                charge(planner, join.outerjoinpath, loops);
                charge(
                    planner,
                    join.innerjoinpath,
                    loops
                        * if is_repeated {
                            (*join.outerjoinpath).rows
                        } else {
                            1.0
                        },
                );
            }
            NodeTag::T_ProjectionPath => charge(
                planner,
                (*path.cast::<pg_sys::ProjectionPath>()).subpath,
                loops,
            ),
            NodeTag::T_MemoizePath => charge(
                planner,
                (*path.cast::<pg_sys::MemoizePath>()).subpath,
                loops,
            ),
            NodeTag::T_UniquePath => {
                charge(planner, (*path.cast::<pg_sys::UniquePath>()).subpath, loops)
            }
            _ => {
                let scanned = Relation::new(planner, (*path).parent)
                    .filter(|own| loops > 1.0 && own.is_base());
                for restriction in scanned.into_iter().flat_map(Relation::restrictions) {
                    restriction.without_restriction().any(|node| {
                        let ways = node
                            .get::<pg_sys::AlternativeSubPlan>()
                            .map(|own| Expr::all(own.subplans));
                        for way in ways.into_iter().flatten() {
                            (*way.raw().cast::<pg_sys::SubPlan>()).per_call_cost *= loops;
                        }
                        false
                    });
                }
            }
        }
    }
}

impl Planner {
    /// Once all the query's paths have been made, has each way's cost for a row allow for the loops of
    /// the cheapest join.
    pub fn charge_repeated_subplans(self) {
        let top = self
            .info()
            .hasAlternativeSubPlans
            .then(|| self.joins().pop())
            .flatten();
        if let Some(path) = top
            .map(|top| top.info().cheapest_total_path)
            .filter(|path| !path.is_null())
        {
            // SAFETY: the join's own path.
            unsafe { charge(self, path, 1.0) };
        }
    }
}
