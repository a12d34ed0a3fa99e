//! What `explain_selectivity` returns.

use crate::harness::*;

const TABLE: &str = "
    CREATE TABLE t AS SELECT g AS x, g % 10 AS y, 'w' || g % 4 AS word FROM generate_series(1, 1000) g;
    ANALYZE t";

#[test]
fn one_row_for_each_node() {
    let mut db = Db::with(TABLE);
    let found = db.text(
        "SELECT node, clause, method, abs(planner_rows - rows) < 2, actual_rows FROM explain_selectivity(
             't', $$x > 500 AND NOT (y = 1 OR word = 'w0') AND x <= 900$$, true)",
    );
    let expected = "\
1|x > 500 AND NOT (y = 1 OR word = 'w0'::text) AND x <= 900|combined|t|260
2|  x > 500 AND x <= 900|histogram|t|400
3|  NOT (y = 1 OR word = 'w0'::text)|combined|t|650
4|    y = 1 OR word = 'w0'::text|combined|t|350
5|      y = 1|histogram|t|100
6|      word = 'w0'::text|histogram|t|250";
    assert_eq!(found, expected);
}

#[test]
fn no_row_is_read_without_actual() {
    let mut db = Db::with(TABLE);
    let scans = "SELECT pg_stat_get_xact_numscans('t'::regclass)";
    db.run("BEGIN");
    let before: i64 = db.value(scans);
    let node = db.whole("t", "x < 10", "");
    assert_eq!((node.actual_rows, db.value::<i64>(scans)), (None, before));
    assert_eq!(node.advice, "");
    db.whole("t", "x < 10", ", true");
    assert!(db.value::<i64>(scans) > before);
}

#[test]
fn what_cannot_be_counted_is_null() {
    let mut db = Db::with(TABLE);
    let counts = |nodes: Vec<Node>| {
        nodes
            .iter()
            .map(|node| node.actual_rows)
            .collect::<Vec<_>>()
    };
    assert_eq!(
        counts(db.explain("t", "y <> 0 AND 10 / y > 4", ", true")),
        [Some(200.0), Some(900.0), None]
    );
    assert_eq!(
        counts(db.explain("t", "y = 1 AND x > $1", ", true")),
        [None, Some(100.0), None]
    );
    assert_eq!(
        counts(db.explain("t", "y = 1 AND random() < 2", ", true")),
        [None, Some(100.0), None]
    );
    db.assert_error(
        "SELECT explain_selectivity('t', '10 / y > 4', true)",
        "22012",
        "division by zero",
    );
}

#[test]
fn counting_cannot_write() {
    let mut db = Db::with(TABLE);
    db.run(
        "CREATE TABLE log (n int); CREATE SEQUENCE counter;
         CREATE FUNCTION writes(int) RETURNS bool LANGUAGE sql AS 'INSERT INTO log VALUES (nextval(''counter'')) RETURNING true';
         CREATE FUNCTION sly(int) RETURNS bool LANGUAGE plpgsql STABLE AS 'BEGIN RETURN writes($1); END'",
    );
    db.assert_error(
        "SELECT explain_selectivity('t', 'sly(x)', true)",
        "25006",
        "read-only",
    );
    assert_has(&db.whole("t", "sly(x)", "").advice, "read-only");
    assert_eq!(
        db.text("SELECT (SELECT count(*) FROM log), is_called FROM counter"),
        "0|f"
    );
}

#[test]
fn null_arguments_mean_the_settings() {
    let mut db = Db::with(TABLE);
    db.set("model", "DB2");
    db.set("method", "Default");
    assert_eq!(
        db.whole("t", "x = 1", ", NULL, NULL, NULL, NULL")
            .selectivity,
        0.04
    );
    assert_eq!(
        db.whole("t", "x = 1", ", model => 'InForMix'").selectivity,
        0.1
    );
    assert_eq!(
        db.whole("t", "x = 1", ", method => 'UNIFORM'").selectivity,
        0.001
    );
}

#[test]
fn what_if_statistics_hold_for_one_call_and_fill_in_from_the_catalog() {
    let mut db = Db::with(TABLE);
    db.run("CREATE INDEX by_y ON t (y)");
    let mut given = |model: &str, predicate: &str, json: &str| {
        let node = db.whole(
            "t",
            predicate,
            &format!(", model => '{model}', statistics => '{json}'"),
        );
        (node.method, node.rows)
    };
    for (model, predicate, json, method, rows) in [
        ("auto", "y = 1", r#"{"rows": 50000}"#, "histogram", 5000.0),
        ("db2", "x = 1", r#"{"rows": 50000}"#, "histogram", 1.0),
        (
            "db2",
            "y = 1",
            r#"{"columns": {"y": {"distinct": 4}}}"#,
            "uniform",
            250.0,
        ),
        (
            "db2",
            "y = 1",
            r#"{"columns": {"y": {}}}"#,
            "uniform",
            100.0,
        ),
        (
            "db2",
            "y = 1",
            r#"{"columns": {"x": {}}, "indexes": {"by_y": {"depth": 2}}}"#,
            "histogram",
            100.0,
        ),
        (
            "db2",
            "x BETWEEN 800 AND 1100",
            r#"{"columns": {"x": {"low2key": 200, "high2key": "1400"}}}"#,
            "uniform",
            250.0,
        ),
        (
            "rdm",
            "y < 3",
            r#"{"columns": {"y": {"max": 30}}}"#,
            "uniform",
            100.0,
        ),
        (
            "informix",
            "x = 1",
            r#"{"columns": {"x": {"indexed": true}}}"#,
            "uniform",
            1.0,
        ),
        (
            "informix",
            "y = 1",
            r#"{"columns": {"y": {"indexed": false, "distinct": 2}}}"#,
            "default",
            100.0,
        ),
        (
            "auto",
            "y IS NULL",
            r#"{"columns": {"y": {"null_fraction": 0.3}}}"#,
            "uniform",
            300.0,
        ),
        (
            "auto",
            "word > 'a'",
            r#"{"columns": {"word": {"counts": {"a": 400, "b": 600}}}}"#,
            "histogram",
            600.0,
        ),
    ] {
        assert_eq!(
            given(model, predicate, json),
            (method.to_owned(), rows),
            "{json}"
        );
    }
    assert_eq!(db.whole("t", "y = 1", "").rows, 100.0);
}

#[test]
fn views_and_other_kinds_of_relation() {
    let mut db = Db::with(TABLE);
    db.run(
        "CREATE VIEW low AS SELECT y AS digit, upper(word) AS shout FROM t WHERE x <= 500;
         CREATE VIEW totals AS SELECT y, count(*) AS n FROM t GROUP BY y;
         CREATE MATERIALIZED VIEW kept AS SELECT * FROM t; CREATE TEMP TABLE temporary AS SELECT * FROM t;
         CREATE TABLE child () INHERITS (t); INSERT INTO child SELECT * FROM t; ANALYZE kept, temporary, child, t",
    );
    for (relation, predicate) in [
        ("low", "digit = 3"),
        ("low", "shout =# 'W1'"),
        ("kept", "y < 3"),
        ("temporary", "y < 3"),
        ("t", "y < 3"),
        ("t", "y <# 3"),
    ] {
        let node = db.whole(relation, predicate, ", true");
        assert!(
            q_error(node.rows, node.actual_rows.unwrap()) < 1.01,
            "{node:?}"
        );
    }
    assert_has(&db.whole("totals", "n > 3", "").advice, "view");
}

#[test]
fn a_database_in_another_encoding() {
    let mut db = Db::create("TEMPLATE template0 ENCODING 'LATIN1'");
    db.run(
        r#"CREATE EXTENSION pg_selectivity;
           CREATE TABLE "größe" AS SELECT 'é' || chr(224 + g % 20) || g AS "näme" FROM generate_series(1, 2000) g"#,
    );
    assert_has(
        &db.whole(r#""größe""#, "näme = 'é'", "").advice,
        r#"ANALYZE "größe""#,
    );
    db.run("ANALYZE");
    let node = db.whole(r#""größe""#, "näme LIKE 'éã%';", ", true, 'db2', 'uniform'");
    assert_has(&node.formula, "'éã'");
    assert_has(&node.clause, "näme");
    db.assert_error(
        r#"SELECT explain_selectivity('"größe"', 'nöme = 1')"#,
        "42703",
        "nöme",
    );
    db.assert_error(
        r#"SELECT explain_selectivity('"größe"', 'true', model => 'ü')"#,
        "22023",
        "\"ü\"",
    );
}
