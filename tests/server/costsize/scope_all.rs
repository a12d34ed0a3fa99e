//! `scope = all`.

use fastrand::Rng;

use crate::clausesel::properties::{self, predicate};
use crate::harness::*;

pub const ALL: &str = "LOAD 'pg_selectivity'; SET pg_selectivity.scope = 'all'";
pub const PARALLEL: &str = "SET max_parallel_workers_per_gather = 2; SET parallel_setup_cost = 0;
    SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0; SET min_parallel_index_scan_size = 0";

/// `lower(word) = 'a'` keeps 12,000 of the 24,000 rows, where the server expects 120.
pub const TABLE: &str = "
    CREATE TABLE t AS SELECT g AS id, g % 101 AS k, (ARRAY['a', 'A', 'b', 'c'])[g % 4 + 1] AS word, md5(g::text)::uuid AS u
    FROM generate_series(1, 24000) g; CREATE UNIQUE INDEX ON t (id); CREATE INDEX ON t (k); CREATE INDEX ON t (u); ANALYZE t";

pub fn all(setup: &str) -> Db {
    Db::with(&format!("{setup}; {ALL}"))
}

/// The rows of the first plan node whose line has `node` in it.
#[track_caller]
pub fn rows_of(db: &mut Db, statement: &str, node: &str) -> f64 {
    let plan = db.text(&format!("EXPLAIN {statement}"));
    let line = plan
        .lines()
        .find(|line| line.contains(node))
        .unwrap_or_else(|| panic!("{plan}"));
    line.split(" rows=")
        .nth(1)
        .unwrap()
        .split(' ')
        .next()
        .unwrap()
        .parse()
        .unwrap()
}

#[test]
fn the_rows_reach_every_kind_of_path_and_what_is_above_it() {
    // PostgreSQL 18 would remove a join of a table with itself.
    let mut db = all(&format!(
        "{TABLE}; CREATE TABLE b (LIKE t INCLUDING INDEXES); INSERT INTO b TABLE t; ANALYZE b"
    ));
    let filter = "lower(t.word) = 'a'";
    for (settings, statement, node, rows) in [
        (
            "",
            format!("SELECT * FROM t WHERE {filter} ORDER BY word"),
            "Sort",
            12000.0,
        ),
        (
            "",
            format!("SELECT * FROM t WHERE {filter} AND id <= 200"),
            "Index Scan",
            100.0,
        ),
        (
            "SET enable_indexscan = off",
            format!("SELECT * FROM t WHERE {filter} AND k = 5"),
            "Bitmap Heap",
            119.0,
        ),
        (
            PARALLEL,
            format!("SELECT count(*) FROM t WHERE {filter}"),
            "Parallel Seq Scan",
            5000.0,
        ),
        (
            "",
            format!("SELECT * FROM t JOIN b USING (id) WHERE {filter}"),
            "Join",
            12000.0,
        ),
        (
            "",
            format!("SELECT * FROM b JOIN t USING (id) WHERE {filter}"),
            "Join",
            12000.0,
        ),
        (
            "",
            format!("SELECT * FROM t, t b WHERE t.k = b.k AND b.id = 7 AND {filter}"),
            "Scan on t ",
            119.0,
        ),
        (
            "",
            format!("SELECT * FROM t b, t WHERE t.k = b.k AND b.id = 7 AND {filter}"),
            "Scan on t ",
            119.0,
        ),
        (
            "",
            format!("UPDATE t SET k = 0 WHERE {filter}"),
            "Scan on t",
            12000.0,
        ),
        (
            "",
            format!("DELETE FROM t WHERE {filter}"),
            "Scan on t",
            12000.0,
        ),
        (
            "",
            format!(
                "SELECT * FROM (SELECT * FROM t WHERE {filter} OFFSET 0) s UNION ALL SELECT * FROM t WHERE {filter}"
            ),
            "Append",
            24000.0,
        ),
        (
            &format!(
                "SET plan_cache_mode = force_generic_plan; PREPARE p AS SELECT * FROM t WHERE {filter}"
            ),
            "EXECUTE p".to_owned(),
            "Scan",
            12000.0,
        ),
    ] {
        db.run(&format!("BEGIN; {settings}"));
        let found = rows_of(&mut db, &statement, node);
        assert!(q_error(found, rows) < 1.02, "{statement}: {found}");
        db.run("ROLLBACK");
    }
}

#[test]
fn partitions_children_and_materialized_views() {
    let mut db = all(&format!(
        "{TABLE}; CREATE TABLE p (LIKE t) PARTITION BY RANGE (id); CREATE TABLE p1 PARTITION OF p FOR VALUES FROM (0) TO (8001);
         CREATE TABLE p2 PARTITION OF p DEFAULT PARTITION BY HASH (id);
         CREATE TABLE p20 PARTITION OF p2 FOR VALUES WITH (MODULUS 2, REMAINDER 0);
         CREATE TABLE p21 PARTITION OF p2 FOR VALUES WITH (MODULUS 2, REMAINDER 1); INSERT INTO p TABLE t;
         CREATE TABLE parent (LIKE t); CREATE TABLE child () INHERITS (parent); INSERT INTO child TABLE t;
         INSERT INTO parent TABLE t; CREATE MATERIALIZED VIEW m AS TABLE t; ANALYZE"
    ));
    for from in [
        "p",
        "parent",
        "m",
        "p JOIN (SELECT id AS n FROM t) s ON n = id",
    ] {
        db.assert_planned_within(1.01, from, "lower(word) = 'a'");
    }
}

#[test]
fn the_choice_of_index_follows_the_estimate() {
    let mut db = all(TABLE);
    let statement = "EXPLAIN SELECT * FROM t WHERE id BETWEEN 1 AND 20000";
    assert_has(&db.text(statement), "Seq Scan");
    db.run("SET pg_selectivity.model = db2; SET pg_selectivity.method = 'default'");
    assert_has(&db.text(statement), "Index Scan");
    assert_eq!(db.plan_rows(&statement[8..]), 24000.0 * 0.003);
}

#[test]
fn every_kind_of_index_is_costed() {
    for sample in ["", "SELECT selectivity_create_sample('t')"] {
        let mut db = all(&format!(
            "{TABLE}; CREATE EXTENSION btree_gist; CREATE EXTENSION btree_gin;
             DROP INDEX t_k_idx; SET enable_seqscan = off; {sample}"
        ));
        for (method, key) in [
            ("brin", "k"),
            ("brin", "(k + 0)"),
            ("hash", "k"),
            ("gist", "k"),
            ("gin", "k"),
            ("spgist", "word"),
        ] {
            db.run(&format!(
                "BEGIN; CREATE INDEX other ON t USING {method} ({key})"
            ));
            let filter = format!(
                "{key} = '{}' AND k < 50 AND lower(word) = 'a'",
                if key == "word" { "a" } else { "5" }
            );
            assert_has(
                &db.text(&format!("EXPLAIN SELECT * FROM t WHERE {filter}")),
                "other",
            );
            db.assert_planned_within(2.0, "t", &filter);
            db.run("ROLLBACK");
        }
    }
}

#[test]
fn the_current_row_of_a_cursor_can_be_changed() {
    let mut db = all(
        "CREATE TABLE t AS SELECT generate_series(1, 100) AS a; CREATE INDEX ON t (a) WHERE a > 50; ANALYZE t",
    );
    for model in MODELS {
        db.set("model", model);
        db.run("BEGIN; DECLARE c CURSOR FOR SELECT * FROM t FOR UPDATE; FETCH c");
        assert_eq!(
            db.text("DELETE FROM t WHERE CURRENT OF c RETURNING a; ROLLBACK"),
            "1"
        );
    }
}

#[test]
fn the_arms_of_an_or_keep_their_statistics_on_a_sampled_table() {
    let mut db = all(&format!(
        "{TABLE}; CREATE INDEX ON t (word); SELECT selectivity_create_sample('t'); SET enable_seqscan = off"
    ));
    let statement = "SELECT * FROM t WHERE (word = 'a' OR k = 2) AND id + 0 > 0 AND u IS NOT NULL";
    assert_eq!(rows_of(&mut db, statement, "t_word_idx"), 6000.0);
}

#[test]
fn an_estimate_that_equals_the_servers_changes_nothing() {
    let mut db = all(TABLE);
    for predicate in [
        "k = 5",
        "id = 7 AND word = 'a'",
        "word IN ('a', 'b')",
        "k = id",
    ] {
        let statement = format!("EXPLAIN SELECT * FROM t WHERE {predicate}");
        let ours = db.text(&statement);
        assert_eq!(
            db.text(&format!(
                "BEGIN; SET LOCAL pg_selectivity.scope = off; {statement}; COMMIT"
            )),
            ours
        );
    }
}

#[test]
fn the_vendors_rules_apply_in_full() {
    let mut db = all(TABLE);
    db.run("CREATE TABLE s AS SELECT g AS id, g % 8 AS k FROM generate_series(1, 50) g; ALTER TABLE s ADD FOREIGN KEY (id) REFERENCES t (id); ANALYZE s");
    for (model, method, from, predicate, rows) in [
        (
            "informix",
            "default",
            "t",
            "k = 1 OR word IS NULL",
            24000.0 * 0.19,
        ),
        (
            "informix",
            "default",
            "t",
            "k IN (1, 2) AND id BETWEEN 5 AND 9",
            24000.0 * 0.19 / 9.0,
        ),
        (
            "db2",
            "default",
            "t",
            "k IS NOT NULL AND word <> 'a'",
            24000.0 * 0.96 * 0.96,
        ),
        (
            "informix",
            "default",
            "t, s",
            "t.id = s.id",
            24000.0 * 50.0 * 0.1,
        ),
        (
            "db2",
            "default",
            "s JOIN t USING (id)",
            "true",
            24000.0 * 50.0 * 0.04,
        ),
        (
            "db2",
            "uniform",
            "s LEFT JOIN t ON t.k = s.k",
            "true",
            24000.0 * 50.0 / 101.0,
        ),
        (
            "db2",
            "uniform",
            "t",
            "k IN (SELECT k FROM s)",
            24000.0 * (1.0 - (100.0_f64 / 101.0).powi(50)),
        ),
    ] {
        db.set("model", model);
        db.set("method", method);
        assert_eq!(
            db.planned(from, predicate),
            rows.round(),
            "{model} {from} {predicate}"
        );
    }
}

#[test]
fn the_plan_has_the_explanations_rows() {
    let mut db = all(properties::TABLE);
    let mut random = Rng::with_seed(5);
    for model in MODELS {
        db.set("model", model);
        for _ in 0..100 {
            let predicate = predicate(&mut random, 3, "");
            let node = db.whole("t", &predicate, "");
            assert!(
                (node.planner_rows.unwrap() - node.rows).abs() <= 1.0,
                "{model} {predicate} {node:?}"
            );
        }
    }
}

#[test]
fn expressions_on_one_column() {
    let mut db = all(
        "CREATE TABLE t AS SELECT timestamp '2000-01-01' + g * interval '3 hours' AS at, g * 7 AS n,
             nullif(g % 24, 0) AS hour FROM generate_series(1, 30000) g; ANALYZE t",
    );
    for predicate in [
        "at::date = '2004-02-29'",
        "date_trunc('week', at) = '2007-01-01'",
        "at::date BETWEEN '2003-05-01' AND '2003-05-04'",
        "extract(year FROM at) = 2005 AND at::date > '2005-12-20'",
        "n / 100 IN (77, 1500)",
        "1000 - n / 70 = 3",
        "hour % 2 = 0 AND hour % 4 = 0 AND hour > 10",
        "hour % 2 = 0 OR coalesce(hour, 4) % 4 = 0",
        "NOT (hour / 6 = 1 OR hour < 7)",
    ] {
        db.assert_planned_within(1.15, "t", predicate);
    }
}

#[test]
fn rows_appended_to_an_ascending_key() {
    for index in ["", "CREATE INDEX ON t (id)"] {
        // From PostgreSQL 16, CREATE TABLE AS leaves empty pages, which hide growth from the server.
        let mut db = all(&format!(
            "CREATE TABLE t (id int); INSERT INTO t SELECT generate_series(1, 20000); {index}; ANALYZE t"
        ));
        db.run("INSERT INTO t SELECT generate_series(20001, 30000)");
        for predicate in ["id > 20000", "id BETWEEN 24000 AND 25000", "id < 10000"] {
            db.assert_planned_within(1.05, "t", predicate);
        }
    }
}

#[test]
fn with_selectivity_declares_a_factor() {
    let mut db = Db::with(TABLE);
    let wrapped = "with_selectivity(id > 100 AND id < 20000, 0.001)";
    for scope in ["attached", "all"] {
        db.set("scope", scope);
        assert_eq!(db.planned("t", wrapped), 24.0);
        assert_eq!(
            db.planned("t", "NOT with_selectivity(k = 1, 0.25) AND word = 'a'"),
            4500.0
        );
        assert_eq!(
            db.planned("t a, t b", "with_selectivity(a.id < b.id, 1e-6)"),
            576.0
        );
        assert_eq!(
            db.planned("t", "with_selectivity(word = 'a', NULL)"),
            6000.0
        );
        assert_eq!(db.actual("t", wrapped), 19899.0);
        assert_eq!(db.whole("t", wrapped, "").method, "declared");
        db.assert_error(
            "SELECT FROM t WHERE with_selectivity(k = -1, 2)",
            "22023",
            "from 0 to 1",
        );
    }
    assert_has(
        &db.text(&format!("EXPLAIN SELECT * FROM t WHERE {wrapped}")),
        "Index Cond",
    );
    db.set("scope", "off");
    assert_eq!(
        db.planned("t", wrapped),
        db.planned("t", "id > 100 AND id < 20000")
    );
}

#[test]
fn a_unique_lookup_or_a_tiny_table_runs_no_user_code() {
    let mut db = all(&format!(
        "{TABLE}; CREATE TABLE tiny AS SELECT * FROM t LIMIT 20; ANALYZE tiny;
         CREATE FUNCTION heard(int) RETURNS bool LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RAISE NOTICE ''run''; RETURN true; END'"
    ));
    for attach in [
        "",
        "SELECT selectivity_attach_function('heard(int)'); SET pg_selectivity.scope = attached",
    ] {
        db.run(attach);
        assert_eq!(db.planned("t", "heard(k) AND id = 5"), 1.0);
        db.planned("tiny", "heard(k)");
        assert_eq!(db.take_notices(), [""; 0]);
        assert_eq!(db.planned("t", "heard(k)"), 24000.0);
        db.take_notices();
    }
}

#[test]
fn the_users_code_is_run_once_on_each_value() {
    let mut db = Db::with(&format!(
        "CREATE TABLE t AS SELECT g % 40 AS a FROM generate_series(1, 50000) g; ANALYZE t;
         CREATE FUNCTION under(a int, b int) RETURNS bool LANGUAGE plpgsql IMMUTABLE
             AS $$ BEGIN RAISE NOTICE '% %', a, b; RETURN a < b; END $$;
         SELECT selectivity_create_sample('t'); {ALL}"
    ));
    for limit in [10, 30] {
        let filter = format!("under(a, {limit})");
        assert_eq!(
            db.heard(&format!("SELECT * FROM t WHERE {filter}")).len(),
            40
        );
        db.assert_planned_within(1.05, "t", &filter);
    }
}

#[test]
fn a_scope_that_changes_while_planning_leaves_the_servers_estimate() {
    let mut db = Db::with(
        "LOAD 'pg_selectivity'; CREATE TABLE m AS SELECT g % 100 AS a, g % 1000 AS b FROM generate_series(1, 20000) g; ANALYZE m;
         CREATE FUNCTION flip() RETURNS int STABLE LANGUAGE plpgsql AS
         $$ BEGIN PERFORM set_config('pg_selectivity.scope', 'off', true); RETURN 50; END $$;
         SET pg_selectivity.scope = 'all'",
    );
    db.assert_planned_within(1.1, "m", "a < flip() AND b > 10");
}
