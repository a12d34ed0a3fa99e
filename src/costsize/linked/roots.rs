//! What links know of the joins around each table of a query, for a draw from its whole join.

use std::rc::Rc;

use super::graph::Set;
use super::rows::{Product, Sizes};
use crate::clausesel::filtered::Filtered;
use crate::clausesel::population::Root;
use crate::pg::planner::{Planner, Relation};
use crate::sample_store::linked::Linked;

/// With no links, each table stands alone.
pub struct Roots(Option<(Rc<Sizes>, Product)>);

impl Roots {
    pub const APART: Self = Self(None);

    pub fn of(planner: Planner) -> Self {
        Self(super::sizes(planner).and_then(|sizes| {
            let whole =
                sizes.work_out(Set::MAX >> (Set::BITS as usize - sizes.graph.nodes.len()))?;
            Some((sizes, whole))
        }))
    }

    fn node(&self, root: Relation) -> Option<(&Sizes, &Product, usize)> {
        let (sizes, whole) = self.0.as_ref()?;
        Some((sizes, whole, sizes.graph.node(root.info().relid as i32)?))
    }

    /// The tables of which each of its rows finds one row at most, each with the edge and the link.
    pub fn lookups(&self, root: Relation) -> Vec<(Relation, usize, Linked)> {
        let Some((sizes, whole, node)) = self.node(root) else {
            return Vec::new();
        };
        let lookup = |number: usize| {
            let edge = &sizes.edges.all[number];
            Some((
                sizes.graph.nodes[edge.other_end(node)],
                number,
                edge.lookup_from(node)?.clone(),
            ))
        };
        let spokes = whole.spokes.iter().filter(|spoke| spoke.0 == node);
        spokes.filter_map(|(_, spoke, _)| lookup(spoke.0)).collect()
    }

    pub fn root(&self, root: Relation) -> Option<Root> {
        let Some((sizes, whole, node)) = self.node(root) else {
            return Some(Root {
                filtered: Filtered::of(root)?,
                joins: Vec::new(),
                lookups: Vec::new(),
            });
        };
        let (graph, edges) = (&sizes.graph, &sizes.edges);
        let with_arm = |(other, edge, link)| {
            Some((
                other,
                link,
                edges.arm(graph, &edges.all[edge], node)?.clone(),
            ))
        };
        Some(Root {
            filtered: edges.filtered(graph, node)?.clone(),
            joins: sizes.factors(node, 0, whole),
            lookups: self
                .lookups(root)
                .into_iter()
                .filter_map(with_arm)
                .collect(),
        })
    }
}
