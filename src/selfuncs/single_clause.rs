//! A shortcut for the commonest request: about a table's only restriction, which compares a column
//! with a constant. It has no siblings to find, and no later calls to keep answers for.

use pgrx::pg_sys;

use crate::clausesel::read::Reader;
use crate::clausesel::{Comparisons, EstimateParams};
use crate::estimate::Selectivity;
use crate::guc::{SCOPE, Scope};
use crate::model;
use crate::operators::Operator;
use crate::pg::guard;
use crate::pg::request::{EstimatorCall, Operands};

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
    clause.column_and_constant()?;
    Operator::get(clause.operator()?.0)
        .filter(|own| own.oid == asked && own.estimator.is_some() && own.wrapper.is_none())?;

    let compared = || {
        Some(
            Comparisons::estimate(relation, &[clause])?
                .1
                .own
                .selectivity,
        )
    };
    guard::unless_we_fail(compared).flatten().or_else(|| {
        let outcome = EstimateParams::for_planner(planner, 0, None).run_for(&[clause], |context| {
            let predicate = Reader::everything(context).read(&[clause]);
            model::estimate(&predicate, context.options, context)
                .own
                .selectivity
        });
        Some(outcome.unwrap_or(Selectivity::UNINFORMED))
    })
}
