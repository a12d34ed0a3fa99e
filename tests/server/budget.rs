//! What a statement may spend on running code. Calls are counted, never timed.

use crate::harness::*;
use crate::scope_all::all;

/// At its default cost, the default budget pays for 4,000 calls.
const HEARD: &str = "CREATE FUNCTION heard(int) RETURNS bool LANGUAGE plpgsql IMMUTABLE
    AS $$ BEGIN RAISE NOTICE 'run'; RETURN $1 % 1000 = 7; END $$";

#[test]
fn partitions_tables_and_subqueries_share_one_budget() {
    let partitions: String = (0..300)
        .map(|i| {
            format!(
                "CREATE TABLE p{i} PARTITION OF p FOR VALUES WITH (MODULUS 300, REMAINDER {i});"
            )
        })
        .collect();
    let mut db = all(&format!(
        "{HEARD}; CREATE TABLE p (k int, a int) PARTITION BY HASH (k); {partitions}
         INSERT INTO p SELECT i, i % 1000 FROM generate_series(1, 90000) i; CREATE TABLE t AS TABLE p; ANALYZE p, t"
    ));
    let arms = ["(SELECT FROM t WHERE heard(a) OFFSET 0)"; 40].join(" UNION ALL ");
    for sample in ["", "SELECT selectivity_create_sample('t')"] {
        db.run(sample);
        for statement in [
            "SELECT FROM p WHERE heard(a) LIMIT 1",
            "SELECT FROM t a, t b, t c WHERE heard(a.k) AND heard(b.k) AND heard(c.k)",
            &arms,
        ] {
            let calls = db.heard(statement).len();
            assert!((1..=4000).contains(&calls), "{calls}: {statement}");
        }
    }
}

#[test]
fn a_query_that_an_index_makes_cheap_runs_nothing() {
    let mut db = all(&format!(
        "{HEARD}; CREATE TABLE t AS SELECT i AS id, i / 5 AS few, i % 1000 AS a, 'u' || i AS email, NULL::date AS deleted
         FROM generate_series(1, 30000) i; CREATE UNIQUE INDEX ON t (id); CREATE INDEX ON t (few);
         CREATE UNIQUE INDEX ON t (email) WHERE deleted IS NULL; CREATE TABLE o AS TABLE t; ALTER TABLE o ADD PRIMARY KEY (id);
         ANALYZE t, o; SELECT selectivity_attach_function('heard(int)')"
    ));
    for sample in ["", "SELECT selectivity_create_sample('t')"] {
        db.run(sample);
        for cheap in [
            "t WHERE email = 'u7' AND deleted IS NULL",
            "t WHERE few = 5",
            "t WHERE few =# 5",
            "t WHERE id IN (1, 2, 3)",
            "t WHERE id BETWEEN 5000 AND 5020",
            "t WHERE (id = 7 OR few = 9)",
            "t WHERE ctid = '(1,1)'",
            "o JOIN t ON t.few = o.a WHERE o.id = 7",
            "o LEFT JOIN t ON t.id = o.a AND heard(t.a + 1) JOIN o o2 ON o2.id = t.id WHERE o.id = 7",
        ] {
            assert_eq!(
                db.heard(&format!("SELECT FROM {cheap} AND heard(t.a)")),
                [""; 0],
                "{cheap}"
            );
        }
        let [some, most] = [2000, 30000].map(|rows| {
            db.heard(&format!("SELECT FROM t WHERE id <= {rows} AND heard(a)"))
                .len()
        });
        assert!(0 < some && some <= 2000 / 4 && some < most, "{some} {most}");
    }
}

#[test]
fn a_login_query_hashes_nothing_while_planning() {
    let mut db = all(
        "CREATE EXTENSION pgcrypto; CREATE TABLE users AS SELECT i AS id, 'u' || i || '@x' AS email, NULL::date AS deleted,
             '$2a$08$' || substr(md5(i::text), 1, 22) || substr(md5('z' || i), 1, 31) AS hash FROM generate_series(1, 2000) i;
         ANALYZE users; SET track_functions = 'all'",
    );
    for index in [
        "",
        "CREATE UNIQUE INDEX ON users (email) WHERE deleted IS NULL",
    ] {
        db.run(&format!("BEGIN; {index}"));
        db.planned(
            "users",
            "email = 'u7@x' AND deleted IS NULL AND hash = crypt('pw', hash)",
        );
        assert_eq!(
            db.text("SELECT pg_stat_get_xact_function_calls('crypt'::regproc); COMMIT"),
            ""
        );
    }
}

fn slow(body: &str) -> Db {
    all(&format!(
        "CREATE TABLE t AS SELECT generate_series(1, 20000) AS x; ANALYZE t; SET statement_timeout = '30s';
         CREATE FUNCTION slow(int, int) RETURNS bool LANGUAGE plpgsql IMMUTABLE COST 1
             AS $$ BEGIN RAISE NOTICE 'run'; {body}; RETURN true; END $$"
    ))
}

#[test]
fn the_time_limit_ends_a_single_call_and_the_next_plan_does_not_pay_again() {
    for body in [
        "LOOP END LOOP",
        "PERFORM pg_sleep(3600)",
        "BEGIN PERFORM pg_sleep(3600); EXCEPTION WHEN query_canceled THEN PERFORM pg_sleep(3600); END",
    ] {
        let mut db = slow(body);
        assert_eq!(
            db.heard("SELECT FROM t WHERE slow(x, 1)").len(),
            1,
            "{body}"
        );
        assert_eq!(
            db.heard("SELECT FROM t WHERE slow(x, 2)").len(),
            0,
            "{body}"
        );
        assert_eq!(db.planned("t", "slow(x, 3)"), 6667.0);
        assert_has(&db.whole("t", "slow(x, 3)", "").advice, "time_limit");
        db.run("CREATE OR REPLACE FUNCTION slow(int, int) RETURNS bool LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN true; END'");
        assert_eq!(db.planned("t", "slow(x, 3)"), 20000.0);
    }
}

#[test]
fn a_cost_that_is_declared_too_low_is_corrected() {
    let mut db = slow("PERFORM pg_sleep(0.001)");
    db.set("time_limit", "20s");
    let [first, second] = [(); 2].map(|()| db.heard("SELECT FROM t WHERE slow(x, 1)").len());
    // A millisecond is 100 units, and the scan is worth a tenth of its 340.
    assert!(first >= 100 && second == 0, "{first} {second}");
}

#[test]
fn a_time_limit_of_zero_runs_nothing() {
    let mut db = slow("NULL");
    db.set("time_limit", "0");
    assert_eq!(db.heard("SELECT FROM t WHERE slow(x, 1)"), [""; 0]);
}

#[test]
fn the_users_timeout_gets_through_code_that_catches_it() {
    let mut db =
        slow("BEGIN PERFORM pg_sleep(0.5); EXCEPTION WHEN query_canceled THEN RAISE 'caught'; END");
    db.run("SET pg_selectivity.time_limit = '1h'; SET statement_timeout = '100ms'");
    db.assert_error(
        "EXPLAIN SELECT FROM t WHERE slow(x, 1)",
        "57014",
        "canceling statement",
    );
}

#[test]
fn a_text_search_that_its_index_serves_is_not_counted_on_the_sample() {
    let mut case = crate::cases::Case::load(50).unwrap();
    let query = case.field("query").unwrap();
    case.db
        .run("SELECT selectivity_create_sample('r50_notes'); SET pg_selectivity.scope = 'all'");
    assert_eq!(case.db.plan_rows(&query), 150.0);
    let predicate = query.split_once("WHERE").unwrap().1;
    assert_eq!(
        case.db.whole("r50_notes", predicate, "").method,
        "histogram"
    );
}
