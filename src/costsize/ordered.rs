//! Costs an ordered scan under LIMIT by where its filter's matches lie in that order. `min()` and
//! `max()` are planned as such scans too.

use pgrx::pg_sys;

use crate::clausesel::{EstimateContext, filter, stored};
use crate::model::ordered::Walk;
use crate::pg::node::Expr;
use crate::pg::planner::{NewPaths, OrderedScan, Relation};
use crate::pg::statistic::VariableStats;
use crate::pg::{catalog, guard};
use crate::sample_store::{self, Sampled};

fn detour(relation: Relation, scan: &OrderedScan, wanted: f64) -> Option<f64> {
    let (filter, column) = (relation.filter(), scan.column.without_relabel());
    let is_own_order = column.get::<pg_sys::Var>()?.varcollid == scan.collation
        && catalog::ordering(catalog::base_type(column.type_id()))?.family == scan.family;
    (is_own_order && scan.bounds.len() < filter.len()).then_some(())?;
    // Partitions that follow each other in the order are read one by one, yet the planner adds up what
    // each takes to start.
    (!relation
        .and_parents()
        .any(|own| own.is_ranged_by(relation, column)))
    .then_some(())?;
    let estimated = filter::of_relation(relation, &filter)?;
    let matches = estimated.survivors.as_ref()?;
    let context = EstimateContext::for_values(relation.planner(), &[column]);
    let sampled =
        Sampled::find(&context.columns, relation).filter(|own| own.rows.len() == matches.rows())?;
    // Rows that are newer than the sample may be enough, unless the filter picks by a row's age.
    let ascends = |own: Expr| VariableStats::examine(relation.planner(), own, 0).ascends();
    let mut tested = filter
        .iter()
        .flat_map(|own| own.without_restriction().variables());
    (sampled.changed_share() < wanted || tested.any(ascends)).then_some(())?;
    let walk = Walk {
        column: &sampled
            .dictionary(&context.columns, context.columns.exact(column))
            .filter(|own| own.sorted)?,
        rows: sampled.rows.clone(),
        is_descending: scan.is_descending,
        nulls_first: scan.nulls_first,
    };
    let scanned = || match scan.bounds.is_empty() {
        true => Some(None),
        false => stored::survivors(relation, &scan.bounds, None).map(Some),
    };
    walk.detour(matches, wanted, scanned)
}

/// Whether the query stops early in some order, and the relation may be read in that.
pub fn is_limited(relation: Relation) -> bool {
    let planner = relation.planner();
    !planner.info().query_pathkeys.is_null()
        && !relation.info().indexlist.is_null()
        && planner.first_rows().is_some()
}

pub fn adjust(paths: &NewPaths) {
    let relation = paths.relation();
    let is_sampled = || {
        relation
            .and_parents()
            .filter_map(Relation::table)
            .any(sample_store::exists)
    };
    if let Some(rows) = relation.planner().first_rows()
        && relation.is_stored()
        && !relation.info().baserestrictinfo.is_null()
        && is_sampled()
    {
        let wanted = rows / relation.named().info().rows;
        paths.delay_ordered_scans(|scan| guard::attempt(|| detour(relation, scan, wanted)).ok()?);
    }
}
