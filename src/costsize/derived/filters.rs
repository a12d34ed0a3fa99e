//! The share of a subquery's or CTE's rows that passes the conditions which the planner could not push
//! into it. Each is restated for each branch, and judged there as if it had been.

use pgrx::pg_sys;

use super::draws::Rows;
use super::{distinct, steps, summaries};
use crate::clausesel::{filter, is_harmless};
use crate::estimate::Connective;
use crate::pg::node::Expr;
use crate::pg::planner::{Planner, Relation};
use crate::query::derived::{self, Branch, Source, Tracer};
use crate::sample::combine::{Count, ENOUGH_HITS, Prior};

/// Of its rows before its filter. `None` if it is left to the server.
pub fn share(relation: Relation) -> Option<f64> {
    // The subquery's own conditions may be there to keep rows from the user's code.
    let (traced, others): (Vec<Expr>, Vec<Expr>) = relation
        .filter()
        .into_iter()
        .partition(|own| is_harmless(own.without_restriction()));
    let traced: Vec<Expr> = traced.into_iter().map(Expr::without_restriction).collect();
    let ours =
        (!traced.is_empty()).then(|| in_derived(&Tracer::default(), relation, &traced))??;
    Some(
        ours * relation
            .planner()
            .selectivity(Connective::And, &others, 0)
            .get(),
    )
}

fn in_derived(tracer: &Tracer, relation: Relation, clauses: &[Expr]) -> Option<f64> {
    let branches = tracer.branches(relation, clauses)?;
    let kept = branches
        .iter()
        .map(|branch| Some(branch.rows * in_branch(tracer, branch)?));
    let all: f64 = branches.iter().map(|branch| branch.rows).sum();
    Some(kept.sum::<Option<f64>>()? / all.max(1.0))
}

/// Whether the query picks its rows by something that the clause tests, or adds NULLs to it.
fn is_biased(inner: Planner, clause: Expr) -> bool {
    let query = inner.query();
    let picks = !query.limitCount.is_null() || query.hasDistinctOn;
    let keys = || inner.sort_keys().into_iter().flat_map(Expr::variables);
    !query.groupingSets.is_null() || (picks && keys().any(|key| clause.any(|node| node.same(key))))
}

fn in_branch(tracer: &Tracer, branch: &Branch) -> Option<f64> {
    let planner = match branch.source {
        Source::Member(member) => member.planner(),
        Source::Query(inner) => inner,
    };
    let (mut summaries, mut plain, mut share) = (Vec::new(), Vec::new(), 1.0);
    for clause in &branch.exprs {
        if derived::is_summary(*clause) {
            summaries.push(*clause);
        } else if !is_harmless(*clause)
            || (matches!(branch.source, Source::Query(_)) && is_biased(planner, *clause))
        {
            return None;
        } else if planner.relations_in(*clause).is_empty() {
            share *= planner
                .selectivity(Connective::And, &[planner.evaluate(*clause)], 0)
                .get();
        } else {
            plain.push(*clause);
        }
    }
    if share > 0.0 && !summaries.is_empty() {
        share *= of_summaries(tracer, planner, &summaries);
    }
    if share > 0.0 && !plain.is_empty() {
        share *= match branch.source {
            Source::Member(member) => in_rows(tracer, Rows::of_relation(member), &[], &plain),
            Source::Query(_) => {
                let keys = if planner.is_grouped() {
                    planner.group_keys()
                } else {
                    planner.distinct_keys()
                };
                in_rows(tracer, Rows::of_query(planner)?, &keys, &plain)
            }
        };
    }
    Some(share)
}

/// Among the rows that the query's own conditions of that kind have left.
fn of_summaries(tracer: &Tracer, planner: Planner, clauses: &[Expr]) -> f64 {
    let applied = steps::applied(planner);
    let all = summaries::share(
        tracer,
        planner,
        applied.input,
        &[&applied.clauses, clauses].concat(),
    );
    all.map_or_else(
        || planner.selectivity(Connective::And, clauses, 0).get(),
        |all| (all / applied.share).min(1.0),
    )
}

/// The share of the groups on `keys`, or with none, of the rows.
fn in_rows(tracer: &Tracer, rows: Rows, keys: &[Expr], clauses: &[Expr]) -> f64 {
    let expected = independent(tracer, rows, clauses);
    let keys = distinct::varying(rows.planner, keys);
    let counted = |keys: &[Expr]| on_draw(rows, keys, clauses, expected);
    counted(&keys)
        .or_else(|| (!keys.is_empty()).then(|| counted(&[]))?)
        .unwrap_or(expected)
}

fn on_draw(rows: Rows, keys: &[Expr], clauses: &[Expr], expected: f64) -> Option<f64> {
    let choice = rows
        .choose(&[keys, clauses].concat())
        .filter(|own| !own.root.filtered.age.is_superseded)?;
    let exprs = choice.whole()?;
    let (keys, clauses) = exprs.split_at(keys.len());
    choice.count(|population| {
        let marks = clauses
            .iter()
            .map(|clause| population.passing(*clause))
            .collect::<Option<Vec<_>>>()?;
        let passes = |row: usize| marks.iter().all(|own| own[row]);
        let (weights, tried) = (&population.weights, population.weights.len());
        let hits = (0..tried).filter(|row| passes(*row)).count();
        let count = Count {
            hits,
            tried,
            population: tried as f64 / population.rate,
        };
        let of_rows = count.selectivity(Prior::informed(expected));
        let share = if hits == 0 {
            of_rows
        } else if keys.is_empty() {
            let passing: f64 = (0..tried)
                .filter(|row| passes(*row))
                .map(|row| weights[row])
                .sum();
            passing / weights.iter().sum::<f64>() * of_rows * tried as f64 / hits as f64
        } else {
            let numbers = population.groups(keys)?;
            let groups = |is_wanted: &dyn Fn(usize) -> bool| {
                distinct::seen(rows, population, keys, &numbers, is_wanted).count()
            };
            groups(&passes) / groups(&|_| true)
        };
        Some((share.min(1.0), hits >= ENOUGH_HITS))
    })
}

/// Each relation's clauses are judged among the rows that pass its own filter.
fn independent(tracer: &Tracer, rows: Rows, clauses: &[Expr]) -> f64 {
    let (planner, mut left, mut share) = (rows.planner, clauses.to_vec(), 1.0);
    while let Some(first) = left.pop() {
        let used = planner.relations_in(first);
        let mut own: Vec<Expr> = left
            .extract_if(.., |clause| planner.relations_in(*clause) == used)
            .collect();
        own.push(first);
        let is_lenient = own
            .iter()
            .any(|clause| clause.is_lenient() || clause.any(Expr::is::<pg_sys::PlaceHolderVar>));
        let relation = planner
            .relation(used[0])
            .filter(|own| used.len() == 1 && !(is_lenient && own.is_nullable()));
        let found = relation.and_then(|relation| match relation.is_derived() {
            true => in_derived(tracer, relation, &own),
            false => filter::among_passing(relation, &own),
        });
        share *= found.unwrap_or_else(|| planner.selectivity(Connective::And, &own, 0).get());
    }
    share
}
