//! Explanations as plain data, and the ways of showing them. `explain/` fills in an `Explanation`,
//! and `api/` returns it as rows, text or JSON.

mod advice;
mod combination;
mod cure;
mod diagnosis;
mod facts;
mod histogram;
mod json;
pub mod plan;
mod scrub;
mod text;

pub use advice::Advice;
pub use cure::{Commands, Cure, literal};
pub use diagnosis::diagnose;
pub use facts::{Facts, Failure, Form, Key, Policies, Source, Stored, Unbuilt, Unestimated};
pub use histogram::{Glyphs, HistogramRow, Picture, histogram_rows};
pub use json::to_json;
pub use scrub::without_constants;
pub use text::{one_line, to_lines};

use crate::estimate::{Method, shorten};
use crate::model::Options;

/// A long IN list would otherwise fill the screen at every level above it. The limit is arbitrary.
const LONGEST_CLAUSE: usize = 500;

/// One predicate, explained.
#[derive(Debug)]
pub struct Explanation {
    pub relation: String,
    pub options: Options,
    pub table_rows: f64,
    pub root: Node,
}

#[derive(Debug)]
pub struct Node {
    pub clause: String,
    pub method: Method,
    pub rule: &'static str,
    pub inputs: Vec<(&'static str, serde_json::Value)>,
    pub formula: String,
    pub selectivity: f64,
    pub rows: f64,
    pub planner_rows: Option<f64>,
    pub actual_rows: Option<i64>,
    /// Only a node without children has facts and a picture.
    pub facts: Option<Facts>,
    pub picture: Option<Picture>,
    /// The most useful first.
    pub advice: Vec<Advice>,
    pub children: Vec<Node>,
}

impl Node {
    /// For a node of the whole statement's plan, with its planned and its true rows.
    pub fn of_plan(clause: String, rows: f64, actual: Option<f64>, advice: Advice) -> Self {
        Self {
            clause,
            method: Method::Combined,
            rule: "plan",
            inputs: Vec::new(),
            formula: "the plan's rows, under all the conditions before it".to_owned(),
            selectivity: 1.0,
            rows: rows.round(),
            planner_rows: Some(rows.round()),
            actual_rows: actual.map(|rows| rows.round() as i64),
            facts: None,
            picture: None,
            advice: vec![advice],
            children: Vec::new(),
        }
    }

    /// Every node with its depth, each before its children.
    pub fn flattened(&self) -> Vec<(usize, &Self)> {
        let mut all = Vec::new();
        let mut pending = vec![(0, self)];
        while let Some((depth, node)) = pending.pop() {
            all.push((depth, node));
            pending.extend(node.children.iter().rev().map(|child| (depth + 1, child)));
        }
        all
    }

    pub fn short_clause(&self) -> String {
        shorten(self.clause.clone(), LONGEST_CLAUSE)
    }

    /// All the reasons, then all the cures, so that whatever follows `Run:` can be pasted.
    pub fn advice_text(&self) -> Option<String> {
        let reasons: Vec<&str> = self
            .advice
            .iter()
            .map(|advice| advice.reason.as_str())
            .collect();
        let cure = self.cure();
        let run = if cure.is_empty() {
            String::new()
        } else {
            format!(" Run: {};", cure.join("; "))
        };
        (!reasons.is_empty()).then(|| reasons.join(" ") + &run)
    }

    /// Each statement once, where it last stands: an ANALYZE must follow whatever prepares it.
    pub fn cure(&self) -> Vec<&str> {
        let all: Vec<&str> = self
            .advice
            .iter()
            .flat_map(|advice| &advice.cure)
            .map(String::as_str)
            .collect();
        let last = all
            .iter()
            .enumerate()
            .filter(|(index, statement)| !all[index + 1..].contains(statement));
        last.map(|(_, statement)| *statement).collect()
    }
}
