//! `selectivity_enable()`, with a real worker.

mod exclusions;
mod league;
mod repair;
mod restraint;
mod survival;
mod switch;
mod watching;

use crate::harness::*;

/// `a` and `b` are equal, so the planner expects 3 rows of `WRONG`, and there are 300.
pub const TWINS: &str = "CREATE TABLE twins AS
    SELECT g AS id, g % 100 AS a, g % 100 AS b, 'secret' || g % 100 AS word FROM generate_series(1, 30000) g;
    ANALYZE twins; GRANT SELECT ON twins TO PUBLIC;";
pub const WRONG: &str = "SELECT * FROM twins WHERE a = 77 AND b = 77";

pub fn alter(db: &mut Db, name: &str, value: &str) {
    db.run(&format!(
        "ALTER DATABASE {} SET pg_selectivity.{name} = '{value}'",
        db.name
    ));
    db.set(name, value);
}

/// The worker comes once, and then not during the test.
pub fn only_watched(setup: &str) -> Db {
    let mut db = Db::with(setup);
    alter(&mut db, "upkeep_interval", "1h");
    db.run("SELECT selectivity_enable()");
    wait_for_rounds(&mut db, 0);
    db
}

pub fn enable(db: &mut Db) {
    alter(db, "upkeep_interval", "200ms");
    db.run("SELECT selectivity_enable()");
}

pub fn enabled(setup: &str) -> Db {
    let mut db = Db::with(setup);
    enable(&mut db);
    db
}

pub fn status(db: &mut Db, item: &str) -> String {
    db.text(&format!(
        "SELECT ok, detail, fix FROM selectivity_status() WHERE item = '{item}'"
    ))
}

/// Waits for the first round to be over, and then for so many more.
pub fn wait_for_rounds(db: &mut Db, rounds: usize) {
    let is_away = format!(
        "NOT EXISTS (SELECT FROM pg_stat_activity WHERE backend_type = 'pg_selectivity worker' AND datname = '{}')",
        db.name
    );
    eventually("a first round", || {
        status(db, "worker").contains("last round")
    });
    db.wait_until(&is_away);
    for _ in 0..rounds {
        // The worker refreshes a sample that has lost its rows.
        db.run("CREATE TABLE IF NOT EXISTS canary AS SELECT 1 AS one; SELECT selectivity_create_sample('canary'); TRUNCATE canary");
        db.wait_until(
            "(SELECT NOT stale FROM selectivity_samples WHERE relation = 'canary'::regclass)",
        );
        db.run("DROP TABLE canary");
    }
}

pub fn is_sampled(table: &str) -> String {
    format!(
        "EXISTS (SELECT FROM selectivity_samples WHERE relation = '{table}'::regclass AND NOT stale)"
    )
}

/// Runs a statement until the condition holds.
#[track_caller]
pub fn run_until(db: &mut Db, statement: &str, condition: &str) {
    eventually(condition, || {
        db.run(statement);
        db.text(&format!("SELECT {condition}")) == "t"
    });
}

pub fn repeat(db: &mut Db, times: usize, statement: &str) {
    (0..times).for_each(|_| db.run(statement));
}
