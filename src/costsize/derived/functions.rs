//! Set-returning functions, whose rows the server mostly takes from their declarations.

use pgrx::pg_sys::{self, JoinType, RestrictInfo};

use crate::clausesel::known::Known;
use crate::clausesel::{filter, is_harmless, record};
use crate::estimate::{Connective, Selectivity};
use crate::model::pairs::apportion;
use crate::pg::datum::position;
use crate::pg::node::Expr;
use crate::pg::planner::{JoinCall, Planner, Relation};
use crate::query::derived::{self, Branch, Tracer};

/// The arrays whose lengths are read, or if that is too dear the second number. Choices.
const ARRAYS: [usize; 2] = [2048, 128];
/// The values of a series that a join is tried with. A choice.
const MOST_TERMS: f64 = 12.0;

pub fn is_series(call: Expr) -> bool {
    Expr::new_series_term(call, 0.0).is_some()
}

fn term(planner: Planner, call: Expr, steps: f64) -> Option<Expr> {
    Some(planner.evaluate(Expr::new_series_term(call, steps)?)).filter(|own| own.value().is_some())
}

fn series_rows(planner: Planner, call: Expr) -> Option<f64> {
    (is_harmless(call) && call.variables().is_empty()).then_some(())?;
    let place = |own: Expr| position::position(own.value()?, call.type_id());
    let (first, last) = (
        place(term(planner, call, 0.0)?)?,
        place(planner.evaluate(*call.arguments().get(1)?))?,
    );
    let steps_by = |steps: f64| {
        Some(last.minus(first) * steps / place(term(planner, call, steps)?)?.minus(first))
    };
    // The steps of a calendar differ, so the first only says how many to take the mean of.
    let roughly = steps_by(1.0).filter(|steps| steps.is_finite())?;
    let steps = steps_by(roughly.round().max(1.0)).unwrap_or(roughly);
    Some((steps + 1e-9).floor().max(0.0) + 1.0)
}

fn mean_length(tracer: &Tracer, planner: Planner, length: Expr) -> Option<f64> {
    let [table] = planner.relations_in(length)[..] else {
        return None;
    };
    let table = planner.relation(table)?;
    if table.is_derived() {
        let branches = tracer.branches(table, &[length])?;
        let total = |branch: &Branch| {
            let own = Some(branch.exprs[0]).filter(|own| !derived::is_summary(*own))?;
            Some(branch.rows * mean_length(tracer, branch.source.planner(), own)?)
        };
        let rows: f64 = branches.iter().map(|branch| branch.rows).sum();
        return Some(branches.iter().map(total).sum::<Option<f64>>()? / rows.max(1.0));
    }
    let sampled = |most: usize| Known::sampled(table, length, most)?.mean(length);
    let (mean, present) = (ARRAYS.into_iter().find_map(sampled))
        .or_else(|| Known::described(table, length)?.mean(length))?;
    Some(mean * present)
}

/// What a call returns on average. `None` if it is left to the server.
pub fn rows(planner: Planner, call: Expr) -> Option<f64> {
    series_rows(planner, call)
        .or_else(|| mean_length(&Tracer::default(), planner, Expr::new_length_of(call)?))
}

/// The mean share of a table's rows that pass the conditions, over evenly spaced values of a series.
fn joined_share(series: Relation, table: Relation, conditions: &[Expr]) -> Option<f64> {
    let (planner, rows) = (series.planner(), series.tuples());
    let is_term = |node: Expr| {
        node.get::<pg_sys::Var>()
            .is_some_and(|own| own.varno == series.info().relid as i32)
    };
    let clauses = || conditions.iter().map(|own| own.without_restriction());
    let is_other_column = |node: Expr| {
        is_term(node)
            && node
                .get::<pg_sys::Var>()
                .is_some_and(|own| own.varattno != 1)
    };
    clauses()
        .all(|own| is_harmless(own) && !own.has_subquery() && !own.any(is_other_column))
        .then_some(())?;
    let tried = rows.min(MOST_TERMS);
    let share = |turn: usize| {
        let value = term(
            planner,
            series.function()?,
            ((turn as f64 + 0.5) * rows / tried).floor(),
        )?;
        let restated: Vec<Expr> = clauses()
            .map(|own| own.rewrite(|node| is_term(node).then_some(value)))
            .collect();
        filter::among_passing(table, &restated)
    };
    let shares = (0..tried as usize)
        .map(share)
        .collect::<Option<Vec<f64>>>()?;
    // Where many of the values find no row, the rows may be on a few that were not tried.
    let missed = shares
        .iter()
        .filter(|share| **share * table.info().rows < 2.0)
        .count();
    (tried == rows || 3 * missed <= shares.len()).then(|| shares.iter().sum::<f64>() / tried)
}

/// Caches the selectivities of a series' conditions with each table, where the join will find them.
pub fn settle_series(series: Relation) -> Option<()> {
    let planner = series.planner();
    series_rows(planner, series.function()?).filter(|_| series.filter().is_empty())?;
    let tables = planner
        .relations()
        .filter(|own| own.is_base() && own.table().is_some() && !own.is_proven_empty());
    for table in tables {
        let special = JoinCall::between(series, table).or_else(|| JoinCall::between(table, series));
        let is_outer = special
            .is_some_and(|own| [JoinType::JOIN_LEFT, JoinType::JOIN_FULL].contains(&own.kind()));
        let mut conditions = series.join_clauses();
        conditions.retain(|condition| {
            let used = planner.relations_in(condition.without_restriction());
            let is_fit =
                |own: &RestrictInfo| own.norm_selec <= 1.0 && !(is_outer && own.is_pushed_down);
            used.len() == 2
                && used.contains(&(table.info().relid as i32))
                && condition.get().is_some_and(is_fit)
        });
        let has_equalities = series.info().has_eclass_joins && table.info().has_eclass_joins;
        let equalities = |[a, b]: [Relation; 2]| {
            if has_equalities {
                a.equalities_from(b)
            } else {
                Vec::new()
            }
        };
        conditions.extend(equalities([series, table]));
        let Some(share) = conditions
            .first()
            .and_then(|_| joined_share(series, table, &conditions))
        else {
            continue;
        };
        record::note(
            planner,
            [series, table].into_iter().flat_map(Relation::members),
            record::TRACED,
        );
        let servers = |own: &Expr| {
            planner
                .selectivity(
                    Connective::And,
                    &[own.without_restriction()],
                    table.info().relid as i32,
                )
                .get()
        };
        let (parts, reversed) = (
            apportion(share, &conditions.iter().map(servers).collect::<Vec<_>>()),
            equalities([table, series]),
        );
        for (condition, part) in conditions.iter().zip(parts) {
            let twins = reversed
                .iter()
                .filter(|own| own.equal_id() == condition.equal_id());
            for own in twins.chain([condition]) {
                own.set_selectivity(Selectivity::new(part));
                if is_outer {
                    own.set_outer_selectivity(Selectivity::new(part));
                }
            }
        }
    }
    Some(())
}
