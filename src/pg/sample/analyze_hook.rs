//! Refreshes a table's sample after a manual ANALYZE of it.

use std::cell::Cell;
use std::ffi::{CStr, c_char};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Oid, PlannedStmt};

use crate::pg::error::boundary;
use crate::pg::{catalog, node};

thread_local! {
    static PREVIOUS_HOOK: Cell<pg_sys::ProcessUtility_hook_type> = const { Cell::new(None) };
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

pub fn install_hook() {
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
            let run = PREVIOUS_HOOK.get().unwrap_or(standard_ProcessUtility);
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
                boundary(|| after_vacuum(&*utility.cast()));
            }
        }
    }
    // SAFETY: the backend has one thread, and the library is never unloaded.
    unsafe {
        PREVIOUS_HOOK.set(pg_sys::ProcessUtility_hook);
        pg_sys::ProcessUtility_hook = Some(hook);
    }
}

fn after_vacuum(statement: &pg_sys::VacuumStmt) {
    // SAFETY: the statement's lists hold these nodes. VACUUM has ended the transaction that it
    // began in, and left us a new one with no snapshot.
    unsafe {
        let options = node::items::<pg_sys::DefElem>(statement.options);
        let is_on = |name: &CStr| {
            options
                .iter()
                .any(|o| CStr::from_ptr((**o).defname) == name && pg_sys::defGetBoolean(*o))
        };
        if pg_sys::XactReadOnly || (statement.is_vacuumcmd && !is_on(c"analyze")) {
            return;
        }
        let missing_ok = pg_sys::RVROption::RVR_MISSING_OK;
        let find = |named: *mut pg_sys::VacuumRelation| {
            catalog::valid(pg_sys::RangeVarGetRelidExtended(
                (*named).relation,
                pg_sys::NoLock as _,
                missing_ok,
                None,
                null_mut(),
            ))
        };
        let relations: Vec<Option<Oid>> = match node::items(statement.rels) {
            all if all.is_empty() => vec![None],
            named => named.into_iter().filter_map(find).map(Some).collect(),
        };
        pg_sys::PushActiveSnapshot(pg_sys::GetTransactionSnapshot());
        relations
            .into_iter()
            .for_each(|relation| _ = super::refresh(relation, is_on(c"skip_locked")));
        pg_sys::PopActiveSnapshot();
    }
}
