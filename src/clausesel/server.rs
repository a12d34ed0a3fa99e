//! Asks PostgreSQL's own estimators, about clauses in which ours are replaced by their twins.

use pgrx::pg_sys::{self, Oid};

use super::context::Table;
use super::previous::Former;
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
fn twin(table: &Table, shown: Expr) -> Option<Expr> {
    guard::checkpoint();
    let parts = Structure::of(shown).parts();
    if !parts.is_empty() {
        let twins = parts.iter().map(|part| twin(table, *part));
        let mut twins = twins.collect::<Option<Vec<Expr>>>()?.into_iter();
        return Some(shown.rewrite(|node| (node != shown).then(|| twins.next())?));
    }
    table.count_twin();
    let working = table.working(shown);
    if working.any(Expr::is::<pg_sys::SubLink>) || !table.columns.may_ask_server(working) {
        return None;
    }
    let leaf = wrapper::unwrap(working).unwrap_or(working);
    let Some(operator) = operator_of(leaf) else {
        return (!is_ours(leaf)).then_some(leaf);
    };
    // With no estimator at all, the server runs nothing and answers with its constant.
    let unestimated = operator.estimator.is_none() && operator.stock == Stock::Missing;
    let twin = operator
        .twin()
        .filter(|o| may_run(o.function, o.stock))
        .or(unestimated.then_some(operator))?;
    let call = call_in(leaf);
    // The twin's estimator folds its operands, and in parallel mode that error cannot be trapped.
    let is_known = |side: &Expr| table.varies(*side) || side.constant().is_some();
    let sides = call.pair()?;
    if !guard::can_trap() && twin.oid != operator.oid && !sides.iter().all(is_known) {
        return None;
    }
    let replaced = call.with_operator(twin.oid, sides);
    Some(match call == leaf {
        true => replaced,
        false => replaced.negated(),
    })
}

/// How the estimator that an attachment replaced works, and the plain call to ask it about.
fn replaced(table: &Table, working: Expr) -> Option<(Stock, Expr)> {
    let call = wrapper::unwrap(working).unwrap_or(working);
    let attachment = target_of(call)?.attachment();
    let (stock, function) = match (call.get::<pg_sys::FuncExpr>(), call.get::<pg_sys::OpExpr>()) {
        (Some(function), _) => (
            attachment.support.map(|_| Stock::Specialist)?,
            function.funcid,
        ),
        (_, Some(operator)) => {
            let former = table
                .join
                .map_or(attachment.restrict, |_| attachment.join)?;
            let stock = match table.join {
                Some(_) if catalog::is_built_in(former) => Stock::Constant,
                _ => Stock::of(former),
            };
            (stock, catalog::operator_function(operator.opno))
        }
        _ => return None,
    };
    may_run(function, stock).then_some((stock, call))
}

pub fn has_specialist(table: &Table, clause: ClauseId) -> bool {
    let working = table.clause(clause).working;
    // The statistics of an array column know how often each element is in it.
    let searches_column = working.is::<pg_sys::ScalarArrayOpExpr>()
        && working.pair().is_some_and(|[_, array]| table.varies(array));
    if searches_column || working.is::<pg_sys::RowCompareExpr>() {
        return table.join.is_none();
    }
    if let Some((stock, _)) = replaced(table, working) {
        return stock == Stock::Specialist;
    }
    let twin = operator_of(wrapper::unwrap(working).unwrap_or(working)).and_then(|o| o.twin());
    twin.is_some_and(|twin| match table.join {
        None => twin.stock == Stock::Specialist,
        // Apart from equality's, the server's other join estimators return constants.
        Some(_) => catalog::operator_row(twin.oid).is_some_and(|row| {
            row.oprjoin.to_u32() == pg_sys::F_NETWORKJOINSEL || !catalog::is_built_in(row.oprjoin)
        }),
    })
}

pub fn has_constant_estimator(table: &Table, clause: ClauseId) -> bool {
    use pg_sys::{F_AREAJOINSEL, F_CONTJOINSEL, F_POSITIONJOINSEL};
    let working = table.clause(clause).working;
    let operator = operator_of(wrapper::unwrap(working).unwrap_or(working));
    let estimator = operator.and_then(|operator| Former(table.question()).estimator(operator.oid));
    estimator.is_some_and(|estimator| {
        Stock::of(estimator) == Stock::Constant
            || [F_AREAJOINSEL, F_CONTJOINSEL, F_POSITIONJOINSEL].contains(&estimator.to_u32())
    })
}

/// Whether the server estimates the leaf from the statistics of its `operand`, as opposed to a
/// constant. It has nothing but a constant for a range of parameters.
pub fn is_informed(table: &Table, leaf: Expr, operand: Expr) -> bool {
    let twin =
        operator_of(wrapper::unwrap(leaf).unwrap_or(leaf)).map(|o| o.twin().map(|twin| twin.stock));
    let reads_statistics = match twin {
        None | Some(Some(Stock::Kind(Kind::Eq, _))) => true,
        Some(Some(Stock::Kind(..) | Stock::Pattern(_) | Stock::Specialist)) => {
            !leaf.has_parameter()
        }
        _ => false,
    };
    reads_statistics && table.columns.has_statistics(operand)
}

pub fn joint(table: &Table, connective: Connective, ids: &[ClauseId]) -> Option<Selectivity> {
    let clauses = ids.iter().map(|id| table.clause(*id));
    let asked = clauses
        .clone()
        .map(|c| c.foreign.or_else(|| twin(table, c.shown)));
    let asked: Vec<Expr> = asked.collect::<Option<_>>()?;
    let ask = || {
        table
            .planner
            .selectivity(connective, &asked, table.relation)
    };
    if clauses.clone().all(|clause| clause.foreign.is_some()) {
        // The planner is about to do exactly this, errors and all.
        return Some(ask());
    }
    guard::read_only(ask).ok()
}

pub fn estimate(table: &Table, id: ClauseId) -> Option<ServerEstimate> {
    let clause = table.clause(id);
    if table.columns.access.given.is_some() {
        return None;
    }
    let formers = || {
        let (_, call) = replaced(table, clause.working)
            .filter(|(_, call)| table.columns.may_ask_server(*call))?;
        guard::read_only(|| Former(table.question()).ask(call)).ok()?
    };
    let selectivity = match table.join {
        Some(_) => join(table, clause.working).or_else(formers)?,
        None => formers().or_else(|| joint(table, Connective::And, &[id]))?,
    };
    let operands = call_in(clause.working)
        .leading_comparison()
        .arguments()
        .into_iter();
    let mut operands = operands.filter(|operand| table.varies(*operand));
    let informed = match (operands.next(), operands.next()) {
        (Some(only), None) => {
            table.columns.has_statistics(only.without_relabel()) && !clause.working.has_parameter()
        }
        (Some(left), Some(right)) if table.join.is_some() => [left, right]
            .into_iter()
            .all(|side| table.columns.has_statistics(side.without_relabel())),
        _ => false,
    };
    Some(ServerEstimate {
        selectivity,
        informed,
    })
}

fn join(table: &Table, working: Expr) -> Option<Selectivity> {
    let call = wrapper::unwrap(working).unwrap_or(working);
    let join = table.join.filter(|_| call.is::<pg_sys::OpExpr>())?;
    let mut own = operator_of(call)?;
    own.estimator = Kind::declared_for(join)
        .filter(|_| call == working)
        .or(own.estimator);
    let operator = Some(own.twin().unwrap_or(own)).filter(|o| may_run(o.function, o.stock))?;
    if !table.columns.may_ask_server(call) {
        return None;
    }
    // The equality estimator tries every common value of one side against those of the other.
    if !catalog::is_built_in(operator.function) {
        let common = |side: Expr| {
            let entry = table.columns.get(table.columns.describing(side));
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
    guard::read_only(|| table.question().ask(estimator, call)).ok()?
}
