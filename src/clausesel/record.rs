//! The evidence that the hooks have used for each of a plan's sizes. It is kept only while
//! `explain/plan/` has a statement planned.

use std::cell::RefCell;
use std::ffi::c_int;

use crate::pg::planner::Planner;

pub struct Used {
    pub planner: Planner,
    /// One relation, or those of a join. With none it is a step after the join.
    pub relations: Vec<c_int>,
    pub evidence: &'static str,
}

/// Rows that were traced to the tables that they are derived from.
pub const TRACED: &str = "traced";

thread_local! {
    static USED: RefCell<Option<Vec<Used>>> = const { RefCell::new(None) };
}

pub fn note(planner: Planner, relations: impl IntoIterator<Item = c_int>, evidence: &'static str) {
    USED.with_borrow_mut(|all| {
        let Some(all) = all else { return };
        let relations = relations.into_iter().collect();
        all.push(Used {
            planner,
            relations,
            evidence,
        });
    });
}

pub fn during<T>(work: impl FnOnce() -> T) -> (T, Vec<Used>) {
    struct Restore(Option<Vec<Used>>);
    impl Drop for Restore {
        fn drop(&mut self) {
            USED.set(self.0.take());
        }
    }
    let _restore = Restore(USED.replace(Some(Vec::new())));
    (work(), USED.take().unwrap_or_default())
}
