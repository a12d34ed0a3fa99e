//! Estimates some clauses together, and each of them alone, for `selfuncs/` and `costsize/`. This
//! is our `clauselist_selectivity`.
//!
//! Each clause keeps its own selectivity, and what is known of them together goes to the relation's rows.

use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::comparisons::Comparisons;
use super::context::{EstimateParams, cannot_fail};
use super::own::Own;
use super::read::Reader;
use crate::estimate::{ClauseId, Estimate, Method, Selectivity};
use crate::guc::{SCOPE, Scope};
use crate::model;
use crate::pg::guard;
use crate::pg::memo::Memo;
use crate::pg::node::Expr;
use crate::pg::planner::{Planner, Relation};
use crate::query::clause::Ours;
use crate::sample::Bitmap;

pub struct Estimated {
    clauses: Vec<Expr>,
    pub whole: Selectivity,
    pub method: Method,
    pub own: Own,
    /// The sampled rows that pass, if all of the clauses were marked on them.
    pub survivors: Option<Bitmap>,
    /// Some part of it is a constant, or has a subquery's value guessed.
    pub is_guess: bool,
}

thread_local! {
    /// The filters that an estimator was asked about, kept for the hook.
    static FILTERS: Memo<FxHashMap<Relation, Rc<Estimated>>> = Memo::default();
}

/// Records that an estimator was asked about a restriction that may have siblings or parts.
pub fn note_asked(planner: Planner) {
    Memo::with(&FILTERS, planner, |_| ());
}

pub fn were_asked(planner: Planner) -> bool {
    Memo::peek(&FILTERS, planner, |_| ()).is_some()
}

/// Whether every one of the restrictions is ours to estimate. In parallel mode no error can be
/// trapped, so there the server keeps those that could raise one.
pub fn covers_all(restrictions: &[Expr]) -> bool {
    let is_safe = |restriction: &Expr| cannot_fail(restriction.without_restriction());
    SCOPE.get() == Scope::All && (guard::can_trap() || restrictions.iter().all(is_safe))
}

/// For an estimator, or for a table whose rows will be looked at again. `restrictions` are the relation's filter.
pub fn estimate_and_keep(relation: Relation, restrictions: &[Expr]) -> Option<Rc<Estimated>> {
    let estimated = of_relation(relation, restrictions)?;
    Memo::with(&FILTERS, relation.planner(), |known| {
        known.insert(relation, estimated.clone())
    });
    Some(estimated)
}

pub fn of_relation(relation: Relation, restrictions: &[Expr]) -> Option<Rc<Estimated>> {
    let planner = relation.planner();
    let kept = Memo::peek(&FILTERS, planner, |known| known.get(&relation).cloned()).flatten();
    kept.filter(|kept| kept.clauses == restrictions)
        .or_else(|| {
            let everything =
                (relation.is_stored() || relation.is_foreign()) && covers_all(restrictions);
            let compared = everything
                .then(|| guard::unless_we_fail(|| of_comparisons(relation, restrictions))?);
            compared
                .flatten()
                .or_else(|| estimate(planner, 0, restrictions, everything))
                .map(Rc::new)
        })
}

fn of_comparisons(relation: Relation, restrictions: &[Expr]) -> Option<Estimated> {
    let (comparisons, estimate) = Comparisons::estimate(relation, restrictions)?;
    Some(Estimated {
        clauses: restrictions.to_vec(),
        whole: estimate.own.selectivity,
        method: estimate.own.method,
        own: Own::of(&comparisons, &estimate),
        survivors: None,
        is_guess: rests_on_guess(&estimate, &|_| false),
    })
}

/// The share of the rows that pass a table's filter, which pass further clauses too.
pub fn among_passing(relation: Relation, clauses: &[Expr]) -> Option<f64> {
    let (planner, filter) = (relation.planner(), relation.filter());
    let share = |clauses: &[Expr]| Some(estimate(planner, 0, clauses, true)?.whole.get());
    let before = match &filter[..] {
        [] => 1.0,
        _ if relation.is_stored() => of_relation(relation, &filter)?.whole.get(),
        _ => share(&filter)?,
    };
    (before > 0.0).then_some((share(&[&filter, clauses].concat())? / before).min(1.0))
}

/// `only` is the planner's `varRelid`. Without `everything`, clauses that carry no estimator of
/// ours count at the server's selectivities.
pub fn estimate(
    planner: Planner,
    only: i32,
    clauses: &[Expr],
    everything: bool,
) -> Option<Estimated> {
    let outcome = EstimateParams::for_planner(planner, only, None).run_for(clauses, |context| {
        let ours = (!everything).then(|| Ours::among(clauses));
        let reader = Reader {
            ours: ours.as_ref(),
            ..Reader::everything(context)
        };
        let (estimate, survivors) =
            model::estimate_and_mark(&reader.read(clauses), context.options, context);
        Estimated {
            survivors,
            is_guess: rests_on_guess(&estimate, &|id| {
                context.clause(id).shown != context.clause(id).working
            }),
            clauses: clauses.to_vec(),
            whole: estimate.own.selectivity,
            method: estimate.own.method,
            own: Own::of(context, &estimate),
        }
    });
    outcome.ok()
}

/// `is_guessed` tells of a clause that has been given a subquery's value.
fn rests_on_guess(estimate: &Estimate, is_guessed: &dyn Fn(ClauseId) -> bool) -> bool {
    guard::checkpoint();
    match (&estimate.children[..], estimate.own.method) {
        ([], _) if estimate.clauses.iter().any(|id| is_guessed(*id)) => true,
        ([], _) => model::is_guess(&estimate.own),
        (_, Method::Sample) => false,
        (parts, _) => parts.iter().any(|part| rests_on_guess(part, is_guessed)),
    }
}

/// The selectivity of each restriction, where one was declared for them together. That reaches an
/// index only if the index serves them all: when there is one restriction, or they are the bounds
/// of one range. Any others keep their own.
pub fn declared_selectivities(
    planner: Planner,
    parts: &[Expr],
    declared: Selectivity,
) -> Vec<(Expr, Selectivity)> {
    if let [only] = parts {
        return vec![(*only, declared)];
    }
    let outcome = EstimateParams::for_planner(planner, 0, None).run_for(parts, |context| {
        let mut estimate = model::estimate(
            &Reader::everything(context).read(parts),
            context.options,
            context,
        );
        estimate.own.selectivity = declared;
        Own::of(context, &estimate)
    });
    let own = outcome.unwrap_or_default();
    parts
        .iter()
        .filter_map(|part| Some((*part, own.get(part.without_restriction())?)))
        .collect()
}
