//! The distinct values of the derived columns that a join equates, for `get_relation_stats_hook`. The
//! server has none for them, and takes 200, both for the join's rows and for what hashing costs.
//!
//! Statistics with no histogram would spoil the server's guess at a range. So they are given only after
//! the relation's filter has been estimated, only while this query level is planned, and only for
//! columns that its joins do nothing else with.

use pgrx::pg_sys::{self, RestrictInfo};
use rustc_hash::FxHashMap;

use super::distinct;
use crate::pg::Few;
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

/// Each of its columns that is equated with something, and the relations of that.
fn equated(relation: Relation) -> Vec<(Expr, Few<i32>)> {
    let (planner, number) = (relation.planner(), relation.info().relid as i32);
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
    let classes = classes.map(|class| class.members.into_iter().map(|own| own.1).collect());
    let pairs = equalities
        .into_iter()
        .map(|own| own.without_restriction().arguments());
    let others: Vec<Expr> = others
        .into_iter()
        .map(Expr::without_restriction)
        .chain(planner.having())
        .collect();
    let place = |node: Expr| {
        node.get::<pg_sys::Var>()
            .map(|own| (own.varno, own.varattno))
    };
    let mut all: Vec<(Expr, Few<i32>)> = Vec::new();
    for operands in classes.chain(pairs) {
        let operands: Vec<Expr> = operands;
        for column in operands.iter().map(|own| own.without_relabel()) {
            let is_due = place(column).is_some_and(|own| own.0 == number)
                && all.iter().all(|own| place(own.0) != place(column))
                && !others
                    .iter()
                    .any(|own| own.any(|node| place(node) == place(column)))
                && !VariableStats::examine(planner, column, 0).exists();
            let partners = || {
                operands
                    .iter()
                    .flat_map(|own| planner.relations_in(*own))
                    .filter(|own| *own != number)
            };
            all.extend(is_due.then(|| (column, partners().collect())));
        }
    }
    all
}

pub fn describe(relation: Relation) -> Option<()> {
    let (planner, number) = (relation.planner(), relation.info().relid as i32);
    // With statistics on both sides, the server takes an anti join to leave no row.
    let mut anti = planner
        .special_joins()
        .into_iter()
        .filter(|own| own.kind == pg_sys::JoinType::JOIN_ANTI);
    (!anti.any(|own| own.left.contains(&number) || own.whole_right.contains(&number)))
        .then_some(())?;
    let count = |columns: &[Expr]| {
        Some(
            distinct::unfiltered(&Tracer::default(), relation, columns)?
                .min(relation.tuples())
                .max(1.0),
        )
    };
    let counted = |(column, partners)| Some((column, partners, count(&[column])?));
    let mut all: Vec<(Expr, Few<i32>, f64)> =
        equated(relation).into_iter().filter_map(counted).collect();
    // The server multiplies the columns of one key, so together they must come to its values. Those that
    // are in other joins too keep their own, and the last get what is left.
    all.sort_by(|a, b| b.1.len().cmp(&a.1.len()).then(b.2.total_cmp(&a.2)));
    for place in 0..all.len() {
        let (column, partners, alone) = all[place].clone();
        let earlier = all[..place]
            .iter()
            .filter(|own| own.1.iter().any(|other| partners.contains(other)));
        let (mut columns, given): (Vec<Expr>, Vec<f64>) = earlier.map(|own| (own.0, own.2)).unzip();
        columns.push(column);
        let joint = if given.is_empty() {
            alone
        } else {
            count(&columns).unwrap_or(relation.tuples())
        };
        let values = (joint / given.iter().product::<f64>()).clamp(1.0, alone);
        all[place].2 = values;
        let key = key(relation.entry()?, column.get::<pg_sys::Var>()?.varattno);
        Memo::with(&DISTINCT, planner, |known| {
            known.insert(key, values.round())
        });
    }
    Some(())
}
