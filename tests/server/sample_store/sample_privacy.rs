//! A sample is as sensitive as its table.

use crate::clausesel::safety::SECRETS;
use crate::costsize::scope_all::ALL;
use crate::harness::*;

#[test]
fn only_the_owner_manages_a_sample_and_nobody_else_reads_it() {
    let mut db = Db::with(SECRETS);
    let (owner, other) = (db.role("owner"), db.role("other"));
    db.run(&format!(
        "ALTER TABLE t OWNER TO {owner}; GRANT SELECT (id, tenant) ON t TO {other}; {ALL}; SET ROLE {owner};
         SELECT selectivity_create_sample('t'); SELECT selectivity_refresh_samples()"
    ));
    assert_eq!(
        db.text(
            "SELECT relation, rows, stale, bytes > 5000, age < '1 hour' FROM selectivity_samples"
        ),
        "t|5000|f|t|t"
    );
    db.assert_error(
        "TABLE selectivity_sample_data",
        "42501",
        "permission denied",
    );
    db.planned("t", "spy(secret, 1)");
    db.take_notices();

    db.run(&format!("SET ROLE {other}"));
    for call in ["create_sample('t')", "drop_sample('t')"] {
        db.assert_error(
            &format!("SELECT selectivity_{call}"),
            "42501",
            "must be owner",
        );
    }
    assert_eq!(
        db.text("TABLE selectivity_samples; SELECT selectivity_refresh_samples()"),
        ""
    );
    assert_eq!(db.whole("t", "tenant = 1", "").method, "sample");
    db.assert_error(
        "EXPLAIN SELECT id FROM t WHERE spy(secret, id)",
        "42501",
        "permission denied",
    );
    db.run(&format!(
        "RESET ROLE; GRANT pg_read_all_data TO {other}; ALTER TABLE t ENABLE ROW LEVEL SECURITY;
         CREATE POLICY own ON t USING (tenant = 1); SET ROLE {other}"
    ));
    db.planned("t", "spy(secret, id)");
    assert_eq!(db.whole("t", "secret > 7780000", "").method, "default");
    assert_eq!(
        db.text("SELECT DISTINCT content::text FROM selectivity_sample_data"),
        ""
    );
    assert_eq!(db.take_notices(), [""; 0]);
    db.run(&format!(
        "RESET ROLE; ALTER TABLE t FORCE ROW LEVEL SECURITY; SET ROLE {owner}"
    ));
    db.assert_error(
        "SELECT selectivity_create_sample('t')",
        "42501",
        "row-level security",
    );
}

#[test]
fn rows_behind_a_barrier_are_not_counted() {
    let mut db = Db::with(SECRETS);
    let role = db.role("reader");
    db.run(&format!(
        "CREATE VIEW barrier WITH (security_barrier) AS SELECT * FROM t WHERE tenant = 1; GRANT SELECT ON barrier TO {role}; {ALL}"
    ));
    // Only even rows have this secret, which the statistics cannot tell and a count can.
    let filter = "secret = 7770000";
    let unsampled = db.planned("barrier", filter);
    db.run("SELECT selectivity_create_sample('t')");
    assert_eq!((unsampled, db.planned("barrier", filter)), (250.0, 1.0));
    db.run(&format!("SET ROLE {role}"));
    assert_eq!(db.planned("barrier", filter), unsampled);
}

#[test]
fn values_that_left_with_a_partition_reach_no_function() {
    for change in [
        "ALTER TABLE inner_p DETACH PARTITION p1",
        "ALTER TABLE p DETACH PARTITION inner_p",
        "TRUNCATE p1",
    ] {
        let mut db = Db::with(&format!(
            "{SECRETS}; CREATE TABLE p (secret int) PARTITION BY LIST (secret); CREATE TABLE p0 PARTITION OF p DEFAULT;
             CREATE TABLE inner_p PARTITION OF p FOR VALUES IN (7771234) PARTITION BY LIST (secret);
             CREATE TABLE p1 PARTITION OF inner_p DEFAULT;
             INSERT INTO p SELECT tenant FROM t UNION ALL SELECT 7771234 FROM t; ANALYZE p0;
             SELECT selectivity_create_sample('p'); {ALL}"
        ));
        db.planned("p", "spy(secret, 0)");
        assert_has(&db.take_notices().concat(), "7771234");
        Db::connect(&db.name).run(change);
        db.planned("p", "spy(secret, 0)");
        assert!(!db.take_notices().concat().contains("7771234"), "{change}");
    }
}

#[test]
fn the_owners_code_changes_no_setting_of_whoever_refreshes() {
    let db = Db::with(
        "CREATE TYPE pair AS (n int);
         CREATE FUNCTION meddle(a pair, b pair) RETURNS int IMMUTABLE LANGUAGE plpgsql
             AS $$ BEGIN PERFORM set_config('work_mem', '77MB', false); RAISE NOTICE 'ran'; RETURN a.n - b.n; END $$;
         CREATE FUNCTION less(a pair, b pair) RETURNS bool IMMUTABLE LANGUAGE sql RETURN a.n < b.n;
         CREATE FUNCTION same(a pair, b pair) RETURNS bool IMMUTABLE LANGUAGE sql RETURN a.n = b.n;
         CREATE OPERATOR < (LEFTARG = pair, RIGHTARG = pair, FUNCTION = less);
         CREATE OPERATOR = (LEFTARG = pair, RIGHTARG = pair, FUNCTION = same);
         CREATE OPERATOR CLASS pair_ops DEFAULT FOR TYPE pair USING btree AS
             OPERATOR 1 <, OPERATOR 3 =, FUNCTION 1 meddle(pair, pair);
         CREATE TABLE t AS SELECT ROW(g)::pair AS p FROM generate_series(1, 5) g; SELECT selectivity_create_sample('t')",
    );
    let mut other = Db::connect(&db.name);
    other.run("SET work_mem = '5MB'; SELECT selectivity_refresh_samples()");
    assert_has(&other.take_notices().concat(), "ran");
    assert_eq!(other.text("SHOW work_mem"), "5MB");
}

#[test]
fn comparing_stored_bytes_does_not_confirm_a_guess() {
    let mut db = Db::with(
        "CREATE TABLE secret AS SELECT 'hidden-' || g AS s FROM generate_series(1, 3000) g; CREATE TABLE guess AS TABLE secret;
         SELECT selectivity_create_sample('secret'), selectivity_create_sample('guess')",
    );
    let compared = "SELECT count(*) > 3, bool_or(record_image_eq(ROW(a.content), ROW(b.content)))
        FROM selectivity_sample_data a JOIN selectivity_sample_data b USING (column_number, start)
        WHERE a.relation = 'secret'::regclass AND b.relation = 'guess'::regclass";
    assert_eq!(db.text(compared), "t|f");
}
