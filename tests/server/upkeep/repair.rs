//! What the worker makes, refreshes and drops.

use super::*;
use crate::cluster::dump_and_restore;

const KEYS: &str = "CREATE TABLE keys AS SELECT g AS a, g = 77 AS is_it FROM generate_series(0, 9999) g; ANALYZE keys;";
const JOIN: &str = "SELECT * FROM twins JOIN keys USING (a) WHERE is_it";
const IS_LINKED: &str =
    "EXISTS (SELECT FROM selectivity_links WHERE origin = 'automatic' AND NOT stale)";

#[test]
fn a_cached_plan_picks_up_the_repair_and_the_entry_leaves() {
    let mut db = enabled(&format!("{TWINS} {KEYS}"));
    db.run(&format!("PREPARE p AS {JOIN}"));
    assert!(db.plan_rows("EXECUTE p") < 10.0);
    run_until(&mut db, "EXECUTE p", IS_LINKED);
    assert!(q_error(db.plan_rows("EXECUTE p"), 300.0) < 1.2);
    run_until(
        &mut db,
        "EXECUTE p",
        "NOT EXISTS (TABLE selectivity_misestimates)",
    );
    assert_eq!(
        db.text("SELECT DISTINCT origin FROM selectivity_samples"),
        "automatic"
    );
}

#[test]
fn an_error_that_does_not_recur_gets_no_sample() {
    let mut db = enabled(TWINS);
    db.run("SELECT pg_sleep(0.001) FROM twins WHERE a = 77 AND b = 77");
    wait_for_rounds(&mut db, 2);
    assert_eq!(
        db.text("SELECT count(*), min(state) FROM selectivity_misestimates"),
        "1|waiting"
    );
}

#[test]
fn a_manual_sample_is_refreshed_and_keeps_its_settings() {
    let mut db = enabled(&format!(
        "{TWINS} SELECT selectivity_create_sample('twins', 5000, '{{a,b}}')"
    ));
    alter(&mut db, "keep_unused", "1s");
    alter(&mut db, "storage_limit", "0");
    for change in [
        "UPDATE twins SET b = 77 WHERE id % 8 = 0",
        "UPDATE twins SET b = 1 WHERE id < 50; ANALYZE twins",
        "VACUUM FULL twins",
    ] {
        let taken = db.text("SELECT taken FROM selectivity_samples");
        db.run(change);
        db.wait_until(&format!(
            "(SELECT taken > '{taken}' AND NOT stale FROM selectivity_samples)"
        ));
    }
    assert_eq!(
        db.text("SELECT sample_rows, columns, origin FROM selectivity_samples"),
        "5000|{a,b}|manual"
    );
}

#[test]
fn what_goes_unused_is_dropped_unless_someone_asked_for_it() {
    let mut db = enabled(&format!("{TWINS} {KEYS}"));
    run_until(&mut db, JOIN, IS_LINKED);
    db.run("SELECT selectivity_tune('SELECT * FROM keys WHERE is_it')");
    alter(&mut db, "keep_unused", "3s");
    run_until(&mut db, WRONG, "NOT EXISTS (TABLE selectivity_links)");
    assert_eq!(db.text(&format!("SELECT {}", is_sampled("twins"))), "t");
    db.wait_until("(SELECT count(*) FROM selectivity_samples) = 1");
    assert_eq!(
        db.text("SELECT relation, origin FROM selectivity_samples"),
        "keys|manual"
    );
}

#[test]
fn a_link_that_was_dropped_is_not_made_again() {
    let mut db = enabled(&format!("{TWINS} {KEYS}"));
    run_until(&mut db, JOIN, IS_LINKED);
    db.run("SELECT selectivity_drop_link('twins', '{a}', 'keys', '{a}'); SELECT selectivity_reset_misestimates()");
    repeat(&mut db, 9, JOIN);
    wait_for_rounds(&mut db, 2);
    assert_eq!(db.text("TABLE selectivity_links"), "");
}

#[test]
fn the_storage_limit_holds_and_the_status_says_how_to_raise_it() {
    let mut db = enabled(TWINS);
    alter(&mut db, "storage_limit", "50kB");
    run_until(
        &mut db,
        WRONG,
        "(SELECT state = 'blocked' AND detail ~ 'storage_limit' FROM selectivity_misestimates)",
    );
    assert_eq!(db.text("TABLE selectivity_samples"), "");
    let fix = db.text("SELECT fix FROM selectivity_status() WHERE item = 'storage' AND NOT ok");
    db.run(&fix);
    db.wait_until(&is_sampled("twins"));
    alter(&mut db, "storage_limit", "50kB");
    db.wait_until("NOT EXISTS (TABLE selectivity_samples)");
}

#[test]
fn one_tables_error_costs_no_other() {
    let mut db = enabled(&format!(
        "{TWINS} CREATE TABLE forced AS TABLE twins; ANALYZE forced"
    ));
    let owner = db.role("owner");
    db.run(&format!(
        "ALTER TABLE forced OWNER TO {owner}, ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY"
    ));
    let both = format!("{}; {WRONG}", WRONG.replace("twins", "forced"));
    run_until(
        &mut db,
        &both,
        &format!(
            "{} AND EXISTS (SELECT FROM selectivity_misestimates WHERE state = 'blocked')",
            is_sampled("twins")
        ),
    );
    // The worker is a superuser, so this shows that it sampled as the owner.
    assert_has(
        &status(&mut db, "repairs"),
        "hides rows of public.forced from its owner",
    );
    db.run("ALTER TABLE forced NO FORCE ROW LEVEL SECURITY");
    db.wait_until(&is_sampled("forced"));
}

#[test]
fn after_a_restore_all_is_taken_again_with_its_origin() {
    let mut db = enabled(&format!(
        "{TWINS} {KEYS} SELECT selectivity_exclude('twins', '{{word}}')"
    ));
    run_until(&mut db, JOIN, IS_LINKED);
    let mut copy = dump_and_restore(&db, "custom");
    copy.run("ANALYZE");
    assert_eq!(
        copy.text("SELECT bool_and(stale) FROM selectivity_samples"),
        "t"
    );
    assert_eq!(copy.text("TABLE selectivity_exclusions"), "twins|word");
    enable(&mut copy);
    copy.wait_until(IS_LINKED);
    assert!(q_error(copy.plan_rows(JOIN), 300.0) < 1.2);
    copy.run("SELECT selectivity_disable()");
    assert_eq!(
        copy.text(
            "SELECT (SELECT count(*) FROM selectivity_samples), count(*) FROM selectivity_links"
        ),
        "0|0"
    );
}

#[test]
fn one_owner_does_not_see_the_size_of_a_link_to_anothers_table() {
    let mut db = enabled(&format!("{TWINS} {KEYS}"));
    let owner = db.role("owner");
    db.run(&format!(
        "ALTER TABLE keys OWNER TO {owner}; SET ROLE {owner}"
    ));
    run_until(&mut db, JOIN, IS_LINKED);
    assert_eq!(db.text("SELECT bytes IS NULL FROM selectivity_links"), "t");
}
