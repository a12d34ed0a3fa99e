//! The clauses that keep values from another: those that the executor tests before it.
//!
//! Inside an AND or an OR that is the order written. A table's own restrictions are sorted by cost
//! (`order_qual_clauses`), and an index may apply any of them first. So there, every harmless
//! restriction counts as coming before all the others.

use pgrx::pg_sys;

use super::hazard::{self, Risk};
use crate::clausesel::context::Table;
use crate::estimate::{ClauseId, Connective};
use crate::operators::wrapper;
use crate::pg::node::Expr;

/// More guards than this are not followed, which keeps a long list of clauses linear.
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

fn is_filter(table: &Table, id: ClauseId) -> bool {
    id == ROOT && table.clause(id).shown.connective() == Some(Connective::And)
}

impl Family {
    pub fn of(table: &Table) -> Self {
        let mut parts = vec![Vec::new(); table.clause_count()];
        for id in (0..parts.len()).map(ClauseId) {
            if let Some(parent) = table.clause(id).parent {
                parts[parent.0].push(id);
            }
        }
        if is_filter(table, ROOT) {
            parts[ROOT.0].sort_by_cached_key(|id| {
                let expr = wrapper::unwrap_all(table.expr(*id));
                // The bits of a number that is not negative sort as it does.
                (hazard::risk(expr) != Risk::Harmless).then(|| table.cost(expr).to_bits())
            });
        }
        Self(parts)
    }

    /// The clauses that the whole predicate is the AND of.
    pub fn conjuncts(&self, table: &Table) -> &[ClauseId] {
        match is_filter(table, ROOT) {
            true => &self.0[ROOT.0],
            false => &[ROOT],
        }
    }
}

/// Siblings as one expression that tests them as the executor would.
pub fn in_order(table: &Table, connective: Connective, ids: &[ClauseId]) -> Expr {
    let is_restriction = |id: ClauseId| {
        table
            .clause(id)
            .parent
            .is_some_and(|parent| is_filter(table, parent))
    };
    let mut ids = match ids {
        [only] if is_filter(table, *only) => table.family().conjuncts(table).to_vec(),
        [only] => return table.expr(*only),
        _ => ids.to_vec(),
    };
    ids.sort_by_key(|id| id.0);
    let parts = |ids: &[ClauseId]| ids.iter().map(|id| table.expr(*id)).collect::<Vec<_>>();
    if !is_restriction(ids[0]) {
        return Expr::joined(connective, &parts(&ids));
    }
    let mut ordered = table.family().conjuncts(table).to_vec();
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
pub fn of(table: &Table, ids: &[ClauseId]) -> Vec<Guard> {
    let mut levels: Vec<Vec<Guard>> = Vec::new();
    let (mut own, mut count) = (ids.to_vec(), 0);
    while let Some(parent) = table.clause(own[0]).parent.filter(|_| count <= MOST_GUARDS) {
        if let Some(connective) = table.clause(parent).shown.connective() {
            let mut level = Vec::new();
            let (mut waiting, mut passed_one) = (own.len(), false);
            for id in table.family().0[parent.0]
                .iter()
                .take(own.len() + MOST_GUARDS + 1)
            {
                if own.contains(id) {
                    waiting -= 1;
                    passed_one |=
                        hazard::risk(wrapper::unwrap_all(table.expr(*id))) != Risk::Harmless;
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
    let outside = table
        .other_restrictions()
        .into_iter()
        .map(Guard::Restriction);
    let mut guards: Vec<Guard> = outside.chain(levels.into_iter().rev().flatten()).collect();
    // A condition with no column is tested once, before the scan.
    if guards.len() > MOST_GUARDS || table.planner.info().hasPseudoConstantQuals {
        guards.truncate(MOST_GUARDS);
        guards.push(Guard::Opaque);
    }
    guards
}
