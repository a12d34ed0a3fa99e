//! Selectivities that the user declared: a constant, or an estimator function of their own. The
//! reader asks here about each leaf, before any model does.

use std::cell::Cell;

use pgrx::pg_sys::{self, Oid};
use serde::Serialize;

use super::context::EstimateContext;
use super::run;
use crate::attach::Target;
use crate::budget::CodeShape;
use crate::estimate::{ClauseId, Selectivity, Value, Weakness};
use crate::operators::with_selectivity;
use crate::pg::executor::Executor;
use crate::pg::node::Expr;
use crate::pg::{catalog, datum, error, guard};
use crate::query::clause::{self, call_in};
use crate::stats::Entry;

/// The argument of a declared estimator.
#[derive(Serialize)]
struct Description {
    target: String,
    join: bool,
    arguments: Vec<Argument>,
}

#[derive(Serialize)]
struct Argument {
    kind: &'static str,
    #[serde(rename = "type")]
    type_name: String,
    value: Option<serde_json::Value>,
    relation: Option<String>,
    column: Option<String>,
    statistics: Option<Figures>,
}

#[derive(Serialize)]
struct Figures {
    rows: f64,
    null_fraction: Option<f64>,
    distinct: Option<f64>,
    common_values: Vec<serde_json::Value>,
    common_frequencies: Vec<f64>,
    histogram_bounds: Vec<serde_json::Value>,
}

thread_local! {
    /// The estimator that is running, and whether it has been asked for again meanwhile.
    static RUNNING: Cell<Option<(Oid, bool)>> = const { Cell::new(None) };
}

/// Whether one may have been declared for any part of the clause.
pub fn is_in(clause: Expr) -> bool {
    let is_declared = |target: Target| target.attachment().is_declared();
    clause.any(|node| {
        with_selectivity::is_call(node) || clause::target_of(node).is_some_and(is_declared)
    })
}

/// The declared selectivity of a leaf that has no `#` operator at its top.
pub fn declared(context: &EstimateContext, id: ClauseId, leaf: Expr) -> Option<Selectivity> {
    if let Some(selectivity) = with_selectivity::factor_of(leaf, |factor| context.fold(factor)) {
        return Some(selectivity);
    }
    let call = call_in(leaf);
    let target = clause::target_of(call)?;
    let attachment = target.attachment();
    if !attachment.is_declared() {
        return None;
    }
    let one = |arguments: &[Expr]| match attachment.constant {
        Some(constant) => Some(Selectivity::new(constant)),
        None => ask(context, id, target, arguments),
    };
    let Some(array) = call.get::<pg_sys::ScalarArrayOpExpr>() else {
        let selectivity = one(&call.arguments())?;
        return Some(
            leaf.distinct()
                .map_or(selectivity, |_| selectivity.complement()),
        );
    };
    let [left, right] = call.pair()?;
    let elements =
        datum::elements(context.fold(right)).unwrap_or_else(|| clause::unseen_elements(right));
    let term = |selectivity: Selectivity| {
        if array.useOr {
            selectivity.complement()
        } else {
            selectivity
        }
    };
    let terms = elements
        .into_iter()
        .map(|element| Some(term(one(&[left, element])?).get()));
    Some(term(Selectivity::new(terms.product::<Option<f64>>()?)))
}

fn ask(
    context: &EstimateContext,
    id: ClauseId,
    target: Target,
    arguments: &[Expr],
) -> Option<Selectivity> {
    let estimator = target.given(pg_sys::JSONBOID)?;
    let complain = |why: &str| {
        let name = catalog::describe(pg_sys::ProcedureRelationId, estimator);
        error::warn(&format!("the usual estimate is used, because {name} {why}"));
        None
    };
    if !target.trusts(estimator) {
        return complain("is volatile, or belongs to neither a superuser nor its target's owner");
    }
    if let Some((running, _)) = RUNNING.get() {
        RUNNING.set(Some((running, running == estimator)));
        return None;
    }
    let cost = catalog::call_cost(estimator);
    // One call stands in for all running, so even a cheap scan is worth it.
    let (budget, is_open) = (&context.columns.budget, context.is_open());
    if !guard::can_trap()
        || cost > budget.left_for(Some(id), run::statement_share(context), is_open)
    {
        return None;
    }
    budget.charge(Some(id), cost, is_open);
    let description = Description {
        target: match target {
            Target::Operator(oid) => catalog::describe(pg_sys::OperatorRelationId, oid),
            Target::Function(oid) | Target::Type(oid) => {
                catalog::describe(pg_sys::ProcedureRelationId, oid)
            }
        },
        join: context.join.is_some(),
        arguments: arguments
            .iter()
            .map(|argument| describe(context, *argument))
            .collect(),
    };
    let json = serde_json::to_string(&description).ok()?;
    let (mut recursed, slot) = (false, Expr::new_slot(0, pg_sys::JSONBOID, Oid::INVALID));
    let call = Expr::new_number_call(estimator, slot, Oid::INVALID)?;
    let values = &context.columns.values;
    let executor = Executor::new(values);
    let outcome = budget.run(CodeShape::of([call], None), 1, || {
        struct Finished<'a>(&'a mut bool);
        impl Drop for Finished<'_> {
            fn drop(&mut self) {
                *self.0 = RUNNING.take().is_some_and(|(_, again)| again);
            }
        }
        RUNNING.set(Some((estimator, false)));
        let _finished = Finished(&mut recursed);
        executor
            .compile(call, 1)
            .number(values.parse(pg_sys::JSONBOID, &json))
    });
    match outcome {
        _ if recursed => complain("planned a query that needs it again"),
        Err(Weakness::Failed(message)) => complain(&format!("failed: {message}")),
        Ok(Some(selectivity)) if !(0.0..=1.0).contains(&selectivity) => {
            complain(&format!("returned {selectivity}, which is not from 0 to 1"))
        }
        other => other.ok()?.map(Selectivity::new),
    }
}

fn describe(context: &EstimateContext, given: Expr) -> Argument {
    let values = &context.columns.values;
    let mut argument = Argument {
        kind: "expression",
        type_name: catalog::type_label(given.type_id()),
        value: None,
        relation: None,
        column: None,
        statistics: None,
    };
    if !context.varies(given) {
        let folded = context.fold(given);
        if folded.constant().is_some() {
            argument.kind = "constant";
            argument.value = values.add_constant(folded).map(|value| values.json(value));
        } else if !given.is_volatile() {
            argument.kind = "parameter";
        }
        return argument;
    }
    let entry = context.columns.get(context.columns.describing(given));
    let relation = context
        .planner
        .relations_in(entry.expr)
        .first()
        .and_then(|r| context.planner.relation(*r));
    if let (Some(variable), Some(oid)) = (
        entry.expr.get::<pg_sys::Var>(),
        relation.and_then(|r| r.table()),
    ) {
        argument.kind = "column";
        argument.relation = Some(catalog::relation_label(oid));
        argument.column = Some(catalog::column_name(oid, variable.varattno));
    }
    if entry.readable && context.is_open() {
        argument.statistics = figures(&entry, &|value| values.json(value));
    }
    argument
}

fn figures(entry: &Entry, json: &dyn Fn(Value) -> serde_json::Value) -> Option<Figures> {
    let statistics = &entry.column.statistics;
    statistics.null_fraction?;
    let lists = statistics.distribution.clone().unwrap_or_default();
    Some(Figures {
        rows: statistics.rows,
        null_fraction: statistics.null_fraction,
        distinct: statistics.distinct,
        common_values: lists
            .common()
            .iter()
            .map(|entry| json(entry.value))
            .collect(),
        common_frequencies: lists.common().iter().map(|entry| entry.frequency).collect(),
        histogram_bounds: lists.bounds().iter().map(|value| json(*value)).collect(),
    })
}
