//! Running code for an estimate raises no error and leaves nothing behind.

use std::io::Write;

use crate::costsize::scope_all::all;
use crate::harness::*;

const TABLE: &str =
    "CREATE TABLE t AS SELECT i % 50 AS a, i % 50 AS b FROM generate_series(1, 3000) i; ANALYZE t";

#[test]
fn no_sqlstate_lets_an_error_through() {
    for code in ["40001", "40P01", "57014", "57P01", "55P03", "53400"] {
        let mut db = all(&format!(
            "{TABLE}; CREATE FUNCTION fail(int) RETURNS bool LANGUAGE plpgsql STABLE
                 AS $$ BEGIN RAISE NOTICE 'run'; RAISE sqlstate '{code}'; END $$"
        ));
        for predicate in [
            "fail(a)",
            "fail(1) OR a = 1",
            "(a = 1) = (a > 1 AND fail(1))",
        ] {
            assert!(
                !db.heard(&format!("SELECT FROM t WHERE {predicate}"))
                    .is_empty()
            );
        }
    }
}

#[test]
fn planning_in_parallel_mode_raises_nothing() {
    let mut db = all(&format!(
        "{TABLE};
         CREATE FUNCTION complain() RETURNS bool LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$BEGIN RAISE 'a and b differ'; END$$;
         CREATE FUNCTION counted(filter text) RETURNS bigint LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
         DECLARE n bigint; BEGIN EXECUTE 'SELECT count(*) FROM t WHERE ' || filter INTO n; RETURN n; END$$;
         SELECT set_config(name, 'on', false) FROM pg_settings WHERE name IN ('force_parallel_mode', 'debug_parallel_query');
         SET max_parallel_workers_per_gather = 1"
    ));
    assert_has(&db.shape("SELECT counted('true')"), "Gather");
    for filter in [
        "a >= 0 OR current_setting('app.missing') = 'x'",
        "a >=# 0 OR current_setting('app.missing') =# 'x'",
        "CASE WHEN a <> b THEN complain() ELSE true END",
        "(CASE WHEN a <> b THEN complain() ELSE true END) =# true",
    ] {
        assert_eq!(
            db.text(&format!("SELECT counted({})", quote(filter))),
            "3000"
        );
    }
}

#[test]
fn a_trapped_error_leaks_no_memory() {
    let mut db = all(TABLE);
    let mut after = |plans: usize| {
        db.value::<i64>(&format!(
            "DO $$BEGIN FOR i IN 1..{plans} LOOP EXECUTE 'EXPLAIN SELECT FROM t WHERE a <> 0 AND 100 / a > 20'; END LOOP; END$$;
             SELECT sum(used_bytes) FROM pg_backend_memory_contexts WHERE name = 'TopMemoryContext' OR name LIKE 'pg_selectivity%'"
        ))
    };
    let (warm, later) = (after(10), after(2000));
    assert!(later - warm < 2000 * 8, "{warm} {later}");
}

const LOCKS: &str = "SELECT count(*) FROM pg_locks WHERE pid = pg_backend_pid() AND";

#[test]
fn no_predicate_lock_stays() {
    let mut db = all(&format!(
        "{TABLE}; CREATE TABLE lookup AS SELECT generate_series(0, 99) AS k; ALTER TABLE lookup ADD PRIMARY KEY (k);
         CREATE FUNCTION look(x int) RETURNS bool LANGUAGE plpgsql STABLE AS $$
             BEGIN RETURN (SELECT k < 5 FROM lookup WHERE k = x); EXCEPTION WHEN OTHERS THEN RETURN NULL; END $$;
         CREATE FUNCTION compute(x int) RETURNS bool LANGUAGE plpgsql STABLE AS 'BEGIN RETURN x < 5; END'"
    ));
    assert_eq!(db.planned("t", "look(a)"), 300.0);
    db.run("BEGIN ISOLATION LEVEL SERIALIZABLE");
    assert_eq!(db.planned("t", "look(a)"), 1000.0);
    assert_eq!(db.planned("t", "compute(a)"), 300.0);
    assert_eq!(
        db.text(&format!(
            "{LOCKS} relation::regclass::text LIKE 'lookup%'; COMMIT"
        )),
        "0"
    );
}

#[test]
fn advisory_locks_are_as_they_were() {
    let mut db = all(&format!(
        "{TABLE}; CREATE FUNCTION claim(x int) RETURNS bool LANGUAGE plpgsql STABLE AS 'BEGIN RETURN pg_try_advisory_lock(x); END'"
    ));
    let advisory = format!("{LOCKS} locktype = 'advisory'");
    assert_eq!(db.planned("t", "claim(a)"), 3000.0);
    assert_eq!(db.text(&advisory), "0");
    db.run("SELECT pg_advisory_lock(7::int)");
    db.planned("t", "claim(a)");
    assert_eq!(db.planned("t", "a % 2 = 0"), 1500.0);
    assert_eq!(db.text(&advisory), "1");
    assert_eq!(
        db.text(&format!("SELECT pg_advisory_unlock(7::int); {advisory}")),
        "t\n0"
    );
}

#[test]
fn the_progress_report_of_the_command_goes_on() {
    let mut db = all(&format!(
        "{TABLE}; CREATE TABLE target (i int);
         CREATE FUNCTION careful(int) RETURNS bool LANGUAGE plpgsql IMMUTABLE
             AS 'BEGIN RETURN 1 / $1 = 1; EXCEPTION WHEN division_by_zero THEN RETURN false; END';
         CREATE FUNCTION look() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
             PERFORM FROM t WHERE a + b = new.i; PERFORM FROM t WHERE 1 / a = 1 LIMIT 0; PERFORM FROM t WHERE careful(a) LIMIT 0;
             PERFORM pg_stat_clear_snapshot();
             RAISE NOTICE 'reports: %', (SELECT count(*) FROM pg_stat_progress_copy WHERE pid = pg_backend_pid());
             RETURN new; END $$;
         CREATE TRIGGER look BEFORE INSERT ON target FOR EACH ROW EXECUTE FUNCTION look()"
    ));
    let mut copy = db.client.copy_in("COPY target FROM stdin").unwrap();
    copy.write_all(b"1\n").unwrap();
    copy.finish().unwrap();
    assert_has(&db.take_notices().concat(), "reports: 1");
}

#[test]
fn a_lock_that_only_the_estimate_waits_for_raises_no_timeout() {
    let mut db = all(&format!(
        "{TABLE}; CREATE TABLE lookup (k int);
         CREATE FUNCTION look(x int) RETURNS bool LANGUAGE plpgsql STABLE AS 'BEGIN RETURN EXISTS (TABLE lookup); END';
         SET lock_timeout = '20ms'"
    ));
    let mut other = Db::connect(&db.name);
    other.run("BEGIN; LOCK lookup");
    assert_eq!(db.planned("t", "look(a)"), 1000.0);
    db.assert_error("TABLE lookup", "55P03", "lock timeout");
}
