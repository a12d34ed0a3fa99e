//! The rows that a query derives from others, for which the server has only constants. All of them
//! are traced to their tables by `query/derived.rs`, and counted on a draw from those tables' join.
//!
//! | File | Gives |
//! |---|---|
//! | `draws` | a draw that has the columns of some expressions |
//! | `distinct` | the distinct values of any expressions |
//! | `summaries` | the share that passes conditions on counts, sums and ranks |
//! | `filters` | the share of a subquery's or CTE's rows that passes its filter |
//! | `functions` | the rows of set-returning functions, and joins on a series |
//! | `steps` | the paths of GROUP BY, DISTINCT, windows and set operations |
//! | `keys` | statistics for the derived columns that a join compares |

mod distinct;
mod draws;
mod filters;
mod functions;
pub mod keys;
pub mod steps;
mod summaries;

use rustc_hash::FxHashMap;

use super::sizes::Change;
use crate::clausesel::record;
use crate::pg::guard;
use crate::pg::planner::{Planner, Relation, clamp_rows};

/// A lateral relation is taken to return a row once in so many runs at least. A choice.
const FEWEST_FOR_A_ROW: f64 = 0.01;

fn relations(planner: Planner) -> impl Iterator<Item = Relation> {
    planner
        .relations()
        .filter(|own| own.is_derived() && !own.is_proven_empty())
}

/// Gives the query's subqueries, CTEs and functions their rows, once its tables have theirs.
pub fn resize_all(planner: Planner, changes: &mut FxHashMap<Relation, Change>) {
    for relation in relations(planner).filter(|own| !own.has_children()) {
        let former_rows = relation.info().rows;
        let rows = || {
            let rows = match relation.function() {
                Some(call) => {
                    let (tuples, kept) = (
                        functions::rows(planner, call)?,
                        former_rows / relation.tuples(),
                    );
                    relation.set_tuples(tuples.max(1.0));
                    tuples * kept
                }
                None => relation.tuples() * filters::share(relation)?,
            };
            // What is run for each row of another relation may well return less than one.
            let is_rare = rows < 1.0 && !relation.info().lateral_relids.is_null();
            Some(if is_rare {
                rows.max(FEWEST_FOR_A_ROW)
            } else {
                clamp_rows(rows)
            })
        };
        let is_due = relation.function().is_some() || !relation.filter().is_empty();
        if let Some(Ok(Some(rows))) = is_due.then(|| guard::attempt(rows))
            && rows.is_finite()
            && rows > 0.0
        {
            record::note(planner, relation.members(), record::TRACED);
            relation.set_rows(rows);
            let change = Change {
                former_rows,
                affects_indexes: false,
            };
            changes.insert(relation, change);
        }
    }
}

/// Makes ready for the joins of those relations.
pub fn settle(planner: Planner) {
    for relation in relations(planner).filter(|own| own.is_base() && own.is_joined()) {
        _ = guard::attempt(|| {
            functions::settle_series(relation);
            keys::describe(relation);
        });
    }
}
