//! Finds the clauses that the planner will combine with the one that it is asking about.

use pgrx::pg_sys;

use crate::estimate::Connective;
use crate::pg::guard;
use crate::pg::node::Expr;
use crate::pg::planner::{Planner, Relation};
use crate::pg::read::Structure;

fn holds(node: Expr, is_wanted: &dyn Fn(Expr) -> bool) -> bool {
    guard::checkpoint();
    let node = node.without_restriction();
    match Structure::of(node) {
        Structure::Leaf => is_wanted(node),
        other => other.parts().into_iter().any(|part| holds(part, is_wanted)),
    }
}

/// The clauses on `relation` alone whose AND has the wanted leaf in it.
pub fn find(
    planner: Planner,
    relation: Relation,
    is_wanted: &dyn Fn(Expr) -> bool,
) -> Option<Vec<Expr>> {
    let mut restrictions = relation.restrictions();
    restrictions.retain(|node| {
        node.get::<pg_sys::RestrictInfo>()
            .is_some_and(|r| !r.pseudoconstant)
    });
    if restrictions.iter().any(|node| holds(*node, is_wanted)) {
        return Some(restrictions);
    }

    // An outer join's condition, or an arm of an OR across tables.
    let waiting = relation.join_clauses();
    let home = *waiting.iter().find(|node| holds(**node, is_wanted))?;
    let required = |node: &Expr| {
        node.get::<pg_sys::RestrictInfo>()
            .map(|r| r.required_relids)
    };
    let same_join = waiting
        .iter()
        .filter(|node| match (required(node), required(&home)) {
            // SAFETY: both are sets.
            (Some(a), Some(b)) => unsafe { pg_sys::bms_equal(a, b) },
            _ => false,
        });
    let is_local = |node: &Expr| planner.relations_in(*node) == [relation.info().relid as i32];
    let mut parts: Vec<Expr> = same_join.map(|node| node.without_restriction()).collect();
    let mut connective = Some(Connective::And);
    loop {
        let part = *parts.iter().find(|part| holds(**part, is_wanted))?;
        if is_local(&part) {
            parts.retain(|other| {
                *other == part || (connective == Some(Connective::And) && is_local(other))
            });
            return Some(parts);
        }
        connective = part.connective();
        parts = Structure::of(part).parts();
    }
}
