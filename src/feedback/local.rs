//! What this backend keeps of the statements that it runs, so that a short one seldom touches shared
//! memory.

use std::cell::RefCell;

use pgrx::pg_sys::Oid;
use rustc_hash::FxHashMap;

use super::presence;
use crate::guc;
use crate::pg::{cache, catalog};
use crate::sample_store::tune::Needs;

/// Past so many statements it starts anew. A choice.
const MOST: usize = 4096;

#[derive(Default)]
pub struct Local {
    /// The runs that have yet to be reported.
    pub calls: u64,
    pub milliseconds: f64,
    /// When that was last done, and when its needs were last marked as used.
    pub reported: i64,
    pub marked: i64,
    /// Each run is to be reported.
    pub is_followed: bool,
    /// Its last plan was stock's, in the place of a barred one.
    pub is_replaced: bool,
    /// The database's count when the run began.
    pub repairs: u64,
    pub needs: Needs,
    /// A whole planning has added to them.
    pub has_needs: bool,
}

thread_local! {
    static ALL: RefCell<FxHashMap<(u32, i64), Local>> = RefCell::default();
}

/// For the current role's statement. `work` must not call the server.
pub fn with<R>(id: i64, work: impl FnOnce(&mut Local) -> R) -> R {
    of_role(catalog::current_role(), id, work)
}

pub fn of_role<R>(role: Oid, id: i64, work: impl FnOnce(&mut Local) -> R) -> R {
    let key = (role.to_u32(), id);
    let (result, is_full) =
        ALL.with_borrow_mut(|all| (work(all.entry(key).or_default()), all.len() > MOST));
    if is_full {
        ALL.with_borrow_mut(|all| all.retain(|own, _| *own == key));
        // Planning is what gives a statement its needs.
        cache::forget_plans();
    }
    result
}

/// Whether the planner is to note what this statement's estimates would use.
pub fn wants_needs(id: i64) -> bool {
    id != 0 && guc::upkeep() && presence::last().is_some() && with(id, |own| !own.has_needs)
}
