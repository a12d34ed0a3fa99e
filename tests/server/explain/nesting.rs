//! What deep nesting costs, and where it ends.

use crate::harness::*;

const TABLE: &str = "
    CREATE TABLE n AS SELECT g % 3000 AS a, g AS b FROM generate_series(1, 10000) g;
    CREATE INDEX ON n (a); ANALYZE n";

fn nested(depth: usize) -> String {
    let level = |n: usize| match n % 2 {
        1 => format!("(a > {n} AND "),
        _ => format!("(a = {n} OR "),
    };
    (1..=depth).rev().map(level).collect::<String>() + "b > 1" + &")".repeat(depth)
}

#[test]
fn only_the_whole_and_the_shallow_parts_are_planned_alone() {
    let mut db = Db::with(TABLE);
    let predicate = nested(100);
    let nodes = db.explain("n", &predicate, ", true");
    assert_eq!(nodes.len(), 201);
    assert_eq!(nodes[0].planner_rows, Some(db.planned("n", &predicate)));
    assert_eq!(nodes[0].actual_rows, Some(db.actual("n", &predicate)));
    // The part that is `height` levels high is every second node.
    let part = |height: usize| &nodes[2 * (100 - height)];
    assert_eq!(part(32).actual_rows, Some(db.actual("n", &nested(32))));
    assert_eq!((part(33).planner_rows, part(33).actual_rows), (None, None));
    assert_eq!(part(33).clause.trim(), "a > 33 AND (a = 32 OR (...))");
    assert_eq!(part(33).rows, db.whole("n", &nested(33), "").rows);
    assert_eq!(nodes[1].actual_rows, Some(db.actual("n", "a = 100")));
}

#[test]
fn memory_stays_near_that_of_one_plan() {
    let db = Db::with(TABLE);
    let peak = |statement: String| -> f64 {
        let mut fresh = Db::connect(&db.name);
        fresh.run(&statement);
        fresh.value(r"SELECT substring(pg_read_file('/proc/self/status') FROM 'VmHWM:\s*(\d+)')")
    };
    let predicate = nested(300);
    let planned = peak(format!("EXPLAIN SELECT FROM n WHERE {predicate}"));
    let explained = peak(format!("SELECT explain_selectivity('n', '{predicate}')"));
    assert!(explained < 3.0 * planned, "{explained} kB, {planned} kB");

    let predicate = "((a > 1 AND b = 2 OR ".repeat(400) + "b = 1" + &") = true)".repeat(400);
    let planned = peak(format!("EXPLAIN SELECT FROM n WHERE {predicate}"));
    let explained = peak(format!("SELECT explain_selectivity('n', '{predicate}')"));
    assert!(explained < 2.5 * planned, "{explained} kB, {planned} kB");
}

#[test]
fn nesting_past_the_limit_is_refused() {
    let mut db = Db::with(TABLE);
    let negated = |depth: usize| "NOT ".repeat(depth) + "a = 1";
    let counted = db.whole("n", &negated(500), ", true").actual_rows;
    assert_eq!(counted, Some(db.actual("n", "a = 1")));
    for predicate in [negated(501), nested(501)] {
        for call in [
            format!("explain_selectivity('n', '{predicate}')"),
            format!("explain_query_selectivity('SELECT (SELECT 1 FROM n WHERE {predicate})')"),
        ] {
            db.assert_error(&format!("SELECT {call}"), "54001", "more than 500 levels");
        }
    }
}

#[test]
fn subqueries_past_the_limit_are_refused() {
    let mut db = Db::with(TABLE);
    let nested = |depth| {
        "a IN (SELECT a FROM n WHERE ".repeat(depth) + "b = 1" + &" OFFSET 0)".repeat(depth)
    };
    let counted = db.whole("n", &nested(40), ", true").actual_rows;
    assert_eq!(counted, Some(db.actual("n", &nested(40))));
    let call = format!("SELECT explain_selectivity('n', '{}')", nested(41));
    db.assert_error(&call, "54001", "more than 40 levels");
}
