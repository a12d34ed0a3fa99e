//! The planner hook that gives a table the rows of its whole filter: every table under `scope =
//! all`, and otherwise those whose filter carries an estimator of ours.
//!
//! The planner sizes all of a query's relations before it makes paths for any, and the hook is
//! first called when the first relation has its paths. So that call sizes them all again. Later
//! relations then get their paths with the new rows, and only the first needs them made anew.

mod joins;
mod paths;
mod sampled_joins;
mod sizes;

use std::cell::Cell;

use pgrx::pg_sys::{self, PlannerInfo, RelOptInfo};
use rustc_hash::FxHashMap;

use super::error::boundary;
use super::memo::Memo;
use super::planner::{Planner, Relation};
use super::settings::{self, SCOPE, Scope};
use super::{guard, plan};
use crate::model::Model;
use sizes::Change;

thread_local! {
    static PREVIOUS_HOOK: Cell<pg_sys::set_rel_pathlist_hook_type> = const { Cell::new(None) };
    /// The changes whose relations have yet to get their paths, once the query has been sized.
    static CHANGES: Memo<Option<FxHashMap<Relation, Change>>> = Memo::default();
}

pub fn install_hook() {
    unsafe extern "C-unwind" fn hook(
        root: *mut PlannerInfo,
        relation: *mut RelOptInfo,
        index: pg_sys::Index,
        entry: *mut pg_sys::RangeTblEntry,
    ) {
        // SAFETY: the planner's own arguments. This frame holds nothing to drop, so an error
        // may jump over it.
        unsafe {
            if let Some(planner) = Planner::new(root)
                && (SCOPE.get() == Scope::All || plan::were_asked(planner))
                && let Some(relation) = Relation::new(planner, relation)
            {
                boundary(|| adjust(planner, relation));
            }
            // Coming second, it adds its paths to a relation that has its final rows.
            if let Some(previous) = PREVIOUS_HOOK.get() {
                previous(root, relation, index, entry);
            }
        }
    }
    // SAFETY: the backend has one thread, and the library is never unloaded.
    unsafe {
        PREVIOUS_HOOK.set(pg_sys::set_rel_pathlist_hook);
        pg_sys::set_rel_pathlist_hook = Some(hook);
    }
}

fn adjust(planner: Planner, relation: Relation) {
    let is_first = Memo::with(&CHANGES, planner, |changes| changes.is_none());
    if is_first && SCOPE.get() != Scope::Off {
        let mut changes = sizes::resize_all(planner);
        // An index scan inside a nested loop is costed by the rows of the outer side.
        let is_joined = relation.info().has_eclass_joins || !relation.info().joininfo.is_null();
        if is_joined
            && relation.is_stored()
            && !relation.is_proven_empty()
            && changes.keys().any(|other| *other != relation)
        {
            let unchanged = Change {
                former_rows: relation.info().rows,
                affects_indexes: false,
            };
            changes.entry(relation).or_insert(unchanged).affects_indexes |=
                !relation.info().indexlist.is_null();
        }
        match settings::options().model {
            _ if SCOPE.get() != Scope::All || !guard::can_trap() => {}
            Model::Auto => sampled_joins::settle(planner),
            _ => joins::settle(planner),
        }
        Memo::with(&CHANGES, planner, |known| *known = Some(changes));
    }
    if let Some(change) = Memo::with(&CHANGES, planner, |changes| {
        changes.as_mut()?.remove(&relation)
    }) {
        paths::refresh(planner, relation, change, is_first);
    }
}
