//! The planner hook that gives a table the rows of its whole filter: every table under `scope =
//! all`, and otherwise those whose filter carries an estimator of ours.
//!
//! The planner sizes all of a query's relations before it makes paths for any, and the hook is
//! first called when the first relation has its paths. So that call sizes them all again. Later
//! relations then get their paths with the new rows, and only the first needs them made anew.
//!
//! `init.rs` installs it as `set_rel_pathlist_hook`. It stands in for parts of the server's
//! `costsize.c`.

mod joins;
pub mod linked;
mod pairs;
mod paths;
mod sizes;

use rustc_hash::FxHashMap;

use crate::clausesel::filter;
use crate::estimate::Method;
use crate::guc::{self, SCOPE, Scope};
use crate::model::Model;
use crate::pg::memo::Memo;
use crate::pg::planner::{NewPaths, Relation};
use crate::pg::{guard, store};
use sizes::Change;

thread_local! {

    /// The changes whose relations have yet to get their paths, once the query has been sized.
    static CHANGES: Memo<Option<FxHashMap<Relation, Change>>> = Memo::default();
}

pub fn adjust(paths: &NewPaths) {
    resize(paths);
    if store::take_was_busy() {
        paths.relation().planner().make_transient();
    }
}

fn resize(paths: &NewPaths) {
    let (relation, planner) = (paths.relation(), paths.relation().planner());
    linked::needs::note(planner);
    if SCOPE.get() != Scope::All && !filter::were_asked(planner) {
        return;
    }
    let is_first = Memo::with(&CHANGES, planner, |changes| changes.is_none());
    if is_first && SCOPE.get() != Scope::Off {
        let mut changes = sizes::resize_all(planner);
        let is_all = SCOPE.get() == Scope::All && guard::can_trap();
        let counts = is_all
            && guc::options().model == Model::Auto
            && guc::options().method == Method::Sample;
        if counts {
            linked::exclude(planner, &mut changes);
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
            linked::prepare(planner);
            pairs::settle(planner);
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
