//! A sample through transactions, DDL, damage, dumps and replication.

use crate::cluster::{Cluster, dump_and_restore};
use crate::costsize::scope_all::ALL;
use crate::harness::*;
use crate::sample_store::ours::unsealed;
use crate::sample_store::samples::{BOTH, TABLE, sampled};

#[test]
fn changes_are_transactional_and_reach_prepared_statements() {
    let mut db = Db::with(&format!("{TABLE}; {ALL}"));
    let mut other = Db::connect(&db.name);
    other.run(&format!("{ALL}; PREPARE p AS SELECT * FROM t WHERE {BOTH}"));
    db.run("BEGIN; SELECT selectivity_create_sample('t')");
    assert_eq!(
        (db.planned("t", BOTH), other.plan_rows("EXECUTE p")),
        (100.0, 1.0)
    );
    db.run("COMMIT; BEGIN; SELECT selectivity_drop_sample('t')");
    assert_eq!(
        (db.planned("t", BOTH), other.plan_rows("EXECUTE p")),
        (1.0, 100.0)
    );
    db.run("ROLLBACK");
    assert_eq!(db.planned("t", BOTH), 100.0);
}

#[test]
fn a_sample_that_no_longer_fits_is_set_aside_until_analyze() {
    for (change, reason, refresh) in [
        ("INSERT INTO t TABLE t", "size has changed", "ANALYZE t"),
        (
            "DELETE FROM t WHERE id > 3000",
            "updated or deleted",
            "VACUUM (ANALYZE) t",
        ),
        (
            "TRUNCATE t; INSERT INTO t SELECT g, 7, 7 FROM generate_series(1, 10000) g",
            "truncated",
            "ANALYZE",
        ),
        (
            "ALTER TABLE t ALTER a TYPE text",
            "type has changed",
            "SELECT selectivity_refresh_samples()",
        ),
        (
            "ALTER TABLE t ALTER word TYPE varchar",
            "type has changed",
            "ANALYZE t (id)",
        ),
    ] {
        let mut db = sampled();
        let predicate = "a::int = 7 AND b = 7";
        db.planned("t", predicate);
        db.run(change);
        let node = db.whole("t", predicate, "");
        assert_ne!(node.method, "sample", "{change}");
        assert_has(&node.advice, reason);
        assert_has(
            &db.text("SELECT reason FROM selectivity_samples WHERE stale"),
            reason,
        );
        db.run(refresh);
        assert_eq!(db.whole("t", predicate, "").method, "sample", "{change}");
    }
}

#[test]
fn renames_are_followed_and_drops_remove_the_values() {
    let mut db = sampled();
    let stored = "SELECT array_agg(DISTINCT column_number) FROM selectivity_sample_data";
    db.run("SELECT selectivity_create_sample('t', columns => '{a,b,word}'); ALTER TABLE t RENAME b TO c; ALTER TABLE t DROP word");
    assert_eq!(db.text(stored), "{0,2,3}");
    assert_eq!(db.planned("t", "a = 7 AND c = 7"), 100.0);
    db.run("ALTER TABLE t RENAME TO u; ANALYZE u");
    assert_eq!(
        db.text("SELECT relation, columns, stale FROM selectivity_samples"),
        "u|{a,c}|f"
    );
    db.run("ALTER VIEW u RENAME c TO d");
    assert_eq!(db.text("SELECT columns FROM selectivity_samples"), "{a,d}");
    for drop in ["DROP TABLE u", "ALTER TABLE u DROP a, DROP d"] {
        assert_eq!(
            db.text(&format!(
                "BEGIN; {drop}; {stored}; TABLE selectivity_sampled; ROLLBACK"
            )),
            ""
        );
    }
}

#[test]
fn a_damaged_or_unknown_sample_is_ignored_with_a_warning() {
    for (damage, warning) in [
        (
            "set_byte(content, 16, 9) WHERE column_number = 0 AND start = 0",
            "format 9 is unknown",
        ),
        (
            "set_bit(content, 200, 1 - get_bit(content, 200)) WHERE column_number = 2",
            "damaged",
        ),
        (
            "substr(content, 1, 16 + 30), length = 30 WHERE column_number = 0",
            "damaged",
        ),
    ] {
        let mut db = sampled();
        unsealed(
            &mut db,
            &format!("UPDATE selectivity_sample_data SET content = {damage}"),
        );
        let mut db = Db::connect(&db.name);
        db.run(ALL);
        assert_eq!(db.planned("t", BOTH), 1.0);
        assert_has(&db.take_notices().concat(), warning);
        assert_has(&db.text("SELECT reason FROM selectivity_samples"), warning);
    }
}

#[test]
fn a_cancelled_or_killed_refresh_leaves_the_old_sample() {
    let mut db = sampled();
    let mut blocker = Db::connect(&db.name);
    for stop in ["pg_cancel_backend", "pg_terminate_backend"] {
        // The refresh has deleted the old settings by the time that it waits for this lock.
        blocker.run("BEGIN; CREATE INDEX ON selectivity_sample_data (taken)");
        let mut refresher = Db::connect(&db.name);
        let refresh = std::thread::spawn(move || {
            refresher
                .client
                .simple_query("SELECT selectivity_refresh_samples()")
                .is_err()
        });
        let waiting = format!(
            "SELECT {stop}(pid) FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'relation'"
        );
        while db.query(&waiting).is_empty() {
            assert_eq!(db.planned("t", BOTH), 100.0);
        }
        assert!(refresh.join().unwrap());
        blocker.run("ROLLBACK");
        assert_eq!(
            db.text("SELECT rows, stale FROM selectivity_samples"),
            "10000|f"
        );
    }
}

#[test]
fn a_dump_keeps_the_settings_but_not_the_values() {
    let mut db = sampled();
    db.run("SELECT selectivity_create_sample('t', 20000, '{a,b}')");
    let mut copy = dump_and_restore(&db, "plain");
    assert_eq!(
        copy.text("SELECT relation, sample_rows, columns, bytes, stale FROM selectivity_samples"),
        "t|20000|{a,b}|0|t"
    );
    copy.run(&format!("{ALL}; ANALYZE"));
    assert_eq!(copy.planned("t", BOTH), 100.0);
}

#[test]
fn a_standby_has_the_sample() {
    let primary = Cluster::create("install");
    let mut db = primary.start("");
    db.run(&format!("CREATE EXTENSION pg_selectivity; {TABLE}"));
    let standby = primary.standby();
    let mut reader = standby.start("");
    reader.run(ALL);
    assert_eq!(reader.planned("t", BOTH), 1.0);
    db.run("SELECT selectivity_create_sample('t')");
    let replayed = format!(
        "SELECT pg_last_wal_replay_lsn() >= '{}'",
        db.text("SELECT pg_current_wal_lsn()")
    );
    let started = std::time::Instant::now();
    while reader.text(&replayed) != "t" {
        assert!(started.elapsed().as_secs() < 120, "nothing is replayed");
        std::thread::sleep(std::time::Duration::from_millis(10));
    }
    assert_eq!(reader.planned("t", BOTH), 100.0);
    reader.assert_error(
        "SELECT selectivity_create_sample('t')",
        "25006",
        "read-only",
    );
}

#[test]
fn renames_are_followed_without_values_and_from_a_parent() {
    let mut db = Db::with(&format!(
        "{TABLE}; CREATE TABLE child () INHERITS (t);
         SELECT selectivity_create_sample('t', columns => '{{a,b}}'), selectivity_create_sample('child', columns => '{{a}}')"
    ));
    let mut copy = dump_and_restore(&db, "plain");
    for db in [&mut db, &mut copy] {
        db.run("ALTER TABLE t RENAME word TO w; ALTER TABLE t RENAME a TO c; SELECT selectivity_refresh_samples()");
        assert_eq!(
            db.text(
                "SELECT relation, columns, stale FROM selectivity_samples ORDER BY relation::text"
            ),
            "child|{c}|f\nt|{c,b}|f"
        );
    }
}

#[test]
fn only_a_child_with_sampled_rows_takes_the_sample_with_it() {
    let mut db = Db::with(&format!(
        "{TABLE}; CREATE TABLE empty () INHERITS (t); CREATE TABLE child () INHERITS (t);
         INSERT INTO child VALUES (0, 0, 0, ''); SELECT selectivity_create_sample('t')"
    ));
    let mut other = Db::connect(&db.name);
    other.run(ALL);
    for (table, rows) in [("empty", 100.0), ("child", 1.0)] {
        db.run(&format!("DROP TABLE {table}"));
        assert_eq!(other.planned("ONLY t", BOTH), rows);
    }
}

#[test]
fn a_drop_finds_a_sample_that_is_newer_than_its_snapshot() {
    for earlier in ["", "SELECT selectivity_create_sample('t')"] {
        for (drop, left) in [("DROP TABLE t", "0|0"), ("ALTER TABLE t DROP a", "4|1")] {
            let mut db = Db::with(&format!("{TABLE}; {earlier}"));
            db.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1");
            Db::connect(&db.name).run("SELECT selectivity_create_sample('t')");
            db.run(&format!("{drop}; COMMIT"));
            let counts = "SELECT count(DISTINCT column_number), (SELECT count(*) FROM selectivity_sampled) FROM selectivity_sample_data";
            assert_eq!(db.text(counts), left, "{drop}");
        }
    }
}

#[test]
fn analyze_skips_a_locked_sample_when_told_to() {
    let mut db = sampled();
    db.run("SET statement_timeout = '20s'");
    let taken = "SELECT taken FROM selectivity_samples";
    let before = db.text(taken);
    let mut blocker = Db::connect(&db.name);
    blocker.run("BEGIN; LOCK t");
    db.run("ANALYZE (SKIP_LOCKED) t");
    blocker.run("COMMIT");
    assert_eq!(db.text(taken), before);
    db.run("ANALYZE (SKIP_LOCKED) t");
    assert_ne!(db.text(taken), before);
}
