//! Ways in which 0.1.0 showed hidden values. `secrecy.rs` generates more of their kinds.

use crate::costsize::scope_all::all;
use crate::harness::*;

/// Acts as a new role that may read only `granted`. `peek` reports its argument.
fn as_reader(db: &mut Db, granted: &str) {
    let role = db.role("reader");
    db.run(&format!(
        "CREATE TABLE nothing (); GRANT SELECT ON {granted} TO {role}; SET ROLE {role};
         CREATE FUNCTION pg_temp.peek(text) RETURNS bool STABLE LANGUAGE plpgsql
             AS $$ BEGIN RAISE NOTICE 'saw %', $1; RETURN true; END $$"
    ));
}

#[test]
fn a_leakproof_comparison_steers_into_no_call() {
    let mut db = all(
        "CREATE TABLE pay AS SELECT i AS id, (ARRAY[41000, 52000, 987654])[1 + i % 3] AS salary
         FROM generate_series(1, 3000) i; ANALYZE pay;
         CREATE FUNCTION signal() RETURNS bool LANGUAGE plpgsql STABLE AS $$BEGIN RAISE NOTICE 'called'; RAISE sqlstate '40001'; END$$;
         CREATE FUNCTION fail() RETURNS bool LANGUAGE plpgsql STABLE AS $$BEGIN RAISE 'not folded'; END$$",
    );
    let probe = "SELECT FROM pay WHERE CASE WHEN salary < 0 THEN fail() WHEN salary = 987654 THEN signal() ELSE false END";
    assert_eq!(db.heard(probe).len(), 1);
    as_reader(&mut db, "nothing");
    db.assert_error(probe, "42501", "permission denied");
    assert_eq!(db.take_notices(), [""; 0]);
}

#[test]
fn a_barrier_over_union_all() {
    let mut db = all(
        "CREATE TABLE new AS SELECT i % 2 = 0 AS shared, CASE WHEN i % 2 = 0 THEN 'shown-' ELSE 'hidden-' END || i % 4 AS body
         FROM generate_series(1, 1000) i; CREATE TABLE old AS TABLE new; ANALYZE new, old;
         CREATE VIEW two_arms WITH (security_barrier) AS
             SELECT body FROM new WHERE shared UNION ALL SELECT body FROM old WHERE shared",
    );
    as_reader(&mut db, "two_arms");
    assert_eq!(
        db.heard("SELECT FROM two_arms WHERE pg_temp.peek(body)"),
        [""; 0]
    );
}

#[test]
fn a_mask_with_an_index_on_its_condition() {
    let mut db = all(
        "CREATE TABLE docs AS SELECT jsonb_build_object('public', i % 2 = 0,
             'note', CASE WHEN i % 2 = 0 THEN 'open-' ELSE 'private-' END || i % 6) AS doc FROM generate_series(1, 3000) i;
         CREATE INDEX ON docs ((doc ->> 'public')); ANALYZE docs;
         CREATE VIEW notes AS SELECT CASE WHEN doc ->> 'public' = 'true' THEN doc ->> 'note' END AS note FROM docs",
    );
    as_reader(&mut db, "notes");
    assert_eq!(
        db.heard("SELECT FROM notes WHERE pg_temp.peek(note)"),
        [""; 0]
    );
}

#[test]
fn a_role_that_reads_only_through_a_view_loses_none_of_the_servers_estimates() {
    let mut db = all(
        "CREATE EXTENSION citext; CREATE TYPE mood AS ENUM ('sad', 'ok', 'glad');
         CREATE TABLE t AS SELECT (i * i % 97)::numeric AS n, ('w' || (i % 9 = 0))::citext AS c, 'w' || i % 50 AS s,
             (CASE WHEN i % 50 = 0 THEN 'sad' ELSE 'ok' END)::mood AS m FROM generate_series(1, 5000) i;
         ANALYZE t; CREATE VIEW v AS TABLE t",
    );
    as_reader(&mut db, "v");
    for predicate in [
        "n BETWEEN 3 AND 20",
        "c = 'WTRUE'",
        "c > 'wf' AND c < 'wg'",
        "s LIKE '%7'",
        "m = 'sad'",
        "m <# 'ok'",
    ] {
        db.assert_planned_within(1.05, "v", predicate);
    }
}
