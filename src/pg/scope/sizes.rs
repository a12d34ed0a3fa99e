//! Gives each table of a query the model's row count, and each clause its own selectivity.

use pgrx::pg_sys::{self, RestrictInfo};
use rustc_hash::FxHashMap;

use crate::estimate::{Connective, Selectivity};
use crate::model::Model;
use crate::pg::node::{self, Expr};
use crate::pg::plan::filter::{self, Estimated};
use crate::pg::planner::{Planner, Relation};
use crate::pg::{catalog, compat, factor_function, guard, read, settings};

#[derive(Clone, Copy)]
pub struct Change {
    pub former_rows: f64,
    /// Something changed that an index scan is costed by.
    pub affects_indexes: bool,
}

/// A foreign table counts if its wrapper went by the local statistics too.
fn is_locally_estimated(planner: Planner, relation: Relation, restrictions: &[Expr]) -> bool {
    relation.is_foreign() && relation.table().and_then(catalog::counted_rows).is_some() && {
        let share = planner.selectivity(Connective::And, restrictions, 0).get();
        (relation.tuples() * share - relation.info().rows).abs() <= 1.0
    }
}

pub fn resize_all(planner: Planner) -> FxHashMap<Relation, Change> {
    let filtered = planner.relations().filter(|relation| {
        !relation.info().baserestrictinfo.is_null() && !relation.is_proven_empty()
    });
    filtered
        .filter_map(|relation| Some((relation, resize(planner, relation)?)))
        .collect()
}

fn resize(planner: Planner, relation: Relation) -> Option<Change> {
    let (restrictions, former_rows) = (relation.filter(), relation.info().rows);
    let covers_all = filter::covers_all(&restrictions);
    let is_ours = match restrictions[..] {
        [] => false,
        _ => {
            covers_all
                || restrictions
                    .iter()
                    .any(|restriction| read::has_ours(*restriction))
        }
    };
    if !is_ours || !(relation.is_stored() || is_locally_estimated(planner, relation, &restrictions))
    {
        return None;
    }
    // The most common query of all needs nothing from us.
    if settings::options().model == Model::Auto
        && former_rows <= 1.0
        && relation.is_unique_lookup(&restrictions)
    {
        return None;
    }
    let estimated = filter::of_relation(relation, &restrictions)?;
    // SAFETY: only rounds a number.
    let rows = unsafe { pg_sys::clamp_row_est(relation.tuples() * estimated.whole.get()) };
    let unwrapped =
        covers_all && relation.is_stored() && unwrap_declared(planner, relation, &estimated);
    if rows == former_rows && !unwrapped {
        return None;
    }
    for restriction in &restrictions {
        settle_parts(*restriction, &estimated);
    }
    set_rows(relation, rows);
    Some(Change {
        former_rows,
        affects_indexes: relation.has_index_on(&restrictions),
    })
}

/// The planner asks no estimator about a restriction that has its selectivity.
pub fn settle(restriction: Expr, share: Selectivity) {
    assert!(restriction.is::<RestrictInfo>());
    // SAFETY: just checked; the field is the planner's cache for this very figure.
    unsafe { (*restriction.raw().cast::<RestrictInfo>()).norm_selec = share.get() };
}

/// The arms of an OR have RestrictInfos too, by which a BitmapOr is costed.
fn settle_parts(node: Expr, estimated: &Estimated) {
    guard::checkpoint();
    let arms = match node.get::<RestrictInfo>() {
        Some(restriction) => {
            // A selectivity above 1 marks a restriction as redundant.
            let own = estimated.own.get(&node.without_restriction());
            if let Some(own) = own.filter(|_| restriction.norm_selec <= 1.0) {
                settle(node, *own);
            }
            // SAFETY: NULL, or an OR of RestrictInfos and of ANDs of them.
            unsafe { Expr::new(restriction.orclause) }
        }
        None => Some(node),
    };
    for arm in arms.into_iter().flat_map(Expr::arguments) {
        settle_parts(arm, estimated);
    }
}

/// Replaces each `with_selectivity(predicate, factor)` by its predicate, which an index can serve.
fn unwrap_declared(planner: Planner, relation: Relation, estimated: &Estimated) -> bool {
    let wrapped = |restriction: Expr| {
        let call = restriction.without_restriction();
        Some((
            factor_function::predicate_of(call)?,
            *estimated.own.get(&call)?,
        ))
    };
    let restrictions = relation.restrictions();
    if restrictions
        .iter()
        .all(|restriction| wrapped(*restriction).is_none())
    {
        return false;
    }
    let mut all = Vec::new();
    for restriction in restrictions {
        let (Some((predicate, declared)), Some(original)) =
            (wrapped(restriction), restriction.get::<RestrictInfo>())
        else {
            all.push(restriction);
            continue;
        };
        let parts = match predicate.connective() {
            Some(Connective::And) => predicate.arguments(),
            _ => vec![predicate],
        };
        // SAFETY: a boolean part of a restriction, and not an AND, which the planner flattened.
        let restrict = |part: &Expr| unsafe {
            Expr::of(compat::restriction(
                planner.raw(),
                part.raw(),
                original.security_level,
            ))
        };
        let parts: Vec<Expr> = parts.iter().map(restrict).collect();
        for (part, share) in filter::declared_shares(planner, &parts, declared) {
            settle(part, share);
        }
        all.extend(parts);
    }
    // SAFETY: the same condition in other words. Each index has its own copy of the list.
    unsafe {
        (*relation.raw()).baserestrictinfo = node::list(all.into_iter().map(Expr::raw));
        pg_sys::check_index_predicates(planner.raw(), relation.raw());
    }
    true
}

/// A partitioned table, or a UNION ALL, has the sum of its members' rows.
fn set_rows(relation: Relation, rows: f64) {
    let added = rows - relation.info().rows;
    for member in relation.and_parents() {
        // SAFETY: the planner's relation, which nothing else is looking at.
        let info = unsafe { &mut *member.raw() };
        // Before PostgreSQL 18 a parent's tuples are its rows.
        let same = member != relation && info.tuples == info.rows;
        info.rows = (info.rows + added).max(1.0);
        if same {
            info.tuples = info.rows;
        }
    }
}
