//! The estimate for one relation, or for one of its partitions.

use std::collections::HashMap;

use crate::clausesel::read::Reader;
use crate::clausesel::{Setting, Table, join};
use crate::estimate::{ClauseId, Estimate, Selectivity, Subquery};
use crate::model;
use crate::pg::node::Expr;
use crate::pg::planner::Relation;

pub struct Part {
    /// The partition, if the relation was split.
    pub partition: Option<Relation>,
    pub rows: f64,
    pub table: Table,
    pub estimate: Estimate,
    /// Every part reads the same outline, so a node has the same clauses in each.
    factors: HashMap<Vec<ClauseId>, Selectivity>,
}

impl Part {
    pub fn estimate(
        setting: &Setting,
        root: Expr,
        translate: &dyn Fn(Expr) -> Expr,
        subqueries: &dyn Fn(Expr) -> Option<Subquery>,
        partition: Option<Relation>,
        rows: f64,
    ) -> Self {
        let outcome = setting.run(|table| {
            let reader = Reader {
                table: &table,
                translate,
                ours: None,
                subqueries: Some(subqueries),
                joins: Some(join::as_inner_join),
            };
            let mut estimate = model::estimate(&reader.read(&[root]), table.options, &table);
            model::elaborate(&mut estimate, table.options, &table);
            (table, estimate)
        });
        let (table, estimate) = outcome.unwrap_or_else(|error| error.raise());
        let mut factors = HashMap::new();
        let mut pending = vec![&estimate];
        while let Some(node) = pending.pop() {
            factors.insert(node.clauses.to_vec(), node.factor.selectivity);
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
        let own = self.factors.get(node.clauses.as_slice()).copied();
        own.unwrap_or(node.factor.selectivity)
    }
}
