//! No clause is run on a value that the clauses before it would keep from it.

use crate::costsize::scope_all::all;
use crate::harness::*;

/// Rows of kind `small` have an `n` under 20, and the others one from 1,000 on.
const TABLE: &str = "
    CREATE TABLE t AS SELECT i AS id, CASE WHEN i % 2 = 0 THEN 'small' ELSE 'large' END AS kind,
        i % 20 + i % 2 * 1000 AS n, nullif(i % 2, 1) AS zero FROM generate_series(1, 20000) i; ANALYZE t;
    CREATE FUNCTION seen(n int) RETURNS bool LANGUAGE plpgsql IMMUTABLE
        AS $$ BEGIN IF n >= 1000 THEN RAISE NOTICE 'saw %', n; END IF; RETURN n % 4 = 0; END $$;
    CREATE FUNCTION seen(kind text, n int) RETURNS bool LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN seen(n); END';
    CREATE FUNCTION is_small(text) RETURNS bool LANGUAGE plpgsql IMMUTABLE COST 10 AS $$ BEGIN RETURN $1 = 'small'; END $$";

const ON_THE_COLUMN: [&str; 5] = [
    "n < 20 AND seen(n)",
    "seen(n) AND n < 20",
    "n >= 20 OR seen(n)",
    "n + 0 < 20 AND (n = 2 OR seen(n))",
    "CASE WHEN n < 20 THEN seen(n) END",
];
const ON_OTHER_COLUMNS: [&str; 8] = [
    "kind = 'small' AND seen(n)",
    "seen(n) AND is_small(kind)",
    "seen(n) AND zero = 0",
    "seen(n) AND zero + id > 0",
    "kind = 'small' AND seen(kind, n)",
    "kind = 'large' OR seen(n)",
    "(kind = 'small' AND seen(n)) OR id < 100",
    "CASE WHEN kind = 'small' THEN seen(n) ELSE false END",
];

#[track_caller]
fn assert_guarded(db: &mut Db, predicate: &str) {
    let heard = db.heard(&format!("SELECT FROM t WHERE {predicate}"));
    assert_eq!(heard, [""; 0], "{predicate}");
}

#[test]
fn on_the_statistics() {
    let mut db = all(TABLE);
    assert!(!db.heard("SELECT FROM t WHERE seen(n)").is_empty());
    for predicate in ON_THE_COLUMN {
        assert_guarded(&mut db, predicate);
        db.assert_planned_within(1.3, "t", predicate);
    }
    for predicate in ON_OTHER_COLUMNS {
        assert_guarded(&mut db, predicate);
    }
    assert_has(
        &db.explain("t", ON_OTHER_COLUMNS[0], "")[2].advice,
        "sample",
    );
}

#[test]
fn on_a_sample_attached_or_not() {
    let mut db = all(&format!("{TABLE}; SELECT selectivity_create_sample('t')"));
    for attach in ["", "SELECT selectivity_attach_function('seen(int)')"] {
        db.run(attach);
        for predicate in ON_THE_COLUMN.iter().chain(&ON_OTHER_COLUMNS) {
            assert_guarded(&mut db, predicate);
            db.assert_planned_within(1.3, "t", predicate);
        }
    }
}

#[test]
fn a_guard_that_cannot_be_tested_keeps_every_value() {
    let mut db = all(&format!(
        "{TABLE}; SELECT selectivity_create_sample('t'); SET plan_cache_mode = force_generic_plan;
         PREPARE p AS SELECT FROM t WHERE n < $1 AND seen(n)"
    ));
    assert_eq!(db.heard("EXECUTE p(20)"), [""; 0]);
    for predicate in [
        "n < (SELECT 20) AND seen(n)",
        "n < random() AND seen(n)",
        "now() < '2000-01-01' AND seen(n)",
    ] {
        assert_guarded(&mut db, predicate);
    }
}

#[test]
fn an_attached_function_obeys_the_guards_on_its_own_columns() {
    let mut db = Db::with(&format!(
        "{TABLE}; SELECT selectivity_attach_function('seen(int)'), selectivity_attach_function('seen(text,int)')"
    ));
    for predicate in &ON_THE_COLUMN[..3] {
        assert_guarded(&mut db, predicate);
        db.assert_planned_within(1.05, "t", predicate);
    }
    assert_eq!(
        db.heard("SELECT FROM t a, t b WHERE b.n < 20 AND seen(a.kind, b.n)"),
        [""; 0]
    );
    assert_eq!(
        db.heard("SELECT FROM (SELECT n FROM t WHERE n < 20 OFFSET 0) s WHERE seen(n)"),
        [""; 0]
    );
}

/// With no limit on time, a run on a guarded value would meet the statement's timeout.
#[test]
fn guarded_calls_that_would_never_return() {
    let mut db = all(
        "CREATE TABLE t AS SELECT i % 64 AS n, CASE WHEN i % 2 = 0 THEN 'pad' ELSE 'id' END AS kind,
             CASE WHEN i % 2 = 0 THEN i % 20 ELSE 200000000 + i % 20 END AS size,
             CASE WHEN i % 2 = 0 THEN i % 10 ELSE 32000 - i END AS k FROM generate_series(1, 1000) i; ANALYZE t;
         CREATE FUNCTION trailing_zeros(n int) RETURNS int LANGUAGE plpgsql IMMUTABLE AS $$
         DECLARE z int := 0; BEGIN WHILE n % 2 = 0 LOOP n := n / 2; z := (z + 1) % 64; END LOOP; RETURN z; END$$;
         SET statement_timeout = '20s'; SET pg_selectivity.time_limit = '1h'",
    );
    for sample in ["", "SELECT selectivity_create_sample('t')"] {
        db.run(sample);
        for (predicate, rows) in [
            ("n > 0 AND trailing_zeros(n) > 2", 110.0),
            (
                "CASE WHEN kind = 'pad' THEN length(repeat('x', size)) > 5 ELSE false END",
                350.0,
            ),
            ("k <= 10 AND factorial(k) > 1000", 100.0),
            ("kind = 'pad' AND factorial(k) > 1000", 100.0),
        ] {
            assert_eq!(db.actual("t", predicate), rows, "{predicate}");
        }
    }
}

#[test]
fn leakproof_code_is_guarded_like_any_other() {
    let mut db = all(&format!("{TABLE}; ALTER FUNCTION seen(int) LEAKPROOF"));
    for predicate in ON_THE_COLUMN.iter().chain(&ON_OTHER_COLUMNS) {
        assert_guarded(&mut db, predicate);
    }
}

/// The language stands for Python or Perl, which need never look for a cancel.
#[test]
fn code_that_may_not_stop_gets_only_what_rows_hold() {
    let mut db = all(&format!(
        "{TABLE}; CREATE LANGUAGE other HANDLER plpgsql_call_handler;
         CREATE TABLE spans AS SELECT i * 1000 AS low, i * 1000 + i % 5 AS high FROM generate_series(1, 20000) i; ANALYZE spans;
         CREATE FUNCTION long(low int, high int) RETURNS bool LANGUAGE other IMMUTABLE
             AS $$ BEGIN IF low > high OR low % 1000 > 0 THEN RAISE NOTICE 'made up'; END IF; RETURN high - low > 2; END $$;
         CREATE FUNCTION theirs(int) RETURNS bool LANGUAGE other IMMUTABLE AS 'BEGIN RETURN seen($1); END'"
    ));
    for attach in [
        "",
        "SELECT selectivity_attach_function('long(int,int)'), selectivity_attach_function('theirs(int)')",
    ] {
        db.run(attach);
        for predicate in ["long(low, high)", "long(low, low)"] {
            assert_eq!(
                db.heard(&format!("SELECT FROM spans WHERE {predicate}")),
                [""; 0]
            );
        }
        assert_guarded(&mut db, "kind = 'small' AND theirs(n)");
        db.assert_planned_within(1.05, "t", "n < 20 AND theirs(n)");
    }
}

#[test]
fn a_format_that_varies_is_guarded() {
    let mut db = all(TABLE);
    let formula = |db: &mut Db, call: &str| {
        db.explain("t", &format!("kind = 'small' AND length({call}) > 5"), "")[2]
            .formula
            .clone()
    };
    assert_has(
        &formula(&mut db, "format('%5s', n::text)"),
        "run on the known values",
    );
    for call in [
        "format('%' || n || 's', 'x')",
        "format('%*s', n::text, 'x')",
    ] {
        assert!(!formula(&mut db, call).contains("run on"), "{call}");
    }
}

#[test]
fn a_call_with_no_column_is_guarded_by_the_clauses_around_it() {
    let mut db = all(&format!("{TABLE}; ALTER FUNCTION seen(int) STABLE"));
    for predicate in [
        "n < 0 AND (seen(1000) OR id = 1)",
        "n >= 0 OR NOT (seen(1000) OR id = 1) IS TRUE",
    ] {
        assert_guarded(&mut db, predicate);
    }
}
