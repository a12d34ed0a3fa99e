//! The worker among locks, restarts, crashes, standbys and many databases.

use std::process::{Command, Stdio};

use super::*;
use crate::cluster::{Cluster, wait_for_replay};

fn start(options: &str, setup: &str) -> (Cluster, Db) {
    let cluster = Cluster::create("install");
    let mut db = cluster.start(options);
    db.run(&format!("CREATE EXTENSION pg_selectivity; {setup}"));
    (cluster, db)
}

fn log(cluster: &Cluster) -> String {
    std::fs::read_to_string(format!("{}.log", cluster.folder)).unwrap()
}

#[test]
fn the_list_outlives_a_restart_and_a_damaged_file_does_no_harm() {
    let (cluster, mut db) = start("", TWINS);
    alter(&mut db, "upkeep_interval", "1h");
    db.run("SELECT selectivity_enable()");
    wait_for_rounds(&mut db, 0);
    repeat(
        &mut db,
        3,
        "SELECT * FROM twins WHERE a = 77 AND word = 'secret77'",
    );
    let listed = db.text("TABLE selectivity_misestimates");
    assert_has(&listed, "twins");
    cluster.stop("fast");
    let file = format!("{}/pg_stat/pg_selectivity.stat", cluster.folder);
    assert!(!String::from_utf8_lossy(&std::fs::read(&file).unwrap()).contains("secret"));
    assert_eq!(
        cluster.start("").text("TABLE selectivity_misestimates"),
        listed
    );
    cluster.stop("immediate");
    let bytes = std::fs::read(&file).unwrap();
    std::fs::write(&file, &bytes[..bytes.len() / 2]).unwrap();
    let mut db = cluster.start("");
    assert_eq!(db.text("TABLE selectivity_misestimates"), "");
    enable(&mut db);
    run_until(&mut db, WRONG, &is_sampled("twins"));
}

#[test]
fn it_is_throttled_and_gives_way_to_a_lock_and_to_drop_database() {
    // At this pace a sample of `twins` takes over 15 seconds.
    let (cluster, mut admin) = start(
        "-c autovacuum_vacuum_cost_delay=100 -c autovacuum_vacuum_cost_limit=1",
        "",
    );
    admin.run("CREATE DATABASE slow");
    let mut db = Db::connect_at(&cluster.folder, "slow");
    db.run(&format!("CREATE EXTENSION pg_selectivity; {TWINS}"));
    enable(&mut db);
    let is_sampling = "EXISTS (SELECT FROM pg_stat_progress_analyze JOIN pg_stat_activity USING (pid) WHERE wait_event = 'VacuumDelay' AND backend_type = 'pg_selectivity worker')";
    run_until(&mut db, WRONG, is_sampling);
    for statement in [
        "ALTER TABLE twins ADD more int",
        "CREATE INDEX CONCURRENTLY ON twins (id)",
        "SELECT selectivity_exclude('twins', '{word}')",
    ] {
        admin.wait_until(is_sampling);
        db.run(statement);
        assert_eq!(
            db.text("TABLE selectivity_samples"),
            "",
            "{statement} waited for the worker to finish"
        );
    }
    admin.wait_until(is_sampling);
    drop(db);
    admin.run("DROP DATABASE slow");
    admin.run(TWINS);
    admin.run("ALTER DATABASE postgres SET vacuum_cost_page_hit = 0; ALTER DATABASE postgres SET vacuum_cost_page_miss = 0; ALTER DATABASE postgres SET vacuum_cost_page_dirty = 0");
    enable(&mut admin);
    run_until(&mut admin, WRONG, &is_sampled("twins"));
    assert!(
        log(&cluster).matches("does not exist").count() <= 1,
        "{}",
        log(&cluster)
    );
}

#[test]
fn it_needs_one_slot_and_says_when_it_has_none() {
    let (cluster, mut db) = start("-c max_worker_processes=0", TWINS);
    enable(&mut db);
    repeat(&mut db, 20, WRONG);
    assert_has(
        &status(&mut db, "worker"),
        "f|It cannot start, because no worker slot is free",
    );
    assert_eq!(
        db.text("SELECT count(*) FROM selectivity_misestimates"),
        "1"
    );
    cluster.stop("fast");
    let mut db = cluster.start("-c max_worker_processes=1 -c max_logical_replication_workers=0");
    run_until(&mut db, WRONG, &is_sampled("twins"));
    wait_for_rounds(&mut db, 2);
}

#[test]
fn two_hundred_databases_each_get_their_turn() {
    let (cluster, mut admin) = start("", "");
    admin.run("CREATE DATABASE model");
    Db::connect_at(&cluster.folder, "model").run("CREATE EXTENSION pg_selectivity; CREATE TABLE t AS SELECT 1 AS one; SELECT selectivity_create_sample('t'); TRUNCATE t");
    // Ten at a time are kept, since each takes 8 MB.
    for batch in 0..20 {
        let mut all: Vec<Db> = (0..10)
            .map(|number| {
                let name = format!("d{batch}_{number}");
                admin.run(&format!(
                    "CREATE DATABASE {name} TEMPLATE model STRATEGY file_copy"
                ));
                let mut db = Db::connect_at(&cluster.folder, &name);
                enable(&mut db);
                db
            })
            .collect();
        all.iter_mut()
            .for_each(|db| db.wait_until(&is_sampled("t")));
        for name in all.into_iter().map(|db| db.name) {
            admin.run(&format!("DROP DATABASE {name} WITH (FORCE)"));
        }
    }
}

#[test]
fn a_standby_watches_and_repairs_only_once_it_is_promoted() {
    let (primary, mut db) = start("", TWINS);
    enable(&mut db);
    let cluster = primary.standby();
    let mut standby = cluster.start("");
    wait_for_replay(&mut db, &mut standby);
    repeat(&mut standby, 20, WRONG);
    assert_eq!(
        standby.text("SELECT state FROM selectivity_misestimates"),
        "waiting"
    );
    assert_has(&status(&mut standby, "worker"), "t|A standby has none");
    standby.assert_error("SELECT selectivity_disable()", "25006", "read-only");
    standby.run("SELECT pg_promote()");
    standby.wait_until(&is_sampled("twins"));
    assert_eq!(db.text("TABLE selectivity_samples"), "");
    assert!(!log(&cluster).contains("WARNING"), "{}", log(&cluster));
}

/// Each fails, by a division, unless its result is right.
const CHECKS: &str = "SELECT 1 / (count(*) = 300)::int FROM twins WHERE a = 77 AND b = 77;
    SELECT 1 / (count(*) = 100)::int FROM pgbench_accounts JOIN pgbench_branches b USING (bid) WHERE aid % 1000 = 1 AND aid % 10 = 1;
    SELECT 1 / ((SELECT sum(bbalance) FROM pgbench_branches) = (SELECT sum(tbalance) FROM pgbench_tellers))::int;";

#[test]
fn pgbench_with_ddl_refreshes_and_an_immediate_stop() {
    let (cluster, mut db) = start("", TWINS);
    let pgbench = |arguments: &[&str]| {
        let mut command = Command::new("pgbench");
        command
            .args(["-h", &cluster.folder])
            .args(arguments)
            .arg("postgres");
        command
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .unwrap()
    };
    assert!(pgbench(&["-i", "--foreign-keys"]).wait().unwrap().success());
    db.run(
        "SELECT selectivity_create_sample('pgbench_tellers', 777, '{tid,bid}'), selectivity_exclude('twins', '{word}'),
            selectivity_create_link('pgbench_history', '{tid}', 'pgbench_tellers')",
    );
    let by_hand = "SELECT kind, entry FROM selectivity_dumped() WHERE coalesce(entry ->> 'origin', 'manual') = 'manual'";
    let before = db.text(by_hand);
    enable(&mut db);
    let script = format!("{}.sql", cluster.folder);
    std::fs::write(&script, CHECKS).unwrap();
    for _ in 0..2 {
        let mut load = pgbench(&[
            "-n",
            "-c",
            "3",
            "-T",
            "600",
            "-M",
            "prepared",
            "-b",
            "tpcb-like@20",
            "-f",
            &script,
        ]);
        db.wait_until(&is_sampled("twins"));
        for _ in 0..8 {
            for statement in [
                "ALTER TABLE twins ADD more int DEFAULT 1",
                "SELECT selectivity_refresh_samples()",
                "ALTER TABLE twins ALTER more TYPE bigint",
                "TRUNCATE pgbench_history",
                "ANALYZE pgbench_tellers",
                "CREATE INDEX CONCURRENTLY twins_a ON twins (a)",
                "SELECT selectivity_drop_sample('twins') FROM selectivity_samples WHERE relation = 'twins'::regclass",
                "DROP INDEX twins_a; ALTER TABLE twins DROP more",
                "SELECT selectivity_reset_misestimates(), pg_sleep(0.2)",
            ] {
                db.run(statement);
            }
        }
        assert!(load.try_wait().unwrap().is_none(), "{}", log(&cluster));
        cluster.stop("immediate");
        load.wait().unwrap();
        db = cluster.start("");
        assert_eq!(db.text(by_hand), before);
    }
    db.wait_until("NOT EXISTS (SELECT FROM selectivity_status() WHERE NOT ok)");
    let log = log(&cluster);
    assert!(
        !["ERROR", "deadlock", "terminated by signal"]
            .iter()
            .any(|word| log.contains(word)),
        "{log}"
    );
}

#[test]
fn it_comes_back_after_a_crash() {
    let (cluster, mut db) = start("", TWINS);
    enable(&mut db);
    let own = db.text("SELECT pg_backend_pid()");
    assert!(
        Command::new("sh")
            .args(["-c", &format!("kill -KILL {own}")])
            .status()
            .unwrap()
            .success()
    );
    eventually("recovery", || {
        log(&cluster).matches("ready to accept connections").count() == 2
    });
    run_until(
        &mut Db::connect_at(&cluster.folder, "postgres"),
        WRONG,
        &is_sampled("twins"),
    );
}
