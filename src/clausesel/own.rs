//! The selectivity that the planner is to have for each clause of an estimate.
//!
//! It costs an index by the selectivities of that index's own clauses, so each clause must keep its
//! own. Only the bounds of one range are adjusted, so that they combine to the range.

use pgrx::pg_sys;

use super::context::EstimateContext;
use super::server;
use crate::estimate::{ClauseId, Connective, Estimate, Selectivity, Shape};
use crate::operators::{Kind, Operator, Stock};
use crate::pg::Few;
use crate::pg::node::Expr;

/// What an estimate was made of.
pub trait Clauses {
    /// `None` for a clause that is no node of the planner's.
    fn shown(&self, id: ClauseId) -> Option<Expr>;

    fn varies(&self, operand: Expr) -> bool;

    fn null_share(&self, subject: Expr) -> f64;

    /// The server's selectivity for the AND of some that are foreign.
    fn servers(&self, ids: &[ClauseId]) -> Option<Selectivity>;
}

impl Clauses for EstimateContext {
    fn shown(&self, id: ClauseId) -> Option<Expr> {
        Some(self.clause(id).shown)
    }

    fn varies(&self, operand: Expr) -> bool {
        self.varies(operand)
    }

    fn null_share(&self, subject: Expr) -> f64 {
        let entry = self
            .columns
            .get(self.columns.exact(subject.without_relabel()));
        let known = entry.column.statistics.null_fraction;
        known.unwrap_or_else(|| self.planner.null_share(subject, self.relation))
    }

    fn servers(&self, ids: &[ClauseId]) -> Option<Selectivity> {
        server::joint(self, Connective::And, ids)
    }
}

/// For every node that was ours to estimate, in the order of their addresses.
#[derive(Default)]
pub struct Own(Vec<(Expr, Selectivity)>);

impl Own {
    pub fn of(clauses: &dyn Clauses, estimate: &Estimate) -> Self {
        let (mut pending, mut ranges, mut own) = (vec![], vec![], Vec::new());
        let mut next = Some(estimate);
        while let Some(node) = next {
            if let ([id], false) = (&node.clauses[..], node.shape == Shape::Foreign)
                && let Some(shown) = clauses.shown(*id)
            {
                own.push((shown, node.own.selectivity));
            }
            if node.shape == Shape::Range(Connective::And) {
                ranges.push(node);
            }
            node.children.iter().for_each(|child| pending.push(child));
            next = pending.pop();
        }
        for range in ranges {
            own.extend(pair_up(clauses, range).into_iter().flatten());
        }
        own.sort_by_key(|(node, _)| *node);
        Self(own)
    }

    /// Of several for one node, the last counts.
    pub fn get(&self, node: Expr) -> Option<Selectivity> {
        let end = self.0.partition_point(|own| own.0 <= node);
        self.0[..end]
            .last()
            .filter(|own| own.0 == node)
            .map(|own| own.1)
    }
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
fn pair_up(clauses: &dyn Clauses, range: &Estimate) -> Option<Few<(Expr, Selectivity)>> {
    let mut subject: Option<(Expr, pg_sys::Oid)> = None;
    let mut bounds: Few<Bound> = Few::new();
    for node in &range.children {
        let (id, clause) = (node.clauses[0], clauses.shown(node.clauses[0])?);
        let ([left, right], (operator, collation)) = clause.pair().zip(clause.operator())?;
        let is_left = clauses.varies(left);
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
    let nulls = clauses.null_share(subject?.0);
    let selectivities = match bounds
        .iter()
        .all(|bound| bound.is_lower.is_some() && !bound.is_foreign)
    {
        true => as_added(&bounds, range.own.selectivity(), nulls)?,
        false => as_multiplied(clauses, &bounds, range.own.selectivity(), nulls)?,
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
    clauses: &dyn Clauses,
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
        _ if !foreign.is_empty() => clauses.servers(&foreign)?.get(),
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
