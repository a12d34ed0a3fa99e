//! `scope = all`: a planner hook that puts the model's estimate on every table.
//!
//! The planner sizes all of a query's relations before it makes paths for any, and the hook is
//! first called when the first relation has its paths. So that call sizes them all again. Later
//! relations then get their paths with the new rows, and only the first needs them made anew.

mod early;
mod joins;
mod paths;
mod sampled_joins;
mod sizes;

use std::cell::Cell;

use pgrx::pg_sys::{self, PlannerInfo, RelOptInfo};
use rustc_hash::FxHashMap;

pub use sizes::takes_over;

use super::error::boundary;
use super::memo::Memo;
use super::planner::{Planner, Relation};
use super::settings::{self, SCOPE, Scope};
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
            if SCOPE.get() == Scope::All
                && let Some(planner) = Planner::new(root)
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
    early::install_hook();
}

fn adjust(planner: Planner, relation: Relation) {
    let is_first = Memo::with(&CHANGES, planner, |changes| changes.is_none());
    if is_first {
        let changes = sizes::resize_all(planner);
        match settings::options().model {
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
