//! Answers the planner's calls to our estimators, as `selfuncs.c` does for the server's own.
//!
//! `api/` passes on the call of an operator's `RESTRICT` or `JOIN` function, or of a boolean
//! function's `SUPPORT`. It names one clause. The answer is the clause's selectivity among the
//! table's rows, or among the join's pairs.

mod answers;
mod single_clause;

use crate::attach::Target;
use crate::clausesel::{EstimateParams, PreviousEstimator, join};
use crate::estimate::Selectivity;
use crate::guc::{SCOPE, Scope};
use crate::operators::wrapper;
use crate::pg::call::Returned;
use crate::pg::planner::Question;
use crate::pg::request::{EstimatorCall, Request, SupportCall};

fn answer(request: &Request) -> Option<Selectivity> {
    let Request {
        question, clause, ..
    } = *request;
    wrapper::note_use(question.planner, clause);
    let any_relation = Question {
        relation: 0,
        ..question
    };
    match (question.join, SCOPE.get()) {
        (None, _) => answers::find(request),
        (Some(_), Scope::Off) => Some(PreviousEstimator(any_relation).leaf(clause)),
        (Some(_), _) => {
            let params = EstimateParams::for_planner(question.planner, 0, question.join);
            let beside = || join::conditions_beside(question.planner, clause);
            Some(join::estimate(&params, clause, &beside)?.selectivity)
        }
    }
}

/// All the estimators do the same. Which of them an operator carries says what it means.
pub fn estimate(call: &EstimatorCall) -> Selectivity {
    let found = single_clause::answer(call).or_else(|| answer(&call.request()?));
    found.unwrap_or(Selectivity::UNINFORMED)
}

/// Estimates a boolean function, and passes other requests to the support function that it had.
pub fn support(call: &SupportCall) -> Returned {
    call.selectivity(|request| answer(&request))
        .or_else(|| call.pass_on(|function| Target::Function(function).attachment().support))
        .unwrap_or_else(Returned::nothing)
}
