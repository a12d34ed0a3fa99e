//! What `selectivity_misestimates` lists, and for whom.

use super::*;

const LISTED: &str = "SELECT relations, operation, clause, calls, rows, actual_rows, q_error FROM selectivity_misestimates";

#[test]
fn an_error_is_listed_where_it_starts_with_no_constant() {
    let mut db = only_watched(TWINS);
    repeat(
        &mut db,
        7,
        "SELECT id FROM twins WHERE a = 77 AND word = 'secret77' ORDER BY id",
    );
    repeat(&mut db, 7, "SELECT * FROM twins WHERE a = 77");
    assert_eq!(
        db.text(LISTED),
        "{twins}|Seq Scan on twins|((a = ?) AND (word = ?::text))|7|3|300|100"
    );
    assert_eq!(
        db.text("SELECT state, fix FROM selectivity_misestimates"),
        "waiting|SELECT selectivity_create_sample('twins');"
    );
}

#[test]
fn the_fix_cures_it_and_it_leaves_the_list() {
    let mut db = only_watched(&format!(
        "{TWINS} CREATE TABLE keys AS SELECT g AS a, g = 77 AS is_it FROM generate_series(0, 9999) g; ANALYZE keys"
    ));
    let join = "SELECT count(*) FROM twins JOIN keys USING (a) WHERE is_it";
    repeat(&mut db, 9, join);
    assert_eq!(
        db.text("SELECT relations, actual_rows FROM selectivity_misestimates"),
        "{twins,keys}|300"
    );
    let fix = db.text("SELECT fix FROM selectivity_misestimates");
    db.run(&fix);
    db.run(join);
    assert_eq!(db.text(LISTED), "");
}

#[test]
fn a_role_sees_and_resets_only_its_own() {
    let mut db = only_watched(TWINS);
    let [first, second, monitor] = ["first", "second", "monitor"].map(|name| db.role(name));
    db.run(&format!("GRANT pg_read_all_stats TO {monitor}"));
    let mut seen_by = |role: &str, statement: &str| {
        db.run(&format!("SET ROLE {role}"));
        db.run(statement);
        db.text("SELECT userid::regrole::text FROM selectivity_misestimates ORDER BY 1")
    };
    assert_eq!(seen_by(&first, WRONG), first);
    assert_eq!(seen_by(&second, WRONG), second);
    let reset = "SELECT selectivity_reset_misestimates()";
    assert_eq!(seen_by(&monitor, reset), format!("{first}\n{second}"));
    assert_eq!(seen_by(&first, reset), "");
    assert_eq!(seen_by("postgres", ""), second);
    assert_eq!(Db::new().text(LISTED), "");
    assert_eq!(seen_by("postgres", reset), "");
}

#[test]
fn the_users_transaction_writes_nothing_and_its_rollback_loses_nothing() {
    let mut db = only_watched(TWINS);
    db.run(&format!("BEGIN READ ONLY; {WRONG}"));
    assert_eq!(db.text("SELECT pg_current_xact_id_if_assigned()"), "");
    db.run("ROLLBACK");
    assert_eq!(db.text("SELECT calls FROM selectivity_misestimates"), "1");
}

#[test]
fn every_way_of_running_a_statement_is_seen() {
    let mut db = only_watched(TWINS);
    for statement in [
        format!("PREPARE p AS {WRONG}; EXECUTE p"),
        format!("EXPLAIN ANALYZE {WRONG}"),
        format!("BEGIN; DECLARE c CURSOR FOR {WRONG}; FETCH 200 c; FETCH 200 c; FETCH 1 c; COMMIT"),
        format!("DO $$ DECLARE n int; BEGIN SELECT count(*) INTO n FROM ({WRONG}) w; END $$"),
        format!("DO $$ DECLARE r record; BEGIN FOR r IN {WRONG} LOOP END LOOP; END $$"),
        "WITH u AS (UPDATE twins SET id = id WHERE a = 77 AND b = 77 RETURNING 1) SELECT count(*) FROM u".to_owned(),
        format!("SET max_parallel_workers_per_gather = 2; SET parallel_setup_cost = 0; SET min_parallel_table_scan_size = 0; SELECT count(*) FROM ({WRONG}) w"),
    ] {
        db.run("SELECT selectivity_reset_misestimates()");
        db.run(&statement);
        let seen = db.text("SELECT relations, calls, round(actual_rows / 10) FROM selectivity_misestimates");
        // PostgreSQL 15 to 17 give the query of DECLARE no id.
        assert!(seen == "{twins}|1|30" || (seen.is_empty() && statement.contains("DECLARE c")), "{statement}: {seen}");
    }
}

#[test]
fn rows_that_were_never_asked_for_and_catalogs_are_not_listed() {
    let mut db = only_watched(&format!("{TWINS} CREATE INDEX ON twins (id)"));
    for statement in [
        "SELECT * FROM twins LIMIT 5",
        "DO $$ DECLARE n int; BEGIN SELECT id INTO n FROM twins; END $$",
        "SELECT * FROM pg_attribute WHERE attlen = 4 AND attbyval AND attalign = 'i' AND atttypid = 26 AND attstorage = 'p'",
    ] {
        db.run(statement);
        assert_eq!(db.text(LISTED), "", "{statement}");
    }
}

#[test]
fn a_statement_that_always_times_out_is_listed() {
    let mut db = only_watched(TWINS);
    db.run("SET statement_timeout = '1s'");
    db.assert_error(
        "SELECT pg_sleep(CASE WHEN id > 20000 THEN 60 END) FROM twins WHERE a = 77 AND b = 77",
        "57014",
        "timeout",
    );
    db.run("RESET statement_timeout");
    assert_eq!(
        db.text("SELECT relations, operation, rows, actual_rows FROM selectivity_misestimates"),
        "{twins}|Cancelled|3|200"
    );
}

#[test]
fn an_error_that_comes_later_is_found_in_a_share_of_the_runs() {
    let mut db = only_watched(TWINS);
    repeat(&mut db, 5, "SELECT * FROM twins WHERE a = 1 AND b = 2");
    repeat(&mut db, 20, WRONG);
    assert_eq!(db.text(LISTED), "");
    run_until(&mut db, WRONG, "EXISTS (TABLE selectivity_misestimates)");
}

#[test]
fn many_statements_do_not_push_out_a_costly_one() {
    let cluster = crate::cluster::Cluster::create("install");
    let mut db = cluster.start("");
    db.run(&format!("CREATE EXTENSION pg_selectivity; {TWINS} CREATE TABLE few AS SELECT a, b FROM twins WHERE a < 10 LIMIT 1200; ANALYZE few"));
    alter(&mut db, "upkeep_interval", "1h");
    db.run("SELECT selectivity_enable()");
    wait_for_rounds(&mut db, 0);
    repeat(
        &mut db,
        2,
        "SELECT pg_sleep(0.002) FROM twins WHERE a = 77 AND b = 77",
    );
    // The bits of `i` pick the columns, so each statement has an id of its own.
    db.run(
        "DO $$ BEGIN FOR i IN 1..4000 LOOP
            EXECUTE format('SELECT %s0 FROM few WHERE a = 7 AND b = 7', translate(replace(replace(i::bit(12)::text, '0', 'a;'), '1', 'b;'), ';', ','));
         END LOOP; END $$",
    );
    let count: usize = db.value("SELECT count(*) FROM selectivity_misestimates");
    assert!((1000..=2048).contains(&count), "{count}");
    assert_eq!(
        db.text("SELECT relations FROM selectivity_misestimates LIMIT 1"),
        "{twins}"
    );
}

#[test]
fn a_cursor_belongs_to_the_role_that_opened_it() {
    let mut db = only_watched(&format!(
        "{TWINS} REVOKE ALL ON twins FROM PUBLIC;
         CREATE FUNCTION open() RETURNS void SECURITY DEFINER LANGUAGE plpgsql AS $$
         DECLARE c refcursor := 'c'; BEGIN OPEN c FOR SELECT count(*) > 0 FROM ({WRONG}) w; END $$"
    ));
    let role = db.role("caller");
    db.run(&format!(
        "SET ROLE {role}; BEGIN; SELECT open(); FETCH ALL c; COMMIT"
    ));
    assert_eq!(db.text(LISTED), "");
    db.run("RESET ROLE");
    assert_eq!(
        db.text("SELECT userid::regrole FROM selectivity_misestimates"),
        "postgres"
    );
}

#[test]
fn needs_are_not_those_of_the_first_constants_alone() {
    let mut db = only_watched(TWINS);
    db.run("PREPARE p(int) AS SELECT * FROM twins WHERE $1 IS NULL OR (a = $1 AND b = $1); EXECUTE p(NULL); EXECUTE p(77)");
    assert_eq!(
        db.text("SELECT state FROM selectivity_misestimates"),
        "waiting"
    );
}

#[test]
fn a_lookup_is_estimated_and_watched_again_once_its_key_is_not_unique() {
    let mut db = only_watched(&format!("{TWINS} CREATE UNIQUE INDEX key ON twins (id, a)"));
    let lookup = "SELECT * FROM twins WHERE id = 77 AND a = 77";
    repeat(&mut db, 3, lookup);
    db.run("DROP INDEX key; UPDATE twins SET id = a; ANALYZE twins");
    db.run(lookup);
    assert_eq!(
        db.text("SELECT actual_rows FROM selectivity_misestimates"),
        "300"
    );
    db.run("SELECT selectivity_create_sample('twins')");
    assert!(q_error(db.plan_rows(lookup), 300.0) < 1.1);
}

#[test]
fn what_only_shares_an_id_with_a_lookup_keeps_our_estimates() {
    let mut db = only_watched(&format!(
        "{TWINS} ALTER TABLE twins ADD PRIMARY KEY (id); SELECT selectivity_create_sample('twins');
         CREATE TABLE keys (id int PRIMARY KEY); CREATE RULE r AS ON DELETE TO keys DO ALSO DELETE FROM twins WHERE a = 77 AND b = 77;
         PREPARE p(int) AS SELECT * FROM (SELECT * FROM twins WHERE $1 IS NULL OR id = $1) t WHERE a = 77 AND b = 77"
    ));
    for _ in 0..2 {
        db.run("EXECUTE p(1)");
        assert_eq!(db.plan_rows("EXECUTE p(NULL)"), 300.0);
        assert_has(
            &db.text("EXPLAIN DELETE FROM keys WHERE id = 1"),
            "rows=300 ",
        );
    }
}
