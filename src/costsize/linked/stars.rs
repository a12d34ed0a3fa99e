//! The joins that meet at one table of a join, for the correction that `rows.rs` makes there.

use std::rc::Rc;

use super::edges::Edge;
use super::graph::Set;
use super::rows::{Product, Sizes, Spoke};
use crate::model::linked::{self, Existence, Factor};

/// The corrections at one table may read this many rows in all, or `FEWEST_ROWS` each. Choices.
const ROWS_AT_A_TABLE: usize = 1 << 19;
const FEWEST_ROWS: usize = 1024;

impl Sizes {
    /// The joins at a node, other than the edge that leads to it. Each comes with those beyond it that
    /// can be seen from here.
    fn spokes_at(
        &self,
        node: usize,
        seen: Set,
        product: &Product,
        found: &mut Vec<(usize, Spoke)>,
    ) {
        for (_, spoke, special) in product.spokes.iter().filter(|spoke| spoke.0 == node) {
            let edge = &self.edges.all[spoke.0];
            if edge.nodes() & seen == 0 {
                found.push((node, *spoke));
                if special.is_none() && edge.leads_into_sample(node) {
                    self.spokes_at(edge.other_end(node), seen | 1 << node, product, found);
                }
            }
        }
    }

    pub(super) fn factors(&self, node: usize, seen: Set, product: &Product) -> Vec<Factor> {
        let factor = |(_, spoke, special): &(usize, Spoke, Option<Rc<Existence>>)| {
            let edge = Some(&self.edges.all[spoke.0]).filter(|edge| edge.nodes() & seen == 0)?;
            if let Some(existence) = special {
                return Some(Factor::Special(existence.clone()));
            }
            let arm = self.edges.arm(&self.graph, edge, node)?.clone();
            Some(match edge.leads_into_sample(node) {
                true => Factor::through(
                    arm,
                    self.factors(edge.other_end(node), seen | 1 << node, product),
                ),
                false => Factor::Inner(arm),
            })
        };
        product
            .spokes
            .iter()
            .filter(|spoke| spoke.0 == node)
            .filter_map(factor)
            .collect()
    }

    pub(super) fn correction(&self, node: usize, product: &Product) -> f64 {
        if product
            .spokes
            .iter()
            .filter(|spoke| spoke.0 == node)
            .count()
            < 2
        {
            return 1.0;
        }
        let mut key = Vec::new();
        self.spokes_at(node, 0, product, &mut key);
        if let Some(known) = self.corrections.borrow().get(&key) {
            return *known;
        }
        // The planner may ask for every subset of the edges at the node.
        let edges = self
            .edges
            .all
            .iter()
            .filter(|edge| edge.ends.contains(&node))
            .count();
        let most_rows = ROWS_AT_A_TABLE.unbounded_shr(edges as u32).max(FEWEST_ROWS);
        let found = linked::correction(&self.factors(node, 0, product), most_rows);
        let found = found.max(self.on_hot_keys(node, product));
        self.corrections.borrow_mut().insert(key, found);
        found
    }

    /// The correction by the server's common values, where the node's sample lacks the keys that two of
    /// its inner joins have most of their matches on.
    fn on_hot_keys(&self, node: usize, product: &Product) -> f64 {
        let graph = &self.graph;
        let inner = product
            .spokes
            .iter()
            .filter(|spoke| spoke.0 == node && spoke.2.is_none());
        let lacks = |edge: &&Edge| {
            self.edges
                .spread(graph, edge, node)
                .is_some_and(|own| own.lacks_hot_keys)
        };
        let edges: Vec<&Edge> = inner
            .map(|spoke| &self.edges.all[spoke.1.0])
            .filter(lacks)
            .collect();
        let keys = self
            .edges
            .filtered(graph, node)
            .map_or(0.0, |own| own.table_rows);
        let alike = edges
            .windows(2)
            .filter(|pair| pair[0].classes == pair[1].classes);
        let of_pair = |pair: &[&Edge]| {
            graph.equal_share([0, 1].map(|own| pair[own].other_end(node)), pair[0].classes)
        };
        keys * alike.map(of_pair).fold(0.0, f64::max)
    }
}
