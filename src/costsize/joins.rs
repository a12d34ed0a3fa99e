//! Puts a vendor's selectivity on every join condition, where `calc_joinrel_size_estimate` will
//! find it. The hook does this once for each query level under `scope = all`.

use pgrx::pg_sys::RestrictInfo;

use crate::clausesel::read::Reader;
use crate::clausesel::{EstimateParams, join};
use crate::model;
use crate::pg::node::Expr;
use crate::pg::planner::{JoinCall, Planner, Relation};

pub fn settle(planner: Planner) {
    let bases: Vec<Relation> = planner
        .relations()
        .filter(|relation| relation.is_base())
        .collect();
    let mut conditions: Vec<Expr> = bases
        .iter()
        .flat_map(|relation| relation.join_clauses())
        .collect();
    let equated = || {
        bases
            .iter()
            .filter(|relation| relation.info().has_eclass_joins)
    };
    for (outer, inner) in equated()
        .flat_map(|a| equated().map(move |b| (*a, *b)))
        .filter(|(a, b)| a != b)
    {
        conditions.extend(inner.equalities_from(outer));
    }
    planner.retain_foreign_keys(|_| false);
    let mut done = std::collections::HashSet::new();
    for condition in conditions
        .into_iter()
        .filter(|condition| done.insert(*condition))
    {
        settle_one(planner, condition);
    }
}

fn settle_one(planner: Planner, restriction: Expr) -> Option<()> {
    // A selectivity above 1 marks a condition as redundant.
    restriction
        .get::<RestrictInfo>()
        .filter(|info| !info.pseudoconstant && info.norm_selec <= 1.0)?;
    let clause = restriction.without_restriction();
    let outcome = EstimateParams::for_planner(planner, 0, None).run(|context| {
        let reader = Reader {
            joins: Some(join::as_inner_join),
            ..Reader::everything(&context)
        };
        model::estimate(&reader.read(&[clause]), context.options, &context)
            .own
            .selectivity
    });
    let pair = outcome.ok()?;
    let inner_rows =
        JoinCall::semi_join_of(planner, restriction).and_then(|join| join.inner_rows(planner));
    restriction.set_selectivity(pair);
    restriction.set_outer_selectivity(inner_rows.map_or(pair, |rows| pair.at_least_once(rows)));
    Some(())
}
