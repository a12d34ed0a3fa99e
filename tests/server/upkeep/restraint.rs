//! A statement that a repair makes slower goes back to stock's estimates.

use super::*;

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
