//! Estimates an outline on a relation, or on each of its partitions as the planner does.

use std::collections::HashMap;

use pgrx::pg_sys::{self, Oid};

use super::outline::Outline;
use super::statement::Plan;
use crate::estimate::{ClauseId, Estimate, Selectivity};
use crate::model;
use crate::pg::compat;
use crate::pg::node::Expr;
use crate::pg::planner::Relation;
use crate::pg::read::Reader;
use crate::pg::table::{Setting, Table};

pub struct Part {
    /// The partition, if the relation was split.
    pub partition: Option<Oid>,
    pub rows: f64,
    pub table: Table,
    pub estimate: Estimate,
    /// Every part reads the same outline, so a node has the same clauses in each.
    factors: HashMap<Vec<ClauseId>, Selectivity>,
}

impl Part {
    /// The largest part comes first. `probe` selects `variables`.
    pub fn estimate_all(
        setting: &Setting,
        probe: Plan,
        outline: &Outline,
        variables: &[Expr],
        by_partition: bool,
    ) -> Vec<Self> {
        let outputs = probe.outputs();
        let estimate = |partition: Option<Oid>, rows: f64, outputs: &[Expr]| {
            let translate = |leaf: Expr| {
                outline.simplified(leaf).rewrite(|node| {
                    let column = node.is::<pg_sys::Var>().then_some(node)?;
                    Some(outputs[variables.iter().position(|v| v.same(column))?])
                })
            };
            Self::estimate(setting, outline.root, &translate, partition, rows)
        };
        let planner = probe.planner;
        let is_base = |r: &Relation| r.info().reloptkind == pg_sys::RelOptKind::RELOPT_BASEREL;
        let (bases, members): (Vec<Relation>, Vec<Relation>) =
            planner.relations().partition(is_base);
        let is_leaf = |r: &Relation| r.table().is_some() && r.entry().is_some_and(|e| !e.inh);
        let plain = !outputs.iter().any(|output| output.has_subquery());
        let mut parts: Vec<Self> = match bases[..] {
            [parent] if by_partition && plain && parent.table().is_some() => {
                let estimate_child = |child: Relation| {
                    // SAFETY: with one base relation, every other descends from it.
                    let translate = |output: &Expr| unsafe {
                        let (child, parent) = (child.raw(), parent.raw());
                        Expr::of(compat::translate_to_child(
                            planner.raw(),
                            output.raw(),
                            child,
                            parent,
                        ))
                    };
                    let outputs: Vec<Expr> = outputs.iter().map(translate).collect();
                    estimate(
                        child.table(),
                        child.info().rows.min(child.tuples()),
                        &outputs,
                    )
                };
                members
                    .into_iter()
                    .filter(is_leaf)
                    .map(estimate_child)
                    .collect()
            }
            _ => Vec::new(),
        };
        if parts.is_empty() {
            let given = setting.access.given.as_ref().and_then(|given| given.rows());
            let empty =
                matches!(bases[..], [only] if only.table().is_some() && only.tuples() == 0.0);
            let rows = given.unwrap_or(if empty { 0.0 } else { probe.rows() });
            parts.push(estimate(None, rows, &outputs));
        }
        parts.sort_by(|a, b| b.rows.total_cmp(&a.rows));
        parts
    }

    pub fn estimate(
        setting: &Setting,
        root: Expr,
        translate: &dyn Fn(Expr) -> Expr,
        partition: Option<Oid>,
        rows: f64,
    ) -> Self {
        let outcome = setting.run(|table| {
            let reader = Reader {
                table: &table,
                translate,
                ours: None,
            };
            let estimate = model::estimate(&reader.read(&[root]), table.options, &table);
            (table, estimate)
        });
        let (table, estimate) = outcome.unwrap_or_else(|error| error.raise());
        let mut factors = HashMap::new();
        let mut pending = vec![&estimate];
        while let Some(node) = pending.pop() {
            factors.insert(node.clauses.clone(), node.factor.selectivity);
            pending.extend(&node.children);
        }
        Self {
            partition,
            rows,
            table,
            estimate,
            factors,
        }
    }

    /// This part's factor for another part's node. If it grouped the clauses otherwise, that
    /// node's own is the best at hand.
    pub fn factor(&self, node: &Estimate) -> Selectivity {
        let own = self.factors.get(&node.clauses).copied();
        own.unwrap_or(node.factor.selectivity)
    }
}
