//! Turning it on and off, and what `selectivity_status()` says.

use super::*;
use crate::cluster::Cluster;

fn settings(db: &mut Db) -> String {
    db.text(
        "SELECT entry FROM pg_db_role_setting JOIN pg_database d ON d.oid = setdatabase, unnest(setconfig) entry
         WHERE datname = current_database() ORDER BY 1",
    )
}

const NOT_OK: &str = "SELECT item FROM selectivity_status() WHERE NOT ok";

#[test]
fn later_connections_get_it_and_keep_their_other_libraries() {
    let mut db = Db::with(TWINS);
    let guessed = "SELECT * FROM twins WHERE id % 2 = 0";
    db.run(&format!(
        "ALTER DATABASE {0} SET session_preload_libraries = auto_explain; ALTER DATABASE {0} SET pg_selectivity.scope = off",
        db.name
    ));
    let before = settings(&mut db);
    assert_eq!(db.text(NOT_OK), "library\nscope\nupkeep\nworker");
    assert_eq!(db.plan_rows(guessed), 150.0);
    db.run("SELECT selectivity_enable(); SELECT selectivity_enable()");
    assert_eq!(db.text(NOT_OK), "");
    let mut later = Db::connect(&db.name);
    assert_eq!(
        later.text("SHOW session_preload_libraries"),
        "auto_explain, pg_selectivity"
    );
    for db in [&mut db, &mut later] {
        db.assert_planned_within(1.5, "twins", "id % 2 = 0");
    }
    db.run("SELECT selectivity_disable(); SELECT selectivity_disable()");
    assert_eq!(settings(&mut db), before);
    assert_eq!(db.plan_rows(guessed), 150.0);
    assert_eq!(Db::connect(&db.name).plan_rows(guessed), 150.0);
}

#[test]
fn a_library_that_was_added_since_stays() {
    let mut db = Db::with("SELECT selectivity_enable()");
    db.run(&format!(
        "ALTER DATABASE {} SET session_preload_libraries = pg_selectivity, auto_explain",
        db.name
    ));
    db.run("SELECT selectivity_disable()");
    assert_eq!(settings(&mut db), "session_preload_libraries=auto_explain");
}

#[test]
fn it_is_transactional_and_for_superusers() {
    let mut db = Db::new();
    db.run("BEGIN; SELECT selectivity_enable(); ROLLBACK");
    assert_eq!(
        (settings(&mut db), db.text("SHOW pg_selectivity.scope")),
        (String::new(), "attached".to_owned())
    );
    let role = db.role("plain");
    db.run(&format!(
        "ALTER DATABASE {} OWNER TO {role}; SET ROLE {role}",
        db.name
    ));
    for function in ["selectivity_enable()", "selectivity_disable()"] {
        db.assert_error(&format!("SELECT {function}"), "42501", "must be superuser");
    }
    assert_has(&status(&mut db, "library"), "SELECT selectivity_enable();");
}

#[test]
fn disabling_drops_what_was_learned_and_nothing_else() {
    let mut db = enabled(&format!(
        "{TWINS} CREATE TABLE own AS SELECT 1 AS one; SELECT selectivity_create_sample('own', 50)"
    ));
    let mut older = Db::connect(&db.name);
    run_until(&mut older, WRONG, &is_sampled("twins"));
    assert_has(
        &db.text("SELECT selectivity_disable()"),
        "dropped 1 automatic",
    );
    repeat(&mut older, 8, WRONG);
    assert_eq!(
        db.text("SELECT relation, sample_rows, origin FROM selectivity_samples"),
        "own|50|manual"
    );
    assert_eq!(db.text("TABLE selectivity_misestimates"), "");
    db.run("SELECT selectivity_enable()");
    run_until(&mut older, WRONG, &is_sampled("twins"));
}

#[test]
fn dropping_the_extension_leaves_no_setting() {
    for (create, drop) in [
        (
            "CREATE EXTENSION pg_selectivity",
            "DROP EXTENSION pg_selectivity",
        ),
        (
            "CREATE SCHEMA s; CREATE EXTENSION pg_selectivity SCHEMA s; SET search_path = s, public",
            "DROP SCHEMA s CASCADE",
        ),
    ] {
        let mut db = Db::create("");
        db.run(&format!("{TWINS} {create}; SELECT selectivity_enable()"));
        let mut older = Db::connect(&db.name);
        older.run(WRONG);
        db.run(drop);
        assert_eq!(settings(&mut db), "");
        for db in [&mut older, &mut Db::connect(&db.name)] {
            assert_eq!(db.query(WRONG).len(), 300);
        }
    }
}

#[test]
fn each_fix_of_the_status_works() {
    let mut db = Db::with(&format!(
        "{TWINS} SELECT selectivity_create_sample('twins'); UPDATE twins SET a = 1"
    ));
    let role = db.role("apart");
    db.run(&format!(
        "ALTER ROLE {role} IN DATABASE {0} SET session_preload_libraries = auto_explain;
         ALTER DATABASE {0} SET compute_query_id = off; SET compute_query_id = off",
        db.name
    ));
    assert_has(&status(&mut db, "roles"), &role);
    assert_has(&status(&mut db, "freshness"), "twins");
    for _ in 0..2 {
        let fixes = db.text("SELECT fix FROM selectivity_status() WHERE NOT ok");
        fixes.lines().for_each(|fix| db.run(fix));
    }
    assert_eq!(db.text(NOT_OK), "");
    db.run(&format!(
        "ALTER ROLE {role} IN DATABASE {} RESET ALL",
        db.name
    ));
}

#[test]
fn it_works_beside_pg_stat_statements_when_both_are_preloaded() {
    for libraries in [
        "pg_selectivity,pg_stat_statements",
        "pg_stat_statements,pg_selectivity",
    ] {
        let cluster = Cluster::create("install");
        let mut db = cluster.start(&format!("-c shared_preload_libraries={libraries}"));
        db.run(&format!(
            "CREATE EXTENSION pg_selectivity; CREATE EXTENSION pg_stat_statements; {TWINS}"
        ));
        db.run("SELECT selectivity_enable()");
        wait_for_rounds(&mut db, 0);
        assert!(!settings(&mut db).contains("session_preload_libraries="));
        repeat(&mut db, 3, WRONG);
        assert_eq!(
            db.text("SELECT query, s.calls, m.calls FROM pg_stat_statements s JOIN selectivity_misestimates m USING (queryid, userid)"),
            "SELECT * FROM twins WHERE a = $1 AND b = $2|3|3"
        );
        enable(&mut db);
        run_until(&mut db, WRONG, &is_sampled("twins"));
    }
}

#[test]
fn the_servers_own_list_is_followed() {
    let cluster = Cluster::create("install");
    cluster
        .start("")
        .run("CREATE EXTENSION pg_selectivity; SELECT selectivity_enable()");
    cluster.stop("fast");
    let mut db = cluster.start("-c session_preload_libraries=auto_explain");
    assert_has(
        &status(&mut db, "library"),
        "f|The server's session_preload_libraries has changed",
    );
    for call in [
        "SELECT selectivity_enable()",
        "SELECT selectivity_disable(), selectivity_enable()",
    ] {
        db.run(call);
        assert_has(
            &settings(&mut db),
            "session_preload_libraries=auto_explain, pg_selectivity",
        );
    }
    db.run(
        "ALTER DATABASE postgres SET session_preload_libraries = pg_selectivity;
         ALTER ROLE postgres IN DATABASE postgres SET session_preload_libraries = pg_selectivity, auto_explain;
         DROP EXTENSION pg_selectivity",
    );
    assert_eq!(settings(&mut db), "session_preload_libraries=auto_explain");
}
