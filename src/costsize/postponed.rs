//! Keeps the server from estimating filters whose rows `sizes.rs` is about to replace.
//!
//! When the server starts on the filter of a query's only table, the restrictions of that and of its
//! partitions are given a stand-in for a selectivity. Those are taken back before anything is
//! estimated, so whoever then wants the server's figure for a clause gets it.
//!
//! That is not done in a join, where the planner and our estimators read one table's figures while
//! they size another, nor in a subquery, where `hashing.rs` needs the server's rows.

use pgrx::pg_sys::{RangeTblEntry, RestrictInfo};

use crate::estimate::Selectivity;
use crate::guc::{SCOPE, Scope};
use crate::pg::guard;
use crate::pg::memo::Memo;
use crate::pg::node::Expr;
use crate::pg::planner::{Planner, Relation};
use crate::query::clause;

#[derive(Default)]
struct Postponed {
    /// In the order of their numbers.
    all: Vec<Relation>,
    /// The one that the server had started on, if that is among them.
    started: Option<Relation>,
}

thread_local! {
    static POSTPONED: Memo<Postponed> = Memo::default();
}

/// Whether the estimator that wants the entry's statistics can do without, as its answer will not be used.
pub fn postpone(table: Relation, entry: &RangeTblEntry) -> bool {
    let planner = table.planner();
    if SCOPE.get() != Scope::All || !planner.info().parent_root.is_null() || is_lookup(table) {
        return false;
    }
    let is_asked =
        |relation: &Relation| relation.entry().is_some_and(|own| std::ptr::eq(own, entry));
    let started = Memo::peek(&POSTPONED, planner, |known| known.started).unwrap_or_else(|| {
        let asked = planner.relations().find(is_asked);
        let all = asked.map_or_else(Vec::new, |asked| choose(table, asked));
        for restriction in all.iter().flat_map(Relation::listed_restrictions) {
            if restriction
                .get::<RestrictInfo>()
                .is_some_and(|own| own.norm_selec < 0.0 && !own.pseudoconstant)
            {
                restriction.set_selectivity(Selectivity::NONE);
            }
        }
        let started = asked.filter(|asked| all.contains(asked));
        Memo::with(&POSTPONED, planner, |known| {
            *known = Postponed { all, started }
        });
        started
    });
    started.as_ref().is_some_and(is_asked)
}

fn is_lookup(relation: Relation) -> bool {
    !relation.has_children() && clause::is_unique_lookup(relation, relation.listed_restrictions())
}

fn is_equality(restriction: &Expr) -> bool {
    restriction
        .get::<RestrictInfo>()
        .is_some_and(|own| !own.mergeopfamilies.is_null())
}

fn choose(table: Relation, started: Relation) -> Vec<Relation> {
    // An estimator of ours has the filter estimated only once as it is.
    if !guard::can_trap()
        || table
            .listed_restrictions()
            .iter()
            .any(|own| clause::has_ours(*own))
    {
        return Vec::new();
    }
    let is_replaced = |relation: &Relation| {
        let restrictions = relation.listed_restrictions();
        // The first gets its paths before `sizes.rs` is called. Those by address are never made again, and
        // those by an index need not be if the server has the same rows, as it tends to for equalities.
        let keeps_paths = || {
            restrictions
                .iter()
                .any(|own| clause::is_address(own.without_restriction()))
                || (restrictions.iter().all(is_equality) && relation.has_index_on(restrictions))
        };
        relation.is_stored()
            && relation.is_unsized()
            && !restrictions.is_empty()
            && !(*relation == started && keeps_paths())
            && !is_lookup(*relation)
    };
    table.planner().relations().filter(is_replaced).collect()
}

pub fn is_any(planner: Planner) -> bool {
    Memo::peek(&POSTPONED, planner, |known| !known.all.is_empty()) == Some(true)
}

/// The relations whose rows mean nothing yet, in the order of their numbers.
pub fn resume(planner: Planner) -> Vec<Relation> {
    let all = Memo::peek(&POSTPONED, planner, |known| known.all.clone()).unwrap_or_default();
    all.iter()
        .flat_map(Relation::listed_restrictions)
        .copied()
        .for_each(forget);
    all
}

/// The arms of an OR have RestrictInfos too.
fn forget(node: Expr) {
    let arms = match node.get::<RestrictInfo>() {
        Some(restriction) => {
            // A selectivity above 1 marks a restriction as redundant.
            if restriction.norm_selec <= 1.0 {
                node.forget_selectivity();
            }
            node.restricted_or()
        }
        None => Some(node).filter(|node| node.connective().is_some()),
    };
    for arm in arms.into_iter().flat_map(Expr::arguments) {
        guard::checkpoint();
        forget(arm);
    }
}
