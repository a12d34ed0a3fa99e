//! The planner hook that gives a table the rows of its whole filter: every table under `scope =
//! all`, and otherwise those whose filter carries an estimator of ours.
//!
//! The planner sizes all of a query's relations before it makes paths for any, and the hook is
//! first called when the first relation has its paths. So that call sizes them all again. Later
//! relations then get their paths with the new rows, and only the first needs them made anew.
//!
//! `init.rs` installs it as `set_rel_pathlist_hook`, beside the hooks for joins and for the steps after
//! them. They stand in for parts of the server's `costsize.c`.

mod derived;
mod doubts;
mod hashing;
mod joins;
pub mod linked;
mod ordered;
mod pairs;
mod paths;
pub mod postponed;
mod sizes;

use pgrx::pg_sys::UpperRelationKind;
use rustc_hash::FxHashMap;

pub use derived::keys::distinct_values;

use crate::clausesel::{filter, record, stored};
use crate::estimate::Method;
use crate::guc::{self, SCOPE, Scope};
use crate::model::Model;
use crate::pg::memo::Memo;
use crate::pg::planner::{JoinPaths, NewPaths, Planner, Relation, UpperPaths};
use crate::pg::{guard, store};
use crate::sample_store::linked::Linked;
use sizes::Change;

thread_local! {

    /// The changes whose relations have yet to get their paths, once the query has been sized.
    static CHANGES: Memo<Option<FxHashMap<Relation, Change>>> = Memo::default();
}

/// Whether joins and derived rows are ours to estimate.
fn counts() -> bool {
    SCOPE.get() == Scope::All
        && guc::options().model == Model::Auto
        && guc::options().method == Method::Sample
        && guard::can_trap()
}

/// A function that the planner runs may have changed the scope since estimates were postponed.
fn is_resized(planner: Planner) -> bool {
    SCOPE.get() != Scope::Off || postponed::is_any(planner)
}

/// Whether a joined table's filter picks new rows that only the server's statistics have seen. Its errors in one
/// join often offset those in the next, so counting only the other joins would do harm. The worker's next
/// round ends this.
fn is_behind_the_server(planner: Planner) -> bool {
    let is_behind = |own: Relation| {
        Linked::sample_of(own).is_some_and(|sample| sample.age.is_superseded)
            && stored::picks_new_rows(own)
    };
    let mut filtered = planner
        .relations()
        .filter(|own| own.is_base() && own.is_joined() && !own.listed_restrictions().is_empty());
    filtered.any(|own| guard::unless_we_fail(|| is_behind(own)) == Some(true))
}

fn replan_if_busy(planner: Planner) {
    if store::take_was_busy() {
        planner.make_transient();
    }
}

pub fn adjust(paths: &NewPaths) {
    resize(paths);
    replan_if_busy(paths.relation().planner());
}

pub fn adjust_join(paths: &JoinPaths) {
    linked::adjust_join(&paths.joined);
    doubts::adjust(paths);
}

pub fn adjust_upper(paths: &UpperPaths) {
    if let Some(step) = derived::steps::due(paths).filter(|_| counts()) {
        let before = paths.rows().unwrap_or(1.0);
        if let Ok(Some(())) = guard::attempt(|| step(paths)) {
            hashing::note(paths.planner, paths.rows().unwrap_or(1.0) / before.max(1.0));
            record::note(paths.planner, [], record::TRACED);
        }
        replan_if_busy(paths.planner);
    }
    if paths.stage == UpperRelationKind::UPPERREL_FINAL {
        derived::keys::forget(paths.planner);
        linked::needs::finish(paths.planner);
        hashing::settle(paths);
        if paths.planner.info().hasAlternativeSubPlans && counts() {
            paths.planner.charge_repeated_subplans();
        }
    }
}

fn resize(paths: &NewPaths) {
    let (relation, planner) = (paths.relation(), paths.relation().planner());
    linked::needs::note(planner);
    if SCOPE.get() != Scope::All && !filter::were_asked(planner) && !postponed::is_any(planner) {
        return;
    }
    if planner.only_relation() == Some(relation)
        && relation.is_stored()
        && planner.info().parent_root.is_null()
    {
        if let Some(change) = is_resized(planner)
            .then(|| sizes::resize_only(relation))
            .flatten()
        {
            paths::refresh(paths, change, true);
        }
    } else {
        resize_among_others(paths);
    }
    if ordered::is_limited(relation) && counts() {
        ordered::adjust(paths);
    }
}

#[inline(never)]
fn resize_among_others(paths: &NewPaths) {
    let (relation, planner) = (paths.relation(), paths.relation().planner());
    let is_first = Memo::with(&CHANGES, planner, |changes| changes.is_none());
    if is_first && is_resized(planner) {
        let volume = (!planner.info().parent_root.is_null()).then(|| hashing::volume(planner));
        let mut changes = sizes::resize_all(planner);
        let is_all = SCOPE.get() == Scope::All && guard::can_trap();
        let counts = counts();
        if counts {
            derived::resize_all(planner, &mut changes);
        }
        if let Some(before) = volume.filter(|_| is_all) {
            hashing::note(planner, (hashing::volume(planner) - before).exp());
        }
        // An index scan inside a nested loop is costed by the rows of the outer side.
        if relation.is_joined()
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
        if counts {
            derived::settle(planner);
            doubts::note_others(planner);
            if !is_behind_the_server(planner) {
                linked::prepare(planner);
                pairs::settle(planner);
            }
        } else if is_all && guc::options().model != Model::Auto {
            joins::settle(planner);
        }
        Memo::with(&CHANGES, planner, |known| *known = Some(changes));
    }
    if let Some(change) = Memo::with(&CHANGES, planner, |changes| {
        changes.as_mut()?.remove(&relation)
    }) {
        paths::refresh(paths, change, is_first);
    }
    linked::adjust_lookups(paths);
}
