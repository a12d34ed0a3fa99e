//! Estimates one condition of a join, for `selfuncs/`, `costsize/` and `explain/`. The result is a
//! selectivity among the pairs of rows, or for a semi or anti join, among the outer rows, as in
//! `eqjoinsel`.

use pgrx::pg_sys::{self, Oid};

use super::context::{EstimateContext, EstimateParams};
use super::read::Reader;
use crate::estimate::{ClauseEstimate, Join, Predicate, Test};
use crate::model;
use crate::operators::{Kind, Operator, Stock, wrapper};
use crate::pg::catalog;
use crate::pg::node::Expr;
use crate::pg::planner::{JoinCall, Planner, Relation};

/// `beside` gives the other conditions of the same join.
pub fn estimate(
    params: &EstimateParams,
    clause: Expr,
    beside: &dyn Fn() -> Vec<Expr>,
) -> Option<ClauseEstimate> {
    let outcome = params.run(|context| {
        let join = read(&context, clause, beside)?;
        Some(model::estimate_join(&join, context.options, &context))
    });
    outcome.ok()?
}

/// The conditions that the planner has for the joins of the clause's first relation.
pub fn conditions_beside(planner: Planner, clause: Expr) -> Vec<Expr> {
    let first = planner
        .relations_in(clause)
        .first()
        .and_then(|index| planner.relation(*index));
    let conditions = first.into_iter().flat_map(Relation::join_clauses);
    conditions.map(Expr::without_restriction).collect()
}

/// The estimate of a call on several relations, as the condition of an inner join.
pub fn as_inner_join(
    context: &EstimateContext,
    call: Expr,
    beside: &dyn Fn() -> Vec<Expr>,
) -> Option<ClauseEstimate> {
    let planner = context.planner;
    let is_call = call.is::<pg_sys::OpExpr>() || call.is::<pg_sys::FuncExpr>();
    let mut inner = planner.relations_in(call);
    if !is_call || inner.len() < 2 || call.has_subquery() {
        return None;
    }
    let mut sides = call
        .arguments()
        .into_iter()
        .map(|side| planner.relations_in(side));
    let outer = sides.find(|side| !side.is_empty())?;
    inner.retain(|relation| !outer.contains(relation));
    let row = call
        .operator()
        .and_then(|(operator, _)| catalog::operator_row(operator));
    let estimator = row.map_or(Oid::INVALID, |row| row.oprjoin);
    let params = EstimateParams {
        planner,
        relation: 0,
        join: Some(JoinCall::inner(&outer, &inner, estimator)),
        options: context.options,
        access: context.columns.access.clone(),
    };
    estimate(&params, call, beside)
}

fn read(context: &EstimateContext, clause: Expr, beside: &dyn Fn() -> Vec<Expr>) -> Option<Join> {
    let Predicate::Condition(condition) = Reader::everything(context).read(&[clause]) else {
        return None;
    };
    let sides = wrapper::unwrap(clause).unwrap_or(clause).pair();
    let partner = sides.map(|[left, right]| {
        if context.prefers(right, left) {
            left
        } else {
            right
        }
    });
    Some(Join {
        banded: matches!(condition.test, Test::Range(_))
            && is_banded(context.planner, clause, &beside()),
        condition,
        partner: partner.map(|side| context.columns.describing(side)),
        inner_rows: context.join?.inner_rows(context.planner),
    })
}

/// An inequality's lesser and greater side.
fn ascending(clause: Expr) -> Option<[Expr; 2]> {
    let operator = Operator::get(clause.get::<pg_sys::OpExpr>()?.opno)?;
    let [left, right] = clause.pair()?;
    match operator.meaning(true) {
        Stock::Kind(Kind::Lt | Kind::Le, _) => Some([left, right]),
        Stock::Kind(Kind::Gt | Kind::Ge, _) => Some([right, left]),
        _ => None,
    }
}

/// Whether another inequality between the same relations points the other way.
fn is_banded(planner: Planner, clause: Expr, others: &[Expr]) -> bool {
    let sides = |clause: Expr| Some(ascending(clause)?.map(|side| planner.relations_in(side)));
    let opposite = sides(clause).map(|[lesser, greater]| [greater, lesser]);
    opposite.is_some() && others.iter().any(|other| sides(*other) == opposite)
}
