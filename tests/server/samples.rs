//! The sample method, and the life of a sample.

use crate::cluster::{Cluster, dump_and_restore};
use crate::harness::*;
use crate::properties;
use crate::scope_all::ALL;

/// `a = 7 AND b = 7` keeps 100 rows, where independence gives 1.
const TABLE: &str = "
    CREATE TABLE t AS SELECT g AS id, g % 100 AS a, g % 100 AS b, 'w' || g % 7 AS word FROM generate_series(1, 10000) g;
    ANALYZE t";
const BOTH: &str = "a = 7 AND b = 7";

fn sampled() -> Db {
    Db::with(&format!(
        "{TABLE}; SELECT selectivity_create_sample('t'); {ALL}"
    ))
}

#[test]
fn a_sample_of_every_row_counts_exactly() {
    let mut db = Db::with(&format!(
        "{}; SELECT selectivity_create_sample('t'); {ALL}; SET pg_selectivity.budget = 1e6",
        properties::TABLE
    ));
    let mut random = fastrand::Rng::with_seed(8);
    for round in 0..300 {
        let predicate = properties::predicate(&mut random, 3, ["", "#"][round % 2]);
        let node = db.whole("t", &predicate, ", true");
        assert!(
            (node.planner_rows.unwrap() - node.rows).abs() <= 1.0,
            "{node:?}"
        );
        // A clause that is run row by row stops at 400 hits, and a unique key is taken to be there.
        assert!(
            q_error(node.rows, node.actual_rows.unwrap()) < 1.3,
            "{predicate} {node:?}"
        );
    }
}

#[test]
fn every_explanation_reports_the_count() {
    let mut db = sampled();
    let nodes = db.explain("t", BOTH, "");
    assert_eq!(
        (nodes[0].method.as_str(), nodes[0].formula.as_str()),
        ("sample", "sample: 100 of 10,000 rows")
    );
    for call in [
        format!("explain_selectivity_text('t', '{BOTH}')"),
        format!("explain_selectivity_json('t', '{BOTH}')"),
        format!("explain_query_selectivity('SELECT FROM t WHERE {BOTH}')"),
    ] {
        assert_has(
            &db.text(&format!("SELECT * FROM {call}")),
            "sample: 100 of 10,000 rows",
        );
    }
    assert_eq!(db.whole("t", BOTH, ", method => 'histogram'").rows, 1.0);
    assert_eq!(db.whole("t", BOTH, ", model => 'db2'").rows, 1.0);
}

#[test]
fn attached_operators_count_the_whole_filter() {
    let mut db = sampled();
    db.set("scope", "attached");
    assert_eq!(db.planned("t", BOTH), 1.0);
    for predicate in [
        "a =# 7 AND b = 7",
        "a =# 7 AND b =# 7 AND word LIKE 'w%'",
        "a <# b OR id <= 50",
    ] {
        db.assert_planned_within(1.02, "t", predicate);
    }
}

#[test]
fn declared_factors_parameters_and_unique_keys_keep_their_own() {
    let mut db = sampled();
    db.run(
        "CREATE UNIQUE INDEX ON t (id); SELECT selectivity_create_sample('t', 5000, '{id,a,b}')",
    );
    assert_eq!(db.whole("t", "id = 77", "").rows, 1.0);
    db.run("SELECT selectivity_create_sample('t', columns => '{a,b}')");
    assert_eq!(
        db.planned("t", &format!("{BOTH} AND with_selectivity(a < 0, 0.5)")),
        50.0
    );
    assert_eq!(db.planned("t", &format!("{BOTH} AND id <= 5000")), 50.0);
    assert_eq!(
        db.whole("t", &format!("{BOTH} AND word = $1"), "").rows,
        14.0
    );
}

#[test]
fn a_guarded_clause_runs_only_on_the_rows_that_survive() {
    let mut db = sampled();
    db.assert_planned_within(1.15, "t", "a <> 0 AND 100 / a > b");
}

#[test]
fn any_column_type_works() {
    let mut db = Db::with(&format!(
        "CREATE TYPE pair AS (a int, b text); CREATE TYPE mood AS ENUM ('sad', 'ok'); CREATE DOMAIN small AS int2;
         CREATE TABLE t AS SELECT g, point(g, 0) AS p, to_json(g) AS j, ARRAY[g, NULL] AS list, ROW(g, 'x')::pair AS r,
             (enum_range(NULL::mood))[g % 3] AS m, (g % 9)::small AS s, g::text::name AS n, (g % 5)::float4 - 2 AS f,
             CASE WHEN g % 100 = 0 THEN (SELECT string_agg(md5((g + i)::text), '') FROM generate_series(1, 500) i) END AS long,
             g * interval '1 hour' AS i, int4range(g, g + 9) AS span, NULL::xml AS nothing
         FROM generate_series(1, 1000) g; ANALYZE t; SELECT selectivity_create_sample('t'); {ALL}"
    ));
    for predicate in [
        "p <@ box '(0,-1),(30,1)'",
        "j::text LIKE '%77'",
        "list[1] < 40 AND list[2] IS NULL",
        "(r).a < 25",
        "m = 'ok' AND s = 5",
        "n < '2' AND f < 0",
        "length(long) = 16000",
        "i < '2 days'",
        "span @> 500 AND nothing IS NULL",
    ] {
        let node = db.whole("t", predicate, ", true");
        assert_eq!(
            (node.method.as_str(), Some(node.rows)),
            ("sample", node.actual_rows),
            "{node:?}"
        );
    }
}

#[test]
fn a_large_clustered_table_is_sampled_evenly_and_not_read_whole() {
    let mut db = Db::with(
        "CREATE TABLE t WITH (fillfactor = 10) AS SELECT g AS id, repeat('x', CASE WHEN g <= 50000 THEN 300 ELSE 1 END) AS pad
         FROM generate_series(1, 200000) g",
    );
    db.run("SELECT pg_stat_force_next_flush()");
    db.run("BEGIN; SELECT selectivity_create_sample('t', 2000, '{id}')");
    assert!(db.value::<f64>("SELECT pg_stat_get_xact_tuples_returned('t'::regclass)") < 40_000.0);
    // The first quarter of the rows fills most of the pages. Six standard deviations are allowed.
    for quarter in 0..4 {
        let node = db.whole(
            "t",
            &format!(
                "id BETWEEN {} AND {}",
                quarter * 50_000 + 1,
                (quarter + 1) * 50_000
            ),
            "",
        );
        assert!((node.selectivity - 0.25).abs() < 0.14, "{node:?}");
    }
}

#[test]
fn partitioned_tables() {
    let mut db = Db::with(&format!(
        "{TABLE}; CREATE TABLE p (LIKE t) PARTITION BY RANGE (id); CREATE TABLE p1 PARTITION OF p FOR VALUES FROM (0) TO (3001);
         CREATE TABLE p2 (word text, b int, a int, id int); ALTER TABLE p ATTACH PARTITION p2 DEFAULT;
         INSERT INTO p TABLE t; ANALYZE p; SELECT selectivity_create_sample('p')"
    ));
    assert_eq!(
        db.whole("p", BOTH, "").formula,
        "sample: 100 of 10,000 rows"
    );
    db.run(ALL);
    db.assert_planned_within(1.0, "p", BOTH);
    db.assert_planned_within(1.0, "p", &format!("{BOTH} AND id > 4000"));
    db.run("DROP TABLE p1");
    assert_eq!(
        db.text(
            "SELECT stale, (SELECT count(*) FROM selectivity_sample_data) FROM selectivity_samples"
        ),
        "t|0"
    );
}

#[test]
fn only_the_owner_manages_a_sample_and_nobody_else_reads_it() {
    let mut db = Db::with(crate::safety::SECRETS);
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
    assert_eq!(db.text("SELECT count(*) FROM selectivity_sample_data"), "0");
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
fn mistakes_and_limits_are_refused_clearly() {
    let mut db = sampled();
    db.run(
        "CREATE VIEW v AS TABLE t; CREATE TEMP TABLE scratch (x int);
         CREATE TABLE wide AS SELECT repeat('x', 1000000) || g AS s FROM generate_series(1, 80) g",
    );
    for (call, code, cause) in [
        ("create_sample('t', 0)", "22023", "from 1 to 1000000"),
        ("create_sample('t', 1000001)", "22023", "from 1 to 1000000"),
        ("create_sample('t', NULL)", "22004", "sample_rows"),
        ("create_sample('t', columns => '{nope}')", "42703", "nope"),
        (
            "create_sample('t', columns => '{}')",
            "22023",
            "at least one",
        ),
        ("create_sample('v')", "42809", "cannot sample"),
        ("create_sample('scratch')", "42809", "permanent"),
        ("create_sample('pg_authid')", "42809", "cannot sample"),
        ("create_sample('wide')", "54000", "64 MB"),
        ("drop_sample('wide')", "42704", "no sample"),
    ] {
        db.assert_error(&format!("SELECT selectivity_{call}"), code, cause);
    }
    assert_eq!(db.planned("t", BOTH), 100.0);
}

#[test]
fn the_cache_stays_within_its_limit() {
    let mut db = sampled();
    db.set("sample_cache", "40kB");
    assert_eq!(db.whole("t", "id < 50", "").method, "histogram");
    for predicate in [
        BOTH,
        "word = 'w1' AND a < 50",
        BOTH,
        "b < 7 AND a < 7 AND word > 'w'",
    ] {
        db.assert_planned_within(1.0, "t", predicate);
    }
}

#[test]
fn changes_are_transactional_and_reach_prepared_statements() {
    let mut db = Db::with(&format!("{TABLE}; {ALL}"));
    let mut other = Db::connect(&db.name);
    other.run(&format!("{ALL}; PREPARE p AS SELECT * FROM t WHERE {BOTH}"));
    db.run("BEGIN; SELECT selectivity_create_sample('t')");
    assert_eq!(
        (db.planned("t", BOTH), other.plan_rows("EXECUTE p")),
        (100.0, 1.0)
    );
    db.run("COMMIT; BEGIN; SELECT selectivity_drop_sample('t')");
    assert_eq!(
        (db.planned("t", BOTH), other.plan_rows("EXECUTE p")),
        (1.0, 100.0)
    );
    db.run("ROLLBACK");
    assert_eq!(db.planned("t", BOTH), 100.0);
}

#[test]
fn a_sample_that_no_longer_fits_is_set_aside_until_analyze() {
    for (change, reason, refresh) in [
        ("INSERT INTO t TABLE t", "size has changed", "ANALYZE t"),
        (
            "DELETE FROM t WHERE id > 3000",
            "updated or deleted",
            "VACUUM (ANALYZE) t",
        ),
        (
            "TRUNCATE t; INSERT INTO t SELECT g, 7, 7 FROM generate_series(1, 10000) g",
            "truncated",
            "ANALYZE",
        ),
        (
            "ALTER TABLE t ALTER a TYPE text",
            "type has changed",
            "SELECT selectivity_refresh_samples()",
        ),
        (
            "ALTER TABLE t ALTER word TYPE varchar",
            "type has changed",
            "ANALYZE t (id)",
        ),
    ] {
        let mut db = sampled();
        let predicate = "a::int = 7 AND b = 7";
        db.planned("t", predicate);
        db.run(change);
        let node = db.whole("t", predicate, "");
        assert_ne!(node.method, "sample", "{change}");
        assert_has(&node.advice, reason);
        assert_has(
            &db.text("SELECT reason FROM selectivity_samples WHERE stale"),
            reason,
        );
        db.run(refresh);
        assert_eq!(db.whole("t", predicate, "").method, "sample", "{change}");
    }
}

#[test]
fn renames_are_followed_and_drops_remove_the_values() {
    let mut db = sampled();
    let stored = "SELECT array_agg(column_number ORDER BY 1) FROM (SELECT * FROM selectivity_sample_data ORDER BY 2) s";
    db.run("SELECT selectivity_create_sample('t', columns => '{a,b,word}'); ALTER TABLE t RENAME b TO c; ALTER TABLE t DROP word");
    assert_eq!(db.text(stored), "{0,2,3}");
    assert_eq!(db.planned("t", "a = 7 AND c = 7"), 100.0);
    db.run("ALTER TABLE t RENAME TO u; ANALYZE u");
    assert_eq!(
        db.text("SELECT relation, columns, stale FROM selectivity_samples"),
        "u|{a,c}|f"
    );
    db.run("DROP TABLE u");
    assert_eq!(db.text(&format!("{stored}; TABLE selectivity_sampled")), "");
}

#[test]
fn a_damaged_or_unknown_sample_is_ignored_with_a_warning() {
    for (damage, warning) in [
        (
            "set_byte(content, 0, 9) WHERE column_number = 0",
            "format 9 is unknown",
        ),
        (
            "set_bit(content, 200, 1 - get_bit(content, 200)) WHERE column_number = 2",
            "damaged",
        ),
        ("substr(content, 1, 30)", "damaged"),
    ] {
        let mut db = sampled();
        db.run(&format!(
            "UPDATE selectivity_sample_data SET content = {damage}"
        ));
        let mut db = Db::connect(&db.name);
        db.run(ALL);
        assert_eq!(db.planned("t", BOTH), 1.0);
        assert_has(&db.take_notices().concat(), warning);
        assert_has(&db.text("SELECT reason FROM selectivity_samples"), warning);
    }
}

#[test]
fn a_cancelled_or_killed_refresh_leaves_the_old_sample() {
    let mut db = sampled();
    let mut blocker = Db::connect(&db.name);
    for stop in ["pg_cancel_backend", "pg_terminate_backend"] {
        // The refresh has deleted the old settings by the time that it waits for this lock.
        blocker.run("BEGIN; LOCK selectivity_sample_data IN SHARE MODE");
        let mut refresher = Db::connect(&db.name);
        let refresh = std::thread::spawn(move || {
            refresher
                .client
                .simple_query("SELECT selectivity_refresh_samples()")
                .is_err()
        });
        let waiting = format!(
            "SELECT {stop}(pid) FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'relation'"
        );
        while db.query(&waiting).is_empty() {
            assert_eq!(db.planned("t", BOTH), 100.0);
        }
        assert!(refresh.join().unwrap());
        blocker.run("COMMIT");
        assert_eq!(
            db.text("SELECT rows, stale FROM selectivity_samples"),
            "10000|f"
        );
    }
}

#[test]
fn a_dump_keeps_the_settings_but_not_the_values() {
    let mut db = sampled();
    db.run("SELECT selectivity_create_sample('t', 20000, '{a,b}')");
    let mut copy = dump_and_restore(&db, "plain");
    assert_eq!(
        copy.text("SELECT relation, sample_rows, columns, bytes, stale FROM selectivity_samples"),
        "t|20000|{a,b}|0|t"
    );
    copy.run(&format!("{ALL}; ANALYZE"));
    assert_eq!(copy.planned("t", BOTH), 100.0);
}

#[test]
fn a_standby_has_the_sample() {
    let primary = Cluster::create("install");
    let mut db = primary.start("");
    db.run(&format!("CREATE EXTENSION pg_selectivity; {TABLE}"));
    let standby = primary.standby();
    let mut reader = standby.start("");
    reader.run(ALL);
    assert_eq!(reader.planned("t", BOTH), 1.0);
    db.run("SELECT selectivity_create_sample('t')");
    let replayed = format!(
        "SELECT pg_last_wal_replay_lsn() >= '{}'",
        db.text("SELECT pg_current_wal_lsn()")
    );
    let started = std::time::Instant::now();
    while reader.text(&replayed) != "t" {
        assert!(started.elapsed().as_secs() < 120, "nothing is replayed");
        std::thread::sleep(std::time::Duration::from_millis(10));
    }
    assert_eq!(reader.planned("t", BOTH), 100.0);
    reader.assert_error(
        "SELECT selectivity_create_sample('t')",
        "25006",
        "read-only",
    );
}

#[test]
fn a_join_sees_that_a_filter_picks_the_most_referenced_rows() {
    let mut db = Db::with(&format!(
        "CREATE TABLE shops AS SELECT g AS id, g <= 10 AS big FROM generate_series(1, 1000) g;
         CREATE TABLE sales AS SELECT CASE WHEN g % 10 = 0 THEN g / 10 % 1000 ELSE g % 10 END + 1 AS shop
         FROM generate_series(1, 100000) g;
         ALTER TABLE shops ADD PRIMARY KEY (id); ALTER TABLE sales ADD FOREIGN KEY (shop) REFERENCES shops;
         ANALYZE shops, sales; SELECT selectivity_create_sample('shops'), selectivity_create_sample('sales'); {ALL}"
    ));
    for filter in ["big", "NOT big"] {
        db.assert_planned_within(1.25, "sales JOIN shops ON id = shop", filter);
    }
}
