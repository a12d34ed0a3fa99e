//! Finds the conditions between each two sampled tables, and caches what `clausesel/pairs/` counts
//! of them where `calc_joinrel_size_estimate` will find it. The hook does this under `auto`.

use pgrx::pg_sys::{self, JoinType, RestrictInfo, Var};

use super::linked;
use crate::clausesel::pairs::{self, Counted, Join, Kind, Tables};
use crate::clausesel::{record, stored};
use crate::estimate::{Method, Selectivity};
use crate::guc;
use crate::model::pairs::apportion;
use crate::pg::node::Expr;
use crate::pg::planner::{JoinCall, Planner, Relation};
use crate::query::clause;
use crate::sample_store;

struct Found {
    join: Join,
    /// Other RestrictInfos that the planner may use in the place of a condition, each after it.
    twins: Vec<[Expr; 2]>,
}

/// Tables that share a key make a pair of any two, so the pairs are limited to so many. A choice.
const MOST_PAIRS: usize = 10;

/// It comes after `linked::prepare`, and leaves alone what links count.
pub fn settle(planner: Planner) {
    if guc::options().method != Method::Sample {
        return;
    }
    let bases = planner.relations().filter(|relation| relation.is_base());
    let mut joined: Vec<Relation> = bases
        .filter(|relation| relation.info().has_eclass_joins || !relation.info().joininfo.is_null())
        .filter(|relation| relation.is_stored() && !relation.is_proven_empty())
        .filter(|relation| relation.table().is_some_and(sample_store::exists))
        .collect();
    // If the budget runs out, that is at the same join whatever the order in FROM.
    joined.sort_by_key(|relation| relation.table().map(pg_sys::Oid::to_u32));
    let all = joined.iter().enumerate();
    let all = all.flat_map(|(index, b)| joined[..index].iter().map(|a| [*a, *b]));
    let is_due =
        |found: &Found| found.join.linked < found.join.conditions.len() && !is_known(&found.join);
    let is_sampled = |found: &Found| !found.join.relations.into_iter().any(stored::picks_new_rows);
    let mut all: Vec<Found> = all
        .filter_map(find)
        .filter(is_due)
        .filter(is_sampled)
        .collect();
    if all.len() > MOST_PAIRS {
        // Counting only some of a key's pairs would help only some orders of the joins.
        all.retain(|found| {
            found
                .join
                .conditions
                .iter()
                .any(|own| own.equal_id().is_none())
        });
        all.truncate(MOST_PAIRS);
    }
    let sharers = all.len();
    let tables = Tables::default();
    for found in &all {
        if let Some(counted) = pairs::count(&found.join, &tables, sharers) {
            store(found, &counted);
            let ends = found.join.relations.into_iter().flat_map(Relation::members);
            record::note(planner, ends, Method::Sample.name());
        }
    }
}

fn info(restriction: Expr) -> RestrictInfo {
    *restriction.get().expect("a join's condition is one")
}

fn find([a, b]: [Relation; 2]) -> Option<Found> {
    let planner = a.planner();
    let mut conditions = a.join_clauses();
    conditions.retain(|condition| {
        let required = condition.required_relations().into_iter();
        let required: Vec<Relation> = required.filter_map(|own| planner.relation(own)).collect();
        required == [a, b] || required == [b, a]
    });
    let mut twins = Vec::new();
    if a.info().has_eclass_joins && b.info().has_eclass_joins {
        let forward = b.equalities_from(a);
        for backward in forward
            .first()
            .map_or_else(Vec::new, |_| a.equalities_from(b))
        {
            let class = info(backward).parent_ec;
            let is_twin = |own: &&Expr| !class.is_null() && info(**own).parent_ec == class;
            twins.extend(forward.iter().find(is_twin).map(|own| [*own, backward]));
        }
        conditions.extend(forward);
    }
    conditions.first()?;

    let special = [[a, b], [b, a]]
        .into_iter()
        .find_map(|[outer, inner]| Some((JoinCall::between(outer, inner)?, [outer, inner])));
    let (kind, relations) = match special {
        None => (Kind::Inner, [a, b]),
        Some((call, relations)) => match call.kind() {
            JoinType::JOIN_LEFT | JoinType::JOIN_FULL => (Kind::Outer, relations),
            // With other tables on the inner side, only the pairs can be counted.
            _ if !call.has_one_inner_relation() => (Kind::Inner, [a, b]),
            JoinType::JOIN_SEMI => (Kind::Semi, relations),
            _ => (Kind::Anti, relations),
        },
    };
    let mut join = Join {
        relations,
        kind,
        conditions: Vec::new(),
        one_sided: Default::default(),
        linked: 0,
        has_other_guards: planner.info().hasPseudoConstantQuals
            || special.is_some_and(|(call, _)| !call.has_one_inner_relation()),
    };
    // The samples know nothing of the NULLs that an earlier outer join adds.
    let sees_nulls = relations[0].is_nullable() || (kind == Kind::Inner && b.is_nullable());
    for condition in conditions {
        let (own, clause) = (info(condition), condition.without_restriction());
        let is_tested_later = own.is_pushed_down && matches!(kind, Kind::Outer | Kind::Anti);
        // A selectivity above 1 marks a condition as redundant.
        if is_tested_later || own.norm_selec > 1.0 {
            continue;
        }
        let mut earlier = join.conditions.iter().copied();
        match planner.relations_in(clause)[..] {
            _ if sees_nulls && clause.is_lenient() => join.has_other_guards = true,
            [] => join.has_other_guards |= clause.constant().is_none(),
            [only] => {
                let side = usize::from(relations[1].info().relid as i32 == only);
                join.one_sided[side].push(condition);
            }
            _ => match earlier.find(|first| are_alike(*first, condition)) {
                Some(first) => twins.push([first, condition]),
                None => join.conditions.push(condition),
            },
        }
    }
    let (covered, others): (Vec<Expr>, Vec<Expr>) = join
        .conditions
        .iter()
        .partition(|own| linked::covers([a, b], **own));
    (join.linked, join.conditions) = (covered.len(), [covered, others].concat());
    (!join.conditions.is_empty()).then_some(Found { join, twins })
}

/// From PostgreSQL 16 an outer join's condition has a copy for each order of the joins. The copies
/// differ only in which joins may have made their columns NULL.
fn are_alike(a: Expr, b: Expr) -> bool {
    let [a, b] = [a, b].map(Expr::without_restriction);
    let (columns, place) = (a.variables(), |node: &Expr| {
        node.get::<Var>().map(|own| (own.varno, own.varattno))
    });
    let as_in_first = |node: Expr| {
        columns
            .iter()
            .copied()
            .find(|own| place(own) == place(&node))
    };
    a.fingerprint() == b.fingerprint() && !b.has_subquery() && a.same(b.rewrite(as_in_first))
}

/// Whether a count could not improve on the server: its statistics or a foreign key describe the
/// join of two whole tables, or one row is looked up, which is hardly in a sample.
fn is_known(join: &Join) -> bool {
    let [a, b] = join.relations;
    let is_whole = |side: usize| {
        join.relations[side].restrictions().is_empty() && join.one_sided[side].is_empty()
    };
    let is_lookup = |own: Relation| {
        own.has_unique_index()
            && own.info().rows <= 1.0
            && clause::is_unique_lookup(own, &own.filter())
    };
    let is_described = || {
        matches!(join.kind, Kind::Inner | Kind::Outer) && join.is_simple()
            || (join.is_plain() && a.planner().has_foreign_key(|key| is_between(join, key)))
    };
    is_lookup(a) || is_lookup(b) || (is_whole(0) && is_whole(1) && is_described())
}

fn is_between(join: &Join, key: [pg_sys::Index; 2]) -> bool {
    let ends = join.relations.map(|relation| relation.info().relid);
    key.iter().all(|end| ends.contains(end))
}

fn store(Found { join, twins }: &Found, counted: &Counted) {
    let (conditions, inner): (Vec<Expr>, Vec<f64>) = counted.selectivities.iter().copied().unzip();
    let outer = match join.kind {
        Kind::Inner => None,
        Kind::Outer => Some(inner.clone()),
        Kind::Semi | Kind::Anti => counted.matched.map(|share| apportion(share, &inner)),
    };
    for (place, condition) in conditions.into_iter().enumerate() {
        let others = twins.iter().filter(|[first, _]| *first == condition);
        for restriction in others.map(|[_, twin]| *twin).chain([condition]) {
            restriction.set_selectivity(Selectivity::new(inner[place]));
            if let Some(outer) = &outer {
                restriction.set_outer_selectivity(Selectivity::new(outer[place]));
            }
        }
    }
    if counted.has_equalities && join.linked == 0 && (outer.is_some() || join.kind == Kind::Inner) {
        let planner = join.relations[0].planner();
        planner.retain_foreign_keys(|key| !is_between(join, key));
    }
}
