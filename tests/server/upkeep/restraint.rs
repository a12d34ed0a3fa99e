//! A statement that a repair makes slower goes back to stock's estimates.

use super::*;
use crate::cluster::{Cluster, wait_for_replay};

/// With 3 rows expected, a loop looks each up. With 300 the planner hashes `words`, and so runs on all its
/// rows a function that claims to cost nothing.
const SETUP: &str =
    "CREATE TABLE words AS SELECT g AS id, g AS slow FROM generate_series(1, 3000) g;
    CREATE INDEX ON words (id); ANALYZE words;
    CREATE FUNCTION dawdle(n int) RETURNS boolean LANGUAGE plpgsql COST 0.01 AS $$
    BEGIN PERFORM pg_sleep(0.4) WHERE n = 1; RETURN true; END $$;";
const STATEMENT: &str = "SELECT count(*) FROM twins t JOIN words w USING (id) WHERE a = 77 AND b = 77 AND dawdle(slow) IS NOT FALSE";

fn slowed(run: &str, wait: impl Fn(&mut Db, &str)) -> (Db, String) {
    let mut db = only_watched(&format!(
        "{TWINS} {SETUP} SET enable_mergejoin = off; PREPARE p AS {STATEMENT}"
    ));
    let good = db.shape(run);
    assert_has(&good, "Index Scan");
    repeat(&mut db, 8, run);
    enable(&mut db);
    db.wait_until(&format!(
        "{} AND EXISTS (SELECT FROM selectivity_links)",
        is_sampled("twins")
    ));
    assert_has(&db.shape(run), "Seq Scan on words");
    eventually("restraint", || {
        wait(&mut db, run);
        db.text("SELECT DISTINCT state FROM selectivity_misestimates") == "restrained"
    });
    (db, good)
}

#[test]
fn it_goes_back_and_stays_there_until_it_is_reset() {
    let (mut db, good) = slowed("EXECUTE p", Db::run);
    assert_has(
        &db.text("SELECT fix FROM selectivity_misestimates"),
        "stock's estimates",
    );
    for round in 0..30 {
        assert_eq!(db.shape("EXECUTE p"), good);
        db.run("EXECUTE p");
        if round % 10 == 0 {
            db.run("SELECT selectivity_refresh_samples()");
        }
    }
    assert_eq!(db.shape(STATEMENT), good);
    assert_has(
        &db.text(&format!(
            "SELECT operation FROM explain_plan_selectivity({})",
            quote(STATEMENT)
        )),
        "Index Scan",
    );
    assert_eq!(db.text("SHOW pg_selectivity.scope"), "all");
    db.assert_planned_within(1.2, "twins", "a = 77 AND b = 77");
    db.run("SELECT selectivity_reset_misestimates(queryid) FROM selectivity_misestimates");
    assert_has(&db.shape("EXECUTE p"), "Seq Scan on words");
}

#[test]
fn so_does_one_that_now_times_out() {
    let (mut db, good) = slowed(STATEMENT, |db, run| {
        db.assert_error(
            &format!("SET LOCAL statement_timeout = 300; {run}"),
            "57014",
            "timeout",
        );
    });
    assert_eq!(db.shape(STATEMENT), good);
}

#[test]
fn so_does_one_inside_a_sql_function() {
    let create = format!(
        "CREATE OR REPLACE FUNCTION f() RETURNS bigint LANGUAGE sql AS {}",
        quote(STATEMENT)
    );
    let mut db = only_watched(&format!(
        "{TWINS} {SETUP} SET enable_mergejoin = off; {create}"
    ));
    repeat(&mut db, 8, "SELECT f()");
    db.run(&format!("SELECT selectivity_tune({})", quote(STATEMENT)));
    run_until(&mut db, "SELECT f()", RESTRAINED);
}

const RESTRAINED: &str = "EXISTS (SELECT FROM selectivity_misestimates WHERE state = 'restrained')";

#[test]
fn a_standby_restrains_its_own() {
    let primary = Cluster::create("install");
    let mut db = primary.start("");
    db.run(&format!(
        "CREATE EXTENSION pg_selectivity; {TWINS} {SETUP} SELECT selectivity_enable()"
    ));
    let cluster = primary.standby();
    let mut standby = cluster.start("-c enable_mergejoin=off");
    repeat(&mut standby, 8, STATEMENT);
    let good = standby.shape(STATEMENT);
    db.run(&format!("SELECT selectivity_tune({})", quote(STATEMENT)));
    wait_for_replay(&mut db, &mut standby);
    assert_ne!(standby.shape(STATEMENT), good);
    run_until(&mut standby, STATEMENT, RESTRAINED);
    assert_eq!(standby.shape(STATEMENT), good);
}

#[test]
fn other_constants_and_a_dropped_index_are_not_held_against_us() {
    let mut db = only_watched(&format!(
        "{TWINS} CREATE INDEX by_id ON twins (id); SELECT selectivity_create_sample('twins')"
    ));
    let above = |id: i32| format!("SELECT count(md5(word)) FROM twins WHERE id > {id}");
    repeat(&mut db, 8, &above(29_990));
    repeat(&mut db, 4, &above(1));
    assert_eq!(db.text(&format!("SELECT {RESTRAINED}")), "f");
    db.run("SELECT selectivity_reset_misestimates()");
    repeat(&mut db, 8, &above(29_990));
    db.run("DROP INDEX by_id");
    repeat(&mut db, 4, &above(29_990));
    assert_eq!(db.text(&format!("SELECT {RESTRAINED}")), "f");
}

#[test]
fn so_does_one_in_a_later_arm_of_a_union() {
    let mut db = only_watched(&format!("{TWINS} {SETUP} SET enable_mergejoin = off"));
    let union = format!("SELECT 0::bigint UNION ALL {STATEMENT}");
    repeat(&mut db, 8, &union);
    db.run(&format!("SELECT selectivity_tune({})", quote(STATEMENT)));
    run_until(&mut db, &union, RESTRAINED);
}
