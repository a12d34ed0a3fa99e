//! Keeps the planner from staking a nested loop on a guess that one of its sides has hardly a row.
//!
//! If that is so, comparing all pairs costs the same by a loop as by a hash join, and the loop wins by
//! starting sooner. If it is not, the loop takes thousands of times longer. So where the rows are in
//! doubt, such a loop is made to lose the tie. No estimate changes, and nor does a loop that looks its
//! inner side up.

use std::ffi::c_int;

use pgrx::pg_sys::{self, RestrictInfo};

use crate::pg::memo::Memo;
use crate::pg::node::Expr;
use crate::pg::planner::{JoinPaths, Planner, Relation};
use crate::pg::{Few, settings};

/// A side that is in doubt is taken to have so many rows at least. A choice.
const DOUBTED_ROWS: f64 = 100.0;
/// The planner takes costs within 1% to be equal (`STD_FUZZ_FACTOR`).
const CLEARLY_MORE: f64 = 1.03;

thread_local! {
    /// A join is in doubt if it has all the relations of one of these.
    static DOUBTS: Memo<Vec<Few<c_int>>> = Memo::default();
}

/// For a table whose filter rests on a default.
pub fn note(relation: Relation) {
    if let Some(top) = relation.and_parents().last().filter(|top| top.is_joined()) {
        let members = Few::from_slice(&[top.info().relid as c_int]);
        Memo::with(&DOUBTS, top.planner(), |known| {
            known.extend((!known.contains(&members)).then_some(members))
        });
    }
}

/// Whether it cannot have more rows than it is given.
fn is_bounded(relation: Relation) -> bool {
    let is_listed = |call: Expr| {
        let is_known = Expr::new_length_of(call)
            .or_else(|| Expr::new_series_term(call, 0.0))
            .is_some();
        is_known
            && call
                .arguments()
                .into_iter()
                .all(|own| own.constant().is_some())
            && relation.info().rows == relation.tuples()
    };
    relation.function().is_some_and(is_listed)
        || relation.inner_query().is_some_and(|inner| {
            let query = inner.query();
            let is_total =
                query.hasAggs && query.groupClause.is_null() && query.groupingSets.is_null();
            (is_total && !query.hasTargetSRFs)
                || inner
                    .limit()
                    .is_some_and(|limit| limit <= relation.info().rows)
        })
}

/// Derived rows are never counted as a table's are, and the server has little but constants for a join
/// on anything but equal columns.
pub fn note_others(planner: Planner) {
    let mut all: Vec<Few<c_int>> = Vec::new();
    let is_column = |own: Expr| own.without_relabel().is::<pg_sys::Var>();
    let mut has_classes = false;
    for relation in planner
        .relations()
        .filter(|own| own.is_base() && own.is_joined())
    {
        has_classes |= relation.info().has_eclass_joins;
        if relation.is_derived() && !is_bounded(relation) {
            note(relation);
        }
        let is_plain = |own: &Expr| {
            own.get::<RestrictInfo>()
                .is_some_and(|own| !own.mergeopfamilies.is_null())
                && own
                    .without_restriction()
                    .arguments()
                    .into_iter()
                    .all(is_column)
        };
        let others = relation
            .join_clauses()
            .into_iter()
            .filter(|own| !is_plain(own));
        all.extend(others.map(|own| planner.relations_in(own.without_restriction())));
    }
    for class in has_classes
        .then(|| planner.equalities())
        .into_iter()
        .flatten()
    {
        for (used, _) in class
            .members
            .iter()
            .filter(|own| !class.has_constant && !is_column(own.1))
        {
            let others = class.members.iter().filter(|own| own.0 != *used);
            all.extend(others.map(|own| used.iter().chain(&own.0).copied().collect()));
        }
    }
    all.retain(|own| !own.is_empty());
    if !all.is_empty() {
        Memo::with(&DOUBTS, planner, |known| known.extend(all));
    }
}

pub fn adjust(paths: &JoinPaths) {
    let sides = [paths.outer, paths.inner];
    let feared = |doubts: &Vec<Few<c_int>>| {
        let rows = |side: &Relation| {
            let is_doubted = || {
                let members: Few<c_int> = side.named_members().collect();
                doubts
                    .iter()
                    .any(|doubt| doubt.iter().all(|own| members.contains(own)))
            };
            let rows = side.info().rows;
            if rows < DOUBTED_ROWS && is_doubted() {
                DOUBTED_ROWS
            } else {
                rows
            }
        };
        sides.iter().map(rows).product::<f64>()
    };
    let pairs: f64 = sides.iter().map(|side| side.info().rows).product();
    if let Some(feared) = Memo::peek(&DOUBTS, paths.outer.planner(), feared)
        && feared > pairs
        && paths.has_needless_rescans()
    {
        let (per_row, _, per_operator) = settings::costs();
        // A loop that stops at its first match compares fewer than all pairs.
        let repeated =
            |spent: f64| spent.min(pairs * (per_row + per_operator)) * (feared / pairs - 1.0);
        paths.reprice_rescans(|total, spent| total * CLEARLY_MORE + repeated(spent));
    }
}
