//! The functions that explain an estimate.

use pgrx::pg_sys::REGCLASSOID;

use super::required;
use crate::explain::{self, Subject};
use crate::guc::{self, METHOD, MODEL};
use crate::model::Options;
use crate::pg::call::{Call, Field, Returned, sql_function};
use crate::pg::text::is_unicode;
use crate::report::{self, Explanation, Glyphs};

/// In characters. A choice.
const HISTOGRAM_BAR: usize = 40;

/// The model is argument `first`, and the method the next.
fn options(call: &Call, first: usize) -> Options {
    Options {
        model: MODEL.given(call.text(first)),
        method: METHOD.given(call.text(first + 1)),
        ..guc::options()
    }
}

fn subject(call: &Call, model: usize) -> Subject {
    Subject {
        relation: required(call.oid(0, REGCLASSOID), "relation"),
        predicate: required(call.source(1), "predicate"),
        options: options(call, model),
        statistics: call.json(model + 2),
    }
}

fn explanation(call: &Call, pictures: bool) -> Explanation {
    explain::explain(
        &subject(call, 3),
        call.boolean(2).unwrap_or(false),
        pictures,
    )
}

fn text(value: impl Into<String>) -> Field {
    Field::Text(Some(value.into()))
}

fn rows(explanation: &Explanation) -> impl Iterator<Item = Vec<Field>> {
    explanation
        .root
        .flattened()
        .into_iter()
        .zip(1..)
        .map(|((depth, node), number)| {
            vec![
                Field::Int(number),
                text("  ".repeat(depth) + &node.short_clause()),
                text(node.method.name()),
                text(&node.formula),
                Field::Float(Some(node.selectivity)),
                Field::Float(Some(node.rows)),
                Field::Float(node.planner_rows),
                Field::BigInt(node.actual_rows),
                Field::Text(node.advice_text()),
            ]
        })
}

sql_function!(explain_selectivity, |call| call
    .rows(rows(&explanation(call, false))));

sql_function!(explain_selectivity_json, |call| Returned::json(
    &report::to_json(&explanation(call, false))
));

sql_function!(explain_selectivity_text, lines);
fn lines(call: &Call) -> Returned {
    let lines = report::to_lines(&explanation(call, true), Glyphs::new(is_unicode()));
    call.rows(lines.into_iter().map(|line| vec![text(line)]))
}

sql_function!(explain_query_selectivity, query);
fn query(call: &Call) -> Returned {
    let source = required(call.source(0), "query");
    let found = explain::explain_query(&source, call.boolean(1).unwrap_or(false), options(call, 2));
    call.rows(found.iter().flat_map(|explanation| {
        rows(explanation).map(|row| {
            [text(&explanation.relation)]
                .into_iter()
                .chain(row)
                .collect()
        })
    }))
}

sql_function!(explain_access_paths, access_paths);
fn access_paths(call: &Call) -> Returned {
    let paths = explain::access_paths(&subject(call, 2));
    let cheapest = (0..paths.len()).min_by(|a, b| paths[*a].cost.total_cmp(&paths[*b].cost));
    call.rows(paths.into_iter().enumerate().map(|(index, path)| {
        vec![
            text(path.name),
            Field::Text(path.clause),
            Field::Float(Some(path.selectivity)),
            Field::Float(Some(path.rows)),
            Field::Float(path.index.map(|index| index.depth)),
            Field::Float(path.index.map(|index| index.keys_per_page)),
            Field::Float(Some((path.cost * 100.0).round() / 100.0)),
            Field::Boolean(cheapest == Some(index)),
            Field::Boolean(path.planner_chosen),
        ]
    }))
}

sql_function!(selectivity_histogram, histogram);
fn histogram(call: &Call) -> Returned {
    let relation = required(call.oid(0, REGCLASSOID), "relation");
    let found = explain::histogram(relation, &required(call.name(1), "column_name"));
    let most = found.iter().map(|row| row.rows).fold(1.0, f64::max);
    let glyphs = Glyphs::new(is_unicode());
    call.rows(found.into_iter().map(|row| {
        vec![
            text(row.kind),
            Field::Text(row.low),
            Field::Text(row.high),
            Field::Float(Some(row.rows)),
            text(glyphs.bar(row.rows, row.rows, most, HISTOGRAM_BAR)),
        ]
    }))
}
