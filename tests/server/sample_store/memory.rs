//! Loaded samples are shared between connections and stay loaded, and a refresh holds one at a time.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use crate::cluster::Cluster;
use crate::costsize::scope_all::ALL;
use crate::harness::*;
use crate::sample_store::ours::{counted, shows_hidden};

/// Nearly all of the sample's 8 MB are in `body`.
const WIDE: &str = "
    CREATE TABLE t (id int, a int, b int, body text) PARTITION BY RANGE (id);
    CREATE TABLE low PARTITION OF t FOR VALUES FROM (1) TO (5001); CREATE TABLE high PARTITION OF t DEFAULT;
    INSERT INTO t SELECT g, g % 100, g % 100, 'hidden-' || g % 100 || '-' || repeat(md5(g::text), 25) FROM generate_series(1, 10000) g;
    ANALYZE t; SELECT selectivity_create_sample('t')";

/// The three columns agree, so only a count on all of them gives its 100 rows.
const FILTER: &str = "a = 7 AND b = 7 AND body >= 'hidden-7-' AND body < 'hidden-7.'";

fn connect(db: &Db) -> Db {
    let mut other = Db::connect(&db.name);
    other.run(ALL);
    other
}

#[track_caller]
fn assert_counts(db: &mut Db) {
    db.assert_planned_within(1.0, "t", FILTER);
}

/// A figure from the backend's `/proc` status, in bytes.
fn status(db: &mut Db, field: &str) -> i64 {
    db.value(&format!(
        r"SELECT substring(pg_read_file('/proc/self/status') FROM '{field}:\s*(\d+)')::int8 * 1024"
    ))
}

#[test]
fn refreshing_many_samples_takes_the_memory_of_one() {
    let mut db = Db::new();
    for number in 0..10 {
        db.run(&format!(
            "CREATE UNLOGGED TABLE t{number} AS SELECT repeat(md5(g::text), 50) AS s FROM generate_series(1, 2500) g;
             SELECT selectivity_create_sample('t{number}')"
        ));
    }
    let each: i64 = db.value("SELECT max(bytes) FROM selectivity_samples");
    let peak = |statement: &str| {
        let mut fresh = connect(&db);
        let before = status(&mut fresh, "VmSize");
        fresh.run(statement);
        status(&mut fresh, "VmPeak") - before
    };
    for (one, all) in [
        (
            "SELECT selectivity_create_sample('t0')",
            "SELECT selectivity_refresh_samples()",
        ),
        ("ANALYZE t0", "ANALYZE"),
    ] {
        let added = peak(all) - peak(one);
        assert!(added < 3 * each, "{all}: {added} more, at {each} a sample");
    }
}

#[test]
fn ddl_on_other_objects_evicts_no_sample() {
    // Among other tests, the server's queue of invalidations may overflow, which empties every cache.
    let cluster = Cluster::create("install");
    let mut other = cluster.start("");
    other.run(&format!("CREATE EXTENSION pg_selectivity; {WIDE}"));
    let mut db = Db::connect_at(&cluster.folder, "postgres");
    db.run(ALL);
    let mut reads = || {
        counted(
            &mut db,
            ["numscans", "blocks_fetched"],
            "SELECT 'selectivity_sample_data'::regclass::oid",
            &format!("EXPLAIN SELECT * FROM t WHERE {FILTER}"),
        )
    };
    assert!(reads() > 0);
    assert_eq!(reads(), 0);
    for ddl in [
        "DO $$ BEGIN FOR n IN 1..12 LOOP CREATE TEMP TABLE x (a int PRIMARY KEY, b text); DROP TABLE x; END LOOP; END $$",
        "CREATE FUNCTION unrelated() RETURNS int RETURN 1",
        "CREATE TABLE beside AS SELECT 1 AS n; ANALYZE beside; DROP TABLE beside",
    ] {
        other.run(ddl);
        assert_eq!(reads(), 0, "{ddl}");
    }
    other.run("SELECT selectivity_refresh_samples()");
    assert!(reads() > 0);
    assert_counts(&mut db);
}

#[test]
fn a_second_connection_makes_no_copy_of_its_own() {
    let mut db = Db::with(WIDE);
    let bytes: i64 = db.value("SELECT bytes FROM selectivity_samples");
    let (mut first, mut second) = (connect(&db), connect(&db));
    assert_counts(&mut first);
    // This fills the server's own caches.
    second.planned("t", "a = 7");
    let before = status(&mut second, "RssAnon");
    assert_counts(&mut second);
    let added = status(&mut second, "RssAnon") - before;
    assert!(added < bytes / 3, "{added} added for a sample of {bytes}");
}

/// Where the loaded columns of `t` are.
fn folder(db: &mut Db) -> PathBuf {
    let path = db.text(
        "SELECT concat_ws('/', current_setting('data_directory'), 'base/pgsql_tmp/pgsql_tmp_selectivity', oid, 't'::regclass::oid)
         FROM pg_database WHERE datname = current_database()",
    );
    path.into()
}

/// The inodes of the files in that folder that the backend has mapped.
fn mapped(db: &mut Db) -> BTreeSet<String> {
    let folder = format!("{}/", folder(db).display());
    let maps = db.text("SELECT pg_read_file('/proc/self/maps')");
    let ours = maps.lines().filter(|line| line.contains(&folder));
    ours.map(|line| line.split_whitespace().nth(4).unwrap().to_owned())
        .collect()
}

#[test]
fn connections_map_the_same_files() {
    let db = Db::with(WIDE);
    let (mut first, mut second) = (connect(&db), connect(&db));
    assert_counts(&mut first);
    assert_counts(&mut second);
    assert_ne!(mapped(&mut first), BTreeSet::new());
    assert_eq!(mapped(&mut first), mapped(&mut second));
}

#[test]
fn privileges_are_checked_again_for_a_column_that_is_loaded() {
    let mut db = Db::with(WIDE);
    let role = db.role("reader");
    db.run(&format!("GRANT SELECT ON t TO {role}"));
    let mut reader = connect(&db);
    reader.run(&format!("SET ROLE {role}"));
    assert_counts(&mut reader);
    db.run("ALTER TABLE t ENABLE ROW LEVEL SECURITY; CREATE POLICY most ON t USING (id > 1)");
    assert!(reader.planned("t", FILTER) < reader.actual("t", FILTER) / 10.0);
    reader.run("RESET ROLE");
    assert_counts(&mut reader);
}

fn holds_values(folder: &Path) -> bool {
    let mut files = fs::read_dir(folder).into_iter().flatten();
    files.any(|file| shows_hidden(fs::read(file.unwrap().path()).unwrap()))
}

/// The change is made by a connection that has never loaded the library, while another has the
/// columns mapped.
#[track_caller]
fn assert_files_go_with(change: &str) {
    let mut db = Db::with(&format!("{WIDE}; {ALL}"));
    let folder = folder(&mut db);
    assert_counts(&mut db);
    assert!(holds_values(&folder), "nothing is in {folder:?}");
    Db::connect(&db.name).run(change);
    assert!(!holds_values(&folder), "{change}");
}

#[test]
fn the_files_go_with_the_values() {
    for change in [
        "DROP TABLE t",
        "DROP TABLE low",
        "ALTER TABLE t DROP body",
        "ALTER TABLE t DETACH PARTITION low",
        "SELECT selectivity_drop_sample('t')",
    ] {
        assert_files_go_with(change);
    }
}

#[test]
fn no_file_keeps_a_deleted_value_past_a_refresh() {
    assert_files_go_with("UPDATE t SET body = ''; SELECT selectivity_refresh_samples()");
}

#[test]
fn deleting_the_files_by_hand_is_harmless() {
    let mut db = Db::with(&format!("{WIDE}; {ALL}"));
    let folder = folder(&mut db);
    assert_counts(&mut db);
    for removed in [&folder, folder.parent().unwrap()] {
        assert!(holds_values(&folder), "nothing is in {folder:?}");
        fs::remove_dir_all(removed).unwrap();
        for db in [&mut connect(&db), &mut db] {
            db.take_notices();
            assert_counts(db);
            assert_eq!(db.take_notices(), [""; 0]);
        }
    }
    db.run("SELECT selectivity_drop_sample('t')");
}

#[test]
fn files_that_are_made_while_a_transaction_is_open_go_at_its_end() {
    let mut db = Db::with(&format!("{WIDE}; {ALL}"));
    let folder = folder(&mut db);
    db.run("BEGIN; SELECT selectivity_drop_sample('t')");
    assert_counts(&mut connect(&db));
    assert!(holds_values(&folder));
    db.run("COMMIT; BEGIN; SELECT selectivity_create_sample('t')");
    assert_counts(&mut db);
    db.run("ROLLBACK");
    assert!(!holds_values(&folder));
    db.run("SELECT selectivity_create_sample('t')");
    db.run("BEGIN; SELECT selectivity_drop_sample('t')");
    assert_counts(&mut connect(&db));
    db.run("COMMIT");
    assert!(!holds_values(&folder));
}
