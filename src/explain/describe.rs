//! Puts words, and the planner's and the real row counts, to an estimate: the tree that `report/`
//! prints.

use std::time::Instant;

use super::context::ExplainContext;
use super::facts::Investigator;
use super::outline::Outline;
use super::part::Part;
use crate::estimate::{Connective, Estimate, Shape};
use crate::model;
use crate::operators::wrapper;
use crate::pg::node::Expr;
use crate::pg::sandbox;
use crate::pg::statement::Plan;
use crate::pg::{catalog, guard};
use crate::query::clause::is_between;
use crate::report::{Explanation, Node, Picture, diagnose};

/// A part with more levels than this below it is abridged, and is not planned or counted alone. So
/// each clause is worked on a bounded number of times, however deep it lies. Both are choices.
const TALLEST_PART: usize = 32;
const ABRIDGED_LEVELS: usize = 2;

#[derive(Clone, Copy)]
pub enum Counting {
    Never,
    /// An error in counting the whole predicate is the caller's.
    Always,
    /// Only where the plan costs no more than this.
    UpTo(f64),
    /// The same, and a count that has not ended by then is given up.
    Until(f64, Instant),
}

pub struct Describer<'a> {
    explaining: &'a ExplainContext<'a>,
    /// The first one's tree and formulas are shown.
    parts: &'a [Part],
    counting: Counting,
    pictures: bool,
}

impl Describer<'_> {
    pub fn explain(explaining: &ExplainContext, counting: Counting, pictures: bool) -> Explanation {
        let statement = explaining.statement;
        let mut parts = explaining.estimate(&Outline::of(statement.predicate));
        if parts.len() > 1 {
            let plan = statement.plan(Some(statement.predicate), &[]).tables();
            parts.sort_by_key(|part| !is_scanned(part, &plan));
        }
        let describer = Describer {
            explaining,
            parts: &parts,
            counting,
            pictures,
        };
        let mut explanation = Explanation {
            relation: statement.label(),
            options: explaining.params.options,
            table_rows: parts.iter().map(|part| part.rows).sum(),
            root: describer.node(&parts[0].estimate, true),
        };
        let investigator = describer.investigator();
        let policies =
            investigator.policies(|| describer.count(explaining.probe, statement.predicate, false));
        diagnose(&mut explanation, &super::facts::commands(), policies);
        explanation
            .root
            .advice
            .splice(0..0, investigator.idle_sample());
        explanation
    }

    fn investigator(&self) -> Investigator<'_> {
        Investigator {
            explaining: self.explaining,
            part: &self.parts[0],
        }
    }

    fn node(&self, estimate: &Estimate, is_root: bool) -> Node {
        guard::checkpoint();
        let (main, statement) = (&self.parts[0], self.explaining.statement);
        let shown = estimate
            .clauses
            .iter()
            .map(|id| main.context.clause(*id).shown);
        let connective = estimate.connective().unwrap_or(Connective::And);
        let expr = Expr::joined(connective, &shown.collect::<Vec<_>>());
        let in_full = is_root || !is_taller(estimate, TALLEST_PART);
        // A part of the predicate may fail without the rest to guard it.
        let plan = || guard::attempt(|| statement.plan(Some(expr), &[])).ok();
        let plan = (self.explaining.permitted && in_full).then(plan).flatten();

        let derivation = &estimate.own.derivation;
        let label = |value| main.context.columns.values.label(value);
        let mut formula = derivation.render(&label);
        let mut selectivity = estimate.own.selectivity();
        let total: f64 = self.parts.iter().map(|part| part.rows).sum();
        if self.parts.len() > 1 && total > 0.0 {
            let tables = plan.map(Plan::tables);
            let live = self
                .parts
                .iter()
                .filter(|part| tables.as_ref().is_none_or(|t| is_scanned(part, t)));
            let kept: Vec<f64> = live
                .map(|part| part.rows * part.selectivity(estimate).get())
                .collect();
            selectivity = (kept.iter().fold(0.0, |sum, rows| sum + rows) / total).min(1.0);
            let name = main
                .partition
                .and_then(|p| p.table())
                .map_or("the first".to_owned(), catalog::relation_label);
            formula = format!(
                "summed over {} of {} partitions; in {name}, {formula}",
                kept.len(),
                self.parts.len()
            );
        }

        let is_leaf = estimate.children.is_empty() || matches!(estimate.shape, Shape::Range(_));
        let children = estimate.children.iter().filter(|_| !is_leaf);
        let inputs = derivation.rule.names().into_iter().zip(&derivation.inputs);
        Node {
            clause: match in_full {
                true => self.clause(expr),
                false => statement.abridged_sql(expr, ABRIDGED_LEVELS),
            },
            method: estimate.own.method,
            rule: derivation.rule.id,
            inputs: inputs
                .map(|(name, input)| (name, input.json(&|v| main.context.columns.values.json(v))))
                .collect(),
            formula,
            selectivity,
            rows: (selectivity * total).round(),
            planner_rows: plan.map(Plan::rows),
            actual_rows: plan.and_then(|plan| self.count(plan, expr, is_root)),
            facts: is_leaf.then(|| self.investigator().facts(estimate)),
            picture: (is_leaf && self.pictures)
                .then(|| self.picture(estimate))
                .flatten(),
            advice: Vec::new(),
            children: children.map(|child| self.node(child, false)).collect(),
        }
    }

    fn count(&self, plan: Plan, condition: Expr, is_root: bool) -> Option<i64> {
        let wanted = match self.counting {
            Counting::Never => false,
            Counting::Always => true,
            Counting::UpTo(cost) | Counting::Until(cost, _) => plan.cost() <= cost,
        };
        let count = || match self.counting {
            Counting::Until(_, end) => {
                sandbox::give_up_after(end.saturating_duration_since(Instant::now()), || {
                    plan.count()
                })
            }
            _ => Some(plan.count()),
        };
        match (wanted
            && self
                .explaining
                .statement
                .can_count(wrapper::unwrap_all(condition)))
        .then(count)??
        {
            Err(error) if is_root && matches!(self.counting, Counting::Always) => error.raise(),
            count => count.ok(),
        }
    }

    fn picture(&self, estimate: &Estimate) -> Option<Picture> {
        let context = &self.parts[0].context;
        let draw = || model::sketch(estimate, &|id| context.condition(id), context);
        let (column, bars) = guard::attempt(draw).ok()??;
        let label = |value| context.columns.values.text(value);
        let name = self.investigator().sql(context.columns.get(column).expr);
        Some(Picture::new(name, &bars, self.parts[0].rows, &label))
    }

    fn clause(&self, expr: Expr) -> String {
        let sql = |expr: Expr| self.explaining.statement.sql(expr);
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
}

fn is_taller(estimate: &Estimate, levels: usize) -> bool {
    let mut children = estimate.children.iter();
    children.any(|child| levels == 0 || is_taller(child, levels - 1))
}

fn is_scanned(part: &Part, tables: &std::collections::HashSet<pgrx::pg_sys::Oid>) -> bool {
    let table = part.partition.and_then(|partition| partition.table());
    table.is_none_or(|table| tables.contains(&table))
}
