//! Predicates with their true row counts.

use crate::harness::*;

pub const FAMILIES: [&str; 7] = [
    "simple",
    "operator",
    "function",
    "expression",
    "two_columns",
    "correlated",
    "join",
];

pub struct Query {
    pub from: &'static str,
    pub predicate: &'static str,
    pub actual: f64,
}

impl Query {
    pub fn statement(&self) -> String {
        format!("SELECT * FROM {} WHERE {}", self.from, self.predicate)
    }
}

pub fn family(name: &str) -> Vec<Query> {
    parse(include_str!("../data/flights.tsv"), name)
}

pub fn parse(file: &'static str, name: &str) -> Vec<Query> {
    let rows = file
        .lines()
        .map(|line| line.split('\t').collect::<Vec<_>>());
    let query = |row: Vec<&'static str>| Query {
        from: row[1],
        predicate: row[2],
        actual: row[3].parse().unwrap(),
    };
    rows.filter(|row| row[0] == name).map(query).collect()
}

/// The nearest-rank percentile.
pub fn percentile(values: &[f64], percent: usize) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted[(sorted.len() * percent).div_ceil(100) - 1]
}

pub fn errors(db: &mut Db, queries: &[Query], rewrite: impl Fn(&str) -> String) -> Vec<f64> {
    let error = |query: &Query| {
        q_error(
            db.plan_rows(
                &query
                    .statement()
                    .replace(query.predicate, &rewrite(query.predicate)),
            ),
            query.actual,
        )
    };
    queries.iter().map(error).collect()
}
