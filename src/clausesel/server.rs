//! Asks PostgreSQL's own estimators on a model's behalf, through `evidence.rs`. Our operators are
//! first replaced by their stock equivalents.

use pgrx::pg_sys::{self, Oid};

use super::context::EstimateContext;
use super::previous::PreviousEstimator;
use crate::estimate::{ClauseId, Connective, Selectivity, ServerEstimate};
use crate::guc;
use crate::operators::{Kind, Operator, Stock, wrapper};
use crate::pg::node::Expr;
use crate::pg::{catalog, compat, guard};
use crate::query::clause::{Structure, call_in, is_ours, target_of};

fn operator_of(leaf: Expr) -> Option<Operator> {
    Operator::get(call_in(leaf).operator()?.0)
}

/// The server's estimators run the operator on statistics, so it has to be fit for that.
fn may_run(function: Oid, stock: Stock) -> bool {
    catalog::is_built_in(function)
        || (guard::can_trap()
            && stock != Stock::Matching
            && !catalog::is_volatile(function)
            && compat::may_execute(function))
}

/// The same clause with no estimator of ours in it.
fn stock_equivalent(context: &EstimateContext, shown: Expr) -> Option<Expr> {
    guard::checkpoint();
    let parts = Structure::of(shown).parts();
    if !parts.is_empty() {
        let equivalents = parts.iter().map(|part| stock_equivalent(context, *part));
        let mut equivalents = equivalents.collect::<Option<Vec<Expr>>>()?.into_iter();
        return Some(shown.rewrite(|node| (node != shown).then(|| equivalents.next())?));
    }
    context.count_equivalent();
    let working = context.working(shown);
    if working.any(Expr::is::<pg_sys::SubLink>) || !context.columns.may_ask_server(working) {
        return None;
    }
    let leaf = wrapper::unwrap(working).unwrap_or(working);
    let Some(operator) = operator_of(leaf) else {
        return (!is_ours(leaf)).then_some(leaf);
    };
    // With no estimator at all, the server runs nothing and answers with its constant.
    let unestimated = operator.estimator.is_none() && operator.stock == Stock::Missing;
    let equivalent = operator
        .stock_equivalent()
        .filter(|o| may_run(o.function, o.stock))
        .or(unestimated.then_some(operator))?;
    let call = call_in(leaf);
    // The stock equivalent's estimator folds its operands, and in parallel mode that error cannot
    // be trapped.
    let is_known = |side: &Expr| context.varies(*side) || side.constant().is_some();
    let sides = call.pair()?;
    if !guard::can_trap() && equivalent.oid != operator.oid && !sides.iter().all(is_known) {
        return None;
    }
    let replaced = call.with_operator(equivalent.oid, sides);
    Some(match call == leaf {
        true => replaced,
        false => replaced.negated(),
    })
}

/// How the estimator that an attachment replaced works, and the plain call to ask it about.
fn replaced(context: &EstimateContext, working: Expr) -> Option<(Stock, Expr)> {
    let call = wrapper::unwrap(working).unwrap_or(working);
    let attachment = target_of(call)?.attachment();
    let (stock, function) = match (call.get::<pg_sys::FuncExpr>(), call.get::<pg_sys::OpExpr>()) {
        (Some(function), _) => (
            attachment.support.map(|_| Stock::Specialist)?,
            function.funcid,
        ),
        (_, Some(operator)) => {
            let previous = context
                .join
                .map_or(attachment.restrict, |_| attachment.join)?;
            let stock = match context.join {
                Some(_) if catalog::is_built_in(previous) => Stock::Constant,
                _ => Stock::of(previous),
            };
            (stock, catalog::operator_function(operator.opno))
        }
        _ => return None,
    };
    may_run(function, stock).then_some((stock, call))
}

pub fn has_specialist(context: &EstimateContext, clause: ClauseId) -> bool {
    let working = context.clause(clause).working;
    // The statistics of an array column know how often each element is in it.
    let searches_column = working.is::<pg_sys::ScalarArrayOpExpr>()
        && working
            .pair()
            .is_some_and(|[_, array]| context.varies(array));
    if searches_column || working.is::<pg_sys::RowCompareExpr>() {
        return context.join.is_none();
    }
    if let Some((stock, _)) = replaced(context, working) {
        return stock == Stock::Specialist;
    }
    let equivalent =
        operator_of(wrapper::unwrap(working).unwrap_or(working)).and_then(|o| o.stock_equivalent());
    equivalent.is_some_and(|equivalent| match context.join {
        None => equivalent.stock == Stock::Specialist,
        // Apart from equality's, the server's other join estimators return constants.
        Some(_) => catalog::operator_row(equivalent.oid).is_some_and(|row| {
            row.oprjoin.to_u32() == pg_sys::F_NETWORKJOINSEL || !catalog::is_built_in(row.oprjoin)
        }),
    })
}

pub fn has_constant_estimator(context: &EstimateContext, clause: ClauseId) -> bool {
    use pg_sys::{F_AREAJOINSEL, F_CONTJOINSEL, F_POSITIONJOINSEL};
    let working = context.clause(clause).working;
    let operator = operator_of(wrapper::unwrap(working).unwrap_or(working));
    let estimator =
        operator.and_then(|operator| PreviousEstimator(context.question()).estimator(operator.oid));
    estimator.is_some_and(|estimator| {
        Stock::of(estimator) == Stock::Constant
            || [F_AREAJOINSEL, F_CONTJOINSEL, F_POSITIONJOINSEL].contains(&estimator.to_u32())
    })
}

/// Whether the server estimates the leaf from the statistics of its `operand`, as opposed to a
/// constant. It has nothing but a constant for a range of parameters.
pub fn is_informed(context: &EstimateContext, leaf: Expr, operand: Expr) -> bool {
    let equivalent = operator_of(wrapper::unwrap(leaf).unwrap_or(leaf))
        .map(|o| o.stock_equivalent().map(|equivalent| equivalent.stock));
    let reads_statistics = match equivalent {
        None | Some(Some(Stock::Kind(Kind::Eq, _))) => true,
        Some(Some(Stock::Kind(..) | Stock::Pattern(_) | Stock::Specialist)) => {
            !leaf.has_parameter()
        }
        _ => false,
    };
    reads_statistics && context.columns.has_statistics(operand)
}

pub fn joint(
    context: &EstimateContext,
    connective: Connective,
    ids: &[ClauseId],
) -> Option<Selectivity> {
    let clauses = ids.iter().map(|id| context.clause(*id));
    let asked = clauses
        .clone()
        .map(|c| c.foreign.or_else(|| stock_equivalent(context, c.shown)));
    let asked: Vec<Expr> = asked.collect::<Option<_>>()?;
    let ask = || {
        context
            .planner
            .selectivity(connective, &asked, context.relation)
    };
    if clauses.clone().all(|clause| clause.foreign.is_some()) {
        // The planner is about to do exactly this, errors and all.
        return Some(ask());
    }
    guard::read_only(ask).ok()
}

pub fn estimate(context: &EstimateContext, id: ClauseId) -> Option<ServerEstimate> {
    let clause = context.clause(id);
    if context.columns.access.given.is_some() {
        return None;
    }
    let by_previous = || {
        let (_, call) = replaced(context, clause.working)
            .filter(|(_, call)| context.columns.may_ask_server(*call))?;
        guard::read_only(|| PreviousEstimator(context.question()).ask(call)).ok()?
    };
    let selectivity = match context.join {
        Some(_) => join(context, clause.working).or_else(by_previous)?,
        None => by_previous().or_else(|| joint(context, Connective::And, &[id]))?,
    };
    let operands = call_in(clause.working)
        .leading_comparison()
        .arguments()
        .into_iter();
    let mut operands = operands.filter(|operand| context.varies(*operand));
    let informed = match (operands.next(), operands.next()) {
        (Some(only), None) => {
            context.columns.has_statistics(only.without_relabel())
                && !clause.working.has_parameter()
        }
        (Some(left), Some(right)) if context.join.is_some() => [left, right]
            .into_iter()
            .all(|side| context.columns.has_statistics(side.without_relabel())),
        _ => false,
    };
    Some(ServerEstimate {
        selectivity,
        informed,
    })
}

fn join(context: &EstimateContext, working: Expr) -> Option<Selectivity> {
    let call = wrapper::unwrap(working).unwrap_or(working);
    let join = context.join.filter(|_| call.is::<pg_sys::OpExpr>())?;
    let mut own = operator_of(call)?;
    own.estimator = Kind::declared_for(join)
        .filter(|_| call == working)
        .or(own.estimator);
    let operator =
        Some(own.stock_equivalent().unwrap_or(own)).filter(|o| may_run(o.function, o.stock))?;
    if !context.columns.may_ask_server(call) {
        return None;
    }
    // The equality estimator tries every common value of one side against those of the other.
    if !catalog::is_built_in(operator.function) {
        let common = |side: Expr| {
            let entry = context.columns.get(context.columns.describing(side));
            let lists = entry.column.statistics.distribution.as_ref();
            lists.map_or(0, |lists| lists.common().len()) as f64
        };
        let pairs: f64 = call.arguments().into_iter().map(common).product();
        if pairs * catalog::call_cost(operator.function) > guc::budget() {
            return None;
        }
    }
    let estimator = match operator.meaning(true) {
        Stock::Kind(Kind::Eq, _) => pg_sys::F_EQJOINSEL.into(),
        Stock::Kind(Kind::Ne, _) => pg_sys::F_NEQJOINSEL.into(),
        _ => catalog::valid(catalog::operator_row(operator.oid)?.oprjoin)
            .filter(|estimator| catalog::our_symbol(*estimator).is_none())?,
    };
    let call = call.with_operator(operator.oid, call.pair()?);
    guard::read_only(|| context.question().ask(estimator, call)).ok()?
}
