//! Works out what a subquery tests, for the reader. Only an explanation meets one.

use pgrx::pg_sys::{self, SubLinkType};

use super::condition;
use crate::clausesel::context::EstimateContext;
use crate::estimate::{Condition, Connective, Subquery, Test};
use crate::operators::wrapper;
use crate::pg::node::Expr;

/// `planned` has the figures from the planner.
pub fn read(
    context: &EstimateContext,
    leaf: Expr,
    planned: Option<Subquery>,
    condition: &mut Condition,
) {
    let (Some(link), Some(mut subquery)) = (leaf.get::<pg_sys::SubLink>(), planned) else {
        return;
    };
    let any = match link.subLinkType {
        SubLinkType::EXISTS_SUBLINK => None,
        SubLinkType::ANY_SUBLINK => Some(true),
        SubLinkType::ALL_SUBLINK => Some(false),
        _ => return,
    };
    if let (Some(any), Some(comparison)) = (any, leaf.subquery_test()) {
        let plain = wrapper::unwrap(comparison).unwrap_or(comparison);
        condition::read(context, plain, None, condition);
        // `<> ALL` is NOT `= ANY`.
        let connective = if any != condition.negated {
            Connective::Or
        } else {
            Connective::And
        };
        subquery.each = Some((connective, condition.test.clone()));
        subquery.planned = subquery.planned.map(|whole| {
            if condition.negated {
                whole.complement()
            } else {
                whole
            }
        });
    }
    condition.test = Test::Subquery(Box::new(subquery));
}
