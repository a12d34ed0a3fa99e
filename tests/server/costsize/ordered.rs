//! An ordered scan under LIMIT is costed by where the matches lie.

use super::scope_all::all;
use crate::harness::*;

/// `batch` rises with `id`, and `kind` is spread evenly. `due` is NULL in the first 6,000 rows.
const ROWS: &str = "SELECT g AS id, g / 3000 AS batch, g % 20 AS kind, CASE WHEN g > 6000 THEN g END AS due FROM generate_series(1, 59999) g";
const INDEXES: &str = "CREATE INDEX ON t (id); CREATE INDEX ON t (batch); CREATE INDEX ON t (kind); CREATE INDEX ON t (due);
    ANALYZE t; SELECT selectivity_create_sample('t', 3000)";

/// Whether the plan reads the rows in order, and sorts none.
fn walks(db: &mut Db, rest: &str) -> bool {
    !db.shape(&format!("SELECT * FROM t WHERE {rest} LIMIT 5"))
        .contains("Sort\n")
}

fn assert_walks_only_to_near_matches(db: &mut Db) {
    for (rest, is_near) in [
        ("batch = 1 ORDER BY id DESC", false),
        ("batch = 19 ORDER BY id DESC", true),
        ("batch = 0 ORDER BY id", true),
        ("batch = 18 ORDER BY id", false),
        ("batch = 18 AND id >= 54000 ORDER BY id", true),
        ("kind = 3 ORDER BY id", true),
        ("batch = 0 ORDER BY due", false),
        ("batch = 0 ORDER BY due DESC", true),
    ] {
        assert_eq!(walks(db, rest), is_near, "{rest}");
    }
}

#[test]
fn the_order_is_walked_only_to_matches_that_are_near() {
    let mut db = all(&format!("CREATE TABLE t AS {ROWS}; {INDEXES}"));
    assert_walks_only_to_near_matches(&mut db);
    db.set("scope", "off");
    assert!(walks(&mut db, "batch = 1 ORDER BY id DESC"));
}

#[test]
fn so_it_is_in_each_partition() {
    assert_walks_only_to_near_matches(&mut all(&format!(
        "CREATE TABLE t (id int, batch int, kind int, due int) PARTITION BY HASH (id);
        CREATE TABLE t0 PARTITION OF t FOR VALUES WITH (MODULUS 2, REMAINDER 0);
        CREATE TABLE t1 PARTITION OF t FOR VALUES WITH (MODULUS 2, REMAINDER 1); INSERT INTO t {ROWS}; {INDEXES}"
    )));
}

#[test]
fn partitions_that_follow_the_order_are_read_one_by_one() {
    let mut db = all(&format!(
        "CREATE TABLE t (id int, batch int, kind int, due int) PARTITION BY RANGE (id);
        CREATE TABLE t0 PARTITION OF t FOR VALUES FROM (0) TO (30000); CREATE TABLE t1 PARTITION OF t FOR VALUES FROM (30000) TO (60000);
        INSERT INTO t {ROWS}; {INDEXES}"
    ));
    assert!(walks(&mut db, "batch IN (0, 19) ORDER BY id DESC"));
}

#[test]
fn rows_that_are_newer_than_the_sample_may_match() {
    let mut db = all(&format!(
        "CREATE TABLE t AS {ROWS}; UPDATE t SET kind = 99 WHERE batch = 1; {INDEXES}"
    ));
    db.run("VACUUM FULL t");
    db.run("SELECT selectivity_refresh_samples(); SELECT pg_stat_force_next_flush()");
    assert!(!walks(&mut db, "kind = 99 ORDER BY id DESC"));
    db.run("INSERT INTO t SELECT g, 20, 99, g FROM generate_series(60000, 63000) g");
    assert!(walks(&mut db, "kind = 99 ORDER BY id DESC"));
}
