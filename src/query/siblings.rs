//! Finds the clauses that `clauselist_selectivity` will combine with the one that the planner is
//! asking `selfuncs/` about.

use pgrx::pg_sys;

use super::clause::{Ours, Structure};
use crate::estimate::Connective;
use crate::pg::guard;
use crate::pg::node::Expr;
use crate::pg::planner::{Planner, Relation};

fn holds(node: Expr, is_wanted: &dyn Fn(Expr) -> bool) -> bool {
    guard::checkpoint();
    let node = node.without_restriction();
    match Structure::of(node) {
        Structure::Leaf => is_wanted(node),
        other => other.parts().into_iter().any(|part| holds(part, is_wanted)),
    }
}

/// Groups of clauses on `relation` alone that the planner takes the AND of. One of them has the
/// wanted leaf in it, and the others are what it will ask about next.
pub fn find(
    planner: Planner,
    relation: Relation,
    is_wanted: &dyn Fn(Expr) -> bool,
) -> Option<Vec<Vec<Expr>>> {
    let restrictions = relation.filter();
    if restrictions.iter().any(|node| holds(*node, is_wanted)) {
        return Some(vec![restrictions]);
    }

    // An outer join's condition, or an arm of an OR across tables.
    let waiting = relation.join_clauses();
    let home = *waiting.iter().find(|node| holds(**node, is_wanted))?;
    let required = home.required_relations();
    let same_join = waiting
        .iter()
        .filter(|node| node.required_relations() == required);
    let is_local = |node: &Expr| planner.relations_in(*node)[..] == [relation.info().relid as i32];
    let mut groups = Vec::new();
    let top = same_join.map(|node| node.without_restriction()).collect();
    let mut pending: Vec<(Option<Connective>, Vec<Expr>)> = vec![(Some(Connective::And), top)];
    while let Some((connective, parts)) = pending.pop() {
        let (local, mixed): (Vec<Expr>, Vec<Expr>) = parts.into_iter().partition(is_local);
        match connective {
            Some(Connective::And) => groups.push(local),
            _ => groups.extend(local.into_iter().map(|part| vec![part])),
        }
        pending.extend(
            mixed
                .into_iter()
                .rev()
                .map(|part| (part.connective(), Structure::of(part).parts())),
        );
    }
    groups.retain(|group| !Ours::among(group).leaves.is_empty());
    Some(groups)
}

/// The relation whose restriction with such a leaf the planner has yet to estimate.
pub fn waiting_for(planner: Planner, is_wanted: &dyn Fn(Expr) -> bool) -> Option<Relation> {
    let unknown = |node: &Expr| {
        node.get::<pg_sys::RestrictInfo>()
            .is_some_and(|r| r.norm_selec < 0.0)
    };
    let mut scanned = planner
        .relations()
        .filter(|r| r.entry().is_some_and(|entry| !entry.inh));
    scanned.find(|r| {
        r.restrictions()
            .into_iter()
            .filter(unknown)
            .any(|node| holds(node, is_wanted))
    })
}
