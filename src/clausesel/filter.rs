//! Estimates some clauses together, and each of them alone, for `selfuncs/` and `costsize/`. This
//! is our `clauselist_selectivity`.
//!
//! The planner costs an index by the selectivities of that index's own clauses, so each clause
//! must keep its own. What is known of the clauses together goes to the relation's rows instead.

use std::rc::Rc;

use pgrx::pg_sys;
use rustc_hash::FxHashMap;

use super::context::{EstimateContext, EstimateParams, cannot_fail};
use super::read::Reader;
use super::server;
use crate::estimate::{ClauseId, Connective, Estimate, Method, Selectivity, Shape};
use crate::guc::{SCOPE, Scope};
use crate::model;
use crate::operators::{Kind, Operator, Stock};
use crate::pg::memo::Memo;
use crate::pg::node::Expr;
use crate::pg::planner::{Planner, Relation};
use crate::pg::{Few, guard};
use crate::query::clause::Ours;
use crate::sample::Bitmap;

pub struct Estimated {
    clauses: Vec<Expr>,
    pub whole: Selectivity,
    pub method: Method,
    /// For every node that was ours to estimate.
    pub own: FxHashMap<Expr, Selectivity>,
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
            estimate(planner, 0, restrictions, everything).map(Rc::new)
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
            is_guess: rests_on_guess(context, &estimate),
            clauses: clauses.to_vec(),
            whole: estimate.own.selectivity,
            method: estimate.own.method,
            own: own_selectivities(context, &estimate),
        }
    });
    outcome.ok()
}

fn rests_on_guess(context: &EstimateContext, estimate: &Estimate) -> bool {
    guard::checkpoint();
    match (&estimate.children[..], estimate.own.method) {
        ([], _)
            if estimate
                .clauses
                .iter()
                .map(|id| context.clause(*id))
                .any(|own| own.shown != own.working) =>
        {
            true
        }
        ([], _) => model::is_guess(&estimate.own),
        (_, Method::Sample) => false,
        (parts, _) => parts.iter().any(|part| rests_on_guess(context, part)),
    }
}

fn own_selectivities(
    context: &EstimateContext,
    estimate: &Estimate,
) -> FxHashMap<Expr, Selectivity> {
    let mut own = FxHashMap::default();
    let (mut pending, mut ranges) = (Few::from_slice(&[estimate]), Few::new());
    while let Some(node) = pending.pop() {
        pending.extend(&node.children);
        ranges.extend((node.shape == Shape::Range(Connective::And)).then_some(node));
        if let ([id], false) = (&node.clauses[..], node.shape == Shape::Foreign) {
            own.insert(context.clause(*id).shown, node.own.selectivity);
        }
    }
    for range in ranges {
        own.extend(pair_up(context, range).into_iter().flatten());
    }
    own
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
        own_selectivities(context, &estimate)
    });
    let own = outcome.unwrap_or_default();
    parts
        .iter()
        .filter_map(|part| Some((*part, *own.get(&part.without_restriction())?)))
        .collect()
}

/// One of the bounds of a range.
#[derive(Clone, Copy)]
struct Bound {
    id: ClauseId,
    clause: Expr,
    selectivity: f64,
    /// If the planner pairs it with other bounds, whether it is a lower one. It multiplies the
    /// rest.
    is_lower: Option<bool>,
    is_foreign: bool,
}

/// An index that serves one bound on an operand serves the others too, so the planner's own way
/// of combining them must come to the range. This gives the least change that makes it so.
fn pair_up(context: &EstimateContext, range: &Estimate) -> Option<Few<(Expr, Selectivity)>> {
    let mut subject: Option<(Expr, pg_sys::Oid)> = None;
    let mut bounds: Few<Bound> = Few::new();
    for node in &range.children {
        let (id, clause) = (node.clauses[0], context.clause(node.clauses[0]).shown);
        let ([left, right], (operator, collation)) = clause.pair().zip(clause.operator())?;
        let is_left = context.varies(left);
        let own = (if is_left { left } else { right }, collation);
        let first = *subject.get_or_insert(own);
        (first.0.same(own.0) && first.1 == own.1).then_some(())?;
        bounds.push(Bound {
            id,
            clause,
            selectivity: node.own.selectivity(),
            is_lower: match Operator::get(operator)?.stock {
                Stock::Kind(Kind::Gt | Kind::Ge, _) => Some(is_left),
                Stock::Kind(Kind::Lt | Kind::Le, _) => Some(!is_left),
                _ => None,
            },
            is_foreign: node.shape == Shape::Foreign,
        });
    }
    bounds.sort_by(|a, b| a.selectivity.total_cmp(&b.selectivity));
    let subject = subject?.0;
    let column = context
        .columns
        .get(context.columns.exact(subject.without_relabel()));
    let nulls = column.column.statistics.null_fraction;
    let nulls = nulls.unwrap_or_else(|| context.planner.null_share(subject, context.relation));
    let selectivities = match bounds
        .iter()
        .all(|bound| bound.is_lower.is_some() && !bound.is_foreign)
    {
        true => as_added(&bounds, range.own.selectivity(), nulls)?,
        false => as_multiplied(context, &bounds, range.own.selectivity(), nulls)?,
    };
    Some(
        selectivities
            .into_iter()
            .map(|(clause, selectivity)| (clause, Selectivity::new(selectivity)))
            .collect(),
    )
}

/// The tightest of the bounds that the planner pairs, on each side. They ascend by selectivity.
fn tightest(bounds: &[Bound]) -> [Option<f64>; 2] {
    [true, false].map(|side| {
        let mut own = bounds.iter().filter(|bound| !bound.is_foreign);
        Some(own.find(|bound| bound.is_lower == Some(side))?.selectivity)
    })
}

/// `clauselist_selectivity` takes the tightest lower and upper bound, and then low + high - 1 +
/// nulls.
fn as_added(bounds: &[Bound], range: f64, nulls: f64) -> Option<Few<(Expr, f64)>> {
    let [low, high] = tightest(bounds);
    // It reads exactly a third as "unknown".
    let [low, high] = [low?, high?].map(|selectivity| selectivity * (1.0 - f64::EPSILON));
    let first = low.min(high).max(range);
    let second = range + 1.0 - nulls - first;
    let [low, high] = if low < high {
        [first, second]
    } else {
        [second, first]
    };
    let selectivity = |bound: &Bound| {
        (
            bound.clause,
            if bound.is_lower == Some(true) {
                low
            } else {
                high
            },
        )
    };
    Some(bounds.iter().map(selectivity).collect())
}

/// The loosest bound that the planner multiplies takes what the others leave, if that is less.
fn as_multiplied(
    context: &EstimateContext,
    bounds: &[Bound],
    range: f64,
    nulls: f64,
) -> Option<Few<(Expr, f64)>> {
    let foreign: Few<ClauseId> = bounds
        .iter()
        .filter(|b| b.is_foreign)
        .map(|b| b.id)
        .collect();
    let theirs = match tightest(bounds) {
        _ if !foreign.is_empty() => server::joint(context, Connective::And, &foreign)?.get(),
        [Some(low), Some(high)] => (low + high - 1.0 + nulls).max(range),
        [low, high] => low.or(high).unwrap_or(1.0),
    };
    let mut ours = bounds
        .iter()
        .filter(|bound| !bound.is_foreign && bound.is_lower.is_none());
    let loosest = ours.next_back()?;
    let others = theirs * ours.map(|bound| bound.selectivity).product::<f64>();
    let selectivity = (others * loosest.selectivity > range).then(|| range / others)?;
    Some(Few::from_slice(&[(loosest.clause, selectivity)]))
}
