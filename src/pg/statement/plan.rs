//! Plans a statement with `pg_plan_query`, keeping the planner's state, and counts its rows.

use std::cell::Cell;
use std::collections::HashSet;
use std::ffi::c_void;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Oid, PlannedStmt, PlannerInfo, Query, RelOptInfo};

use crate::pg::error::{Code, Error, boundary};
use crate::pg::node::Expr;
use crate::pg::planner::{Planner, Relation};
use crate::pg::{compat, guard, list};

thread_local! {
    static PREVIOUS_HOOK: Cell<pg_sys::create_upper_paths_hook_type> = const { Cell::new(None) };
    /// The parameter list that marks the planning to be watched, and its query levels so far.
    static WATCH: Cell<(pg_sys::ParamListInfo, *mut pg_sys::List)> =
        const { Cell::new((null_mut(), null_mut())) };
}

/// The planner does not return its state, so a hook picks it up on the way.
pub fn install_hook() {
    unsafe extern "C-unwind" fn hook(
        root: *mut PlannerInfo,
        stage: pg_sys::UpperRelationKind::Type,
        input: *mut RelOptInfo,
        output: *mut RelOptInfo,
        extra: *mut c_void,
    ) {
        let (marker, levels) = WATCH.get();
        // SAFETY: the planner's own arguments. This frame holds nothing to drop, so an error
        // may jump over it.
        unsafe {
            if !marker.is_null()
                && (*(*root).glob).boundParams == marker
                && stage == pg_sys::UpperRelationKind::UPPERREL_FINAL
            {
                // The planner's last step strips what is in this list. With a copy in its place,
                // columns can still be translated to partitions afterwards.
                let keep = || pg_sys::copyObjectImpl((*root).append_rel_list.cast());
                (*root).append_rel_list = boundary(keep).cast();
                WATCH.set((marker, boundary(|| pg_sys::lappend(levels, root.cast()))));
            }
            if let Some(previous) = PREVIOUS_HOOK.get() {
                previous(root, stage, input, output, extra);
            }
        }
    }
    // SAFETY: the backend has one thread, and the library is never unloaded.
    unsafe {
        PREVIOUS_HOOK.set(pg_sys::create_upper_paths_hook);
        pg_sys::create_upper_paths_hook = Some(hook);
    }
}

#[derive(Clone, Copy)]
pub struct Plan {
    pub(super) plan: *mut PlannedStmt,
    pub planner: Planner,
    levels: *mut pg_sys::List,
}

impl Plan {
    /// # Safety
    /// `query` is a rewritten statement that may be scribbled on.
    pub unsafe fn new(query: *mut Query) -> Self {
        // SAFETY: the caller's promise.
        unsafe { Self::with(query, pg_sys::makeParamList(0), 0) }
    }

    /// # Safety
    /// As for [`Self::new`], and `marker` holds the values of its parameters, or none.
    pub(super) unsafe fn with(
        query: *mut Query,
        marker: pg_sys::ParamListInfo,
        options: u32,
    ) -> Self {
        struct Restore((pg_sys::ParamListInfo, *mut pg_sys::List));
        impl Drop for Restore {
            fn drop(&mut self) {
                WATCH.set(self.0);
            }
        }
        // SAFETY: the caller's promise. The planner's state stays in the current memory context.
        unsafe {
            let _restore = Restore(WATCH.replace((marker, null_mut())));
            (*query).queryId = 0;
            let plan = pg_sys::pg_plan_query(query, c"".as_ptr(), options as i32, marker);
            let levels = WATCH.get().1;
            let top = list::items::<PlannerInfo>(levels)
                .last()
                .and_then(|top| Planner::new(*top));
            let planner = top.unwrap_or_else(|| {
                let message = "another extension planned the statement in place of PostgreSQL";
                Error::new(Code::ERRCODE_FEATURE_NOT_SUPPORTED, message).raise()
            });
            Self {
                plan,
                planner,
                levels,
            }
        }
    }

    /// Its query levels, in the order in which they were finished. Any plan of one statement has the same.
    pub fn levels(self) -> Vec<Planner> {
        // SAFETY: the list holds their states, which last as long as the plan.
        unsafe {
            list::items(self.levels)
                .into_iter()
                .filter_map(|level| Planner::new(level))
                .collect()
        }
    }

    /// Raises the server's error unless the user may run the plan.
    pub fn check_permissions(self) {
        // SAFETY: the plan is valid.
        unsafe { compat::check_permissions(&*self.plan) };
    }

    pub fn cost(self) -> f64 {
        // SAFETY: a planned statement has a plan tree.
        unsafe { (*(*self.plan).planTree).total_cost }
    }

    /// The tables that are left after partitions have been pruned.
    pub fn tables(self) -> HashSet<Oid> {
        let live = self
            .planner
            .relations()
            .filter(|relation| !relation.is_proven_empty());
        live.filter_map(Relation::table).collect()
    }

    pub fn rows(self) -> f64 {
        // SAFETY: a planned SELECT has a plan tree.
        unsafe { (*(*self.plan).planTree).plan_rows }
    }

    /// The planner's expressions for the statement's select list.
    pub fn outputs(self) -> Vec<Expr> {
        // SAFETY: the planner's copy of the query has a list of TargetEntries.
        let entries = unsafe { Expr::all((*self.planner.info().parse).targetList) };
        entries.into_iter().flat_map(Expr::arguments).collect()
    }

    /// The tables and views whose privileges are checked.
    pub fn named_relations(self) -> Vec<Oid> {
        // SAFETY: a list of RangeTblEntries.
        let entries = unsafe { list::items::<pg_sys::RangeTblEntry>((*self.plan).rtable) };
        // SAFETY: the entries live as long as the plan.
        let entries = entries.into_iter().map(|entry| unsafe { &*entry });
        let named = entries.filter(|entry| compat::has_own_permissions(entry));
        named.map(|entry| entry.relid).collect()
    }

    /// Runs the plan, unable to write, and counts its rows.
    pub fn count(self) -> Result<i64, Error> {
        // SAFETY: the executor's protocol, under the snapshot of the statement that called us.
        guard::read_only(|| unsafe {
            let query = pg_sys::CreateQueryDesc(
                self.plan,
                c"".as_ptr(),
                pg_sys::GetActiveSnapshot(),
                null_mut(),
                pg_sys::CreateDestReceiver(pg_sys::CommandDest::DestNone),
                null_mut(),
                null_mut(),
                0,
            );
            pg_sys::ExecutorStart(query, 0);
            compat::run_to_end(query);
            let rows = (*(*query).estate).es_processed;
            pg_sys::ExecutorFinish(query);
            pg_sys::ExecutorEnd(query);
            pg_sys::FreeQueryDesc(query);
            rows as i64
        })
    }
}
