//! The rows of any join of a query's relations, as a function of that set alone. It stands in for
//! `calc_joinrel_size_estimate`, and asks that about whatever no link covers.
//!
//! The inner sides of outer, semi and anti joins are taken out first. The rest is joined along the
//! best links, and each of those joins then multiplies the result.

use std::cell::RefCell;
use std::rc::Rc;

use pgrx::pg_sys;
use rustc_hash::FxHashMap;

use super::edges::Edges;
use super::graph::{Condition, Graph, Joined, Set, each, is_within};
use super::special::Counted;
use crate::model::linked::Existence;
use crate::pg::guard;

#[derive(Clone, Copy)]
pub struct Size {
    pub rows: f64,
    /// Some link has had a part in it.
    pub is_counted: bool,
}

/// A join that meets others at a node: its edge, and for one that is not inner, its inner side.
pub type Spoke = (usize, Set);

type Kept<K, V> = RefCell<FxHashMap<K, V>>;

pub struct Sizes {
    pub graph: Graph,
    pub edges: Edges,
    known: Kept<Set, Option<Size>>,
    pub(super) corrections: Kept<Vec<(usize, Spoke)>, f64>,
    /// Under the bits of the share that its other conditions keep.
    pub(super) counted: Kept<(Spoke, u64), Option<Rc<Counted>>>,
    /// The server's selectivities for a pair of nodes and some classes.
    unlinked: Kept<([usize; 2], Set), f64>,
}

/// One join's rows while they are being worked out.
pub struct Product {
    pub size: Size,
    pub spokes: Vec<(usize, Spoke, Option<Rc<Existence>>)>,
    /// For each inner side so far, the share of the rows in which it is not NULL.
    pub present: Vec<(Set, f64)>,
}

impl Product {
    pub fn presence(&self, nodes: Set) -> f64 {
        let own = self.present.iter().filter(|(side, _)| side & nodes != 0);
        own.map(|(_, share)| share).product()
    }
}

impl Sizes {
    pub fn new(graph: Graph, edges: Edges) -> Self {
        Self {
            graph,
            edges,
            known: RefCell::default(),
            corrections: RefCell::default(),
            counted: RefCell::default(),
            unlinked: RefCell::default(),
        }
    }

    pub fn known(&self, nodes: Set) -> Option<Option<Size>> {
        self.known.borrow().get(&nodes).copied()
    }

    pub fn give_up(&self, nodes: Set) {
        self.known.borrow_mut().insert(nodes, None);
    }

    /// `None` if it is left to the server.
    pub fn of(&self, nodes: Set) -> Option<Size> {
        self.known(nodes).unwrap_or_else(|| {
            guard::checkpoint();
            let size = self
                .work_out(nodes)
                .map(|product| product.size)
                .filter(|size| size.rows.is_finite());
            self.known.borrow_mut().insert(nodes, size);
            size
        })
    }

    pub(super) fn work_out(&self, nodes: Set) -> Option<Product> {
        let graph = &self.graph;
        (!graph
            .awkward
            .iter()
            .any(|awkward| is_within(*awkward, nodes)))
        .then_some(())?;
        let done = || {
            graph
                .joins
                .iter()
                .enumerate()
                .filter(|(_, join)| join.is_done_in(nodes))
        };
        let is_nested = |index: usize, right: Set| {
            done().any(|(other, join)| other > index && is_within(right, join.whole_right))
        };
        let tops = done().filter(|(index, join)| !is_nested(*index, join.right));
        let tops: Vec<(usize, Set)> = tops
            .map(|(index, join)| (index, join.whole_right & nodes))
            .collect();
        let core = tops.iter().fold(nodes, |core, (_, right)| core & !right);
        (core != 0).then_some(())?;

        let mut product = Product {
            size: Size {
                rows: each(core)
                    .map(|node| graph.nodes[node].info().rows)
                    .product(),
                is_counted: false,
            },
            spokes: Vec::new(),
            present: Vec::new(),
        };
        self.join_core(core, &mut product);
        let mut left = core;
        for (join, right) in &tops {
            self.join_special(*join, [left, *right], core, &mut product)?;
            left |= right;
        }
        let is_inside = |needs: Set| tops.iter().any(|(_, right)| is_within(needs, *right));
        for condition in &graph.conditions {
            if condition.join.is_none()
                && is_within(condition.needs, nodes)
                && !is_inside(condition.needs)
            {
                product.size.rows *= self.filter(condition, &product);
            }
        }
        for node in each(core) {
            product.size.rows *= self.correction(node, &product);
        }
        Some(product)
    }

    /// The pairs among those that some class has yet to join, each with those classes.
    fn leftovers(
        &self,
        joined: &mut Joined,
        is_wanted: impl Fn([usize; 2]) -> bool,
    ) -> Vec<([usize; 2], Set)> {
        let mut pairs: Vec<([usize; 2], Set)> = self
            .graph
            .equated_pairs()
            .filter(|pair| is_wanted(pair.0))
            .collect();
        pairs.retain_mut(|(ends, classes)| {
            *classes = joined.open(*ends, *classes);
            joined.join(*ends, *classes);
            *classes != 0
        });
        pairs
    }

    fn join_core(&self, core: Set, product: &mut Product) {
        let (graph, mut joined) = (&self.graph, Joined::default());
        for (index, edge) in self.edges.all.iter().enumerate() {
            let is_new = is_within(edge.nodes(), core)
                && joined.open(edge.ends, edge.classes) == edge.classes;
            let Some(selectivity) = is_new
                .then(|| self.edges.selectivity(graph, edge))
                .flatten()
            else {
                continue;
            };
            joined.join(edge.ends, edge.classes);
            product.size = Size {
                rows: product.size.rows * selectivity,
                is_counted: true,
            };
            for end in edge.ends {
                product.spokes.push((end, (index, 0), None));
            }
        }
        for (ends, classes) in
            self.leftovers(&mut joined, |[a, b]| is_within(1 << a | 1 << b, core))
        {
            let known = self.unlinked.borrow().get(&(ends, classes)).copied();
            let selectivity = known.unwrap_or_else(|| {
                graph.share(ends.map(|end| 1 << end), &graph.equalities(ends, classes))
            });
            self.unlinked
                .borrow_mut()
                .insert((ends, classes), selectivity);
            product.size.rows *= selectivity;
        }
    }

    /// The selectivity of a condition on a join's result. The server knows only a column's own NULLs,
    /// and not those that an outer join adds.
    fn filter(&self, condition: &Condition, product: &Product) -> f64 {
        let first = condition.needs & condition.needs.wrapping_neg();
        let theirs = self
            .graph
            .share([first, condition.needs & !first], &[condition.restriction]);
        let clause = condition.restriction.without_restriction();
        let tested = clause.get::<pg_sys::NullTest>().and_then(|test| {
            let column = *clause
                .arguments()
                .first()?
                .without_relabel()
                .get::<pg_sys::Var>()?;
            Some((test.nulltesttype, self.graph.node(column.varno)?))
        });
        match tested {
            Some((pg_sys::NullTestType::IS_NULL, node)) => {
                1.0 - product.presence(1 << node) * (1.0 - theirs)
            }
            Some((_, node)) => product.presence(1 << node) * theirs,
            None => theirs,
        }
    }
}
