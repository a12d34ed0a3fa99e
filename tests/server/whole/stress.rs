//! Planning while everything that it reads is changed, and then a crash.

use std::sync::atomic::{AtomicBool, Ordering};

use crate::cluster::Cluster;
use crate::harness::*;
use crate::sample_store::ours::unsealed;

const SETUP: &str = "CREATE EXTENSION pg_selectivity;
    CREATE TABLE t AS SELECT g % 100 AS a, g % 10 AS b, g AS c FROM generate_series(1, 5000) g; ANALYZE t;
    CREATE FUNCTION same(a int, b int) RETURNS bool LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN a = b; END';
    CREATE OPERATOR === (LEFTARG = int, RIGHTARG = int, FUNCTION = same);
    CREATE OPERATOR ==== (LEFTARG = int, RIGHTARG = int, FUNCTION = same);
    SELECT selectivity_create_sample('t'), selectivity_attach_operator('====(int,int)')";

/// A wrong count divides by zero, which makes pgbench fail.
const SCRIPT: &str = "\\set n random(0, 99)
    SELECT 1 / (count(*) = 50)::int FROM t WHERE a === :n AND b ==== :n % 10 AND c > 0;";

const CHANGES: [&str; 4] = [
    "ANALYZE t",
    "SELECT selectivity_refresh_samples()",
    "SELECT selectivity_attach_operator('===(int,int)'); COMMIT; SELECT selectivity_detach_operator('===(int,int)')",
    "ALTER TABLE t ALTER c TYPE numeric, ADD d int; COMMIT; ALTER TABLE t ALTER c TYPE int, DROP d",
];

#[test]
fn planning_beside_changes_and_then_a_crash() {
    let cluster = Cluster::create("install");
    let options = "-c session_preload_libraries=pg_selectivity -c pg_selectivity.scope=all";
    let mut db = cluster.start(options);
    db.run(SETUP);
    let script = format!("{}.sql", cluster.folder);
    std::fs::write(&script, SCRIPT).unwrap();
    let done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        for change in CHANGES {
            let (mut other, done) = (Db::connect_at(&cluster.folder, "postgres"), &done);
            scope.spawn(move || {
                while !done.load(Ordering::Relaxed) {
                    other.run(change);
                    std::thread::sleep(std::time::Duration::from_millis(20));
                }
            });
        }
        let arguments = [
            "-h",
            &cluster.folder,
            "-n",
            "-c",
            "2",
            "-t",
            "400",
            "-f",
            &script,
            "postgres",
        ];
        let report = scope
            .spawn(move || crate::cluster::program("install", "pgbench", &arguments))
            .join();
        done.store(true, Ordering::Relaxed);
        assert_has(&report.unwrap(), "processed: 800/800");
    });
    // A rewrite can leave empty pages, which the server takes for rows until it has counted again.
    db.run("ANALYZE t");
    let stored = "SELECT (SELECT string_agg(a::text, '') FROM selectivity_attachments a) ||
        (SELECT md5(string_agg(content, '' ORDER BY column_number, start)) FROM selectivity_sample_data)";
    let before = unsealed(&mut db, stored);
    db.run("BEGIN; SELECT selectivity_create_sample('t', 10), selectivity_detach_all()");
    cluster.stop("immediate");

    let mut db = cluster.start(options);
    assert_eq!(unsealed(&mut db, stored), before);
    assert_eq!(db.planned("t", "a ==== 7 AND b ==== 7"), 50.0);
    let log = std::fs::read_to_string(format!("{}.log", cluster.folder)).unwrap();
    assert!(!log.contains("by signal") && !log.contains("leak"), "{log}");
}
