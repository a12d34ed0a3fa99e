//! A sample of a table that has changed since.

use crate::costsize::scope_all::{ALL, all};
use crate::harness::*;

/// Runs it where the library is not loaded, as autovacuum does, so that ANALYZE leaves the sample.
fn behind_its_back(db: &Db, change: &str) {
    Db::connect(&db.name).run(change);
}

#[test]
fn a_new_value_is_not_taken_to_be_absent() {
    let case = std::fs::read_to_string("tests/cases/62_outdated_sample_new_status.sql").unwrap();
    let (before, after) = case.split_once("-- after sampling:").unwrap();
    let query = case
        .lines()
        .find_map(|line| line.strip_prefix("-- query: "))
        .unwrap();
    let mut db = Db::with(before);
    db.run("SELECT selectivity_create_sample('r62_transfers')");
    behind_its_back(&db, after);
    let stock = db.plan_rows(query);
    db.run(ALL);
    assert!(q_error(db.plan_rows(query), 4000.0) <= q_error(stock, 4000.0) * 1.05);
    for predicate in [
        "status = 'held'",
        "status = 'held' AND cents < 2100",
        "status = 'held' OR status = 'void'",
        "NOT (status = 'paid' OR cents < 0)",
        "upper(status) = 'HELD'",
        "id > 31000",
    ] {
        db.assert_planned_within(1.3, "r62_transfers", predicate);
    }
    assert_has(
        &db.text("SELECT stale, reason FROM selectivity_samples"),
        "t|the table has changed",
    );
    let node = db.whole("r62_transfers", "status = 'held'", "");
    assert_eq!(node.rows, 4000.0);
    assert_has(&node.advice, "out of date");
}

const QUEUE: &str = "
    CREATE TABLE jobs AS SELECT g AS id, CASE WHEN g % 7 = 0 THEN 'waiting' ELSE 'done' END AS state, g % 7 AS day,
        g % 100 AS a, g % 100 AS b, g % 500 AS owner FROM generate_series(1, 28000) g; ANALYZE jobs";

fn queue() -> Db {
    let mut db = all(QUEUE);
    db.run("SELECT selectivity_create_sample('jobs')");
    db
}

#[test]
fn a_queue_that_has_drained() {
    let mut db = queue();
    behind_its_back(
        &db,
        "UPDATE jobs SET state = 'done' WHERE state = 'waiting' AND id > 280; ANALYZE jobs",
    );
    for predicate in [
        "state = 'waiting'",
        "state <> 'done'",
        "state LIKE 'w%'",
        // What the sample knows of correlation still counts.
        "state = 'waiting' AND day = 0",
        "a = 7 AND b = 7",
    ] {
        db.assert_planned_within(1.1, "jobs", predicate);
    }
}

#[test]
fn older_statistics_do_not_overrule_it() {
    let mut db = all(QUEUE);
    db.run("UPDATE jobs SET state = 'done' WHERE id > 280 AND state = 'waiting'");
    db.run("VACUUM jobs");
    db.run("SELECT selectivity_create_sample('jobs')");
    db.assert_planned_within(1.1, "jobs", "state = 'waiting'");
    assert_eq!(db.text("SELECT stale FROM selectivity_samples"), "f");
}

#[test]
fn newer_statistics_of_an_unchanged_table_change_nothing() {
    let mut db = queue();
    behind_its_back(&db, "ANALYZE jobs");
    assert_eq!(
        db.whole("jobs", "a = 7 AND b = 7", "").formula,
        "sample: 280 of 28,000 rows"
    );
    assert_eq!(db.text("SELECT stale FROM selectivity_samples"), "f");
}

#[test]
fn rows_added_with_no_analyze_may_hold_what_the_sample_lacks() {
    let mut db = queue();
    assert_eq!(db.planned("jobs", "owner = 777"), 1.0);
    db.run("INSERT INTO jobs SELECT g, 'done', 0, 0, 0, 750 + g % 50 FROM generate_series(28001, 30800) g");
    for predicate in ["owner = 777", "id > 28000"] {
        db.assert_planned_within(1.3, "jobs", predicate);
    }
}

/// The server's counts of changed rows are then up to date.
fn changed(db: &Db, change: &str) {
    let mut other = Db::connect(&db.name);
    other.run(change);
    other.run("SELECT pg_stat_force_next_flush()");
    other.run("VACUUM ANALYZE t");
}

#[track_caller]
fn assert_no_worse(db: &mut Db, predicate: &str, factor: f64) {
    let actual = db.actual("t", predicate);
    let [stock, ours] = ["off", "all"].map(|scope| {
        db.set("scope", scope);
        q_error(db.planned("t", predicate), actual)
    });
    assert!(ours <= stock * factor, "{predicate}: {ours}, stock {stock}");
}

/// ANALYZE reads every row of so few, so its statistics are always the same.
const DOCUMENTS: &str = "
    CREATE TABLE t (id int, j jsonb, tags text[], path text, a int, b int);
    INSERT INTO t SELECT i, jsonb_build_object('s', state, 'i', i), ARRAY[state], state || '/' || md5(i::text), i % 20, i % 20
    FROM generate_series(1, 24000) i, LATERAL (SELECT CASE WHEN i % 10 = 0 THEN 'todo' ELSE 'done' END AS state) s;
    CREATE STATISTICS ab (mcv) ON a, b FROM t; ANALYZE t; SELECT selectivity_create_sample('t')";

#[test]
fn clauses_that_are_run_yield_when_their_rows_have_gone() {
    let mut db = all(DOCUMENTS);
    changed(
        &db,
        r#"UPDATE t SET j = j || '{"s":"done"}', tags = '{done}', path = 'done/' || id WHERE id % 10 = 0"#,
    );
    for predicate in ["tags @> '{todo}'", "path ~ '^todo/'"] {
        assert_no_worse(&mut db, predicate, 1.1);
    }
    // No bound passes, which leaves less than one bucket of 240 rows.
    for predicate in [
        r#"j @> '{"s":"todo"}'"#,
        "j->>'s' = 'todo'",
        "j->>'s' = 'todo' AND a = 0",
    ] {
        assert!(db.planned("t", predicate) < 240.0, "{predicate}");
    }
}

#[test]
fn and_when_new_rows_have_come() {
    let mut db = all(&format!("{DOCUMENTS}; CREATE INDEX ON t ((j->>'s'))"));
    changed(
        &db,
        "INSERT INTO t SELECT i, jsonb_build_object('s', 'held', 'i', i), '{held}', 'held/' || md5(i::text), 1, 1 FROM generate_series(1, 720) i",
    );
    db.assert_planned_within(1.3, "t", "j->>'s' = 'held'");
    db.assert_planned_within(2.5, "t", "path LIKE 'held%'");
    // How many bounds happen to pass decides this one, for the server too.
    assert_no_worse(&mut db, r#"j @> '{"s":"held"}'"#, 1.1);
}

#[test]
fn newer_extended_statistics_overrule_it() {
    let mut db = all(DOCUMENTS);
    changed(&db, "UPDATE t SET b = 3 - b WHERE a IN (1, 2)");
    for predicate in ["a = 1 AND b = 1", "a = 1 AND b = 2"] {
        assert_no_worse(&mut db, predicate, 1.1);
    }
}

#[test]
fn a_count_that_the_bounds_cannot_contradict_stands() {
    let mut db = all(
        "CREATE TABLE t AS SELECT i AS id, 0 AS other, md5(i::text) || CASE WHEN i % 160 = 0 THEN '@rare.org' ELSE '@x.com' END AS email
         FROM generate_series(1, 30000) i; ANALYZE t; SELECT selectivity_create_sample('t')",
    );
    changed(&db, "UPDATE t SET other = 1 WHERE id % 97 = 0");
    db.assert_planned_within(1.1, "t", "split_part(email, '@', 2) = 'rare.org'");
}

#[test]
fn new_rows_too_few_for_a_bound_still_count() {
    let mut db = all(DOCUMENTS);
    changed(
        &db,
        "INSERT INTO t SELECT i, jsonb_build_object('s', 'held', 'i', 12120 + i / 1000.0), '{held}', md5(i::text), 1, 1 FROM generate_series(1, 60) i",
    );
    assert_no_worse(&mut db, r#"j @> '{"s":"held"}'"#, 1.0);
}
