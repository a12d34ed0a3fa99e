//! Gives joins the rows that their tables' links count, under `scope = all`.
//!
//! The hook for a table's paths reads the query's graph, once for each query level, and corrects what
//! a lookup of that table finds. The hook for a join's paths then sets its rows. That is called again
//! for each way of making the join, and changes nothing if the rows are right already, so nothing is
//! kept under the address of a join, which the genetic optimizer frees.

mod edges;
mod graph;
pub mod needs;
mod partitions;
mod roots;
mod rows;
mod servers;
mod special;
mod stars;

use std::ffi::c_int;
use std::rc::Rc;

use pgrx::pg_sys::RelOptKind;

pub use roots::Roots;

use super::{hashing, paths};
use crate::clausesel::record;
use crate::estimate::Connective;
use crate::pg::guard;
use crate::pg::memo::Memo;
use crate::pg::node::Expr;
use crate::pg::planner::{NewPaths, Planner, Probe, Relation};
use crate::sample_store;
use edges::Edges;
use graph::{Graph, Set, each};
use rows::Sizes;

thread_local! {
    static SIZES: Memo<Option<Rc<Sizes>>> = Memo::default();
}

fn sizes(planner: Planner) -> Option<Rc<Sizes>> {
    Memo::peek(&SIZES, planner, Option::clone).flatten()
}

/// Finds the links that a query can use, once its tables have their rows.
pub fn prepare(planner: Planner) {
    let has_links = |relation: &Relation| {
        relation.is_base()
            && relation.is_joined()
            && relation
                .table()
                .is_some_and(sample_store::linked::has_links)
    };
    if planner.relations().filter(has_links).nth(1).is_none() {
        return;
    }
    let found = guard::attempt(|| {
        let graph = Graph::of(planner)?;
        let edges = Edges::of(&graph);
        (!edges.all.is_empty()).then(|| Rc::new(Sizes::new(graph, edges)))
    });
    Memo::with(&SIZES, planner, |sizes| *sizes = found.ok().flatten());
}

/// Whether links count a condition between two tables, directly or through other tables.
pub fn covers([a, b]: [Relation; 2], condition: Expr) -> bool {
    sizes(a.planner()).is_some_and(|sizes| {
        let graph = &sizes.graph;
        let is_linked = |relation: Relation| {
            let node = graph.set(relation.members());
            let mut own = sizes
                .edges
                .all
                .iter()
                .filter(|edge| edge.nodes() & node != 0);
            own.any(|edge| graph.is_of(edge.classes, condition))
        };
        is_linked(a) && is_linked(b)
    })
}

/// The table that the query names for one of the planner's relations, as a node.
fn node_of(graph: &Graph, relation: c_int) -> Option<usize> {
    let top = graph.planner.relation(relation)?.and_parents().last()?;
    graph.node(top.info().relid as c_int)
}

/// What is found for each row of `outer`, by the best link that the conditions cover.
fn probe(sizes: &Sizes, relation: Relation, outer: &[c_int], conditions: &[Expr]) -> Option<Probe> {
    let (graph, number) = (&sizes.graph, relation.info().relid as c_int);
    let node = node_of(graph, number)?;
    let outer = (outer.iter().filter_map(|own| node_of(graph, *own)))
        .fold(0, |set: Set, node| set | 1 << node);
    let edge = sizes.edges.all.iter().find(|edge| {
        edge.ends.contains(&node)
            && edge.nodes() & outer != 0
            && each(edge.classes)
                .all(|class| conditions.iter().any(|own| graph.is_of(1 << class, *own)))
    })?;
    let (covered, others): (Vec<Expr>, Vec<Expr>) = conditions
        .iter()
        .partition(|own| graph.is_of(edge.classes, **own));
    let servers = |conditions: &[Expr]| {
        graph
            .planner
            .selectivity(Connective::And, conditions, number)
            .get()
    };
    let rows = relation.info().rows * sizes.edges.selectivity(graph, edge)? * servers(&others);
    let from = each(edge.nodes() & outer).next()?;
    let effort = || {
        let degree = sizes.edges.degree(graph, edge, from)?;
        Some(degree / (relation.tuples() * servers(&covered)).max(1.0))
    };
    let effort = relation.is_base().then(effort).flatten();
    Some(Probe {
        rows,
        effort: effort.unwrap_or(1.0),
    })
}

pub fn adjust_lookups(paths: &NewPaths) {
    let relation = paths.relation();
    if let Some(sizes) = sizes(relation.planner()).filter(|_| relation.is_stored()) {
        paths.set_probes(|outer, conditions| {
            guard::attempt(|| probe(&sizes, relation, outer, conditions)).ok()?
        });
    }
}

pub fn adjust_join(paths: &NewPaths) {
    let (joined, planner) = (paths.relation(), paths.relation().planner());
    let Some(sizes) = sizes(planner) else {
        return;
    };
    let graph = &sizes.graph;
    let nodes = (joined.members().filter_map(|member| node_of(graph, member)))
        .fold(0, |set: Set, node| set | 1 << node);
    let size = sizes.known(nodes).unwrap_or_else(|| {
        guard::attempt(|| sizes.of(nodes)).unwrap_or_else(|_| {
            sizes.give_up(nodes);
            None
        })
    });
    let Some(size) = size.filter(|size| size.is_counted) else {
        return;
    };
    record::note(planner, joined.named_members(), "link");
    match joined.info().reloptkind {
        RelOptKind::RELOPT_JOINREL => {
            hashing::note_join(planner, size.rows / joined.info().rows);
            paths::set_joined_rows(paths, size.rows);
        }
        _ => partitions::adjust(paths, nodes, size.rows),
    }
}
