//! The server's hooks, each behind a function that `init.rs` gives a safe handler. A hook that
//! only a wrapper needs lives with that: `sandbox/` and `statement/plan.rs` have one each.

use std::cell::OnceCell;
use std::ffi::{CStr, c_char};

use pgrx::pg_sys::{self, Oid, PlannedStmt, PlannerInfo, RelOptInfo};

use super::error::boundary;
use super::planner::{JoinPaths, NewPaths, Planner, Relation, UpperPaths};
use super::{ddl, list, lookups, statistic};

thread_local! {
    static PATHS: OnceCell<(AfterPaths, pg_sys::set_rel_pathlist_hook_type)> = const { OnceCell::new() };
    static JOINS: OnceCell<(AfterJoinPaths, pg_sys::set_join_pathlist_hook_type)> = const { OnceCell::new() };
    static UPPER: OnceCell<(AfterUpperPaths, pg_sys::create_upper_paths_hook_type)> = const { OnceCell::new() };
    static STATISTICS: OnceCell<(DistinctValues, pg_sys::get_relation_stats_hook_type)> = const { OnceCell::new() };
    static UTILITY: OnceCell<(AfterAnalyze, pg_sys::ProcessUtility_hook_type)> = const { OnceCell::new() };
}

pub type AfterPaths = fn(&NewPaths);
pub type AfterJoinPaths = fn(&JoinPaths);
pub type AfterUpperPaths = fn(&UpperPaths);
/// It is given a column of a relation that is no table.
pub type DistinctValues = fn(Planner, &pg_sys::RangeTblEntry, i16) -> Option<f64>;
pub type AfterAnalyze = fn(&Analyzed);

/// An ANALYZE that has just been run.
pub struct Analyzed {
    /// `None` is the whole database.
    pub relations: Option<Vec<Oid>>,
    pub skip_locked: bool,
    /// It has committed after each table, and left us a new transaction.
    commits: bool,
}

impl Analyzed {
    /// Does the work for one table, in a transaction of its own if ANALYZE did.
    pub fn step(&self, work: impl FnOnce()) {
        // SAFETY: this is how `vacuum` goes from table to table. The portal's memory outlives it.
        unsafe {
            pg_sys::PushActiveSnapshot(pg_sys::GetTransactionSnapshot());
            work();
            pg_sys::PopActiveSnapshot();
            if self.commits {
                pg_sys::CommitTransactionCommand();
                pg_sys::StartTransactionCommand();
                pg_sys::MemoryContextSwitchTo(pg_sys::PortalContext);
            }
        }
    }
}

/// A hook's handler, and the hook that it came after.
fn installed<T: Copy>(hook: &'static std::thread::LocalKey<OnceCell<T>>) -> T {
    hook.with(|hook| *hook.get().expect("it is set before its hook"))
}

/// `set_rel_pathlist_hook`.
pub fn after_paths(handler: AfterPaths) {
    unsafe extern "C-unwind" fn hook(
        root: *mut PlannerInfo,
        relation: *mut RelOptInfo,
        index: pg_sys::Index,
        entry: *mut pg_sys::RangeTblEntry,
    ) {
        let (handler, previous) = installed(&PATHS);
        // SAFETY: the planner's own arguments. This frame holds nothing to drop, so an error
        // may jump over it.
        unsafe {
            if !lookups::is_skipped(root)
                && let Some(relation) =
                    Planner::new(root).and_then(|planner| Relation::new(planner, relation))
            {
                boundary(|| handler(&NewPaths::new(relation)));
            }
            // Coming second, it adds its paths to a relation that has its final rows.
            if let Some(previous) = previous {
                previous(root, relation, index, entry);
            }
        }
    }
    // SAFETY: the backend has one thread, and the library is never unloaded.
    unsafe {
        if PATHS
            .with(|own| own.set((handler, pg_sys::set_rel_pathlist_hook)))
            .is_ok()
        {
            pg_sys::set_rel_pathlist_hook = Some(hook);
        }
    }
}

/// `set_join_pathlist_hook`, which is called for each way of making a join from two relations.
pub fn after_join_paths(handler: AfterJoinPaths) {
    unsafe extern "C-unwind" fn hook(
        root: *mut PlannerInfo,
        relation: *mut RelOptInfo,
        outer: *mut RelOptInfo,
        inner: *mut RelOptInfo,
        kind: pg_sys::JoinType::Type,
        extra: *mut pg_sys::JoinPathExtraData,
    ) {
        let (handler, previous) = installed(&JOINS);
        // SAFETY: as in `after_paths`.
        unsafe {
            let handle = |own| Relation::new(Planner::new(root)?, own);
            if let [Some(joined), Some(outer), Some(inner)] = [relation, outer, inner].map(handle) {
                boundary(|| handler(&JoinPaths::new([joined, outer, inner], kind, extra)));
            }
            if let Some(previous) = previous {
                previous(root, relation, outer, inner, kind, extra);
            }
        }
    }
    // SAFETY: the backend has one thread, and the library is never unloaded.
    unsafe {
        if JOINS
            .with(|own| own.set((handler, pg_sys::set_join_pathlist_hook)))
            .is_ok()
        {
            pg_sys::set_join_pathlist_hook = Some(hook);
        }
    }
}

/// `create_upper_paths_hook`.
pub fn after_upper_paths(handler: AfterUpperPaths) {
    unsafe extern "C-unwind" fn hook(
        root: *mut PlannerInfo,
        stage: pg_sys::UpperRelationKind::Type,
        input: *mut RelOptInfo,
        output: *mut RelOptInfo,
        extra: *mut std::ffi::c_void,
    ) {
        let (handler, previous) = installed(&UPPER);
        // SAFETY: as in `after_paths`.
        unsafe {
            let paths = Planner::new(root)
                .filter(|_| !lookups::is_skipped(root))
                .and_then(|planner| UpperPaths::new(planner, stage, [input, output], extra));
            if let Some(paths) = paths {
                boundary(|| handler(&paths));
            }
            if let Some(previous) = previous {
                previous(root, stage, input, output, extra);
            }
        }
    }
    // SAFETY: the backend has one thread, and the library is never unloaded.
    unsafe {
        if UPPER
            .with(|own| own.set((handler, pg_sys::create_upper_paths_hook)))
            .is_ok()
        {
            pg_sys::create_upper_paths_hook = Some(hook);
        }
    }
}

/// `get_relation_stats_hook`, for the columns that an earlier hook has no statistics of.
pub fn for_derived_columns(handler: DistinctValues) {
    unsafe extern "C-unwind" fn hook(
        root: *mut PlannerInfo,
        entry: *mut pg_sys::RangeTblEntry,
        column: pg_sys::AttrNumber,
        data: *mut pg_sys::VariableStatData,
    ) -> bool {
        let (handler, previous) = installed(&STATISTICS);
        // SAFETY: as in `after_paths`.
        unsafe {
            let make_up = || {
                let distinct = handler(Planner::new(root)?, &*entry, column)?;
                statistic::make_up(&mut *data, distinct);
                Some(())
            };
            previous.is_some_and(|previous| previous(root, entry, column, data))
                || ((*entry).rtekind != pg_sys::RTEKind::RTE_RELATION
                    && boundary(make_up).is_some())
        }
    }
    // SAFETY: the backend has one thread, and the library is never unloaded.
    unsafe {
        if STATISTICS
            .with(|own| own.set((handler, pg_sys::get_relation_stats_hook)))
            .is_ok()
        {
            pg_sys::get_relation_stats_hook = Some(hook);
        }
    }
}

// Without pgrx's guard, so that every other statement's errors pass untouched.
unsafe extern "C-unwind" {
    fn standard_ProcessUtility(
        statement: *mut PlannedStmt,
        source: *const c_char,
        read_only_tree: bool,
        context: pg_sys::ProcessUtilityContext::Type,
        parameters: pg_sys::ParamListInfo,
        environment: *mut pg_sys::QueryEnvironment,
        destination: *mut pg_sys::DestReceiver,
        completion: *mut pg_sys::QueryCompletion,
    );
}

/// `ProcessUtility_hook`, after a manual ANALYZE.
pub fn after_analyze(handler: AfterAnalyze) {
    #[allow(clippy::too_many_arguments, reason = "the server's signature")]
    unsafe extern "C-unwind" fn hook(
        statement: *mut PlannedStmt,
        source: *const c_char,
        read_only_tree: bool,
        context: pg_sys::ProcessUtilityContext::Type,
        parameters: pg_sys::ParamListInfo,
        environment: *mut pg_sys::QueryEnvironment,
        destination: *mut pg_sys::DestReceiver,
        completion: *mut pg_sys::QueryCompletion,
    ) {
        // SAFETY: the server's own arguments. This frame holds nothing to drop, so an error may
        // jump over it. The statement is looked at first, since running some kinds frees them.
        unsafe {
            let utility = (*statement).utilityStmt;
            let is_vacuum = (*utility).type_ == pg_sys::NodeTag::T_VacuumStmt;
            let (handler, previous) = installed(&UTILITY);
            let run = previous.unwrap_or(standard_ProcessUtility);
            run(
                statement,
                source,
                read_only_tree,
                context,
                parameters,
                environment,
                destination,
                completion,
            );
            if is_vacuum {
                // It has dropped the statement's snapshot if it ran transactions of its own.
                let commits = !pg_sys::ActiveSnapshotSet();
                if commits {
                    pg_sys::MemoryContextSwitchTo(pg_sys::PortalContext);
                }
                boundary(|| after_vacuum(&*utility.cast(), commits, handler));
            }
        }
    }
    // SAFETY: the backend has one thread, and the library is never unloaded.
    unsafe {
        if UTILITY
            .with(|own| own.set((handler, pg_sys::ProcessUtility_hook)))
            .is_ok()
        {
            pg_sys::ProcessUtility_hook = Some(hook);
        }
    }
}

/// # Safety
/// The statement has just been run.
unsafe fn after_vacuum(statement: &pg_sys::VacuumStmt, commits: bool, handler: AfterAnalyze) {
    // SAFETY: the statement's lists hold these nodes.
    unsafe {
        let options = list::items::<pg_sys::DefElem>(statement.options);
        let is_on = |name: &CStr| {
            options
                .iter()
                .any(|o| CStr::from_ptr((**o).defname) == name && pg_sys::defGetBoolean(*o))
        };
        if pg_sys::XactReadOnly || (statement.is_vacuumcmd && !is_on(c"analyze")) {
            return;
        }
        let named = list::items::<pg_sys::VacuumRelation>(statement.rels);
        let found = named
            .iter()
            .filter_map(|named| ddl::relation((**named).relation));
        handler(&Analyzed {
            relations: (!named.is_empty()).then(|| found.collect()),
            skip_locked: is_on(c"skip_locked"),
            commits,
        });
    }
}

/// Makes `$start` run when the library is loaded, after what `pg/` itself needs.
macro_rules! on_load {
    ($start:expr) => {
        #[allow(unsafe_code)]
        #[unsafe(no_mangle)]
        unsafe extern "C-unwind" fn _PG_init() {
            // SAFETY: this frame holds nothing to drop.
            unsafe { $crate::pg::load($start) };
        }
    };
}
pub(crate) use on_load;
