//! The functions that explain an estimate.

use pgrx::pg_sys::REGCLASSOID;

use super::required;
use crate::model::Options;
use crate::pg::explain::{Question, explain};
use crate::pg::settings::{self, METHOD, MODEL};
use crate::pg::{Call, Field, sql_function};
use crate::report::Node;

fn question(call: &Call) -> Question {
    Question {
        relation: required(call.oid(0, REGCLASSOID), "relation"),
        predicate: required(call.source(1), "predicate"),
        actual: call.boolean(2).unwrap_or(false),
        options: Options {
            model: MODEL.given(call.text(3)),
            method: METHOD.given(call.text(4)),
            ..settings::options()
        },
        statistics: call.json(5),
    }
}

fn rows(root: &Node) -> impl Iterator<Item = Vec<Field>> {
    root.flattened()
        .into_iter()
        .zip(1..)
        .map(|((depth, node), number)| {
            vec![
                Field::Int(number),
                Field::Text(Some(node.indented_clause(depth))),
                Field::Text(Some(node.method.name().to_owned())),
                Field::Text(Some(node.formula.clone())),
                Field::Float(Some(node.selectivity)),
                Field::Float(Some(node.rows)),
                Field::Float(node.planner_rows),
                Field::BigInt(node.actual_rows),
                Field::Text(node.advice.as_ref().map(ToString::to_string)),
            ]
        })
}

sql_function!(explain_selectivity, |call| call
    .rows(rows(&explain(&question(call)))));
