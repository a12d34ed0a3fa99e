//! The estimate that an `ExplainContext` makes for one relation, or for one of its partitions.

use std::collections::HashMap;

use crate::clausesel::read::Reader;
use crate::clausesel::{EstimateContext, EstimateParams, join};
use crate::estimate::{ClauseId, Estimate, Selectivity, Subquery};
use crate::model;
use crate::pg::node::Expr;
use crate::pg::planner::Relation;

pub struct Part {
    /// The partition, if the relation was split.
    pub partition: Option<Relation>,
    pub rows: f64,
    pub context: EstimateContext,
    pub estimate: Estimate,
    /// Every part reads the same outline, so a node has the same clauses in each.
    selectivities: HashMap<Vec<ClauseId>, Selectivity>,
}

impl Part {
    pub fn estimate(
        params: &EstimateParams,
        root: Expr,
        translate: &dyn Fn(Expr) -> Expr,
        subqueries: &dyn Fn(Expr) -> Option<Subquery>,
        partition: Option<Relation>,
        rows: f64,
    ) -> Self {
        let outcome = params.run(|context| {
            let reader = Reader {
                context: &context,
                translate,
                ours: None,
                subqueries: Some(subqueries),
                joins: Some(join::as_inner_join),
            };
            let mut estimate = model::estimate(&reader.read(&[root]), context.options, &context);
            model::elaborate(&mut estimate, context.options, &context);
            (context, estimate)
        });
        let (context, estimate) = outcome.unwrap_or_else(|error| error.raise());
        let mut selectivities = HashMap::new();
        let mut pending = vec![&estimate];
        while let Some(node) = pending.pop() {
            selectivities.insert(node.clauses.to_vec(), node.own.selectivity);
            pending.extend(&node.children);
        }
        Self {
            partition,
            rows,
            context,
            estimate,
            selectivities,
        }
    }

    /// This part's selectivity for another part's node. If it grouped the clauses otherwise, that
    /// node's own is the best at hand.
    pub fn selectivity(&self, node: &Estimate) -> Selectivity {
        let own = self.selectivities.get(node.clauses.as_slice()).copied();
        own.unwrap_or(node.own.selectivity)
    }
}
