//! The stores under the DDL, maintenance and grants that a database gets as a whole.

use std::io::Read;
use std::ops::Range;

use crate::costsize::scope_all::ALL;
use crate::harness::*;
use crate::sample_store::dumps::declared;
use crate::sample_store::ours::{MEMBERS, counted, named, shows_hidden};
use crate::sample_store::samples::{BOTH, sampled};

/// A sampled table and an attached function for each number.
fn add_samples_and_attachments(db: &mut Db, numbers: Range<usize>) {
    for n in numbers {
        db.run(&format!(
            "CREATE TABLE t{n} AS SELECT 1 AS a, 2 AS b, 3 AS c; SELECT selectivity_create_sample('t{n}');
             CREATE FUNCTION f{n}(int) RETURNS bool LANGUAGE plpgsql STABLE AS 'BEGIN RETURN true; END';
             SELECT selectivity_attach_function('f{n}(int)', 0.1)"
        ));
    }
}

/// Each statement reads no more of our rows among 40 samples and attachments than among 2.
#[track_caller]
fn assert_reads_do_not_grow(setup: &str, statements: &[&'static str]) {
    let mut db = Db::with(setup);
    let [few, many] = [0..2, 2..40].map(|numbers| {
        add_samples_and_attachments(&mut db, numbers);
        let mut fresh = Db::connect(&db.name);
        let counters = ["tuples_returned", "tuples_fetched"];
        let reads = |statement: &&str| counted(&mut fresh, counters, MEMBERS, statement);
        statements.iter().map(reads).collect::<Vec<_>>()
    });
    assert!(
        many.iter().zip(&few).all(|(many, few)| many <= few),
        "{statements:?} read {few:?}, and then {many:?}"
    );
}

#[test]
fn dropping_partitions_reads_no_unrelated_sample() {
    assert_reads_do_not_grow(
        "CREATE TABLE days (day int) PARTITION BY LIST (day);
         DO $$ BEGIN FOR day IN 1..20 LOOP
             EXECUTE format('CREATE TABLE day_%s PARTITION OF days FOR VALUES IN (%1$s)', day);
         END LOOP; END $$",
        &[
            "DROP TABLE days",
            "DROP TABLE day_1",
            "ALTER TABLE days DETACH PARTITION day_1",
        ],
    );
}

#[test]
fn changing_a_function_reads_no_unrelated_attachment() {
    assert_reads_do_not_grow(
        "CREATE FUNCTION unrelated() RETURNS int RETURN 1; CREATE SCHEMA elsewhere",
        &[
            "ALTER FUNCTION unrelated COST 2",
            "ALTER FUNCTION unrelated RENAME TO other",
            "ALTER FUNCTION unrelated SET SCHEMA elsewhere",
            "DROP FUNCTION unrelated",
        ],
    );
}

#[test]
fn maintenance_of_every_materialized_view_loses_nothing() {
    let mut db = sampled();
    add_samples_and_attachments(&mut db, 0..1);
    let contents = |name: &str| {
        let mut db = Db::connect(name);
        db.run(ALL);
        db.assert_planned_within(1.0, "t", BOTH);
        let stored = db.text(
            "SELECT rows, bytes, taken, stale FROM selectivity_samples ORDER BY relation;
             SELECT count(*) FROM selectivity_sample_data",
        );
        (declared(&mut db), stored, db.planned("t", "f0(a)"))
    };
    let before = contents(&db.name);
    let stores = named(&mut db, "m");
    assert_has(&stores.join(" "), "selectivity_sample_data");
    for store in stores {
        for command in ["REFRESH MATERIALIZED VIEW", "VACUUM FULL", "REINDEX TABLE"] {
            Db::connect(&db.name).run(&format!("{command} {store}"));
            assert_eq!(contents(&db.name), before, "{command} {store}");
        }
        let mut job = Db::connect(&db.name);
        job.run(&format!(
            "BEGIN ISOLATION LEVEL REPEATABLE READ; REFRESH MATERIALIZED VIEW {store} WITH NO DATA;
             REFRESH MATERIALIZED VIEW CONCURRENTLY {store}"
        ));
        db.run("SET lock_timeout = '5s'; CREATE TABLE other (); DROP TABLE other");
        job.run("COMMIT; ALTER EVENT TRIGGER selectivity_before_change DISABLE");
        job.run(&format!("REFRESH MATERIALIZED VIEW {store}"));
        job.run("ALTER EVENT TRIGGER selectivity_before_change ENABLE ALWAYS");
        assert_eq!(contents(&db.name), before, "{store}");
    }
    db.run("SELECT selectivity_refresh_samples(); SELECT selectivity_drop_sample('t0')");
    db.assert_planned_within(1.0, "t", BOTH);
}

const SAMPLE_EACH: &str = "
    INSERT INTO leaf SELECT generate_series(0, 99); INSERT INTO beside SELECT generate_series(200, 299);
    SELECT selectivity_create_sample(name) FROM unnest('{top,middle,leaf,beside}'::regclass[]) name";

/// `emptied` lists the tables that lose their stored values. The others keep them.
#[track_caller]
fn assert_empties(tables: &str, change: &str, emptied: &str) {
    let mut db = Db::with(&format!("{tables}; {SAMPLE_EACH}"));
    let empty = "SELECT string_agg(relation::text, ' ' ORDER BY relation::text) FROM selectivity_samples WHERE bytes = 0";
    if !change.ends_with("CONCURRENTLY") {
        db.run(&format!("BEGIN; {change}; ROLLBACK"));
        assert_eq!(db.text(empty), "", "{change}");
    }
    Db::connect(&db.name).run(change);
    assert_eq!(db.text(empty), emptied, "{change}");
    let kept = "SELECT stale FROM selectivity_samples WHERE relation = 'leaf'::regclass";
    assert_eq!(db.text(kept), "f", "{change}");
    db.run("SELECT selectivity_refresh_samples()");
    assert_eq!(
        db.value::<f64>("SELECT rows FROM selectivity_samples WHERE relation = 'top'::regclass"),
        db.actual("top", "true")
    );
}

#[test]
fn a_detached_partitions_values_leave_its_parents_at_once() {
    let tables = "CREATE TABLE top (n int) PARTITION BY RANGE (n);
        CREATE TABLE middle PARTITION OF top FOR VALUES FROM (0) TO (200) PARTITION BY RANGE (n);
        CREATE TABLE leaf PARTITION OF middle FOR VALUES FROM (0) TO (100);
        CREATE TABLE beside PARTITION OF top FOR VALUES FROM (200) TO (300)";
    for (parent, partition, emptied) in [
        ("top", "beside", "top"),
        ("top", "middle", "top"),
        ("middle", "leaf", "middle top"),
    ] {
        for how in ["", "CONCURRENTLY"] {
            let change = format!("ALTER TABLE {parent} DETACH PARTITION {partition} {how}");
            assert_empties(tables, &change, emptied);
        }
    }
}

#[test]
fn so_do_those_of_a_child_that_no_longer_inherits() {
    let tables = "CREATE TABLE top (n int); CREATE TABLE middle () INHERITS (top);
        CREATE TABLE leaf () INHERITS (middle); CREATE TABLE beside () INHERITS (top)";
    for (child, parent, emptied) in [
        ("beside", "top", "top"),
        ("middle", "top", "top"),
        ("leaf", "middle", "middle top"),
    ] {
        let change = format!("ALTER TABLE {child} NO INHERIT {parent}");
        assert_empties(tables, &change, emptied);
    }
}

/// What the role gets of a query in text and in binary form. A refusal gives nothing.
fn readable(db: &mut Db, query: &str) -> Vec<u8> {
    let mut bytes = Vec::new();
    for format in ["text", "binary"] {
        let copy = format!("COPY ({query}) TO STDOUT (FORMAT {format})");
        if let Ok(mut reader) = db.client.copy_out(&copy) {
            _ = reader.read_to_end(&mut bytes);
        }
    }
    bytes
}

const SECRET: &str = "
    CREATE TABLE secret AS SELECT 'hidden-' || g AS s FROM generate_series(1, 5000) g;
    ALTER TABLE secret ENABLE ROW LEVEL SECURITY; SELECT selectivity_create_sample('secret')";

#[test]
fn no_blanket_grant_shows_a_sampled_value() {
    for grant in ["pg_read_all_data", "SELECT ON ALL TABLES IN SCHEMA public"] {
        let mut db = Db::with(SECRET);
        let role = db.role("reader");
        db.run("ANALYZE");
        assert!(shows_hidden(readable(&mut db, "TABLE secret")));
        let relations = named(&mut db, "rmvt");
        db.run(&format!("GRANT {grant} TO {role}; SET ROLE {role}"));
        assert_eq!(db.actual("secret", "true"), 0.0);
        let tables = relations.iter().map(|name| format!("TABLE {name}"));
        let others = [
            "SELECT * FROM selectivity_dumped()",
            "SELECT s::text FROM pg_stats s WHERE tablename LIKE 'selectivity%'",
        ];
        for query in tables.chain(others.map(str::to_owned)) {
            assert!(!shows_hidden(readable(&mut db, &query)), "{grant}: {query}");
        }
    }
}

#[test]
fn stored_values_print_as_nothing_and_are_not_in_toast() {
    let mut db = Db::with(SECRET);
    for toast in named(&mut db, "t") {
        assert_eq!(db.actual(&toast, "true"), 0.0, "{toast}");
    }
    let printed = db.query("SELECT content FROM selectivity_sample_data");
    assert!(!printed.is_empty());
    assert!(printed.iter().all(|row| row[0].as_deref() == Some("")));
}
