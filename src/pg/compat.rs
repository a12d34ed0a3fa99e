//! Everything that differs between PostgreSQL 15 and 18. It is mostly for the other wrappers.

use std::ffi::{CStr, c_int, c_void};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Node, Oid, PlannerInfo, RelOptInfo};

use super::{guard, list};

pub type Mutator = unsafe extern "C-unwind" fn(*mut Node, *mut c_void) -> *mut Node;
pub type Walker = unsafe extern "C-unwind" fn(*mut Node, *mut c_void) -> bool;

// Without pgrx's guard, so that recursion through them costs no error handler for each level.
unsafe extern "C-unwind" {
    #[cfg_attr(feature = "pg15", link_name = "expression_tree_mutator")]
    #[cfg_attr(not(feature = "pg15"), link_name = "expression_tree_mutator_impl")]
    pub fn mutate_children(node: *mut Node, mutator: Mutator, context: *mut c_void) -> *mut Node;

    #[cfg_attr(feature = "pg15", link_name = "expression_tree_walker")]
    #[cfg_attr(not(feature = "pg15"), link_name = "expression_tree_walker_impl")]
    pub fn walk_children(node: *mut Node, walker: Walker, context: *mut c_void) -> bool;

    #[cfg_attr(feature = "pg15", link_name = "planstate_tree_walker")]
    #[cfg_attr(not(feature = "pg15"), link_name = "planstate_tree_walker_impl")]
    pub fn walk_states(state: *mut pg_sys::PlanState, walker: Walker, context: *mut c_void)
    -> bool;

    #[cfg_attr(feature = "pg15", link_name = "raw_expression_tree_walker")]
    #[cfg_attr(not(feature = "pg15"), link_name = "raw_expression_tree_walker_impl")]
    pub fn walk_raw(node: *mut Node, walker: Walker, context: *mut c_void) -> bool;

    #[cfg_attr(feature = "pg15", link_name = "query_tree_walker")]
    #[cfg_attr(not(feature = "pg15"), link_name = "query_tree_walker_impl")]
    pub fn walk_query(query: *mut Node, walker: Walker, context: *mut c_void, flags: c_int)
    -> bool;
}

/// Replaces the columns of joins by the columns that they stand for.
///
/// # Safety
/// `node` is an expression of `query`.
pub unsafe fn flatten_joins(query: *mut pg_sys::Query, node: *mut Node) -> *mut Node {
    // SAFETY: the caller's promise; the planner's state is optional.
    unsafe {
        #[cfg(feature = "pg15")]
        return pg_sys::flatten_join_alias_vars(query, node);
        #[cfg(not(feature = "pg15"))]
        return pg_sys::flatten_join_alias_vars(null_mut(), query, node);
    }
}

/// Where this connection's value of a setting comes from.
pub fn setting_source(name: &CStr) -> Option<pg_sys::GucSource::Type> {
    // SAFETY: the server's table of settings, whose entries are only read.
    unsafe {
        #[cfg(feature = "pg15")]
        let setting = (0..pg_sys::GetNumConfigOptions() as usize)
            .map(|place| &**pg_sys::get_guc_variables().add(place))
            .find(|setting| CStr::from_ptr(setting.name) == name);
        #[cfg(not(feature = "pg15"))]
        let setting = pg_sys::find_option(name.as_ptr(), false, true, 0).as_ref();
        Some(setting?.source)
    }
}

pub fn forget_outer_joins(variable: &mut pg_sys::Var) {
    #[cfg(feature = "pg15")]
    let _ = variable;
    #[cfg(not(feature = "pg15"))]
    {
        variable.varnullingrels = null_mut();
    }
}

/// Makes the query ask for no privilege but SELECT, and drops what only MERGE has.
///
/// # Safety
/// `query` is an analysed query that may be changed.
pub unsafe fn only_select(query: &mut pg_sys::Query) {
    let select = pg_sys::ACL_SELECT as pg_sys::AclMode;
    // SAFETY: the caller's promise.
    unsafe {
        #[cfg(feature = "pg15")]
        let entries = list::items::<pg_sys::RangeTblEntry>(query.rtable);
        #[cfg(not(feature = "pg15"))]
        let entries = list::items::<pg_sys::RTEPermissionInfo>(query.rteperminfos);
        for entry in entries
            .into_iter()
            .filter(|entry| (**entry).requiredPerms != 0)
        {
            (*entry).requiredPerms = select;
        }
    }
    query.mergeActionList = null_mut();
    #[cfg(any(feature = "pg17", feature = "pg18"))]
    {
        (query.mergeTargetRelation, query.mergeJoinCondition) = (0, null_mut());
    }
}

/// Before PostgreSQL 17 this is in the join tree.
pub fn merge_condition(query: &pg_sys::Query) -> *mut Node {
    #[cfg(any(feature = "pg17", feature = "pg18"))]
    return query.mergeJoinCondition;
    #[cfg(any(feature = "pg15", feature = "pg16"))]
    {
        let _ = query;
        null_mut()
    }
}

/// From PostgreSQL 18, the groups of GROUP BY have an entry of their own in the range table.
pub fn forget_grouping(query: &mut pg_sys::Query) {
    (query.groupClause, query.groupingSets, query.hasAggs) = (null_mut(), null_mut(), false);
    #[cfg(feature = "pg18")]
    {
        query.hasGroupRTE = false;
    }
}

/// Puts the grouped expressions back in the place of that entry's columns, where that means the
/// same.
///
/// # Safety
/// `query` is an analysed query that may be changed.
pub unsafe fn flatten_groups(query: &mut pg_sys::Query) {
    #[cfg(not(feature = "pg18"))]
    let _ = query;
    #[cfg(feature = "pg18")]
    if query.hasGroupRTE && query.groupingSets.is_null() {
        // SAFETY: the caller's promise; the planner's state is optional.
        unsafe {
            query.havingQual = pg_sys::flatten_group_exprs(null_mut(), query, query.havingQual);
            query.targetList =
                pg_sys::flatten_group_exprs(null_mut(), query, query.targetList.cast()).cast();
        }
    }
}

/// From PostgreSQL 18, the planner may drop a relation in favour of another on the same table.
pub fn keeping_self_joins<T>(work: impl FnOnce() -> T) -> T {
    match cfg!(feature = "pg18") {
        true => guard::with_setting(c"enable_self_join_elimination", c"off", work),
        false => work(),
    }
}

pub fn owns_relation(relation: Oid) -> bool {
    // SAFETY: a catalog lookup, which raises an error for an unknown relation.
    unsafe {
        #[cfg(feature = "pg15")]
        return pg_sys::pg_class_ownercheck(relation, pg_sys::GetUserId());
        #[cfg(not(feature = "pg15"))]
        return pg_sys::object_ownercheck(
            pg_sys::RelationRelationId,
            relation,
            pg_sys::GetUserId(),
        );
    }
}

/// Its owner, and from PostgreSQL 17 a role with MAINTAIN.
pub fn may_maintain(relation: Oid) -> bool {
    // SAFETY: a catalog lookup, which raises an error for an unknown relation.
    #[cfg(any(feature = "pg17", feature = "pg18"))]
    if unsafe {
        pg_sys::pg_class_aclmask(
            relation,
            pg_sys::GetUserId(),
            pg_sys::ACL_MAINTAIN.into(),
            pg_sys::AclMaskHow::ACLMASK_ANY,
        )
    } != 0
    {
        return true;
    }
    owns_relation(relation)
}

pub fn owns_database() -> bool {
    // SAFETY: catalog lookups.
    unsafe {
        #[cfg(feature = "pg15")]
        let owns = pg_sys::pg_database_ownercheck(pg_sys::MyDatabaseId, pg_sys::GetUserId());
        #[cfg(not(feature = "pg15"))]
        let owns = pg_sys::object_ownercheck(
            pg_sys::DatabaseRelationId,
            pg_sys::MyDatabaseId,
            pg_sys::GetUserId(),
        );
        owns
    }
}

/// ANALYZE admits the database's owner too.
pub fn may_analyze(relation: Oid) -> bool {
    owns_database() || may_maintain(relation)
}

/// Whether the role may create objects in the relation's schema.
pub fn may_create_beside(relation: Oid) -> bool {
    let mode = pg_sys::ACL_CREATE as pg_sys::AclMode;
    // SAFETY: catalog lookups, which raise an error for an unknown relation.
    let result = unsafe {
        let (schema, role) = (pg_sys::get_rel_namespace(relation), pg_sys::GetUserId());
        #[cfg(feature = "pg15")]
        let result = pg_sys::pg_namespace_aclcheck(schema, role, mode);
        #[cfg(not(feature = "pg15"))]
        let result = pg_sys::object_aclcheck(pg_sys::NamespaceRelationId, schema, role, mode);
        result
    };
    result == pg_sys::AclResult::ACLCHECK_OK
}

/// From PostgreSQL 17, maintenance runs an owner's code without the caller's search path.
pub fn restrict_search_path() {
    // SAFETY: only changes a setting, until the current nesting level ends.
    #[cfg(any(feature = "pg17", feature = "pg18"))]
    unsafe {
        pg_sys::RestrictSearchPath()
    };
}

pub fn may_execute(function: Oid) -> bool {
    let mode = pg_sys::ACL_EXECUTE as pg_sys::AclMode;
    // SAFETY: a catalog lookup, which raises an error for an unknown function.
    let result = unsafe {
        #[cfg(feature = "pg15")]
        let result = pg_sys::pg_proc_aclcheck(function, pg_sys::GetUserId(), mode);
        #[cfg(not(feature = "pg15"))]
        let result = pg_sys::object_aclcheck(
            pg_sys::ProcedureRelationId,
            function,
            pg_sys::GetUserId(),
            mode,
        );
        result
    };
    result == pg_sys::AclResult::ACLCHECK_OK
}

/// # Safety
/// `clause` is a boolean expression of the query that `root` plans, and not an AND.
pub unsafe fn restriction(
    root: *mut PlannerInfo,
    clause: *mut Node,
    security_level: pg_sys::Index,
) -> *mut pg_sys::RestrictInfo {
    let (clause, no) = (clause.cast(), null_mut());
    // SAFETY: the caller's promise; the other arguments are those of make_simple_restrictinfo.
    unsafe {
        #[cfg(feature = "pg15")]
        return pg_sys::make_restrictinfo(
            root,
            clause,
            true,
            false,
            false,
            security_level,
            no,
            no,
            no,
        );
        #[cfg(not(feature = "pg15"))]
        return pg_sys::make_restrictinfo(
            root,
            clause,
            true,
            false,
            false,
            false,
            security_level,
            no,
            no,
            no,
        );
    }
}

/// The conditions that equalities imply for a join of two relations.
///
/// # Safety
/// Both are base relations of `root`.
pub unsafe fn implied_equalities(
    root: *mut PlannerInfo,
    outer: *mut RelOptInfo,
    inner: *mut RelOptInfo,
) -> *mut pg_sys::List {
    // SAFETY: the caller's promise.
    unsafe {
        let (outer, both) = (
            (*outer).relids,
            pg_sys::bms_union((*outer).relids, (*inner).relids),
        );
        #[cfg(feature = "pg15")]
        return pg_sys::generate_join_implied_equalities(root, both, outer, inner);
        #[cfg(not(feature = "pg15"))]
        return pg_sys::generate_join_implied_equalities(root, both, outer, inner, null_mut());
    }
}

/// Raises the server's error unless the user may run the plan.
///
/// # Safety
/// The planner made it.
pub unsafe fn check_permissions(plan: &pg_sys::PlannedStmt) {
    // SAFETY: the lists are the plan's own.
    unsafe {
        #[cfg(feature = "pg15")]
        pg_sys::ExecCheckRTPerms(plan.rtable, true);
        #[cfg(not(feature = "pg15"))]
        pg_sys::ExecCheckPermissions(plan.rtable, plan.permInfos, true);
    }
}

/// False for a partition that is reached through its parent.
pub fn has_own_permissions(entry: &pg_sys::RangeTblEntry) -> bool {
    #[cfg(feature = "pg15")]
    return entry.requiredPerms != 0;
    #[cfg(not(feature = "pg15"))]
    return entry.perminfoindex != 0;
}

/// # Safety
/// `query` has been started.
pub unsafe fn run_to_end(query: *mut pg_sys::QueryDesc) {
    let forward = pg_sys::ScanDirection::ForwardScanDirection;
    // SAFETY: the caller's promise.
    unsafe {
        #[cfg(not(feature = "pg18"))]
        pg_sys::ExecutorRun(query, forward, 0, true);
        #[cfg(feature = "pg18")]
        pg_sys::ExecutorRun(query, forward, 0);
    }
}

/// # Safety
/// `child` descends from `parent` in `root`, and `node` holds no subquery.
pub unsafe fn translate_to_child(
    root: *mut PlannerInfo,
    node: *mut Node,
    child: *mut RelOptInfo,
    parent: *mut RelOptInfo,
) -> *mut Node {
    // SAFETY: the caller's promise.
    unsafe {
        #[cfg(feature = "pg15")]
        let (child, parent) = ((*child).relids, (*parent).relids);
        pg_sys::adjust_appendrel_attrs_multilevel(root, node, child, parent)
    }
}

/// Brings an ANALYZE scan to each of the pages, and has `read` take its rows.
///
/// # Safety
/// `scan` is such a scan, and `read` goes on to the end of the page.
pub unsafe fn analyze_pages(
    scan: pg_sys::TableScanDesc,
    pages: &[u32],
    ring: pg_sys::BufferAccessStrategy,
    mut read: impl FnMut(),
) {
    use pg_sys::ffi::pg_guard_ffi_boundary as guarded;
    // SAFETY: the caller's promise.
    let methods = unsafe { &*(*(*scan).rs_rd).rd_tableam };
    let next = methods.scan_analyze_next_block.expect("a method has it");
    #[cfg(any(feature = "pg15", feature = "pg16"))]
    for page in pages {
        // SAFETY: as above.
        if unsafe { guarded(|| next(scan, *page, ring)) } {
            read();
        }
    }
    #[cfg(any(feature = "pg17", feature = "pg18"))]
    // SAFETY: as above. `left` outlives the stream.
    unsafe {
        unsafe extern "C-unwind" fn pick(
            _: *mut pg_sys::ReadStream,
            left: *mut c_void,
            _: *mut c_void,
        ) -> u32 {
            // SAFETY: it is `left`.
            let left = unsafe { &mut *left.cast::<&[u32]>() };
            left.split_off_first()
                .map_or(pg_sys::InvalidBlockNumber, |page| *page)
        }
        let (mut left, main) = (pages, pg_sys::ForkNumber::MAIN_FORKNUM);
        let (flags, left) = (
            pg_sys::READ_STREAM_MAINTENANCE as c_int,
            (&raw mut left).cast(),
        );
        let stream = pg_sys::read_stream_begin_relation(
            flags,
            ring,
            (*scan).rs_rd,
            main,
            Some(pick),
            left,
            0,
        );
        while guarded(|| next(scan, stream)) {
            read();
        }
        pg_sys::read_stream_end(stream);
    }
}

pub fn outer_join_id(join: &pg_sys::SpecialJoinInfo) -> c_int {
    #[cfg(feature = "pg15")]
    {
        let _ = join;
        0
    }
    #[cfg(not(feature = "pg15"))]
    return join.ojrelid as c_int;
}

/// From PostgreSQL 16, a condition of an outer join has a copy for each order of the joins.
pub fn is_copy(restriction: &pg_sys::RestrictInfo) -> bool {
    #[cfg(feature = "pg15")]
    {
        let _ = restriction;
        false
    }
    #[cfg(not(feature = "pg15"))]
    restriction.is_clone
}

/// # Safety
/// Both are open, and the index is the table's.
pub unsafe fn begin_index_scan(
    table: pg_sys::Relation,
    index: pg_sys::Relation,
    snapshot: pg_sys::Snapshot,
    keys: usize,
) -> pg_sys::IndexScanDesc {
    // SAFETY: the caller's promise.
    unsafe {
        #[cfg(not(feature = "pg18"))]
        return pg_sys::index_beginscan(table, index, snapshot, keys as c_int, 0);
        #[cfg(feature = "pg18")]
        return pg_sys::index_beginscan(table, index, snapshot, null_mut(), keys as c_int, 0);
    }
}

/// The keys of GROUP BY and of DISTINCT. From PostgreSQL 16 the planner leaves out redundant ones.
pub fn key_clauses(root: &PlannerInfo) -> [*mut pg_sys::List; 2] {
    #[cfg(feature = "pg15")]
    // SAFETY: a query that is being planned has its parse tree.
    return unsafe { [(*root.parse).groupClause, (*root.parse).distinctClause] };
    #[cfg(not(feature = "pg15"))]
    return [root.processed_groupClause, root.processed_distinctClause];
}

/// # Safety
/// The planner has made the path.
pub unsafe fn run_condition(window: &pg_sys::WindowAggPath) -> *mut pg_sys::List {
    #[cfg(any(feature = "pg15", feature = "pg16"))]
    // SAFETY: the caller's promise.
    return unsafe { (*window.winclause).runCondition };
    #[cfg(any(feature = "pg17", feature = "pg18"))]
    return window.runCondition;
}

pub fn is_descending(key: &pg_sys::PathKey) -> bool {
    #[cfg(feature = "pg18")]
    return key.pk_cmptype == pg_sys::CompareType::COMPARE_GT;
    #[cfg(not(feature = "pg18"))]
    return key.pk_strategy == pg_sys::BTGreaterStrategyNumber as c_int;
}

/// # Safety
/// `plan` may be changed.
pub unsafe fn ask_only_to_read(plan: &mut pg_sys::PlannedStmt) {
    // SAFETY: the list is the plan's own.
    unsafe {
        #[cfg(feature = "pg15")]
        let entries = list::items::<pg_sys::RangeTblEntry>(plan.rtable);
        #[cfg(not(feature = "pg15"))]
        let entries = list::items::<pg_sys::RTEPermissionInfo>(plan.permInfos);
        for entry in entries {
            (*entry).requiredPerms &= pg_sys::ACL_SELECT as pg_sys::AclMode;
        }
    }
}

/// From PostgreSQL 16 a flag of the executor does this.
///
/// # Safety
/// `node` is one of a plan that may be changed.
pub unsafe fn forget_pruning(node: *mut pg_sys::Plan) {
    #[cfg(not(feature = "pg15"))]
    let _ = node;
    #[cfg(feature = "pg15")]
    // SAFETY: the tag gives its type.
    unsafe {
        match (*node).type_ {
            pg_sys::NodeTag::T_Append => {
                (*node.cast::<pg_sys::Append>()).part_prune_info = null_mut()
            }
            pg_sys::NodeTag::T_MergeAppend => {
                (*node.cast::<pg_sys::MergeAppend>()).part_prune_info = null_mut()
            }
            _ => {}
        }
    }
}

/// The executor's flags for EXPLAIN.
pub fn only_explained(lacks_values: bool) -> c_int {
    #[cfg(feature = "pg15")]
    let generic = 0;
    #[cfg(not(feature = "pg15"))]
    let generic = pg_sys::EXEC_FLAG_EXPLAIN_GENERIC;
    (pg_sys::EXEC_FLAG_EXPLAIN_ONLY | if lacks_values { generic } else { 0 }) as c_int
}

/// # Safety
/// `handler` is safe to run on a signal.
pub unsafe fn handle_signal(signal: c_int, handler: unsafe extern "C-unwind" fn(c_int)) {
    // SAFETY: the caller's promise.
    unsafe {
        #[cfg(not(feature = "pg18"))]
        pg_sys::pqsignal(signal, Some(handler));
        #[cfg(feature = "pg18")]
        pg_sys::pqsignal_be(signal, Some(handler));
    }
}

/// From now on each page that is used counts towards `vacuum_cost_limit`.
pub fn count_vacuum_costs() {
    // SAFETY: it is what `vacuum` does at its start.
    unsafe {
        #[cfg(feature = "pg15")]
        {
            pg_sys::VacuumCostActive = pg_sys::VacuumCostDelay > 0.0;
        }
        #[cfg(not(feature = "pg15"))]
        pg_sys::VacuumUpdateCosts();
    }
}

pub fn vacuum_delay() {
    // SAFETY: it only sleeps, and lets a cancel through.
    unsafe {
        #[cfg(not(feature = "pg18"))]
        pg_sys::vacuum_delay_point();
        #[cfg(feature = "pg18")]
        pg_sys::vacuum_delay_point(true);
    }
}

pub fn holds_lock(tag: &pg_sys::LOCKTAG, mode: pg_sys::LOCKMODE) -> bool {
    // SAFETY: a lookup in this backend's own table.
    unsafe {
        #[cfg(any(feature = "pg15", feature = "pg16"))]
        return pg_sys::LockHeldByMe(tag, mode);
        #[cfg(any(feature = "pg17", feature = "pg18"))]
        return pg_sys::LockHeldByMe(tag, mode, false);
    }
}

/// The first part of this backend's virtual transaction ids.
pub fn backend_number() -> c_int {
    // SAFETY: the backend has one thread.
    unsafe {
        #[cfg(any(feature = "pg15", feature = "pg16"))]
        return pg_sys::MyBackendId;
        #[cfg(any(feature = "pg17", feature = "pg18"))]
        return pg_sys::MyProcNumber;
    }
}

/// The arguments of `ExecutorRun` after the count.
#[cfg(not(feature = "pg18"))]
macro_rules! with_run_arguments {
    ($define:ident) => {
        $define!(once: bool);
    };
}
#[cfg(feature = "pg18")]
macro_rules! with_run_arguments {
    ($define:ident) => {
        $define!();
    };
}
pub(super) use with_run_arguments;

/// It is signed from PostgreSQL 18, and SQL always shows it so.
pub fn query_id(id: impl Into<i128>) -> i64 {
    id.into() as i64
}
