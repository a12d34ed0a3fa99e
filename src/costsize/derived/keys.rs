//! The distinct values of the derived columns that a join equates, for `get_relation_stats_hook`. The
//! server has none for them, and takes 200, both for the join's rows and for what hashing costs.
//!
//! Statistics with no histogram would spoil the server's guess at a range. So they are given only after
//! the relation's filter has been estimated, only while this query level is planned, and only for
//! columns that its joins do nothing else with.

use pgrx::pg_sys::{self, RestrictInfo};
use rustc_hash::FxHashMap;

use super::distinct;
use crate::pg::memo::Memo;
use crate::pg::node::Expr;
use crate::pg::planner::{Planner, Relation};
use crate::pg::statistic::VariableStats;
use crate::query::derived::Tracer;

/// The address of a relation's entry, and a column's number.
type Key = (usize, i16);

thread_local! {
    static DISTINCT: Memo<FxHashMap<Key, f64>> = Memo::default();
}

fn key(entry: &pg_sys::RangeTblEntry, column: i16) -> Key {
    (std::ptr::from_ref(entry).addr(), column)
}

pub fn distinct_values(
    planner: Planner,
    entry: &pg_sys::RangeTblEntry,
    column: i16,
) -> Option<f64> {
    Memo::peek(&DISTINCT, planner, |known| {
        known.get(&key(entry, column)).copied()
    })?
}

pub fn forget(planner: Planner) {
    if Memo::peek(&DISTINCT, planner, |_| ()).is_some() {
        Memo::with(&DISTINCT, planner, FxHashMap::clear);
    }
}

pub fn describe(relation: Relation) {
    let planner = relation.planner();
    let is_equality = |own: &Expr| {
        own.get::<RestrictInfo>()
            .is_some_and(|own| own.can_join && !own.mergeopfamilies.is_null())
    };
    let (equalities, others): (Vec<Expr>, Vec<Expr>) =
        relation.join_clauses().into_iter().partition(is_equality);
    let classes = planner
        .equalities()
        .into_iter()
        .filter(|class| !class.has_constant);
    let members = classes.flat_map(|class| class.members).map(|own| own.1);
    let operands = equalities
        .into_iter()
        .flat_map(|own| own.without_restriction().arguments());
    let others: Vec<Expr> = others
        .into_iter()
        .map(Expr::without_restriction)
        .chain(planner.having())
        .collect();
    for operand in members.chain(operands).map(Expr::without_relabel) {
        let (Some(column), Some(entry)) = (operand.get::<pg_sys::Var>(), relation.entry()) else {
            continue;
        };
        let is_it = |node: Expr| {
            node.get::<pg_sys::Var>()
                .is_some_and(|own| (own.varno, own.varattno) == (column.varno, column.varattno))
        };
        let is_due = column.varno == relation.info().relid as i32
            && !others.iter().any(|own| own.any(is_it))
            && !VariableStats::examine(planner, operand, 0).exists();
        if let Some(count) = is_due
            .then(|| distinct::unfiltered(&Tracer::default(), relation, &[operand]))
            .flatten()
        {
            let count = count.min(relation.tuples()).max(1.0);
            Memo::with(&DISTINCT, planner, |known| {
                known.insert(key(entry, column.varattno), count)
            });
        }
    }
}
