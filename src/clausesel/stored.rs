//! Marks a table's filter on stored rows, for joins, groups and subqueries.

use super::context::{EstimateContext, EstimateParams};
use super::read::Reader;
use crate::estimate::Connective;
use crate::model;
use crate::pg::node::Expr;
use crate::pg::planner::Relation;
use crate::sample::Bitmap;
use crate::sample_store::Sampled;
use crate::sample_store::linked::Linked;

/// For a filter that cannot be marked whole on the table's sample: the restrictions that can, the
/// rows that pass those, and the selectivity of the rest. The whole keeps `share` of the table.
/// Where fewer rows pass than when the sample was taken, that loss is part of the rest.
pub fn countable(
    relation: Relation,
    restrictions: &[Expr],
    share: f64,
) -> (Vec<Expr>, Option<Bitmap>, f64) {
    let params = EstimateParams::for_planner(relation.planner(), 0, None);
    let (mut counted, mut all): (Vec<Expr>, Option<Bitmap>) = Default::default();
    let mut is_outdated = false;
    for restriction in restrictions {
        let mark = |context: &EstimateContext| {
            model::typical_survivors(
                &Reader::everything(context).read(&[*restriction]),
                context.options,
                context,
            )
        };
        if let Ok(Some((own, is_overruled))) = params.run_for(&[*restriction], mark) {
            is_outdated |= is_overruled;
            counted.push(*restriction);
            match &mut all {
                Some(all) => all.merge(Connective::And, &own),
                None => all = Some(own),
            }
        }
    }
    let uncounted = match &all {
        Some(_) if counted.len() == restrictions.len() && !is_outdated => 1.0,
        Some(all) => (share * all.rows() as f64 / all.count().max(1) as f64).min(1.0),
        None => share,
    };
    (counted, all, uncounted)
}

/// Whether a table's filter picks mostly rows that its sample has never seen, as for the latest dates.
/// Samples and links say nothing of how those join.
pub fn picks_new_rows(relation: Relation) -> bool {
    let params = EstimateParams::for_planner(relation.planner(), 0, None);
    let is_new = |restriction: &Expr| {
        let judge = |context: &EstimateContext| {
            model::is_mostly_new(
                &Reader::everything(context).read(&[*restriction]),
                context.options,
                context,
            )
        };
        params.run_for(&[*restriction], judge).unwrap_or(false)
    };
    let has_survivors = || {
        let whole = relation
            .is_stored()
            .then(|| super::filter::of_relation(relation, &relation.filter()));
        whole
            .flatten()
            .is_some_and(|own| own.survivors.as_ref().is_some_and(|rows| rows.count() > 0))
    };
    !relation.info().baserestrictinfo.is_null()
        && Linked::sample_of(relation).is_some_and(|sample| sample.age.changed > 0.0)
        && !has_survivors()
        && relation.filter().iter().any(is_new)
}

/// The stored rows of the relation that pass: those of a link, or else its own sample's, which the
/// reader would not look at for a lookup by key.
pub fn survivors(
    relation: Relation,
    restrictions: &[Expr],
    link: Option<&Linked>,
) -> Option<Bitmap> {
    (!restrictions.is_empty()).then_some(())?;
    let mark = |context: &EstimateContext| {
        context.sampled.set(rows(context, relation, link)?).ok()?;
        context.columns.budget.has_sample.set(true);
        model::marked(
            &Reader::everything(context).read(restrictions),
            context.options,
            context,
        )
    };
    EstimateParams::for_planner(relation.planner(), 0, None)
        .run_for(restrictions, mark)
        .ok()?
}

pub(super) fn rows(
    context: &EstimateContext,
    relation: Relation,
    link: Option<&Linked>,
) -> Option<Sampled> {
    match link.filter(|link| !link.reach().is_borrowed) {
        Some(link) => link.rows(&context.columns, relation),
        None => Sampled::find(&context.columns, relation),
    }
}
