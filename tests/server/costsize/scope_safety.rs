//! `scope = all` is safe to leave on: the same results, anywhere, and beside other extensions.

use fastrand::Rng;

use crate::clausesel::properties::{self, predicate};
use crate::cluster::Cluster;
use crate::costsize::scope_all::{ALL, PARALLEL, TABLE, all, rows_of};
use crate::harness::*;

#[test]
fn results_never_change() {
    let mut db = Db::with(properties::TABLE);
    let role = db.role("tenant");
    db.run(&format!(
        "DELETE FROM t WHERE id > 3000; CREATE INDEX ON t (skew); CREATE TABLE p (LIKE t INCLUDING INDEXES) PARTITION BY HASH (id);
         CREATE TABLE p0 PARTITION OF p FOR VALUES WITH (MODULUS 2, REMAINDER 0);
         CREATE TABLE p1 PARTITION OF p FOR VALUES WITH (MODULUS 2, REMAINDER 1); INSERT INTO p TABLE t;
         CREATE TABLE r AS TABLE t; ALTER TABLE r ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON r USING (few % 2 = 0);
         CREATE INDEX ON r (id); ANALYZE; GRANT SELECT ON t, p, r TO {role}; {ALL}; SET ROLE {role};
         SET enable_partitionwise_join = on"
    ));
    let mut random = Rng::with_seed(9);
    for round in 0..120 {
        let mut side = || {
            let filter = predicate(&mut random, 2, ["", "", "#"][round % 3]);
            let filter = if random.usize(..5) == 0 {
                format!("with_selectivity({filter}, 0.01)")
            } else {
                filter
            };
            format!(
                "(SELECT * FROM {} WHERE {filter})",
                random.choice(["t", "p", "r"]).unwrap()
            )
        };
        let (a, b) = (side(), side());
        let from = match round % 7 {
            0 => format!("{a} a JOIN {b} b USING (id)"),
            1 => format!("{a} a LEFT JOIN {b} b ON a.skew = b.id AND a.few > 2"),
            2 => format!("{a} a FULL JOIN {b} b ON a.id = b.id + 1"),
            3 => format!("{a} a, LATERAL (SELECT * FROM {b} b WHERE b.id = a.skew LIMIT 5) b"),
            4 => format!("{a} a WHERE EXISTS (SELECT FROM {b} b WHERE b.skew = a.id)"),
            5 => format!("{a} a WHERE a.few = 1 OR a.id NOT IN (SELECT id FROM {b} b)"),
            _ => format!("({a} UNION ALL {b}) a"),
        };
        let query =
            format!("SELECT count(*), sum(hashtext(s::text)) FROM (SELECT * FROM {from}) s");
        db.run(if round % 4 == 0 {
            PARALLEL
        } else {
            "SET max_parallel_workers_per_gather = 0"
        });
        db.set("scope", "off");
        let expected = db.text(&query);
        db.set("scope", "all");
        for model in MODELS {
            db.set("model", model);
            assert_eq!(db.text(&query), expected, "{model}: {query}");
        }
    }
}

#[test]
fn guarded_expressions_plan_and_run_everywhere() {
    let primary = Cluster::create("install");
    let mut db =
        primary.start("-c session_preload_libraries=pg_selectivity -c pg_selectivity.scope=all");
    db.run(
        "CREATE TABLE t AS SELECT g % 10 AS x, CASE WHEN g % 10 = 0 THEN 'none' ELSE (g % 10)::text END AS s
         FROM generate_series(1, 1000) g; ANALYZE t;
         CREATE FUNCTION inside(int) RETURNS bigint LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$ DECLARE n bigint; BEGIN
             EXECUTE 'SELECT count(*) FROM t WHERE x <> 0 AND s::int > 4 AND 10 / x > 1
                 AND CASE WHEN x < 0 THEN current_setting(''no.such'') = ''x'' ELSE true END' INTO n; RETURN n; END $$",
    );
    let standby = primary.standby();
    for db in [
        &mut db,
        &mut standby
            .start("-c session_preload_libraries=pg_selectivity -c pg_selectivity.scope=all"),
    ] {
        db.assert_planned_within(1.0, "t", "CASE WHEN x <> 0 THEN 10 / x > 1 END");
        assert_eq!(db.actual("t", "x <> 0 AND s::int > 4"), 500.0);
        assert_eq!(db.text("SELECT inside(1)"), "100");
        assert_eq!(
            db.text(&format!(
                "{PARALLEL}; SELECT sum(inside(x)) FROM t WHERE x = 1"
            )),
            "10000"
        );
    }
}

fn beside_other_extensions(test: impl Fn(&mut Db)) {
    for libraries in [
        "pg_selectivity,pg_stat_statements,auto_explain",
        "auto_explain,pg_stat_statements,pg_selectivity",
    ] {
        let cluster = Cluster::create("install");
        let mut db = cluster.start(&format!("-c shared_preload_libraries={libraries}"));
        db.run(&format!(
            "CREATE EXTENSION pg_selectivity; CREATE EXTENSION pg_stat_statements; {TABLE}; {ALL}"
        ));
        test(&mut db);
    }
}

#[test]
fn works_beside_other_extensions_in_either_order() {
    beside_other_extensions(|db| {
        db.run("SET auto_explain.log_min_duration = 0; SET auto_explain.log_level = notice");
        db.actual("t", "lower(word) = 'a'");
        assert_has(&db.take_notices().concat(), "rows=12000");
        let explained = "SELECT e.clause FROM pg_stat_statements, explain_query_selectivity(query) e WHERE query LIKE 'SELECT count%'";
        assert_eq!(db.text(explained), "lower(word) = $1");
    });
}

#[test]
fn a_hypothetical_index_gets_our_rows_needs_hypopg() {
    beside_other_extensions(|db| {
        db.run("CREATE EXTENSION hypopg; DROP INDEX t_k_idx; SELECT hypopg_create_index('CREATE INDEX ON t (k)')");
        let query = "SELECT * FROM t WHERE k = 1 AND lower(word) = 'a'";
        assert_eq!(rows_of(db, query, "Bitmap Heap"), 119.0);
    });
}

#[test]
fn partitions_on_another_server() {
    let remote = Cluster::create("install");
    remote.start("").run(&format!("{TABLE}; CREATE VIEW low AS SELECT * FROM t WHERE id <= 8000; CREATE VIEW high AS SELECT * FROM t WHERE id > 8000"));
    let mut db = all(&format!(
        "CREATE EXTENSION postgres_fdw; CREATE SERVER s FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '{}', dbname 'postgres');
         CREATE USER MAPPING FOR postgres SERVER s; CREATE TABLE p (id int, word text) PARTITION BY RANGE (id);
         CREATE FOREIGN TABLE low PARTITION OF p FOR VALUES FROM (1) TO (8001) SERVER s;
         CREATE FOREIGN TABLE high PARTITION OF p FOR VALUES FROM (8001) TO (24001) SERVER s; ANALYZE low, high",
        remote.folder
    ));
    for predicate in ["lower(word) = 'a'", "lower(word) = 'a' AND id > 20000"] {
        db.assert_planned_within(1.01, "p", predicate);
    }
}
