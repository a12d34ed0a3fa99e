//! The distinct values of any expressions, in the place of `estimate_num_groups`. As many as can be
//! are counted together on a draw. The others are traced, or judged from statistics, one relation at a
//! time, and taken to be independent.

use pgrx::pg_sys;

use super::draws::{Choice, Rows};
use crate::clausesel::EstimateContext;
use crate::clausesel::known::Known;
use crate::clausesel::population::Population;
use crate::model::groups::{self, Numbers, Seen};
use crate::pg::memo::Memo;
use crate::pg::node::Expr;
use crate::pg::planner::{Planner, Relation};
use crate::query::derived::{self, Branch, Source, Tracer};

#[derive(Clone, Copy)]
pub struct Distinct {
    pub count: f64,
    /// Otherwise it is all the server's own figure.
    pub is_ours: bool,
}

type Counts = Vec<(Vec<Expr>, Option<Relation>, Distinct)>;

thread_local! {
    /// A CTE is asked about for each of its scans.
    static COUNTS: Memo<Counts> = Memo::default();
}

/// The most groups that the keys' columns can make, if ANALYZE has seen all their values many times.
fn most_groups(planner: Planner, keys: &[Expr]) -> f64 {
    const REPEATS: f64 = 10.0;
    let context = EstimateContext::for_values(planner, keys);
    context.columns.budget.has_sample.set(true);
    let values = |column: Expr| {
        let entry = context.columns.get(context.columns.exact(column));
        let own = &entry.column.statistics;
        let is_sure =
            |distinct: &f64| distinct * REPEATS <= own.sampled_rows || own.sampled_rows >= own.rows;
        own.distinct
            .filter(is_sure)
            .map_or(f64::INFINITY, |distinct| distinct + 1.0)
    };
    let mut columns: Vec<Expr> = keys.iter().flat_map(|key| key.variables()).collect();
    columns.dedup_by(|a, b| a.same(*b));
    columns.into_iter().map(values).product()
}

/// The groups among the drawn rows, or among those that are wanted.
pub fn seen(
    rows: Rows,
    population: &Population,
    keys: &[Expr],
    numbers: &Numbers,
    is_wanted: impl Fn(usize) -> bool,
) -> Seen {
    let wanted = numbers
        .of_rows
        .iter()
        .enumerate()
        .filter(|(row, _)| is_wanted(*row));
    let mut seen = Seen::new(
        wanted.map(|(_, group)| *group),
        numbers.count,
        population.rate,
    );
    seen.is_unique = population.is_keyed_by(keys);
    match seen.count() > seen.met() {
        true => seen.at_most(most_groups(rows.planner, keys)),
        false => seen,
    }
}

fn on_draw(rows: Rows, choice: &Choice) -> Option<f64> {
    let keys: Vec<Expr> = choice.exprs.iter().flatten().copied().collect();
    let counted = choice.count(|population| {
        let seen = seen(rows, population, &keys, &population.groups(&keys)?, |_| {
            true
        });
        Some((seen.count(), seen.is_saturated()))
    })?;
    let filtered = &choice.root.filtered;
    Some(match filtered.age.changed > 0.0 {
        true => filtered
            .age
            .allow_for(
                counted,
                rows.planner.servers_groups(&keys, rows.count),
                filtered.new_rows(),
            )
            .max(counted),
        false => counted,
    })
}

/// The keys that differ from row to row, each once.
pub fn varying(planner: Planner, keys: &[Expr]) -> Vec<Expr> {
    let mut all: Vec<Expr> = Vec::new();
    for key in keys {
        let is_constant =
            planner.relations_in(*key).is_empty() && !key.is_volatile() && !key.returns_set();
        if !is_constant && !all.iter().any(|own| own.same(*key)) {
            all.push(*key);
        }
    }
    all
}

/// `keys` have no aggregate or window function.
pub fn among(tracer: &Tracer, rows: Rows, keys: &[Expr]) -> Distinct {
    let keys = varying(rows.planner, keys);
    let known = Memo::peek(&COUNTS, rows.planner, Clone::clone).unwrap_or_default();
    if let Some(known) = known
        .iter()
        .find(|own| own.1 == rows.only && Expr::are_same(&own.0, &keys))
    {
        return known.2;
    }
    let found = work_out(tracer, rows, &keys);
    let found = Distinct {
        count: found.count.min(rows.count).max(1.0),
        ..found
    };
    Memo::with(&COUNTS, rows.planner, |known| {
        known.push((keys, rows.only, found))
    });
    found
}

fn work_out(tracer: &Tracer, rows: Rows, keys: &[Expr]) -> Distinct {
    let (planner, mut left, mut parts) = (rows.planner, keys.to_vec(), Vec::new());
    while let Some(choice) = (!left.is_empty()).then(|| rows.choose(&left)).flatten() {
        let Some(count) = on_draw(rows, &choice) else {
            break;
        };
        parts.push(count);
        let mut served = choice.exprs.iter();
        left.retain(|_| served.next().is_some_and(Option::is_none));
    }
    let mut theirs = Vec::new();
    while let Some(first) = left.pop() {
        let used = planner.relations_in(first);
        let mut own: Vec<Expr> = left
            .extract_if(.., |key| planner.relations_in(*key) == used)
            .collect();
        own.push(first);
        let relation = planner
            .relation(*used.first().unwrap_or(&0))
            .filter(|_| used.len() == 1);
        match relation.and_then(|relation| in_relation(tracer, rows, relation, &own)) {
            Some(count) => parts.push(count),
            None => theirs.extend(own),
        }
    }
    Distinct {
        count: parts.iter().product::<f64>() * planner.servers_groups(&theirs, rows.count),
        is_ours: !parts.is_empty(),
    }
}

/// For keys that no draw from `rows` has.
fn in_relation(tracer: &Tracer, rows: Rows, relation: Relation, keys: &[Expr]) -> Option<f64> {
    let (planner, kept) = (relation.planner(), relation.info().rows);
    if relation.is_derived() {
        let all = unfiltered(tracer, relation, keys)?;
        return Some(groups::left_of(all, relation.tuples(), kept));
    }
    if rows.only.is_none() && relation.is_nullable() {
        return Some(among(tracer, Rows::of_relation(relation), keys))
            .filter(|own| own.is_ours)
            .map(|own| own.count + 1.0);
    }
    // The server takes an expression to have as many values as its columns.
    let context = EstimateContext::for_values(planner, keys);
    let judge = |key: &Expr| {
        let is_plain =
            key.without_relabel().is::<pg_sys::Var>() || context.columns.has_statistics(*key);
        (!is_plain).then(|| Known::described(relation, *key)?.distinct(*key))?
    };
    let judged: Vec<Option<f64>> = keys.iter().map(judge).collect();
    judged.iter().flatten().next()?;
    let others = keys
        .iter()
        .zip(&judged)
        .filter(|own| own.1.is_none())
        .map(|own| *own.0);
    let ours = groups::left_of(
        judged.iter().flatten().product(),
        relation.tuples().max(kept),
        kept,
    );
    let all = ours * planner.servers_groups(&others.collect::<Vec<_>>(), kept);
    Some(all.min(planner.servers_groups(keys, kept)))
}

/// In a derived relation, before its own filter.
pub fn unfiltered(tracer: &Tracer, relation: Relation, keys: &[Expr]) -> Option<f64> {
    if relation.function().is_some_and(super::functions::is_series) {
        return keys
            .iter()
            .all(|key| key.is::<pg_sys::Var>())
            .then(|| relation.tuples());
    }
    let branches = tracer.branches(relation, keys)?;
    let each = branches.iter().map(|branch| in_branch(tracer, branch));
    Some(groups::united(&each.collect::<Option<Vec<f64>>>()?).max(1.0))
}

pub fn in_branch(tracer: &Tracer, branch: &Branch) -> Option<f64> {
    (!branch.exprs.iter().any(|own| derived::is_summary(*own))).then_some(())?;
    let (rows, is_thinned) = match branch.source {
        Source::Member(member) => (Rows::of_relation(member), false),
        Source::Query(inner) => (
            Rows::of_query(inner)?,
            !inner.is_grouped() && inner.query().distinctClause.is_null(),
        ),
    };
    let all = among(tracer, rows, &branch.exprs).count;
    // A limit on each rank keeps rows of every partition, so only LIMIT is taken to thin at random.
    let is_limited = is_thinned && !rows.planner.query().limitCount.is_null();
    Some(
        if is_limited {
            groups::left_of(all, rows.count, branch.rows)
        } else {
            all
        }
        .min(branch.rows),
    )
}
