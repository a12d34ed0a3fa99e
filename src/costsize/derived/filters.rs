//! The share of a subquery's or CTE's rows that passes the conditions which the planner could not push
//! into it. Each is restated for each branch, and judged there as if it had been.

use std::cell::Cell;

use pgrx::pg_sys;

use super::draws::Rows;
use super::{distinct, steps, summaries};
use crate::clausesel::{filter, is_harmless};
use crate::estimate::Connective;
use crate::operators::{Kind, Operator};
use crate::pg::node::Expr;
use crate::pg::planner::{Planner, Relation};
use crate::query::derived::{self, Branch, Source, Tracer};
use crate::sample::combine::{Count, ENOUGH_HITS, Prior};

/// What a clause on the very thing that rows were picked by keeps at least, unless it is an equality.
/// It is the server's guess at a range.
const OF_PICKED: f64 = 1.0 / 3.0;

#[derive(Default)]
struct Judge {
    tracer: Tracer,
    /// Set if the rows were picked in a way that the count knows nothing of, as by LIMIT or HAVING. The
    /// estimate is then neither under this nor under the server's.
    least: Cell<Option<f64>>,
}

impl Judge {
    fn doubt(&self, least: f64) {
        self.least
            .set(Some(least.max(self.least.get().unwrap_or(0.0))));
    }
}

/// Of its rows before its filter. `None` if it is left to the server.
pub fn share(relation: Relation) -> Option<f64> {
    // The subquery's own conditions may be there to keep rows from the user's code.
    let (traced, others): (Vec<Expr>, Vec<Expr>) = relation
        .filter()
        .into_iter()
        .partition(|own| is_harmless(own.without_restriction()));
    let (clauses, judge): (Vec<Expr>, _) = (
        traced.iter().map(|own| own.without_restriction()).collect(),
        Judge::default(),
    );
    let ours = (!traced.is_empty()).then(|| in_derived(&judge, relation, &clauses))??;
    let servers = |clauses: &[Expr]| {
        relation
            .planner()
            .selectivity(Connective::And, clauses, 0)
            .get()
    };
    Some(
        judge
            .least
            .get()
            .map_or(ours, |least| ours.max(least).max(servers(&traced)))
            * servers(&others),
    )
}

fn in_derived(judge: &Judge, relation: Relation, clauses: &[Expr]) -> Option<f64> {
    let branches = judge.tracer.branches(relation, clauses)?;
    let kept = branches
        .iter()
        .map(|branch| Some(branch.rows * in_branch(judge, branch)?));
    let all: f64 = branches.iter().map(|branch| branch.rows).sum();
    Some(kept.sum::<Option<f64>>()? / all.max(1.0))
}

/// Notes how a query level picks among its rows. `summaries` are judged together with its HAVING and
/// its ranks, and `plain` are not.
fn note_picking(judge: &Judge, inner: Planner, [summaries, plain]: [&[Expr]; 2]) {
    let (query, applied) = (inner.query(), steps::applied(inner).clauses);
    let mut orders: Vec<(Vec<Expr>, Vec<Expr>)> = Vec::new();
    if !query.limitCount.is_null() || !query.limitOffset.is_null() || query.hasDistinctOn {
        orders.push((inner.sort_keys(), [summaries, plain].concat()));
    }
    let totals = summaries
        .iter()
        .filter(|own| !own.any(Expr::is::<pg_sys::WindowFunc>));
    let unranked: Vec<Expr> = totals.chain(plain).copied().collect();
    for window in applied
        .iter()
        .chain(summaries)
        .flat_map(|own| own.arguments())
    {
        orders.extend(
            inner
                .window_keys(window)
                .map(|[_, order]| (order, unranked.clone())),
        );
    }
    for (keys, clauses) in orders.iter().filter(|own| !own.1.is_empty()) {
        let is_equality = |own: &Expr| {
            own.operator()
                .and_then(|own| Operator::get(own.0)?.comparison)
                .is_some_and(|own| own.kind == Kind::Eq)
        };
        let mut ranges = clauses.iter().filter(|own| !is_equality(own));
        let is_keyed = ranges.any(|own| own.any(|node| keys.iter().any(|key| key.same(node))));
        judge.doubt(if is_keyed { OF_PICKED } else { 0.0 });
    }
    if !query.groupingSets.is_null() || !(plain.is_empty() || inner.having().is_empty()) {
        judge.doubt(0.0);
    }
}

fn in_branch(judge: &Judge, branch: &Branch) -> Option<f64> {
    let planner = branch.source.planner();
    let (mut summaries, mut plain, mut share) = (Vec::new(), Vec::new(), 1.0);
    for clause in &branch.exprs {
        if derived::is_summary(*clause) {
            summaries.push(*clause);
        } else if !is_harmless(*clause) {
            return None;
        } else if planner.relations_in(*clause).is_empty() {
            share *= planner
                .selectivity(Connective::And, &[planner.evaluate(*clause)], 0)
                .get();
        } else {
            plain.push(*clause);
        }
    }
    if share == 0.0 {
        return Some(0.0);
    }
    if branch.is_picked {
        judge.doubt(0.0);
    }
    let (rows, keys) = match branch.source {
        Source::Member(member) => (Rows::of_relation(member), Vec::new()),
        Source::Query(_) => {
            note_picking(judge, planner, [&summaries, &plain]);
            (
                Rows::of_query(planner)?,
                if planner.is_grouped() {
                    planner.group_keys()
                } else {
                    planner.distinct_keys()
                },
            )
        }
    };
    if !summaries.is_empty() {
        share *= of_summaries(&judge.tracer, planner, &summaries);
    }
    Some(if plain.is_empty() {
        share
    } else {
        share * in_rows(judge, rows, &keys, &plain)
    })
}

/// Among the rows that the query's own conditions of that kind have left.
fn of_summaries(tracer: &Tracer, planner: Planner, clauses: &[Expr]) -> f64 {
    let applied = steps::applied(planner);
    let before = [planner.having(), applied.clauses].concat();
    let share = |clauses: &[Expr]| {
        let ours = (!clauses.is_empty())
            .then(|| summaries::share(tracer, planner, applied.input, clauses));
        ours.flatten()
            .unwrap_or_else(|| planner.selectivity(Connective::And, clauses, 0).get())
    };
    (share(&[&before, clauses].concat()) / share(&before)).min(1.0)
}

/// The share of the groups on `keys`, or with none, of the rows.
fn in_rows(judge: &Judge, rows: Rows, keys: &[Expr], clauses: &[Expr]) -> f64 {
    let expected = independent(judge, rows, clauses);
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
fn independent(judge: &Judge, rows: Rows, clauses: &[Expr]) -> f64 {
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
        // The statistics know nothing of the NULLs that an outer join adds.
        if is_lenient
            && used
                .iter()
                .filter_map(|own| planner.relation(*own))
                .any(Relation::is_nullable)
        {
            judge.doubt(0.0);
        }
        let found = relation.and_then(|relation| match relation.is_derived() {
            true => in_derived(judge, relation, &own),
            false => filter::among_passing(relation, &own),
        });
        share *= found.unwrap_or_else(|| planner.selectivity(Connective::And, &own, 0).get());
    }
    share
}
