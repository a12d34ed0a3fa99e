//! Gives each table of a query the model's row count.

use pgrx::pg_sys::{self, RestrictInfo};
use rustc_hash::{FxBuildHasher, FxHashMap};

use crate::estimate::{Connective, Estimate, Selectivity, Shape, apportion};
use crate::model::{self, Model};
use crate::pg::node::{self, Expr};
use crate::pg::planner::{Planner, Relation};
use crate::pg::read::{self, Reader};
use crate::pg::table::{Clause, Setting, Table};
use crate::pg::{catalog, compat, factor_function, settings};

#[derive(Clone, Copy)]
pub struct Change {
    pub former_rows: f64,
    /// Some clause's own factor changed, and with it the cost of an index on that clause.
    pub affects_indexes: bool,
}

/// Whether the hook will size this relation, whatever the estimators of its operators say.
pub fn takes_over(relation: Relation) -> bool {
    let stored = |entry: &pg_sys::RangeTblEntry| {
        entry.tablesample.is_null()
            && [pg_sys::RELKIND_RELATION, pg_sys::RELKIND_MATVIEW].contains(&(entry.relkind as u8))
    };
    !relation.has_children() && relation.entry().is_some_and(stored)
}

/// A foreign table counts if its wrapper went by the local statistics too.
fn is_locally_estimated(planner: Planner, relation: Relation, restrictions: &[Expr]) -> bool {
    let is_foreign = relation.table().is_some_and(|table| {
        catalog::relation_kind(table) == pg_sys::RELKIND_FOREIGN_TABLE
            && catalog::counted_rows(table).is_some()
    });
    is_foreign && !relation.has_children() && {
        let share = planner.selectivity(Connective::And, restrictions, 0).get();
        (relation.tuples() * share - relation.info().rows).abs() <= 1.0
    }
}

pub fn resize_all(planner: Planner) -> FxHashMap<Relation, Change> {
    let mut changes = FxHashMap::default();
    for relation in planner
        .relations()
        .filter(|relation| !relation.info().baserestrictinfo.is_null())
    {
        if relation.is_proven_empty() {
            continue;
        }
        let restrictions = relation.filter();
        if !restrictions.is_empty()
            && (takes_over(relation) || is_locally_estimated(planner, relation, &restrictions))
        {
            changes
                .extend(resize(planner, relation, &restrictions).map(|change| (relation, change)));
        }
    }
    changes
}

fn resize(planner: Planner, relation: Relation, restrictions: &[Expr]) -> Option<Change> {
    let (setting, former_rows) = (Setting::for_planner(planner, 0, None), relation.info().rows);
    let was_skipped = super::early::withdraw(restrictions);
    // The most common query of all needs nothing from us.
    if !was_skipped
        && settings::options().model == Model::Auto
        && former_rows <= 1.0
        && relation.is_unique_lookup(restrictions)
    {
        return None;
    }
    let outcome = setting.run_for(restrictions, |table| {
        let estimate = model::estimate(
            &Reader::everything(table).read(restrictions),
            table.options,
            table,
        );
        (
            estimate.factor.selectivity,
            shares(table, &estimate, restrictions),
        )
    });
    let (whole, shares) = match outcome {
        Ok(found) => found,
        Err(_) if was_skipped => (
            planner.selectivity(Connective::And, restrictions, 0),
            Vec::new(),
        ),
        Err(_) => return None,
    };
    // SAFETY: only rounds a number.
    let rows = unsafe { pg_sys::clamp_row_est(relation.tuples() * whole.get()) };
    let unwrapped = unwrap_declared(planner, relation, &shares);
    if !was_skipped
        && rows == former_rows
        && !unwrapped
        && !restrictions.iter().any(|r| read::has_ours(*r))
    {
        return None;
    }
    for (restriction, share) in shares {
        settle(restriction, share);
    }
    set_rows(planner, relation, rows);
    Some(Change {
        former_rows,
        affects_indexes: relation.has_index_on(restrictions),
    })
}

/// The planner asks no estimator about a restriction that has its factor.
pub fn settle(restriction: Expr, share: Selectivity) {
    set_factor(restriction, share.get());
}

pub fn set_factor(restriction: Expr, factor: f64) {
    assert!(restriction.is::<RestrictInfo>());
    // SAFETY: just checked; the field is the planner's cache for this very figure.
    unsafe { (*restriction.raw().cast::<RestrictInfo>()).norm_selec = factor };
}

/// A factor for each restriction, such that the planner's way of combining them gives the whole.
fn shares(table: &Table, estimate: &Estimate, restrictions: &[Expr]) -> Vec<(Expr, Selectivity)> {
    let answers = apportion(estimate, table);
    let mut shares = FxHashMap::with_capacity_and_hasher(answers.len(), FxBuildHasher);
    shares.extend(
        answers
            .into_iter()
            .map(|(id, share)| (table.clause(id).shown, share)),
    );
    // The planner does not multiply the bounds on a column, but takes low + high - 1 + nulls.
    let top = estimate
        .conjuncts()
        .into_iter()
        .filter(|node| node.shape == Shape::Condition);
    let mut bounds: Vec<Clause> = top
        .map(|node| table.clause(node.clauses[0]))
        .filter(|clause| read::is_stock_bound(clause.shown))
        .collect();
    bounds.sort_by_key(|clause| clause.column.map(|id| id.0));
    for group in bounds
        .chunk_by(|a, b| a.column == b.column)
        .filter(|group| group.len() > 1)
    {
        let (column, group) = (group[0].column, group.iter().map(|clause| clause.shown));
        let nulls = column.and_then(|id| table.columns.get(id).column.statistics.null_fraction);
        // It reads exactly a third as "unknown".
        let product: f64 = group
            .clone()
            .map(|clause| shares[&clause].get())
            .product::<f64>()
            * (1.0 - f64::EPSILON);
        let rest = Selectivity::new(1.0 - nulls.unwrap_or(0.005));
        shares.extend(
            group.zip(
                [Selectivity::new(product)]
                    .into_iter()
                    .chain(std::iter::repeat(rest)),
            ),
        );
    }
    let share = |restriction: &Expr| {
        Some((
            *restriction,
            *shares.get(&restriction.without_restriction())?,
        ))
    };
    restrictions.iter().filter_map(share).collect()
}

/// Replaces each `with_selectivity(predicate, factor)` by its predicate, which an index can serve.
fn unwrap_declared(planner: Planner, relation: Relation, shares: &[(Expr, Selectivity)]) -> bool {
    let wrapped = |restriction: Expr| {
        let predicate = factor_function::predicate_of(restriction.without_restriction())?;
        Some((
            predicate,
            shares.iter().find(|(known, _)| *known == restriction)?.1,
        ))
    };
    let restrictions = relation.restrictions();
    if !takes_over(relation)
        || restrictions
            .iter()
            .all(|restriction| wrapped(*restriction).is_none())
    {
        return false;
    }
    let mut all = Vec::new();
    for restriction in restrictions {
        let (Some((predicate, share)), Some(original)) =
            (wrapped(restriction), restriction.get::<RestrictInfo>())
        else {
            all.push(restriction);
            continue;
        };
        let parts = if predicate.connective() == Some(Connective::And) {
            predicate.arguments()
        } else {
            vec![predicate]
        };
        let rest = std::iter::repeat(Selectivity::ALL);
        for (part, share) in parts.into_iter().zip([share].into_iter().chain(rest)) {
            // SAFETY: a boolean part of a restriction, and not an AND, which the planner flattened.
            let new = unsafe {
                Expr::of(compat::restriction(
                    planner.raw(),
                    part.raw(),
                    original.security_level,
                ))
            };
            settle(new, share);
            all.push(new);
        }
    }
    // SAFETY: the same condition in other words. Each index has its own copy of the list.
    unsafe {
        (*relation.raw()).baserestrictinfo = node::list(all.into_iter().map(Expr::raw));
        pg_sys::check_index_predicates(planner.raw(), relation.raw());
    }
    true
}

/// A partitioned table, or a UNION ALL, has the sum of its members' rows.
fn set_rows(planner: Planner, relation: Relation, rows: f64) {
    let added = rows - relation.info().rows;
    for member in std::iter::successors(Some(relation), |member| planner.parent_of(*member)) {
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
