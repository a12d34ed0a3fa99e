//! Taking a sample, and counting on it.

use crate::clausesel::properties;
use crate::costsize::scope_all::ALL;
use crate::harness::*;

/// `a = 7 AND b = 7` keeps 100 rows, where independence gives 1.
pub const TABLE: &str = "
    CREATE TABLE t AS SELECT g AS id, g % 100 AS a, g % 100 AS b, 'w' || g % 7 AS word FROM generate_series(1, 10000) g;
    ANALYZE t";
pub const BOTH: &str = "a = 7 AND b = 7";

pub fn sampled() -> Db {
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
fn one_hit_or_none_outweighs_the_servers_constant() {
    let mut case = crate::whole::cases::Case::load(28);
    case.db
        .run(&format!("SELECT selectivity_create_sample('r28'); {ALL}"));
    // Each is in one row, which the sample has for about a third of them.
    for element in 1..=60 {
        let rows = case
            .db
            .planned("r28", &format!("handles @> ARRAY['a{element}']"));
        assert!(rows <= 3.0, "a{element}: {rows}");
    }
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
fn a_table_with_no_rows_or_no_partitions_has_an_empty_sample() {
    let mut db = Db::with(
        "CREATE TABLE t (x int); CREATE TABLE p (x int) PARTITION BY LIST (x);
         SELECT selectivity_create_sample('t'), selectivity_create_sample('p')",
    );
    assert_eq!(db.text("SELECT rows FROM selectivity_samples"), "0\n0");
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
