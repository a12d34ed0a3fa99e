//! A shortcut for the commonest request: about a table's only restriction, which compares a column
//! with a constant. It has no siblings to find, and no later calls to keep answers for.

use pgrx::pg_sys;

use crate::attach::Target;
use crate::clausesel::EstimateParams;
use crate::clausesel::read::{self, Reader};
use crate::estimate::{Method, Operand, Selectivity};
use crate::guc::{self, SCOPE, Scope};
use crate::model::{self, Model};
use crate::operators::Operator;
use crate::pg::request::{EstimatorCall, Operands};
use crate::sample_store;
use crate::stats::CachedColumn;

/// `None` for any other request.
pub fn answer(call: &EstimatorCall) -> Option<Selectivity> {
    let Operands {
        question,
        arguments_id,
        operator: asked,
        sides,
    } = call.operands().filter(|_| SCOPE.get() == Scope::Attached)?;
    let planner = question.planner;
    let index = sides
        .iter()
        .find_map(|side| Some(side.without_relabel().get::<pg_sys::Var>()?.varno))?;
    let relation = planner
        .relation(index)
        .filter(|_| [0, index].contains(&question.relation))?;
    let clause = relation
        .single_clause()
        .filter(|clause| clause.arguments_id() == arguments_id)?;
    let [column, constant] = clause.column_and_constant()?;

    let operator = Operator::get(clause.operator()?.0)
        .filter(|own| own.oid == asked && own.estimator.is_some() && own.wrapper.is_none())?;
    let options = guc::options();
    let attachment = Target::Operator(asked).attachment();
    let is_lookup = options.model == Model::Auto
        && options.method >= Method::Histogram
        && !attachment.is_declared()
        && !relation.has_expression_statistics()
        && relation.is_base()
        && relation
            .table()
            .is_some_and(|oid| !sample_store::exists(oid));
    let kind = match operator.comparison.filter(|_| is_lookup) {
        Some(known) if sides == [column, constant] => Some(known.kind),
        Some(known) if sides == [constant, column] => Some(known.kind.commuted()),
        _ => None,
    };
    let looked_up = kind.and_then(|kind| {
        let (cached, value) = CachedColumn::find(planner, column, constant)?;
        let (test, negated) = read::compared(kind, || Operand::Known(value));
        let selectivity = model::comparison(test, negated, options, cached.column.clone());
        (!cached.missed_index() || !relation.leads_index(column, true)).then_some(selectivity)
    });
    looked_up.or_else(|| {
        let outcome = EstimateParams::for_planner(planner, 0, None).run_for(&[clause], |context| {
            context.columns.caches_columns.set(kind.is_some());
            let predicate = Reader::everything(context).read(&[clause]);
            model::estimate(&predicate, options, context)
                .own
                .selectivity
        });
        Some(outcome.unwrap_or(Selectivity::UNINFORMED))
    })
}
