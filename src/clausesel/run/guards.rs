//! The clauses that keep values from another: those that the executor tests before it.
//!
//! Inside an AND or an OR that is the order written. A table's own restrictions are sorted by cost
//! (`order_qual_clauses`), and an index may apply any of them first. So there, every harmless
//! restriction counts as coming before all the others.
//!
//! `program.rs` tests them before it runs code that is not harmless.

use pgrx::pg_sys;

use super::hazard::{self, Risk};
use crate::clausesel::context::EstimateContext;
use crate::estimate::{ClauseId, Connective};
use crate::operators::wrapper;
use crate::pg::node::Expr;

/// More guards than this are not followed, which keeps a long list of clauses linear. A guess.
const MOST_GUARDS: usize = 32;

/// For each clause of an estimate, its parts in the order of execution.
pub struct Family(Vec<Vec<ClauseId>>);

/// A clause that must hold for a row to get any further.
#[derive(Clone, Copy)]
pub enum Guard {
    /// A part of the predicate. Under OR, it must not hold.
    Sibling(ClauseId, Connective),
    /// A restriction of the scan, where the predicate is something else, such as a join's.
    Restriction(Expr),
    /// There is one, and it cannot be followed.
    Opaque,
}

const ROOT: ClauseId = ClauseId(0);

fn is_filter(context: &EstimateContext, id: ClauseId) -> bool {
    id == ROOT && context.clause(id).shown.connective() == Some(Connective::And)
}

/// What sorts the restrictions of a scan, or the conditions of a join, into the order of execution.
pub fn turn(context: &EstimateContext, clause: Expr) -> Option<u64> {
    // The bits of a number that is not negative sort as it does.
    (!hazard::is_harmless(clause)).then(|| context.cost(clause).to_bits())
}

impl Family {
    pub fn of(context: &EstimateContext) -> Self {
        let mut parts = vec![Vec::new(); context.clause_count()];
        for id in (0..parts.len()).map(ClauseId) {
            if let Some(parent) = context.clause(id).parent {
                parts[parent.0].push(id);
            }
        }
        if is_filter(context, ROOT) {
            parts[ROOT.0]
                .sort_by_cached_key(|id| turn(context, wrapper::unwrap_all(context.expr(*id))));
        }
        Self(parts)
    }

    /// The clauses that the whole predicate is the AND of.
    pub fn conjuncts(&self, context: &EstimateContext) -> &[ClauseId] {
        match is_filter(context, ROOT) {
            true => &self.0[ROOT.0],
            false => &[ROOT],
        }
    }
}

/// Siblings as one expression that tests them as the executor would.
pub fn in_order(context: &EstimateContext, connective: Connective, ids: &[ClauseId]) -> Expr {
    let is_restriction = |id: ClauseId| {
        context
            .clause(id)
            .parent
            .is_some_and(|parent| is_filter(context, parent))
    };
    let mut ids = match ids {
        [only] if is_filter(context, *only) => context.family().conjuncts(context).to_vec(),
        [only] => return context.expr(*only),
        _ => ids.to_vec(),
    };
    ids.sort_by_key(|id| id.0);
    let parts = |ids: &[ClauseId]| ids.iter().map(|id| context.expr(*id)).collect::<Vec<_>>();
    if !is_restriction(ids[0]) {
        return Expr::joined(connective, &parts(&ids));
    }
    let mut ordered = context.family().conjuncts(context).to_vec();
    ordered.retain(|id| ids.binary_search_by_key(&id.0, |id| id.0).is_ok());
    let mut parts = parts(&ordered);
    // A plain AND goes on after a NULL, and a list of restrictions does not.
    let last = parts.len() - 1;
    if hazard::risk(wrapper::unwrap_all(parts[last])) != Risk::Harmless {
        for part in &mut parts[..last] {
            *part = part.tested(pg_sys::BoolTestType::IS_TRUE);
        }
    }
    Expr::joined(Connective::And, &parts)
}

/// The guards of some siblings, in the order of execution.
pub fn of(context: &EstimateContext, ids: &[ClauseId]) -> Vec<Guard> {
    let mut levels: Vec<Vec<Guard>> = Vec::new();
    let (mut own, mut count) = (ids.to_vec(), 0);
    while let Some(parent) = context
        .clause(own[0])
        .parent
        .filter(|_| count <= MOST_GUARDS)
    {
        if let Some(connective) = context.clause(parent).shown.connective() {
            let mut level = Vec::new();
            let (mut waiting, mut passed_one) = (own.len(), false);
            for id in context.family().0[parent.0]
                .iter()
                .take(own.len() + MOST_GUARDS + 1)
            {
                if own.contains(id) {
                    waiting -= 1;
                    passed_one |=
                        hazard::risk(wrapper::unwrap_all(context.expr(*id))) != Risk::Harmless;
                } else if passed_one {
                    // It guards some of the siblings, and is itself guarded by another.
                    level.push(Guard::Opaque);
                } else {
                    level.push(Guard::Sibling(*id, connective));
                }
                if waiting == 0 {
                    break;
                }
            }
            count += level.len();
            levels.push(level);
        }
        own = vec![parent];
    }
    let outside = context
        .other_restrictions()
        .into_iter()
        .map(Guard::Restriction);
    let mut guards: Vec<Guard> = outside.chain(levels.into_iter().rev().flatten()).collect();
    // A condition with no column is tested once, before the scan.
    if guards.len() > MOST_GUARDS || context.planner.info().hasPseudoConstantQuals {
        guards.truncate(MOST_GUARDS);
        guards.push(Guard::Opaque);
    }
    guards
}
