//! Puts words, and the planner's and the real row counts, to an estimate.

use pgrx::pg_sys;

use super::part::Part;
use super::statement::{Statement, deparse};
use crate::estimate::{Connective, Estimate, Shape, Weakness};
use crate::pg::node::Expr;
use crate::pg::read::is_between;
use crate::pg::table::Clause;
use crate::pg::{catalog, guard, text, wrapper};
use crate::report::{Node, Subject, advise};

pub struct Describer<'a> {
    pub statement: &'a Statement,
    /// The largest first. Its tree and formulas are the ones shown.
    pub parts: &'a [Part],
    pub actual: bool,
}

impl Describer<'_> {
    pub fn describe(&self) -> Node {
        self.node(&self.parts[0].estimate, true)
    }

    fn node(&self, estimate: &Estimate, is_root: bool) -> Node {
        guard::checkpoint();
        let main = &self.parts[0];
        let shown = estimate
            .clauses
            .iter()
            .map(|id| main.table.clause(*id).shown);
        let connective = estimate.connective().unwrap_or(Connective::And);
        let expr = Expr::joined(connective, &shown.collect::<Vec<_>>());

        let label = |value| main.table.columns.values.label(value);
        let mut formula = estimate.factor.derivation.render(&label);
        let mut selectivity = estimate.factor.share();
        let total: f64 = self.parts.iter().map(|part| part.rows).sum();
        if let (Some(partition), true) = (main.partition, self.parts.len() > 1 && total > 0.0) {
            let kept = self.parts.iter().map(|p| p.rows * p.factor(estimate).get());
            selectivity = (kept.sum::<f64>() / total).min(1.0);
            let (count, name) = (self.parts.len(), catalog::relation_label(partition));
            formula = format!("summed over {count} partitions; in {name}, {formula}");
        }

        // A part of the predicate may fail without the rest to guard it.
        let plan = guard::attempt(|| self.statement.plan(Some(expr), &[])).ok();
        let countable =
            self.actual && !expr.has_parameter() && !wrapper::unwrap_all(expr).is_volatile();
        let actual_rows = plan
            .filter(|_| countable)
            .and_then(|plan| match plan.count() {
                Err(error) if is_root => error.raise(),
                count => count.ok(),
            });

        let is_range = matches!(estimate.shape, Shape::Range(_));
        let children = estimate.children.iter().filter(|_| !is_range);
        Node {
            clause: self.clause(expr),
            method: estimate.factor.method,
            formula,
            selectivity,
            rows: (selectivity * total).round(),
            planner_rows: plan.map(|plan| plan.rows()),
            actual_rows,
            advice: weakness(estimate).map(|(weakness, leaf)| {
                advise(weakness, &self.subject(main.table.clause(leaf.clauses[0])))
            }),
            children: children.map(|child| self.node(child, false)).collect(),
        }
    }

    fn clause(&self, expr: Expr) -> String {
        let sql = |expr: Expr| deparse(expr, self.statement.relation, 1);
        if let (Some(connective), Some([low, high])) = (expr.connective(), expr.pair())
            && is_between(low, high)
            && let (Some([column, low]), Some([_, high])) = (low.pair(), high.pair())
        {
            let not = if connective == Connective::Or {
                "NOT "
            } else {
                ""
            };
            let [column, low, high] =
                [column, low, high].map(|side| sql(side.without_implicit_casts()));
            return format!("{column} {not}BETWEEN {low} AND {high}");
        }
        sql(expr)
    }

    /// The names that advice about a leaf needs.
    fn subject(&self, leaf: Clause) -> Subject {
        let table = &self.parts[0].table;
        let operand = leaf
            .column
            .map_or(leaf.working, |id| table.columns.get(id).expr);
        let mut subject = Subject {
            relation: catalog::relation_label(self.statement.relation),
            has_parameter: leaf.working.has_parameter(),
            ..Subject::default()
        };
        if let [index] = table.planner.relations_in(operand)[..]
            && let Some(relation) = table.planner.relation(index).and_then(|r| r.table())
            && !operand.has_subquery()
        {
            // A statement on a partitioned table reaches its partitions.
            if self.parts[0].partition.is_none() {
                subject.relation = catalog::relation_label(relation);
            }
            let variables = operand.variables();
            let numbers = variables
                .iter()
                .filter_map(|v| Some(v.get::<pg_sys::Var>()?.varattno));
            let names = numbers
                .filter(|n| *n > 0)
                .map(|n| catalog::column_name(relation, n));
            subject.columns = names.map(|name| text::quote_identifier(&name)).collect();
            subject.expression = (!operand.is::<pg_sys::Var>()
                && operand.is_immutable()
                && !operand.has_parameter())
            .then(|| deparse(operand, relation, index));
        }
        subject
    }
}

/// A node's weakness and the leaf that it is about. A range answers for the bounds that it hides.
fn weakness(estimate: &Estimate) -> Option<(&Weakness, &Estimate)> {
    let mut leaf = estimate;
    while let Some(first) = leaf.children.first() {
        leaf = first;
    }
    let own = estimate.factor.weakness.as_ref().map(|own| (own, leaf));
    let hidden = estimate
        .children
        .iter()
        .filter(|_| matches!(estimate.shape, Shape::Range(_)));
    own.or_else(|| {
        hidden
            .filter_map(weakness)
            .find(|found| *found.0 != Weakness::NoPosition)
    })
}
