//! A cause is given only on evidence.

use super::cures::advice;
use crate::harness::*;

#[test]
fn a_clause_that_is_right_is_not_blamed() {
    let mut db = Db::with(
        "CREATE TABLE li AS SELECT g % 5 AS qty, g % 500 AS total FROM generate_series(1, 20000) g; ANALYZE li",
    );
    let root = db.whole("li", "qty > 0 AND total / qty > 480", ", true");
    assert_has(
        &root.advice,
        "Node 3 ((total / qty) > 480) cannot be counted",
    );
}

#[test]
fn rows_without_a_match_are_counted_over_the_outer_join() {
    let mut db = Db::with(
        "CREATE TABLE u AS SELECT g AS id FROM generate_series(1, 30000) g;
         CREATE TABLE o AS SELECT g AS id, g % 9000 + 1 AS user_id FROM generate_series(1, 30000) g; ANALYZE u, o",
    );
    let from = "u LEFT JOIN o ON o.user_id = u.id";
    let mut first = |predicate: &str, actual: bool| {
        let query = quote(&format!("SELECT * FROM {from} WHERE {predicate}"));
        db.nodes(&format!("explain_query_selectivity({query}, {actual})"))
            .swap_remove(0)
    };
    for actual in [false, true] {
        assert_has(&first("o.id IS NULL", actual).advice, "NOT EXISTS");
        // On the join's key the planner makes an anti join of it.
        assert_eq!(first("o.user_id IS NULL", actual).advice, "");
    }
    let counted = first("o.id IS NULL", true).actual_rows;
    assert_eq!(counted, Some(db.actual(from, "o.id IS NULL")));
}

#[test]
fn a_parameter_on_a_skewed_column_gets_the_span_of_its_values() {
    let mut db = Db::with(
        "CREATE TABLE u AS SELECT g % 50 AS even, CASE WHEN g % 2 = 0 THEN 1 ELSE g / 2 % 199 + 2 END AS tenant
         FROM generate_series(1, 30000) g; ANALYZE u",
    );
    let span = db.text(
        "SELECT 'from ' || min(n) || ' to ' || max(n) || ' rows' FROM (SELECT count(*) AS n FROM u GROUP BY tenant) s",
    );
    let given = advice(&mut db, "u", "tenant = $1", false);
    for part in ["generic plan", "skew", &span, "Run: SET plan_cache_mode"] {
        assert_has(&given, part);
    }
    assert_eq!(advice(&mut db, "u", "even = $1", false), "");
    db.run("SET plan_cache_mode = force_custom_plan");
    assert!(!advice(&mut db, "u", "tenant = $1", false).contains("Run:"));
}

#[test]
fn the_statistics_target_is_not_blamed_for_a_subquery() {
    let mut db = Db::with(
        "CREATE TABLE u (id int PRIMARY KEY); INSERT INTO u SELECT generate_series(1, 10000);
         CREATE TABLE o AS SELECT g % 10000 + 1 AS user_id, g % 10 < 3 AS paid FROM generate_series(1, 30000) g;
         ANALYZE u, o",
    );
    let given = advice(
        &mut db,
        "u",
        "id IN (SELECT user_id FROM o WHERE paid)",
        true,
    );
    assert_has(&given, "unknown");
    assert_has(&given, "selectivity_tune");
    assert!(
        !given.contains("target") && !given.contains("Run:"),
        "{given}"
    );
}

#[test]
fn rows_that_changed_in_place_are_outdated_statistics() {
    let mut db = Db::with(
        "CREATE TABLE t WITH (autovacuum_enabled = off, fillfactor = 40) AS
         SELECT g % 10 AS x FROM generate_series(1, 9000) g; ANALYZE t",
    );
    db.run("UPDATE t SET x = 99 WHERE x < 5; SELECT pg_stat_force_next_flush()");
    let given = advice(&mut db, "t", "x = 99", true);
    assert_has(&given, "outdated statistics");
    assert!(given.ends_with("Run: ANALYZE t;"), "{given}");
}

#[test]
fn a_value_that_the_statistics_have_no_room_for_is_skew() {
    let mut db = Db::with(
        "CREATE TABLE t AS SELECT CASE WHEN g <= 20000 THEN g % 100 WHEN g <= 20150 THEN -1 ELSE g END AS x
         FROM generate_series(1, 30000) g; ANALYZE t",
    );
    let given = advice(&mut db, "t", "x = -1", true);
    assert_has(&given, "skew");
    db.run(given.split_once(" Run: ").unwrap().1);
    db.assert_planned_within(1.1, "t", "x = -1");
}
