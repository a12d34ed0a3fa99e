//! `auto` beside extended statistics.

use pg_selectivity::estimate::*;
use pg_selectivity::model::Model;

use crate::fake::*;

/// The first two columns are equal, and the third is independent of them.
fn table(covered: &[Clause; 2], joint: f64) -> Table {
    Table {
        extended: Some((covered.iter().map(|clause| clause.id).collect(), joint)),
        ..Table::analyzed([
            cells(100, |row| row % 10),
            cells(100, |row| row % 10),
            cells(100, |row| row / 50),
        ])
    }
}

/// Clauses that keep the same tenth of the rows, with the server's estimate of each.
fn pair(server: f64) -> [Clause; 2] {
    [0, 1].map(|column| on(column, eq(3)).with_server(server))
}

#[test]
fn the_servers_correction_is_kept() {
    let [a, b] = pair(0.1);
    // The server is wrong about this clause, and the statistics do not cover it.
    let other = on(2, eq(0)).with_server(0.005);
    table(&[a.clone(), b.clone()], 0.1).assert_counts([
        (and([a.clone(), b.clone()]), "auto.extended", EXACT),
        (or([a.clone(), b.clone()]), "auto.extended", EXACT),
        (and([a.clone(), b, other.clone()]), "auto.extended", EXACT),
        (and([a, other]), "and", EXACT),
    ]);
}

/// The server corrects by 20, which on our own selectivities would give 0.2.
#[test]
fn covered_clauses_count_at_the_servers_selectivities() {
    let pair = pair(0.05);
    table(&pair, 0.05).assert_clauses([(and(pair), "auto.extended", 0.05)]);
}

#[test]
fn a_declared_selectivity_stands() {
    let [a, b] = pair(0.1);
    let pair = [a, b.declared(0.02)];
    table(&pair, 0.05).assert_clauses([(and(pair), "auto.extended", 0.1 * 0.02 * 5.0)]);
}

#[test]
fn an_and_keeps_no_more_than_one_of_its_parts() {
    let pair = pair(0.5);
    table(&pair, 0.5).assert_clauses([(and(pair), "auto.extended", 0.1)]);
}

#[test]
fn the_vendors_ignore_them() {
    let pair = pair(0.1);
    table(&pair, 0.1)
        .under(Model::Db2, Method::Histogram)
        .assert_clauses([(and(pair), "and", 0.01)]);
}
