//! Subqueries that stay in a filter, for the reader. The planner has made their plans by now, and
//! they are judged from the tables that those read. None is ever run.

pub mod membership;
pub mod scalar;

use super::context::EstimateContext;
use crate::estimate::Method;
use crate::model::Model;
use crate::pg::guard;
use crate::pg::node::Expr;
use crate::pg::planner::{Planner, Relation};

/// An explanation's subqueries have no plans.
pub(super) fn are_judged(context: &EstimateContext) -> bool {
    let access = &context.columns.access;
    context.planner.has_subplans()
        && context.options.model == Model::Auto
        && context.options.method == Method::Sample
        && !context.is_explained()
        && access.retry_reason.is_none()
        && !access.unprotected
        && guard::can_trap()
}

/// Whether every subquery in a clause has a shape that samples and links can tell of.
pub fn can_judge(planner: Planner, clause: Expr) -> bool {
    let is_beyond = |node: Expr| match planner.giving(node) {
        Some(inner) => only_table(inner).is_none() || !inner.query().groupClause.is_null(),
        None => {
            node.is::<pgrx::pg_sys::SubPlan>()
                && membership::Membership::of(planner, node).is_none()
        }
    };
    !clause.any(is_beyond)
}

/// The one table whose passing rows a subquery goes through, unless it keeps only some of those.
fn only_table(inner: Planner) -> Option<Relation> {
    let query = inner.query();
    let is_plain = !(inner.info().hasPseudoConstantQuals
        || query.hasWindowFuncs
        || query.hasTargetSRFs
        || query.hasDistinctOn)
        && [
            query.limitCount,
            query.limitOffset,
            query.havingQual,
            query.setOperations,
        ]
        .iter()
        .all(|part| part.is_null())
        && query.groupingSets.is_null();
    let mut tables = inner.relations().filter(|relation| relation.is_base());
    let table = tables
        .next()
        .filter(|own| is_plain && own.table().is_some() && !own.is_proven_empty())?;
    tables.next().is_none().then_some(table)
}
