//! What the server's own estimators say of the conditions between a graph's nodes.

use pgrx::pg_sys::Oid;

use super::graph::{Graph, Origin, Set, each};
use crate::pg::node::Expr;
use crate::pg::planner::JoinCall;

/// So many rows that the server's rounding of a join's rows loses nothing.
pub const PLENTY: f64 = 1e30;

impl Graph {
    /// The selectivity of conditions, as those of an inner join.
    pub fn share(&self, sides: [Set; 2], conditions: &[Expr]) -> f64 {
        if conditions.is_empty() {
            return 1.0;
        }
        let [outer, inner] = sides.map(|side| self.numbers(side));
        let join = JoinCall::inner(&outer, &inner, Oid::INVALID);
        let sides = [(&outer[..], PLENTY), (&inner[..], PLENTY)];
        self.planner.joined_rows(sides, join, conditions) / PLENTY / PLENTY
    }

    /// The conditions by which the planner would join two nodes in those of its own classes.
    pub fn equalities(&self, [a, b]: [usize; 2], classes: Set) -> Vec<Expr> {
        let origins = each(classes).map(|class| self.classes[class].origin);
        let is_wanted = |id: usize| origins.clone().any(|origin| origin == Origin::Equal(id));
        let mut all = self.nodes[b].equalities_from(self.nodes[a]);
        all.retain(|equality| equality.equal_id().is_some_and(is_wanted));
        all
    }

    /// The share of the first node's rows that have a match in the second, by one of those classes.
    pub fn matched_share(&self, ends: [usize; 2], classes: Set) -> f64 {
        let [outer, inner] = ends.map(|end| self.numbers(1 << end));
        let join = JoinCall::semi(outer[0], inner[0]);
        let sides = [
            (&outer[..], PLENTY),
            (&inner[..], self.nodes[ends[1]].info().rows),
        ];
        // The planner would cache the answer in a restriction, for a join of another kind.
        let copy = |own: Expr| self.planner.restriction(own.without_restriction(), 0);
        let first: Vec<Expr> = self
            .equalities(ends, classes)
            .into_iter()
            .take(1)
            .map(copy)
            .collect();
        self.planner.joined_rows(sides, join, &first) / PLENTY
    }

    /// The selectivity of any classes between two nodes.
    pub fn equal_share(&self, ends: [usize; 2], classes: Set) -> f64 {
        let mut conditions = self.equalities(ends, classes);
        conditions.extend(
            each(classes).filter_map(|class| match self.classes[class].origin {
                Origin::Condition(restriction) => Some(restriction),
                _ => None,
            }),
        );
        self.share(ends.map(|end| 1 << end), &conditions)
    }
}
