//! Brings a relation's paths into line with its new row count, when the hook comes to that
//! relation.

use pgrx::pg_sys::NodeTag;

use super::sizes::Change;
use crate::pg::node::Expr;
use crate::pg::planner::{self, NewPaths};
use crate::pg::settings::divisor;

/// `made_before` says that the paths were made with the former rows. A foreign table's always
/// were, since its wrapper keeps its own figure.
pub fn refresh(paths: &NewPaths, change: Change, made_before: bool) {
    let relation = paths.relation();
    let (is_stored, rows) = (relation.is_stored(), relation.info().rows);
    // WHERE CURRENT OF works only with the path that it has.
    let is_cursor = |clause: &Expr| clause.without_restriction().tag() == NodeTag::T_CurrentOfExpr;
    let is_remade = made_before
        && is_stored
        && change.affects_indexes
        && !relation.restrictions().iter().any(is_cursor);
    if is_remade {
        paths.remake();
    }
    paths.set_rows(made_before || !is_stored);
    if (made_before && !is_remade) || !is_stored {
        paths.set_partial_rows(|own, workers| {
            match change.former_rows > f64::from(workers + 1) * 10.0 {
                true => own * rows / change.former_rows,
                // Too few to show how the planner divided them.
                false => rows / divisor(workers),
            }
        });
    }
}

/// It changes nothing if the join has those rows already.
pub fn set_joined_rows(paths: &NewPaths, rows: f64) {
    let rows = planner::clamp_rows(rows);
    if rows != paths.relation().info().rows {
        paths.set_joined_rows(rows);
        paths.set_partial_rows(|_, workers| rows / divisor(workers));
    }
}
