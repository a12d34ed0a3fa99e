//! Guesses the value of a scalar subquery, which the planner knows only as a parameter: the minimum,
//! maximum or mean of a column, or what one row of a sampled table holds.

use pgrx::pg_sys::{self, Oid};
use rustc_hash::FxHashMap;

use super::only_table;
use crate::clausesel::context::EstimateContext;
use crate::clausesel::known::Known;
use crate::clausesel::{run, stored};
use crate::model::extreme::Fidelity;
use crate::operators::{Kind, Operator};
use crate::pg::memo::Memo;
use crate::pg::node::Expr;
use crate::pg::planner::{Planner, Relation};
use crate::pg::text;

#[derive(Clone, Copy)]
struct Guess {
    value: Expr,
    fidelity: Fidelity,
    /// The column that it is the very minimum or maximum of.
    extreme_of: Option<(Oid, i16)>,
}

thread_local! {
    /// Under the subquery's own state.
    static GUESSES: Memo<Option<Option<Guess>>> = Memo::default();
}

fn aggregate(table: Relation, call: Expr) -> Option<(Expr, Fidelity)> {
    let (name, arguments) = call.built_in_call()?;
    let argument = *arguments
        .first()
        .filter(|_| ["avg", "min", "max"].contains(&name.as_str()))?;
    let described = || {
        table
            .filter()
            .is_empty()
            .then(|| Known::described(table, argument))?
    };
    let known = Known::sampled(table, argument, usize::MAX).or_else(described)?;
    if name != "avg" {
        argument.without_relabel().get::<pg_sys::Var>()?;
        let (value, fidelity) = known.extreme(name == "max")?;
        return (value.type_id() == call.type_id()).then_some((value, fidelity));
    }
    [pg_sys::NUMERICOID, pg_sys::FLOAT8OID]
        .contains(&call.type_id())
        .then_some(())?;
    let (mean, _) = known.mean(argument).filter(|(_, present)| *present > 0.0)?;
    let value = Expr::new_parsed(
        call.type_id(),
        &text::to_server(&mean.to_string()),
        Oid::INVALID,
    );
    Some((value, Fidelity::Near))
}

/// The column's value in the one sampled row that passes. There can be no other, or the query fails.
fn looked_up(table: Relation, column: Expr) -> Option<(Expr, Fidelity)> {
    let context = EstimateContext::for_values(table.planner(), &[column]);
    let sampled = stored::rows(&context, table, None).filter(|own| own.changed_share() == 0.0)?;
    let passes = |row: &usize, rows: &Option<crate::sample::Bitmap>| {
        rows.as_ref().is_none_or(|rows| rows.has(*row))
    };
    let rows = match &table.filter()[..] {
        // The subquery gives the only row, or NULL.
        filter if filter.is_empty() || (sampled.rows.len() == 1 && sampled.is_complete()) => None,
        filter => Some(stored::survivors(table, filter, None)?),
    };
    (rows
        .as_ref()
        .map_or(sampled.rows.len(), |rows| rows.count())
        == 1)
        .then_some(())?;
    let row = sampled.rows.start + (0..sampled.rows.len()).find(|row| passes(row, &rows))?;
    let dictionary = sampled.dictionary(&context.columns, context.columns.exact(column))?;
    let value = dictionary.value(dictionary.column.codes().get(row))?;
    Some((
        Expr::new_value(context.columns.values.get(value)),
        Fidelity::Exact,
    ))
}

fn work_out(inner: Planner) -> Option<Guess> {
    let (table, [output]) = (
        only_table(inner)?,
        <[Expr; 1]>::try_from(inner.outputs()).ok()?,
    );
    // A guess may be a value that the subquery would not give, so the user must be free to read any.
    let is_open = EstimateContext::for_values(inner, &[output]).is_open();
    (is_open && inner.query().groupClause.is_null() && run::is_harmless(output)).then_some(())?;
    let mut fidelities = Vec::new();
    let replaced = output.rewrite(|node| {
        let found = match node.is::<pg_sys::Aggref>() {
            true => aggregate(table, node),
            false => looked_up(table, node.is::<pg_sys::Var>().then_some(node)?),
        };
        fidelities.push(found.map(|own| own.1));
        Some(found.map_or(node, |own| own.0))
    });
    let fidelities: Vec<Fidelity> = fidelities.into_iter().collect::<Option<_>>()?;
    let value = Some(inner.evaluate(replaced)).filter(|own| own.constant().is_some())?;
    let column = || {
        Some(
            output
                .get::<pg_sys::Aggref>()
                .and(output.variables().first()?.get::<pg_sys::Var>())?
                .varattno,
        )
    };
    Some(Guess {
        value,
        fidelity: match fidelities[..] {
            [only] => only,
            _ if fidelities.iter().all(|own| *own == Fidelity::Exact) => Fidelity::Exact,
            _ => Fidelity::Near,
        },
        extreme_of: table.table().zip(column()),
    })
}

fn guess(planner: Planner, parameter: Expr) -> Option<Guess> {
    let inner = planner.giving(parameter)?;
    Memo::peek(&GUESSES, inner, |known| *known)
        .flatten()
        .unwrap_or_else(|| {
            let found = work_out(inner);
            Memo::with(&GUESSES, inner, |known| *known.insert(found))
        })
}

/// The leaf with guesses in the place of its subqueries. Only the server's own code is given one,
/// or is in a filter that has one, since a guess is no guard.
pub fn guessed(context: &EstimateContext, leaf: Expr) -> Option<Expr> {
    let planner = context.planner;
    let mut guesses = FxHashMap::default();
    leaf.any(|node| {
        guesses.extend(guess(planner, node).map(|found| (node, found)));
        false
    });
    let is_harmless = || {
        let filters = context.relations().iter().flat_map(|own| own.filter());
        let mut all = filters.chain(context.predicate.get().into_iter().flatten().copied());
        all.all(|own| run::is_harmless(own.without_restriction()))
    };
    (!guesses.is_empty() && !leaf.has_subquery() && is_harmless()).then_some(())?;
    let comparison = leaf
        .operator()
        .and_then(|(operator, _)| Operator::get(operator)?.comparison);
    let is_extreme = |guess: &Guess, side: Expr| {
        let column = side.without_relabel().get::<pg_sys::Var>().copied();
        let own =
            column.and_then(|own| Some((planner.relation(own.varno)?.table()?, own.varattno)));
        guess.fidelity == Fidelity::Rare && own.is_some() && own == guess.extreme_of
    };
    let meets_extreme = leaf.pair().is_some_and(|[a, b]| {
        [[a, b], [b, a]].into_iter().any(|[own, other]| {
            guesses
                .get(&own)
                .is_some_and(|guess| is_extreme(guess, other))
        })
    });
    match comparison.map(|own| own.kind) {
        Some(Kind::Eq) if meets_extreme => Some(Expr::new_boolean(false)),
        Some(Kind::Eq | Kind::Ne)
            if guesses.values().any(|own| own.fidelity != Fidelity::Exact) =>
        {
            None
        }
        _ => Some(leaf.rewrite(|node| Some(guesses.get(&node)?.value))),
    }
}
