//! Samples add no wait, deadlock or serialization failure to anyone's work.

use std::thread::JoinHandle;

use crate::costsize::scope_all::ALL;
use crate::harness::*;
use crate::sample_store::ours::{MEMBERS, named, with_parts};
use crate::sample_store::samples::{BOTH, sampled};

/// Whatever is waited for is held until the statement is over, so any length will do.
const NO_WAITING: &str = "SET lock_timeout = '2s'";

/// A statement that runs in a connection of its own.
struct Running {
    pid: String,
    thread: JoinHandle<(usize, Vec<String>)>,
}

impl Running {
    fn start(db: &Db, statement: &'static str) -> Self {
        let mut own = Db::connect(&db.name);
        own.run(ALL);
        Self {
            pid: own.text("SELECT pg_backend_pid()"),
            thread: std::thread::spawn(move || (own.query(statement).len(), own.take_notices())),
        }
    }

    /// Returns once it waits, for a lock or between two tries at one, or has ended.
    #[track_caller]
    fn settle(&self, watcher: &mut Db) {
        let waits = format!(
            "SELECT pg_blocking_pids(pid) <> '{{}}' OR wait_event_type IN ('Timeout', 'Extension')
             FROM pg_stat_activity WHERE pid = {}",
            self.pid
        );
        eventually(&waits, || {
            self.thread.is_finished() || watcher.text(&waits) == "t"
        });
    }

    /// It ends with no error and no warning. Returns the number of its rows.
    #[track_caller]
    fn finish(self) -> usize {
        let (rows, mut notices) = self.thread.join().expect("the statement failed");
        notices.retain(|notice| notice.starts_with("WARNING"));
        assert_eq!(notices, [""; 0]);
        rows
    }
}

const TWO_SAMPLES: &str = "
    CREATE TABLE a AS SELECT 1 AS x; CREATE TABLE b AS TABLE a; CREATE TABLE c AS TABLE a;
    SELECT selectivity_create_sample('a'), selectivity_create_sample('b')";

fn alter(table: &str) -> String {
    format!("ALTER TABLE {table} ALTER x SET DEFAULT 1")
}

#[test]
fn analyze_of_several_tables_does_not_deadlock_with_a_migration() {
    for (first, second) in [("b", "a"), ("a", "b")] {
        let mut db = Db::with(TWO_SAMPLES);
        let [mut gate, mut migration] = [(); 2].map(|()| Db::connect(&db.name));
        // The migration begins when the server's own work on `a` and `b` is done.
        gate.run("BEGIN; LOCK c IN SHARE MODE");
        let analyze = Running::start(&db, "ANALYZE a, b, c");
        analyze.settle(&mut db);
        migration.run(&format!("BEGIN; {}", alter(first)));
        gate.run("COMMIT");
        analyze.settle(&mut db);
        migration.run(&format!("{}; COMMIT", alter(second)));
        analyze.finish();
    }
}

#[test]
fn nor_does_a_refresh_which_still_takes_every_sample() {
    for (first, second) in [("b", "a"), ("a", "b")] {
        let mut db = Db::with(TWO_SAMPLES);
        let before = db.text("SELECT max(taken) FROM selectivity_samples");
        let mut migration = Db::connect(&db.name);
        migration.run(&format!("BEGIN; {}", alter(first)));
        let refresh = Running::start(&db, "SELECT selectivity_refresh_samples()");
        refresh.settle(&mut db);
        migration.run(&format!("{}; COMMIT", alter(second)));
        assert_eq!(refresh.finish(), 2);
        assert_eq!(
            db.actual("selectivity_samples", &format!("taken > '{before}'")),
            2.0
        );
    }
}

#[test]
fn the_drops_of_two_children_do_not_wait_for_each_other() {
    let inherited = "CREATE TABLE parent (a int);
        CREATE TABLE k1 () INHERITS (parent); CREATE TABLE k2 () INHERITS (parent)";
    let partitioned = "CREATE TABLE parent (a int) PARTITION BY LIST (a);
        CREATE TABLE k1 PARTITION OF parent FOR VALUES IN (1); CREATE TABLE k2 PARTITION OF parent FOR VALUES IN (2)";
    let detach = "ALTER TABLE parent DETACH PARTITION k1; ALTER TABLE parent DETACH PARTITION k2";
    for (tables, then) in [(inherited, ""), (partitioned, detach)] {
        for end in ["COMMIT", "ROLLBACK"] {
            let mut db = Db::with(&format!(
                "{tables}; INSERT INTO k1 VALUES (1); INSERT INTO k2 VALUES (2);
                 SELECT selectivity_create_sample('parent'); {then}"
            ));
            db.run("BEGIN; DROP TABLE k1");
            Db::connect(&db.name).run(&format!("{NO_WAITING}; DROP TABLE k2"));
            db.run(end);
            // The rows of `k2` are not to be used, however the first drop ends.
            assert_eq!(db.text("SELECT stale FROM selectivity_samples"), "t");
            if end == "COMMIT" {
                assert_eq!(db.text("SELECT bytes FROM selectivity_samples"), "0");
            }
        }
    }
}

#[test]
fn planning_leaves_pruned_partitions_alone() {
    let mut db = Db::with(
        "CREATE TABLE dim AS SELECT g AS id, g % 10 AS kind FROM generate_series(0, 199) g;
         CREATE TABLE fact (day int, dim int, v int) PARTITION BY LIST (day);
         DO $$ BEGIN FOR day IN 0..19 LOOP
             EXECUTE format('CREATE TABLE fact_%s PARTITION OF fact FOR VALUES IN (%1$s)', day);
         END LOOP; END $$;
         INSERT INTO fact SELECT g % 20, g / 20, g % 7 FROM generate_series(0, 3999) g;
         CREATE INDEX ON fact (dim); ANALYZE dim, fact; SELECT selectivity_create_sample('fact')",
    );
    // The index gives a parameterized path, whose size is asked of the parent.
    let query = "SELECT count(*) FROM fact JOIN dim ON dim.id = fact.dim WHERE day = 19 AND kind = 1 AND v =# 3";
    let expected = db.text(&query.replace("=#", "="));
    db.run("BEGIN; LOCK fact_0");
    for scope in ["off", "attached", "all"] {
        let mut planner = Db::connect(&db.name);
        planner.run(&format!("{ALL}; {NO_WAITING}; BEGIN"));
        planner.set("scope", scope);
        assert_eq!(planner.text(query), expected, "{scope}");
        let locked = "SELECT relname FROM pg_locks JOIN pg_class c ON c.oid = relation
            WHERE pid = pg_backend_pid() AND relispartition AND relkind = 'r'";
        assert_eq!(planner.text(locked), "fact_19", "{scope}");
    }
}

/// A table with a sample, one without, and an attached function.
fn planned_on() -> Db {
    let mut db = sampled();
    db.run(
        "CREATE TABLE other AS TABLE t; ANALYZE other;
         CREATE FUNCTION g(int) RETURNS bool LANGUAGE plpgsql STABLE AS 'BEGIN RETURN true; END';
         SELECT selectivity_attach_function('g(int)', 0.25)",
    );
    db
}

/// A new connection, which has had to look at every store.
#[track_caller]
fn plan_without_waiting(db: &Db, before: &str) -> Db {
    let mut planner = Db::connect(&db.name);
    planner.run(&format!("{ALL}; {NO_WAITING}"));
    planner.run(before);
    for (table, predicate) in [("other", "a =# 1"), ("other", "g(a)"), ("t", BOTH)] {
        planner.planned(table, predicate);
    }
    planner
}

#[test]
fn planning_does_not_queue_behind_a_vacuum_of_the_store() {
    let mut db = planned_on();
    let mut analyzer = Db::connect(&db.name);
    analyzer.run(&format!("{ALL}; BEGIN; ANALYZE t"));
    let vacuum = Running::start(&db, "VACUUM FULL selectivity_sample_data");
    vacuum.settle(&mut db);
    plan_without_waiting(&db, "");
    analyzer.run("COMMIT");
    vacuum.finish();
}

#[test]
fn planning_does_without_a_locked_store_until_it_is_free() {
    let mut db = planned_on();
    for store in named(&mut db, "rm") {
        // LOCK refuses a materialized view. One of these locks it, and the other its indexes.
        for lock in [
            format!("ALTER TABLE {store} OWNER TO postgres"),
            format!("REINDEX TABLE {store}"),
        ] {
            db.run(&format!("BEGIN; {lock}"));
            let mut planner = plan_without_waiting(&db, "");
            db.run("ROLLBACK");
            planner.assert_planned_within(1.0, "t", BOTH);
            assert_eq!(planner.planned("other", "g(a)"), 2500.0, "{lock}");
        }
    }
}

#[test]
fn planning_keeps_no_lock_on_the_store() {
    let db = planned_on();
    let held = format!(
        "SELECT relation::regclass, mode FROM pg_locks WHERE pid = pg_backend_pid() AND relation IN ({})",
        with_parts(MEMBERS)
    );
    assert_eq!(plan_without_waiting(&db, "BEGIN").text(&held), "");
}

#[test]
fn serializable_planning_takes_no_predicate_lock() {
    let mut db = planned_on();
    // After the reset, sampled rows are looked up in the table too.
    for before in ["", "SELECT pg_stat_reset()"] {
        db.run(before);
        let mut planner = plan_without_waiting(&db, "BEGIN ISOLATION LEVEL SERIALIZABLE");
        let held = "SELECT relation::regclass FROM pg_locks WHERE pid = pg_backend_pid() AND mode = 'SIReadLock'";
        assert_eq!(planner.text(held), "", "{before}");
        planner.assert_planned_within(1.0, "t", BOTH);
    }
}

#[test]
fn serializable_sampling_conflicts_with_no_writer() {
    for sampling in [
        "ANALYZE t",
        "SELECT selectivity_refresh_samples()",
        "SELECT selectivity_create_sample('t')",
    ] {
        let mut db = sampled();
        db.run("CREATE TABLE log (n int)");
        db.run(&format!("BEGIN ISOLATION LEVEL SERIALIZABLE; {sampling}"));
        // Each writes what the other has read, if sampling counts as reading.
        Db::connect(&db.name).run(
            "BEGIN ISOLATION LEVEL SERIALIZABLE; SELECT count(*) FROM log; INSERT INTO t VALUES (0); COMMIT",
        );
        db.run("INSERT INTO log VALUES (1); COMMIT");
    }
}

#[test]
fn a_locked_store_holds_up_no_analyze_and_leaves_no_plan_without_its_sample() {
    let mut db = sampled();
    let mut other = Db::connect(&db.name);
    other.run(&format!(
        "{ALL}; SET lock_timeout = '5s'; PREPARE p AS SELECT * FROM t WHERE {BOTH}"
    ));
    db.run("BEGIN; REINDEX TABLE selectivity_sample_data");
    other.run("ANALYZE t");
    assert_has(&other.take_notices().concat(), "store is locked");
    assert_eq!(other.plan_rows("EXECUTE p"), 1.0);
    db.run("COMMIT");
    // A transaction in another database may be the oldest for a while.
    eventually("the plan is made again", || {
        other.plan_rows("EXECUTE p") == 100.0
    });
}

#[test]
fn analyze_does_not_fail_a_serializable_reader_of_the_view() {
    let mut db = sampled();
    db.run("CREATE TABLE log (n int)");
    db.run("BEGIN ISOLATION LEVEL SERIALIZABLE; TABLE selectivity_samples");
    let analyze = "BEGIN ISOLATION LEVEL SERIALIZABLE; TABLE log; ANALYZE t; COMMIT";
    let mut other = Db::connect(&db.name);
    other.run(ALL);
    other.run(analyze);
    assert_eq!(
        db.text("INSERT INTO log VALUES (1); COMMIT; TABLE log"),
        "1"
    );
}
