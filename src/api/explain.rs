//! The functions that explain an estimate.

use pgrx::pg_sys::REGCLASSOID;

use super::required;
use crate::costsize::linked::needs;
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
    let found = explain::explain_query(
        &source,
        call.boolean(1).unwrap_or(false),
        options(call, 2),
        needs::of,
    );
    call.rows(found.iter().flat_map(|explanation| {
        rows(explanation).map(|row| {
            [text(&explanation.relation)]
                .into_iter()
                .chain(row)
                .collect()
        })
    }))
}

fn plan_report(call: &Call) -> report::plan::Report {
    explain::plan::explain(
        &required(call.source(0), "query"),
        call.boolean(1).unwrap_or(false),
        needs::of,
    )
}

sql_function!(explain_plan_selectivity, plan);
fn plan(call: &Call) -> Returned {
    let report = plan_report(call);
    call.rows(report.steps.iter().enumerate().map(|(place, step)| {
        let finding = report.findings.iter().find(|own| own.step == place);
        vec![
            Field::Int(place as i32 + 1),
            text("  ".repeat(step.depth) + &step.operation),
            text(report.evidence[place]),
            Field::Float(Some(step.rows)),
            Field::Float(report.stock_rows[place]),
            Field::Float(step.actual_rows),
            Field::Float(step.q_error()),
            Field::Text(finding.map(|own| own.cause.clone())),
            Field::Text(finding.and_then(|own| own.fix_text())),
        ]
    }))
}

sql_function!(explain_plan_selectivity_text, plan_lines);
fn plan_lines(call: &Call) -> Returned {
    let lines = report::plan::to_lines(&plan_report(call), Glyphs::new(is_unicode()));
    call.rows(lines.into_iter().map(|line| vec![text(line)]))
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
