//! An explanation for programs, which `api/` returns as JSON. Each node also lists the better
//! methods that did not apply, and why.

use std::collections::BTreeMap;

use serde::Serialize;

use super::{Advice, Explanation, Node};
use crate::estimate::Method;
use crate::model::{Model, Options};

/// Goes up when a key is removed or changes its meaning. Keys may be added without that.
const FORMAT_VERSION: u32 = 1;

#[derive(Serialize)]
struct Document<'a> {
    format_version: u32,
    relation: &'a str,
    model: &'static str,
    method: &'static str,
    table_rows: f64,
    root: Tree<'a>,
}

#[derive(Serialize)]
struct Tree<'a> {
    node: usize,
    clause: &'a str,
    method: &'static str,
    rule: &'static str,
    inputs: BTreeMap<&'static str, &'a serde_json::Value>,
    formula: &'a str,
    selectivity: f64,
    rows: f64,
    planner_rows: Option<f64>,
    actual_rows: Option<i64>,
    skipped: Vec<Skipped>,
    advice: &'a [Advice],
    children: Vec<Tree<'a>>,
}

/// A better method, and why it did not apply.
#[derive(Serialize)]
struct Skipped {
    method: &'static str,
    reason: String,
}

pub fn to_json(explanation: &Explanation) -> String {
    let options = explanation.options;
    let document = Document {
        format_version: FORMAT_VERSION,
        relation: &explanation.relation,
        model: options.model.name(),
        method: options.method.name(),
        table_rows: explanation.table_rows,
        root: tree(&explanation.root, options, &mut 0),
    };
    serde_json::to_string(&document).expect("every key is a string")
}

fn tree<'a>(node: &'a Node, options: Options, count: &mut usize) -> Tree<'a> {
    *count += 1;
    let better = Method::LIMITS
        .into_iter()
        .filter(|method| *method > node.method);
    let skipped = better.map(|method| Skipped {
        method: method.name(),
        reason: why_not(method, node, options),
    });
    Tree {
        node: *count,
        clause: &node.clause,
        method: node.method.name(),
        rule: node.rule,
        inputs: node
            .inputs
            .iter()
            .map(|(name, value)| (*name, value))
            .collect(),
        formula: &node.formula,
        selectivity: node.selectivity,
        rows: node.rows,
        planner_rows: node.planner_rows,
        actual_rows: node.actual_rows,
        skipped: skipped.collect(),
        advice: &node.advice,
        children: node
            .children
            .iter()
            .map(|child| tree(child, options, count))
            .collect(),
    }
}

fn why_not(method: Method, node: &Node, options: Options) -> String {
    let weakness = node
        .facts
        .as_ref()
        .and_then(|facts| Some(facts.weakness_reason(facts.weakness.as_ref()?)));
    match (method, weakness) {
        _ if method > options.method => {
            format!("The method is limited to {}.", options.method.name())
        }
        (Method::Sample, _) if options.model != Model::Auto => {
            "Only the auto model has this method.".to_owned()
        }
        (Method::Sample, _) => "No sample covers the clause.".to_owned(),
        (_, Some(reason)) => reason,
        (_, None) => format!(
            "The {} model has no such rule for this clause and these statistics.",
            options.model.name()
        ),
    }
}
