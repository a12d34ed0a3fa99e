//! Explanations as plain data, ready to be shown.

mod advice;

pub use advice::{Advice, Subject, advise};

use crate::estimate::{Method, shorten};

/// A long IN list would otherwise fill the screen at every level above it.
const LONGEST_CLAUSE: usize = 500;

/// One node of an explained predicate.
#[derive(Debug)]
pub struct Node {
    pub clause: String,
    pub method: Method,
    pub formula: String,
    pub selectivity: f64,
    pub rows: f64,
    pub planner_rows: Option<f64>,
    pub actual_rows: Option<i64>,
    pub advice: Option<Advice>,
    pub children: Vec<Node>,
}

impl Node {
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

    pub fn indented_clause(&self, depth: usize) -> String {
        "  ".repeat(depth) + &shorten(self.clause.clone(), LONGEST_CLAUSE)
    }
}

/// Undoes the deparser's line breaks, leaving those inside quotes.
pub fn one_line(sql: &str) -> String {
    let mut line = String::with_capacity(sql.len());
    let mut quote = None;
    let mut characters = sql.trim().chars().peekable();
    while let Some(character) = characters.next() {
        match (character, quote) {
            ('\n', None) => {
                while characters
                    .next_if(|next| next.is_ascii_whitespace())
                    .is_some()
                {}
                line.push(' ');
                continue;
            }
            ('\'' | '"', None) => quote = Some(character),
            (_, Some(open)) if open == character => quote = None,
            _ => {}
        }
        line.push(character);
    }
    line
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn line_breaks_stay_only_inside_quotes() {
        assert_eq!(
            one_line("\nCASE\n    WHEN a = 'x''\n y' THEN \"b\n\"\nEND"),
            "CASE WHEN a = 'x''\n y' THEN \"b\n\" END"
        );
    }
}
