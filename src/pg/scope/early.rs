//! Spares the server most of its own estimate of a filter that a sample is about to replace.
//!
//! No hook runs between the making of a table's restrictions and their estimate. But the first
//! estimator to run asks for statistics, and then the other restrictions can be given a stand-in
//! factor, which the planner takes as already worked out.

use std::cell::Cell;

use pgrx::pg_sys::{self, PlannerInfo, RestrictInfo};

use super::sizes::{set_factor, takes_over};
use crate::estimate::Method;
use crate::model::Model;
use crate::pg::error::boundary;
use crate::pg::node::Expr;
use crate::pg::planner::{Planner, Relation};
use crate::pg::sample;
use crate::pg::settings::{self, SCOPE, Scope};

/// It leaves the table's rows as they are, and is known again by its value.
const STAND_IN: f64 = 1.0 - 3.0 * f64::EPSILON;
/// What the planner keeps for a factor that it has yet to work out.
const UNKNOWN: f64 = -1.0;
/// With fewer, too little is saved.
const FEWEST_RESTRICTIONS: usize = 3;

thread_local! {
    static PREVIOUS_HOOK: Cell<pg_sys::get_relation_stats_hook_type> = const { Cell::new(None) };
}

pub fn install_hook() {
    unsafe extern "C-unwind" fn hook(
        root: *mut PlannerInfo,
        entry: *mut pg_sys::RangeTblEntry,
        column: pg_sys::AttrNumber,
        data: *mut pg_sys::VariableStatData,
    ) -> bool {
        // SAFETY: the planner's own arguments. This frame holds nothing to drop, so an error
        // may jump over it.
        unsafe {
            // `data` is not looked at: BRIN's costing passes it uninitialised.
            if SCOPE.get() == Scope::All
                && let Some(planner) = Planner::new(root)
                && let Some(entry) = entry.as_ref()
                && boundary(|| stand_in(planner, entry))
            {
                return true;
            }
            PREVIOUS_HOOK
                .get()
                .is_some_and(|previous| previous(root, entry, column, data))
        }
    }
    // SAFETY: the backend has one thread, and the library is never unloaded.
    unsafe {
        PREVIOUS_HOOK.set(pg_sys::get_relation_stats_hook);
        pg_sys::get_relation_stats_hook = Some(hook);
    }
}

fn factor(restriction: &Expr) -> Option<f64> {
    Some(restriction.get::<RestrictInfo>()?.norm_selec)
}

/// True if the estimator that asks can do without statistics, as its answer will be replaced.
fn stand_in(planner: Planner, entry: &pg_sys::RangeTblEntry) -> bool {
    let options = settings::options();
    let is_sampled = options.model == Model::Auto
        && options.method == Method::Sample
        && entry.rtekind == pg_sys::RTEKind::RTE_RELATION
        && sample::exists(entry.relid);
    if !is_sampled {
        return false;
    }
    let is_asked =
        |relation: &Relation| relation.entry().is_some_and(|own| std::ptr::eq(own, entry));
    // Once it has its rows, the question comes from an index, a join or an outer query.
    let Some(relation) = planner.relations().find(is_asked).filter(|relation| {
        relation.info().rows == 0.0
            && relation.restriction_count() >= FEWEST_RESTRICTIONS
            && takes_over(*relation)
    }) else {
        return false;
    };
    let mut waiting = relation.filter();
    waiting.retain(|restriction| factor(restriction) == Some(UNKNOWN));
    waiting
        .iter()
        .for_each(|restriction| set_factor(*restriction, STAND_IN));
    // The planner keeps the factors of an OR's arms too, and those are not replaced.
    let has_arms = |restriction: &Expr| {
        restriction
            .get::<RestrictInfo>()
            .is_some_and(|r| !r.orclause.is_null())
    };
    // The one that is being estimated will lose its stand-in. With no joins, it is the one that asks.
    waiting.len() > 1 && !waiting.iter().any(has_arms) && planner.relations().nth(1).is_none()
}

/// Takes the stand-ins away. True if there were any, and then the relation's rows mean nothing.
pub fn withdraw(restrictions: &[Expr]) -> bool {
    let found = restrictions
        .iter()
        .any(|restriction| factor(restriction) == Some(STAND_IN));
    for restriction in restrictions.iter().filter(|_| found) {
        set_factor(*restriction, UNKNOWN);
    }
    found
}
