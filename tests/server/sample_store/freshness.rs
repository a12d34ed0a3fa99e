//! Whether a sample still describes its table, where the server's counters or a snapshot mislead.

use crate::cluster::Cluster;
use crate::costsize::scope_all::ALL;
use crate::harness::*;
use crate::sample_store::samples::BOTH;

/// The pages have room for every update here, so a table's size gives nothing away. Both tables
/// have been updated once before they are sampled.
pub const TABLES: &str = "
    CREATE TABLE kept WITH (fillfactor = 10) AS SELECT g AS id, -1 AS v, g % 50 AS a, g % 50 AS b FROM generate_series(1, 5000) g;
    CREATE TABLE changed WITH (fillfactor = 10) AS TABLE kept;
    UPDATE kept SET v = 0; UPDATE changed SET v = 0; ANALYZE kept, changed;
    SELECT selectivity_create_sample('kept'), selectivity_create_sample('changed'), pg_stat_force_next_flush()";

pub const CHANGE: &str = "UPDATE changed SET v = v + 1; SELECT pg_stat_force_next_flush()";

const STALE: &str = "SELECT relation FROM selectivity_samples WHERE stale";

#[track_caller]
fn assert_counts(db: &mut Db, table: &str) {
    let node = db.whole(table, BOTH, "");
    assert_eq!(node.method, "sample", "{table}: {node:?}");
    let share = db.actual(table, BOTH) / db.actual(table, "true");
    assert!(
        (node.selectivity / share - 1.0).abs() < 0.01,
        "{table}: {node:?}"
    );
}

#[track_caller]
fn assert_all_fresh(db: &mut Db) {
    assert_eq!(db.text(STALE), "");
    assert_counts(db, "kept");
    assert_counts(db, "changed");
}

#[track_caller]
pub fn assert_only_changed_is_stale(db: &mut Db) {
    assert_eq!(db.text(STALE), "changed");
    assert_counts(db, "kept");
    assert_ne!(db.whole("changed", "v = 0", "").method, "sample");
}

const RESETS: [&str; 2] = [
    "SELECT pg_stat_reset()",
    "SELECT pg_stat_reset_single_table_counters(relation) FROM selectivity_sampled",
];

#[test]
fn a_reset_of_the_counters_hides_no_earlier_change() {
    for reset in RESETS {
        let mut db = Db::with(TABLES);
        db.run(CHANGE);
        assert_only_changed_is_stale(&mut db);
        db.run(reset);
        assert_only_changed_is_stale(&mut db);
        assert_only_changed_is_stale(&mut Db::connect(&db.name));
    }
}

#[test]
fn nor_a_later_one_that_brings_them_back_to_where_they_were() {
    for reset in RESETS {
        let mut db = Db::with(TABLES);
        db.run(reset);
        assert_all_fresh(&mut db);
        db.run(CHANGE);
        assert_only_changed_is_stale(&mut db);
        db.run("SELECT selectivity_refresh_samples()");
        assert_all_fresh(&mut db);
    }
}

#[test]
fn a_copy_of_a_template_is_judged_by_its_rows() {
    for (before, after) in [(CHANGE, ""), ("", CHANGE)] {
        let mut template = Db::with(TABLES);
        template.run(before);
        // A template may have no connection.
        template.client = Db::connect("postgres").client;
        let mut copy = Db::create(&format!("TEMPLATE {}", template.name));
        copy.run(after);
        assert_only_changed_is_stale(&mut copy);
    }
}

#[test]
fn so_is_a_server_that_has_crashed() {
    let cluster = Cluster::create("install");
    cluster
        .start("")
        .run(&format!("CREATE EXTENSION pg_selectivity; {TABLES}"));
    let crash = || {
        cluster.stop("immediate");
        cluster.start("")
    };
    let mut db = crash();
    assert_all_fresh(&mut db);
    db.run(CHANGE);
    assert_only_changed_is_stale(&mut db);
    assert_only_changed_is_stale(&mut crash());
}

#[track_caller]
fn assert_fresh_after(change: &str) {
    let mut db = Db::with(TABLES);
    db.run(change);
    db.run("SELECT pg_stat_force_next_flush()");
    assert_all_fresh(&mut db);
}

#[test]
fn one_row_that_is_updated_very_often_leaves_it_fresh() {
    assert_fresh_after(
        "DO $$ BEGIN FOR n IN 1..2000 LOOP UPDATE changed SET v = n WHERE id = 1; END LOOP; END $$",
    );
}

#[test]
fn so_does_an_update_that_is_rolled_back() {
    assert_fresh_after("BEGIN; UPDATE changed SET v = 1; ROLLBACK");
}

#[test]
fn a_sample_is_not_charged_with_updates_that_are_reported_late() {
    let mut db = Db::with(TABLES);
    let mut writer = Db::connect(&db.name);
    // A connection reports nothing while it is in a transaction.
    writer.run("BEGIN; UPDATE changed SET v = 1; COMMIT AND CHAIN");
    db.run("SELECT selectivity_create_sample('changed')");
    let reported = "SELECT pg_stat_get_tuples_updated('changed'::regclass)";
    let before: u64 = db.value(reported);
    writer.run("COMMIT; SELECT pg_stat_force_next_flush()");
    assert_eq!(db.value::<u64>(reported), before + 5000);
    assert_all_fresh(&mut db);
}

const OLD_SNAPSHOTS: [&str; 2] = [
    "BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1",
    "BEGIN ISOLATION LEVEL SERIALIZABLE; SELECT 1",
];

#[test]
fn sampling_under_an_old_snapshot_reads_the_latest_rows() {
    for begin in OLD_SNAPSHOTS {
        for sampling in [
            "ANALYZE changed",
            "SELECT selectivity_refresh_samples()",
            "SELECT selectivity_create_sample('changed')",
        ] {
            let mut db = Db::with(TABLES);
            db.run(begin);
            let mut other = Db::connect(&db.name);
            other.run(CHANGE);
            other.run("SELECT selectivity_refresh_samples()");
            db.run(&format!("{sampling}; COMMIT"));
            assert_all_fresh(&mut db);
            let node = db.whole("changed", "v = 1", ", true");
            assert_eq!(Some(node.rows), node.actual_rows, "{begin}; {sampling}");
        }
    }
}

#[test]
fn judging_under_an_old_snapshot_looks_at_the_latest_rows() {
    for begin in OLD_SNAPSHOTS {
        let mut other = Db::with(TABLES);
        let mut db = Db::connect(&other.name);
        db.run(begin);
        // The rows of this sample of `kept` are all too new for the snapshot.
        other.run("UPDATE kept SET v = 1; SELECT selectivity_create_sample('kept')");
        other.run(CHANGE);
        other.run("SELECT pg_stat_reset()");
        assert_only_changed_is_stale(&mut db);
    }
}

#[test]
fn a_planner_that_has_the_sample_loaded_comes_to_set_it_aside() {
    let mut db = Db::with(TABLES);
    let mut planner = Db::connect(&db.name);
    let unsampled = planner.planned("changed", BOTH);
    planner.run(ALL);
    planner.assert_planned_within(1.0, "changed", BOTH);
    db.run(CHANGE);
    db.run("SELECT pg_stat_reset()");
    assert_only_changed_is_stale(&mut db);
    eventually("the sample is set aside", || {
        planner.planned("changed", BOTH) == unsampled
    });
    planner.assert_planned_within(1.0, "kept", BOTH);
}

#[test]
fn inserts_that_add_no_page_are_noticed() {
    let mut db = Db::with(
        "CREATE TABLE t AS SELECT g AS id, 0 AS v FROM generate_series(1, 20000) g; DELETE FROM t WHERE id % 10 <> 0",
    );
    db.run("VACUUM ANALYZE t");
    db.run("SELECT selectivity_create_sample('t')");
    let size = db.text("SELECT pg_relation_size('t')");
    db.run("INSERT INTO t SELECT g, 1 FROM generate_series(1, 15000) g");
    assert_eq!(
        (db.text("SELECT pg_relation_size('t')"), db.text(STALE)),
        (size, "t".to_owned())
    );
}

#[test]
fn so_is_a_load_that_commits_after_the_sample_but_not_one_that_is_reported_late() {
    for (ending, stale) in [("", "t"), ("COMMIT AND CHAIN", "")] {
        let mut db =
            Db::with("CREATE TABLE t AS SELECT g AS id FROM generate_series(1, 2000) g; ANALYZE t");
        let mut loader = Db::connect(&db.name);
        loader.run(&format!(
            "BEGIN; INSERT INTO t SELECT generate_series(1, 20000); {ending}"
        ));
        db.run("SELECT selectivity_create_sample('t')");
        loader.run("COMMIT; SELECT pg_stat_force_next_flush()");
        assert_eq!(db.text(STALE), stale);
    }
}

const PARTITIONED: &str = "
    CREATE TABLE p (k int, id int, v int) PARTITION BY LIST (k);
    DO $$ BEGIN FOR k IN 0..19 LOOP
        EXECUTE format('CREATE TABLE p%s PARTITION OF p FOR VALUES IN (%1$s) WITH (fillfactor = 30)', k);
    END LOOP; END $$;
    INSERT INTO p SELECT g % 20, g / 20, 0 FROM generate_series(0, 19999) g; ANALYZE p";

#[test]
fn each_changed_partition_is_found_without_the_counters() {
    let mut db = Db::with(PARTITIONED);
    db.run(
        "SELECT selectivity_create_sample('p'); UPDATE p SET v = 1 WHERE id % 4 <> 0 AND k >= 10",
    );
    db.run(&format!("SET track_counts = off; {ALL}"));
    for k in 0..20 {
        let method = db
            .whole("p", &format!("k = {k} AND v = 0 AND id < 500"), "")
            .method;
        assert_eq!(method == "sample", k < 10, "{k}");
    }
}

#[test]
fn a_partition_that_was_emptied_just_before_leaves_it_fresh() {
    let mut db = Db::with(PARTITIONED);
    let mut writer = Db::connect(&db.name);
    writer.run("BEGIN; DELETE FROM p1; COMMIT AND CHAIN");
    db.run("SELECT selectivity_create_sample('p')");
    writer.run("COMMIT; SELECT pg_stat_force_next_flush()");
    assert_eq!(db.text(STALE), "");
}

#[test]
fn whoever_may_analyze_a_table_refreshes_its_partitions_samples() {
    let mut db = Db::with(PARTITIONED);
    let role = db.role("keeper");
    db.run(&format!("ALTER DATABASE {} OWNER TO {role}", db.name));
    db.run("SELECT selectivity_create_sample('p1'); UPDATE p SET v = 1");
    assert_eq!(db.text(STALE), "p1");
    db.run(&format!("SET ROLE {role}; ANALYZE p; RESET ROLE"));
    assert_eq!(db.text(STALE), "");
}

#[test]
fn another_sessions_temporary_child_is_ignored() {
    let mut db = Db::with(TABLES);
    let mut other = Db::connect(&db.name);
    other.run("CREATE TEMP TABLE child () INHERITS (kept); INSERT INTO child VALUES (1)");
    db.run("ANALYZE kept");
    assert_eq!((db.take_notices(), db.text(STALE)), (vec![], String::new()));
}
