//! What an outer, semi or anti join does to the rows of a join that `rows.rs` is working out.

use std::rc::Rc;

use pgrx::pg_sys::JoinType;

use super::edges::Edge;
use super::graph::{Set, each, is_within};
use super::rows::{Product, Size, Sizes, Spoke};
use super::servers::PLENTY;
use crate::model::linked::{Existence, Wanted};
use crate::pg::node::Expr;

/// An outer, semi or anti join that a link covers, and what it does to each outer row.
pub struct Counted {
    existence: Rc<Existence>,
    multiplier: f64,
    matched: f64,
}

/// One that a link covers, in one join.
struct Covered {
    edge: usize,
    /// The link's ends on the outer and on the inner side.
    ends: [usize; 2],
    /// The share of the outer rows whose matches can pass at all, and the share of those matches that
    /// the other conditions keep.
    gate: f64,
    others: f64,
    counted: Rc<Counted>,
}

impl Sizes {
    /// A join's conditions, but for those that a link covers.
    fn conditions(&self, join: usize, [left, right]: [Set; 2], link: Option<&Edge>) -> Vec<Expr> {
        let graph = &self.graph;
        let covered = link.map_or(0, |edge| edge.classes);
        let own = graph
            .conditions
            .iter()
            .filter(|own| own.join == Some(join) && is_within(own.needs, left | right));
        let mut all: Vec<Expr> = own
            .map(|own| own.restriction)
            .filter(|own| !graph.is_of(covered, *own))
            .collect();
        // Each class joins the two sides once.
        let mut used = covered;
        for ([a, b], classes) in graph.equated_pairs() {
            let crosses = |a: usize, b: usize| left >> a & 1 == 1 && right >> b & 1 == 1;
            if classes & !used != 0 && (crosses(a, b) || crosses(b, a)) {
                all.extend(
                    graph.equalities(if crosses(a, b) { [a, b] } else { [b, a] }, classes & !used),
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

    /// Whether the inner side's other tables are joined to its end of the link by the link's own key.
    /// They then keep all of a row's matches, or none.
    fn is_joined_by_key(&self, edge: &Edge, node: usize, right: Set) -> bool {
        let classes = &self.graph.classes;
        let is_in_key =
            |column| each(edge.classes).any(|class| classes[class].column_of(node) == Some(column));
        let mut inside = classes
            .iter()
            .filter(|class| {
                class.joins() && class.nodes >> node & 1 == 1 && class.nodes & right != 1 << node
            })
            .peekable();
        inside.peek().is_some() && inside.all(|class| class.column_of(node).is_some_and(is_in_key))
    }

    fn cover(
        &self,
        join: usize,
        sides: [Set; 2],
        wanted: Wanted,
        inner_rows: f64,
    ) -> Option<Covered> {
        let (graph, right) = (&self.graph, sides[1]);
        let by_edge = |(number, edge): (usize, &Edge)| {
            let [from, to] = sides.map(|side| each(edge.nodes() & side).next());
            let (from, to) = (from?, to?);
            let (gates, others): (Vec<Expr>, Vec<Expr>) =
                (self.conditions(join, sides, Some(edge)).into_iter())
                    .partition(|own| graph.set(own.used_relations().into_iter()) & right == 0);
            let (others, inside) = (
                graph.share(sides, &others),
                inner_rows / graph.nodes[to].info().rows,
            );
            let keys = match self.is_joined_by_key(edge, to, right) {
                true => inside
                    .min(self.keys_left(to, right))
                    .clamp(f64::MIN_POSITIVE, 1.0),
                false => 1.0,
            };
            Some(Covered {
                edge: number,
                ends: [from, to],
                gate: graph.share(sides, &gates) * keys,
                others,
                counted: self.count((number, right), from, wanted, others * inside / keys)?,
            })
        };
        let mut edges = self.edges.all.iter().enumerate();
        let first = edges.find_map(by_edge)?;
        // If the row's key is linked to several inner tables, it needs a match in each.
        let (from, classes) = (first.ends[0], self.edges.all[first.edge].classes);
        let alike = edges.filter(|(_, edge)| {
            wanted != Wanted::Kept && edge.classes == classes && edge.ends.contains(&from)
        });
        let matched = |own: &Covered| match wanted {
            Wanted::Unmatched => own.gate * (1.0 - own.counted.multiplier),
            _ => own.gate * own.counted.multiplier,
        };
        let all = std::iter::once(first).chain(alike.filter_map(by_edge));
        all.min_by(|a, b| matched(a).total_cmp(&matched(b)))
    }

    /// The least share of a node's rows that have a match in one of the other nodes.
    fn keys_left(&self, node: usize, nodes: Set) -> f64 {
        let graph = &self.graph;
        let of_pair = |(ends, classes): ([usize; 2], Set)| {
            let other = ends[usize::from(ends[0] == node)];
            (ends.contains(&node) && nodes >> other & 1 == 1).then_some(())?;
            let edge = self.edges.all.iter().find(|edge| edge.ends == ends);
            let counted = edge.and_then(|edge| self.existence(edge, node, Wanted::Matched, 1.0));
            Some(counted.map_or_else(
                || graph.matched_share([node, other], classes),
                |own| own.multiplier().0,
            ))
        };
        graph
            .equated_pairs()
            .filter_map(of_pair)
            .fold(1.0, f64::min)
    }

    /// The server's rows for the join, for each outer row.
    fn servers_multiplier(&self, join: usize, sides: [Set; 2], rows: [f64; 2]) -> Option<f64> {
        let (graph, conditions) = (&self.graph, self.conditions(join, sides, None));
        let special = &graph.joins[join].special;
        (!conditions.is_empty() || special.kind != JoinType::JOIN_SEMI).then_some(())?;
        let [outer, inner] = sides.map(|side| graph.numbers(side));
        // Only a full join's rows are not in proportion to those of its outer side.
        let given = if special.kind == JoinType::JOIN_FULL {
            rows[0]
        } else {
            PLENTY
        };
        let sides = [(&outer[..], given), (&inner[..], rows[1].max(1.0))];
        Some(graph.planner.joined_rows(sides, special.call, &conditions) / given)
    }

    pub(super) fn join_special(
        &self,
        join: usize,
        sides: [Set; 2],
        core: Set,
        product: &mut Product,
    ) -> Option<()> {
        let (graph, [left, right]) = (&self.graph, sides);
        let (kind, inner) = (graph.joins[join].special.kind, self.of(right)?);
        product.size.is_counted |= inner.is_counted;
        let wanted = match kind {
            JoinType::JOIN_SEMI => Wanted::Matched,
            JoinType::JOIN_ANTI => Wanted::Unmatched,
            _ => Wanted::Kept,
        };
        let before = product.size.rows.max(PLENTY.recip());
        let servers = || self.servers_multiplier(join, sides, [before, inner.rows]);
        let Some(covered) = self.cover(join, sides, wanted, inner.rows) else {
            product.size.rows = before * servers()?;
            return Some(());
        };
        let (counted, [from, to]) = (&covered.counted, covered.ends);
        // Where an earlier join has left the key NULL, there is no match.
        let open = product.presence(1 << from) * covered.gate;
        let shut = if wanted == Wanted::Matched {
            0.0
        } else {
            1.0 - open
        };
        let mut multiplier = open * counted.multiplier + shut;
        let [own, other] = covered.ends.map(|end| self.edges.filtered(graph, end));
        let (own, other) = own.zip(other)?;
        let age = own.age.and(other.age);
        if age.changed > 0.0 && kind != JoinType::JOIN_FULL {
            let room = (own.new_rows() + other.new_rows()) / own.side.rows;
            multiplier = age.allow_for(multiplier, servers()?, room);
        }
        let matched = before * open * counted.multiplier * counted.matched;
        product.size = Size {
            rows: before * multiplier,
            is_counted: true,
        };
        if kind == JoinType::JOIN_FULL {
            let further = covered.gate * covered.others * before / own.side.rows;
            let back = self.existence(
                &self.edges.all[covered.edge],
                to,
                Wanted::Unmatched,
                further,
            );
            let kept = product.size.rows;
            product.size.rows += inner.rows * back?.multiplier().0;
            product.present.push((left, kept / product.size.rows));
            product
                .present
                .push((right, 1.0 - (kept - matched) / product.size.rows));
            return Some(());
        }
        if wanted == Wanted::Kept {
            // A new outer row may have no match yet.
            let share = matched / (before * (open * counted.multiplier + shut));
            product
                .present
                .push((right, share * (1.0 - own.age.changed)));
        }
        // What it makes of a row tells little of one that may not get to it.
        if core >> from & 1 == 1 && covered.gate > 0.5 {
            let existence = Some(counted.existence.clone());
            product
                .spokes
                .push((from, (covered.edge, right), existence));
        }
        Some(())
    }
}
