//! The rows of any join of a query's relations, as a function of that set alone. It stands in for
//! `calc_joinrel_size_estimate`, and asks that about whatever no link covers.
//!
//! The inner sides of outer, semi and anti joins are taken out first. The rest is joined along the
//! best links, and each of those joins then multiplies the result.

use std::cell::RefCell;
use std::rc::Rc;

use pgrx::pg_sys::{self, JoinType, Oid};
use rustc_hash::FxHashMap;

use super::edges::{Edge, Edges};
use super::graph::{Condition, Graph, Joined, Origin, Set, each, is_within};
use crate::model::linked::{self, Existence, Factor, Wanted};
use crate::pg::guard;
use crate::pg::node::Expr;
use crate::pg::planner::JoinCall;

/// So many rows that the server's rounding of a join's rows loses nothing.
const PLENTY: f64 = 1e30;

/// The corrections at one table may read this many rows in all, or `FEWEST_ROWS` each. Choices.
const ROWS_AT_A_TABLE: usize = 1 << 19;
const FEWEST_ROWS: usize = 1024;

#[derive(Clone, Copy)]
pub struct Size {
    pub rows: f64,
    /// Some link has had a part in it.
    pub is_counted: bool,
}

/// A join that meets others at a node: its edge, and for one that is not inner, its inner side.
type Spoke = (usize, Set);

/// An outer, semi or anti join that a link covers, and what it does to each outer row.
struct Counted {
    existence: Rc<Existence>,
    multiplier: f64,
    matched: f64,
}

type Kept<K, V> = RefCell<FxHashMap<K, V>>;

pub struct Sizes {
    pub graph: Graph,
    pub edges: Edges,
    known: Kept<Set, Option<Size>>,
    corrections: Kept<Vec<(usize, Spoke)>, f64>,
    /// Under the bits of the share that its other conditions keep.
    counted: Kept<(Spoke, u64), Option<Rc<Counted>>>,
    /// The server's selectivities for a pair of nodes and some classes.
    unlinked: Kept<([usize; 2], Set), f64>,
}

/// One join's rows while they are being worked out.
struct Product {
    size: Size,
    spokes: Vec<(usize, Spoke, Option<Rc<Existence>>)>,
    /// For each inner side so far, the share of the rows in which it is not NULL.
    present: Vec<(Set, f64)>,
}

impl Product {
    fn presence(&self, nodes: Set) -> f64 {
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
            let size = self.work_out(nodes).filter(|size| size.rows.is_finite());
            self.known.borrow_mut().insert(nodes, size);
            size
        })
    }

    fn work_out(&self, nodes: Set) -> Option<Size> {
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
        Some(product.size)
    }

    /// The server's selectivity for conditions, as those of an inner join.
    fn servers(&self, sides: [Set; 2], conditions: &[Expr]) -> f64 {
        if conditions.is_empty() {
            return 1.0;
        }
        let [outer, inner] = sides.map(|side| self.graph.numbers(side));
        let join = JoinCall::inner(&outer, &inner, Oid::INVALID);
        self.graph
            .planner
            .joined_rows([(&outer, PLENTY), (&inner, PLENTY)], join, conditions)
            / PLENTY
            / PLENTY
    }

    /// The conditions by which the planner would join two nodes in those of its own classes.
    fn equalities(&self, [a, b]: [usize; 2], classes: Set) -> Vec<Expr> {
        let origins = each(classes).map(|class| self.graph.classes[class].origin);
        let is_wanted = |id: usize| origins.clone().any(|origin| origin == Origin::Equal(id));
        let mut all = self.graph.nodes[b].equalities_from(self.graph.nodes[a]);
        all.retain(|equality| equality.equal_id().is_some_and(is_wanted));
        all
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
                self.servers(ends.map(|end| 1 << end), &self.equalities(ends, classes))
            });
            self.unlinked
                .borrow_mut()
                .insert((ends, classes), selectivity);
            product.size.rows *= selectivity;
        }
    }

    /// A join's conditions, but for those that a link covers.
    fn conditions(&self, join: usize, [left, right]: [Set; 2], link: Option<&Edge>) -> Vec<Expr> {
        let graph = &self.graph;
        let covered = link.map_or(0, |edge| edge.classes);
        let is_covered = |restriction: Expr| {
            each(covered).any(|class| graph.classes[class].origin == Origin::Condition(restriction))
        };
        let own = graph
            .conditions
            .iter()
            .filter(|own| own.join == Some(join) && is_within(own.needs, left | right));
        let mut all: Vec<Expr> = own
            .map(|own| own.restriction)
            .filter(|own| !is_covered(*own))
            .collect();
        // Each class joins the two sides once.
        let mut used = covered;
        for ([a, b], classes) in graph.equated_pairs() {
            let crosses = |a: usize, b: usize| left >> a & 1 == 1 && right >> b & 1 == 1;
            if classes & !used != 0 && (crosses(a, b) || crosses(b, a)) {
                all.extend(
                    self.equalities(if crosses(a, b) { [a, b] } else { [b, a] }, classes & !used),
                );
                used |= classes;
            }
        }
        all
    }

    fn count(
        &self,
        spoke: Spoke,
        from: usize,
        wanted: Wanted,
        further: f64,
    ) -> Option<Rc<Counted>> {
        let key = (spoke, further.to_bits());
        if let Some(known) = self.counted.borrow().get(&key) {
            return known.clone();
        }
        let counted = self
            .existence(&self.edges.all[spoke.0], from, wanted, further)
            .map(|existence| {
                let (multiplier, matched) = existence.multiplier();
                Rc::new(Counted {
                    existence: Rc::new(existence),
                    multiplier,
                    matched,
                })
            });
        self.counted.borrow_mut().insert(key, counted.clone());
        counted
    }

    fn existence(
        &self,
        edge: &Edge,
        from: usize,
        wanted: Wanted,
        further: f64,
    ) -> Option<Existence> {
        let arm = self.edges.arm(&self.graph, edge, from)?.clone();
        Existence::new(arm, wanted, self.edges.rows(&self.graph, edge)?, further)
    }

    fn join_special(
        &self,
        index: usize,
        sides: [Set; 2],
        core: Set,
        product: &mut Product,
    ) -> Option<()> {
        let (graph, [left, right]) = (&self.graph, sides);
        let (special, inner) = (&graph.joins[index].special, self.of(right)?);
        product.size.is_counted |= inner.is_counted;
        let wanted = match special.kind {
            JoinType::JOIN_SEMI => Wanted::Matched,
            JoinType::JOIN_ANTI => Wanted::Unmatched,
            _ => Wanted::Kept,
        };
        let rows_of = |node: usize| graph.nodes[node].info().rows;
        let by_link = |(number, edge): (usize, &Edge)| {
            let (from, to) = (
                each(edge.nodes() & left).next()?,
                each(edge.nodes() & right).next()?,
            );
            let others = self.servers(sides, &self.conditions(index, sides, Some(edge)));
            let counted = self.count(
                (number, right),
                from,
                wanted,
                others * inner.rows / rows_of(to),
            )?;
            Some((number, from, to, others, counted))
        };
        let Some((number, from, to, others, counted)) =
            self.edges.all.iter().enumerate().find_map(by_link)
        else {
            let conditions = self.conditions(index, sides, None);
            (!conditions.is_empty() || special.kind != JoinType::JOIN_SEMI).then_some(())?;
            let [outer, own] = sides.map(|side| graph.numbers(side));
            let rows = if special.kind == JoinType::JOIN_FULL {
                product.size.rows.max(1.0)
            } else {
                PLENTY
            };
            let joined = graph.planner.joined_rows(
                [(&outer, rows), (&own, inner.rows.max(1.0))],
                special.call,
                &conditions,
            );
            product.size.rows *= joined / rows;
            return Some(());
        };
        // Where an earlier join has left the key NULL, there is no match.
        let present = product.presence(1 << from);
        let absent = if wanted == Wanted::Matched {
            0.0
        } else {
            1.0 - present
        };
        let (before, multiplier) = (product.size.rows, present * counted.multiplier + absent);
        let matched = before * present * counted.multiplier * counted.matched;
        product.size = Size {
            rows: before * multiplier,
            is_counted: true,
        };
        if special.kind == JoinType::JOIN_FULL {
            let back = self.existence(
                &self.edges.all[number],
                to,
                Wanted::Unmatched,
                others * before / rows_of(from),
            );
            let kept = product.size.rows;
            product.size.rows += inner.rows * back?.multiplier().0;
            product.present.push((left, kept / product.size.rows));
            product
                .present
                .push((right, 1.0 - (kept - matched) / product.size.rows));
        } else if wanted == Wanted::Kept {
            product.present.push((right, matched / product.size.rows));
        }
        if core >> from & 1 == 1 && special.kind != JoinType::JOIN_FULL {
            product
                .spokes
                .push((from, (number, right), Some(counted.existence.clone())));
        }
        Some(())
    }

    /// The selectivity of a condition on a join's result. The server knows only a column's own NULLs,
    /// and not those that an outer join adds.
    fn filter(&self, condition: &Condition, product: &Product) -> f64 {
        let first = condition.needs & condition.needs.wrapping_neg();
        let theirs = self.servers([first, condition.needs & !first], &[condition.restriction]);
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

    fn factors(&self, node: usize, seen: Set, product: &Product) -> Vec<Factor> {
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

    fn correction(&self, node: usize, product: &Product) -> f64 {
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
        self.corrections.borrow_mut().insert(key, found);
        found
    }
}
