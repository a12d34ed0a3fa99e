//! Gives each table of a query the model's row count, and each clause its own selectivity. The hook
//! redoes here what `set_baserel_size_estimates` did.

use pgrx::pg_sys::RestrictInfo;
use rustc_hash::FxHashMap;

use super::{doubts, ordered, postponed};
use crate::clausesel::filter::{self, Estimated};
use crate::clausesel::record;
use crate::estimate::Connective;
use crate::guc;
use crate::model::Model;
use crate::operators::with_selectivity;
use crate::pg::node::Expr;
use crate::pg::planner::{self, Planner, Relation};
use crate::pg::{catalog, guard, lookups};
use crate::query::clause;

#[derive(Clone, Copy)]
pub struct Change {
    /// 0 if the server's estimate was postponed.
    pub former_rows: f64,
    /// Something changed that an index scan is costed by.
    pub affects_indexes: bool,
}

/// A foreign table counts if its wrapper went by the local statistics too.
fn is_locally_estimated(planner: Planner, relation: Relation, restrictions: &[Expr]) -> bool {
    relation.is_foreign() && relation.table().and_then(catalog::counted_rows).is_some() && {
        let selectivity = planner.selectivity(Connective::And, restrictions, 0).get();
        (relation.tuples() * selectivity - relation.info().rows).abs() <= 1.0
    }
}

/// The most common query of all needs nothing from us.
fn is_one_row(relation: Relation) -> bool {
    relation.info().rows <= 1.0
        && guc::MODEL.get() == Model::Auto
        && clause::is_unique_lookup(relation, relation.listed_restrictions())
}

pub fn resize_all(planner: Planner) -> FxHashMap<Relation, Change> {
    let postponed = postponed::resume(planner);
    let changed = |relation: Relation| Some((relation, change(relation, &postponed)?));
    let changes = planner.relations().filter_map(changed).collect();
    if postponed.iter().any(|relation| !relation.is_base()) {
        let parents: Vec<Relation> = planner
            .relations()
            .filter(|own| own.has_children())
            .collect();
        parents.into_iter().rev().for_each(Relation::weigh_widths);
    }
    changes
}

/// The same for a query of one table that has no children.
pub fn resize_only(relation: Relation) -> Option<Change> {
    let postponed = postponed::resume(relation.planner());
    if postponed.is_empty() && is_one_row(relation) {
        lookups::note(relation);
        return None;
    }
    change(relation, &postponed)
}

fn change(relation: Relation, postponed: &[Relation]) -> Option<Change> {
    let number = relation.info().relid;
    let is_postponed = postponed
        .binary_search_by_key(&number, |own| own.info().relid)
        .is_ok();
    if relation.listed_restrictions().is_empty()
        || (!is_postponed && is_one_row(relation))
        || relation.is_proven_empty()
    {
        return None;
    }
    let former_rows = if is_postponed {
        0.0
    } else {
        relation.info().rows
    };
    (guc::SCOPE.get() != guc::Scope::Off)
        .then(|| resize(relation.planner(), relation, former_rows))
        .flatten()
        .or_else(|| is_postponed.then(|| leave_to_server(relation)))
}

/// For a postponed filter that we turn out to have no estimate of.
#[cold]
fn leave_to_server(relation: Relation) -> Change {
    let restrictions = relation.restrictions();
    let selectivity = relation
        .planner()
        .selectivity(Connective::And, &restrictions, 0);
    relation.set_rows(planner::clamp_rows(relation.tuples() * selectivity.get()));
    Change {
        former_rows: 0.0,
        affects_indexes: relation.has_index_on(&restrictions),
    }
}

#[inline(never)]
fn resize(planner: Planner, relation: Relation, former_rows: f64) -> Option<Change> {
    let restrictions = relation.filter();
    let covers_all = filter::covers_all(&restrictions);
    let is_ours = match restrictions[..] {
        [] => false,
        _ => {
            covers_all
                || restrictions
                    .iter()
                    .any(|restriction| clause::has_ours(*restriction))
        }
    };
    if !is_ours || !(relation.is_stored() || is_locally_estimated(planner, relation, &restrictions))
    {
        return None;
    }
    let is_revisited = ordered::is_limited(relation)
        || (relation.is_base() && (relation.is_joined() || !planner.is_plain()));
    let estimated = match covers_all && is_revisited {
        true => filter::estimate_and_keep(relation, &restrictions),
        false => filter::of_relation(relation, &restrictions),
    }?;
    record::note(planner, relation.members(), estimated.method.name());
    if estimated.is_guess && super::counts() {
        doubts::note(relation);
    }
    let rows = planner::clamp_rows(relation.tuples() * estimated.whole.get());
    let unwrapped =
        covers_all && relation.is_stored() && unwrap_declared(planner, relation, &estimated);
    if rows == former_rows && !unwrapped {
        return None;
    }
    for restriction in &restrictions {
        settle_parts(*restriction, &estimated);
    }
    relation.set_rows(rows);
    Some(Change {
        former_rows,
        affects_indexes: relation.has_index_on(&restrictions),
    })
}

/// The arms of an OR have RestrictInfos too, by which a BitmapOr is costed.
fn settle_parts(node: Expr, estimated: &Estimated) {
    guard::checkpoint();
    let arms = match node.get::<RestrictInfo>() {
        Some(restriction) => {
            // A selectivity above 1 marks a restriction as redundant.
            let own = estimated.own.get(node.without_restriction());
            if let Some(own) = own.filter(|_| restriction.norm_selec <= 1.0) {
                node.set_selectivity(own);
            }
            node.restricted_or()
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
            with_selectivity::predicate_of(call)?,
            estimated.own.get(call)?,
        ))
    };
    if relation
        .listed_restrictions()
        .iter()
        .all(|restriction| wrapped(*restriction).is_none())
    {
        return false;
    }
    let mut all = Vec::new();
    for restriction in relation.restrictions() {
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
        let restrict = |part: &Expr| planner.restriction(*part, original.security_level);
        let parts: Vec<Expr> = parts.iter().map(restrict).collect();
        for (part, selectivity) in filter::declared_selectivities(planner, &parts, declared) {
            part.set_selectivity(selectivity);
        }
        all.extend(parts);
    }
    relation.set_restrictions(&all);
    true
}
