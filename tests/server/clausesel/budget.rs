//! What a statement may spend on running code. Calls are counted, never timed.

use crate::costsize::scope_all::all;
use crate::harness::*;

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
         CREATE INDEX ON o (email text_pattern_ops); CREATE INDEX ON o (few, id);
         CREATE TABLE p (LIKE t) PARTITION BY HASH (id); CREATE UNIQUE INDEX ON p (id);
         CREATE TABLE p0 PARTITION OF p FOR VALUES WITH (MODULUS 2, REMAINDER 0);
         CREATE TABLE p1 PARTITION OF p FOR VALUES WITH (MODULUS 2, REMAINDER 1); INSERT INTO p TABLE t;
         ANALYZE t, o, p; SELECT selectivity_attach_function('heard(int)')"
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
            "o t WHERE email LIKE 'u7777%'",
            "o t WHERE email ~ '^u7777'",
            "o t WHERE (few, id) > (5995, 0)",
            "o JOIN p t ON t.id = o.a WHERE o.id = 7",
            "(VALUES (1), (2)) v (id) JOIN t USING (id) WHERE true",
            "unnest('{1,2}'::int[]) v (id) JOIN t USING (id) WHERE true",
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
    let mut case = crate::whole::cases::Case::load(50);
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

fn waiting(seconds: f64, handler: &str) -> Db {
    all(&format!(
        "CREATE TABLE t AS SELECT i AS id, i % 2 AS two FROM generate_series(1, 20000) i; ANALYZE t;
         CREATE FUNCTION wait(int) RETURNS bool LANGUAGE plpgsql STABLE AS $$ BEGIN LOOP BEGIN
             RAISE NOTICE 'start'; PERFORM pg_sleep({seconds}); RAISE NOTICE 'end'; RETURN true;
             EXCEPTION WHEN query_canceled THEN {handler}; END; END LOOP; END $$"
    ))
}

#[test]
fn code_that_catches_the_alarm_is_not_called_again() {
    let mut db = waiting(1.0, "RETURN false");
    assert_eq!(db.heard("SELECT FROM t WHERE wait(id)").len(), 1);
    assert_eq!(db.heard("SELECT FROM t WHERE wait(id)").len(), 0);
}

#[test]
fn code_that_retries_gets_to_finish() {
    let mut db = waiting(0.3, "NULL");
    let heard = db.heard("SELECT FROM t WHERE wait(id)");
    assert!(heard.iter().filter(|notice| notice.contains("end")).count() <= 1);
    assert_eq!(db.heard("SELECT FROM t WHERE wait(id)").len(), 0);
}

#[test]
fn the_limit_falls_between_short_calls() {
    let mut db = waiting(0.03, "RAISE");
    db.set("time_limit", "2s");
    let heard = db.heard("SELECT FROM t WHERE wait(id)");
    assert!(heard.len() < 200);
    assert_has(heard.last().unwrap(), "end");
}

#[test]
fn runs_of_few_slow_calls_are_remembered_too() {
    let mut db = waiting(0.012, "RAISE");
    for _ in 0..2 {
        db.heard("SELECT FROM t WHERE wait(two)");
    }
    assert_eq!(db.heard("SELECT FROM t WHERE wait(two)").len(), 0);
}

#[test]
fn a_slow_comparator_is_charged_what_it_takes() {
    let mut db = all(
        "CREATE TYPE version AS (a int);
         CREATE FUNCTION compare(x version, y version) RETURNS int LANGUAGE plpgsql IMMUTABLE STRICT AS $$ BEGIN
             IF current_setting('test.slow', true) = 'on' THEN RAISE NOTICE 'run'; PERFORM pg_sleep(0.002); END IF;
             RETURN btint4cmp(x.a, y.a); END $$;
         CREATE FUNCTION less(x version, y version) RETURNS bool LANGUAGE sql IMMUTABLE RETURN x.a < y.a;
         CREATE FUNCTION same(x version, y version) RETURNS bool LANGUAGE sql IMMUTABLE RETURN x.a = y.a;
         CREATE OPERATOR < (LEFTARG = version, RIGHTARG = version, FUNCTION = less);
         CREATE OPERATOR = (LEFTARG = version, RIGHTARG = version, FUNCTION = same);
         CREATE OPERATOR CLASS versions DEFAULT FOR TYPE version USING btree
             AS OPERATOR 1 <, OPERATOR 3 =, FUNCTION 1 compare(version, version);
         CREATE TABLE t AS SELECT ROW(CASE WHEN i % 2 = 0 THEN i * 7919 % 200 ELSE i END)::version AS v
             FROM generate_series(1, 6000) i; ANALYZE t; SET test.slow = on",
    );
    let calls = [0; 2].map(|_| db.heard("SELECT FROM t WHERE (v).a = 3").len());
    assert!(calls[0] <= 12 && calls[1] <= 3, "{calls:?}");
    db.run("SET test.slow = off; ALTER FUNCTION compare COST 99");
    db.assert_planned_within(1.1, "t", "(v).a < 100");
}

#[test]
fn a_function_in_from_is_called_no_more_often_than_by_stock() {
    let mut db = all(
        "CREATE TABLE t AS SELECT i AS id, 'n' || i AS name FROM generate_series(1, 5000) i; CREATE INDEX ON t (id); ANALYZE t;
         CREATE FUNCTION ids() RETURNS int[] LANGUAGE plpgsql STABLE AS $$ BEGIN RAISE NOTICE 'run'; RETURN '{1,2}'; END $$",
    );
    let [stock, ours] = ["off", "all"].map(|scope| {
        db.set("scope", scope);
        db.heard("SELECT FROM unnest(ids()) id JOIN t USING (id) WHERE lower(name) LIKE 'n1%'")
            .len()
    });
    assert_eq!(ours, stock);
}
