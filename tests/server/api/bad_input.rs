//! Mistakes, pasted text, degenerate columns and huge predicates.

use postgres::error::ErrorPosition;

use crate::harness::*;

const TABLE: &str = r#"
    CREATE TABLE t AS SELECT g AS x, 'a;b' AS "Odd Name" FROM generate_series(1, 1000) g; ANALYZE t"#;

#[test]
fn errors_in_the_predicate_point_at_their_cause() {
    let mut db = Db::with(TABLE);
    for (predicate, code, cause, position) in [
        ("x > > 1", "42601", "syntax error", 5),
        ("x >", "42601", "end of input", 4),
        ("x > 1 oops", "42601", "\"oops\"", 7),
        ("'é' = 'é' AND nope = 1", "42703", "\"nope\"", 15),
        ("WHERE e.x = f.x", "42P01", "\"f\"", 13),
        ("x + 1", "42804", "boolean", 1),
        ("x = 'one'", "22P02", "\"one\"", 5),
        ("count(*) > 1", "42803", "aggregate", 1),
        ("x = 1; DROP TABLE t", "42601", "second statement", 6),
        ("x = 1) OR (true", "42601", "syntax error", 6),
        ("x = 1 UNION SELECT", "42601", "UNION", 7),
        ("x = 1 ORDER BY x", "42601", "ORDER BY", 16),
        ("x = 1 LIMIT 1", "42601", "LIMIT", 13),
        ("true FROM pg_authid", "42601", "FROM", 11),
        ("x = 1, x = 2", "42601", "comma", 8),
        ("SELECT * FROM t", "42601", "SELECT", 1),
    ] {
        let error = db.error(&format!(
            "SELECT explain_selectivity('t', {})",
            quote(predicate)
        ));
        assert_eq!(error.code().code(), code, "{predicate}: {error}");
        assert_has(error.message(), cause);
        let query = predicate.to_owned();
        assert_eq!(
            error.position(),
            Some(&ErrorPosition::Internal { position, query })
        );
    }
}

#[test]
fn bad_arguments_are_named() {
    let mut db = Db::with(TABLE);
    for (arguments, code, cause) in [
        ("'t', ' -- nothing'", "42601", "empty"),
        ("'t', NULL", "22004", "predicate"),
        ("NULL, 'true'", "22004", "relation"),
        ("1, 'true'", "42P01", "does not exist"),
        (
            "'pg_class_oid_index', 'true'",
            "42809",
            "pg_class_oid_index",
        ),
        (
            "'t', 'true', model => 'oracle'",
            "22023",
            "auto, rdm, informix, db2",
        ),
        (
            "'t', 'true', method => 'combined'",
            "22023",
            "unknown method",
        ),
    ] {
        db.assert_error(
            &format!("SELECT explain_selectivity({arguments})"),
            code,
            cause,
        );
    }
    for (json, code, cause) in [
        ("7", "22023", "expected an object"),
        (r#"{"row": 1}"#, "22023", "`row`"),
        (r#"{"rows": "many"}"#, "22023", "rows: \"many\""),
        (r#"{"rows": 1e999}"#, "22023", "out of range"),
        (r#"{"columns": {"z": {}}}"#, "22023", "no column \"z\""),
        (r#"{"indexes": {"z": {}}}"#, "22023", "no index \"z\""),
        (
            r#"{"columns": {"x": {"null_fraction": 1.5}}}"#,
            "22023",
            "null_fraction",
        ),
        (
            r#"{"columns": {"x": {"min": "low"}}}"#,
            "22P02",
            "columns.x.min",
        ),
        (
            r#"{"columns": {"x": {"min": 9, "max": 1}}}"#,
            "22023",
            "ascending",
        ),
        (
            r#"{"columns": {"x": {"counts": {"1": 5000}}}}"#,
            "22023",
            "add up to 5000",
        ),
        (
            r#"{"columns": {"x": {"counts": {"1": 5, "01": 5}}}}"#,
            "22023",
            "twice",
        ),
    ] {
        let call = format!("SELECT explain_selectivity('t', 'true', statistics => '{json}')");
        db.assert_error(&call, code, cause);
    }
    db.assert_error("SET pg_selectivity.model = 'oracle'", "22023", "informix");
    db.assert_error("SET pg_selectivity.budget = -1", "22023", "range");
}

#[test]
fn a_predicate_works_as_people_paste_it() {
    let mut db = Db::with(TABLE);
    for predicate in [
        "WHERE x <= 100",
        "  where\tx <= 100 ;  ",
        "x <= 100;;\n-- done",
        "x <= 100 -- small; really",
        "/* a; /* nested */ */ x\r\n  <= 100\r\n",
        "\u{feff}x <= 100",
        "t.x <= 100",
        "(public.\"t\".\"x\" <= 100)",
        "X <= 100 AND \"Odd Name\" = 'a;b';",
        "x <= 100 AND \"Odd Name\" = $q$a;b$q$",
    ] {
        assert_eq!(
            db.whole("t", predicate, ", true").actual_rows,
            Some(100.0),
            "{predicate}"
        );
    }
}

#[test]
fn degenerate_columns_get_an_estimate_and_advice() {
    let mut db = Db::with(
        "CREATE TABLE empty (x float8); ANALYZE empty;
         CREATE TABLE fresh AS SELECT g::float8 AS x FROM generate_series(1, 1000) g;
         CREATE TABLE nulls AS SELECT NULL::float8 AS x FROM fresh;
         CREATE TABLE finite AS SELECT * FROM fresh;
         CREATE TABLE wild AS SELECT * FROM fresh UNION ALL VALUES ('NaN'::float8), ('Infinity'), ('-Infinity');
         CREATE TABLE days AS SELECT date '2020-01-01' + x::int AS x FROM fresh UNION ALL SELECT 'infinity';
         ANALYZE nulls, finite, wild, days",
    );
    for model in MODELS {
        for method in ["histogram", "uniform"] {
            for (relation, predicate, cause) in [
                ("empty", "x > 1", "empty"),
                ("fresh", "x > 1", "ANALYZE fresh"),
                ("fresh", "x = 1", "ANALYZE fresh"),
                ("nulls", "x > 1", "NULL"),
                ("nulls", "x = 1", "NULL"),
                ("nulls", "x BETWEEN 1 AND 2", "NULL"),
                ("wild", "x BETWEEN 1 AND 2", "NaN"),
                ("wild", "x > 999", "NaN"),
                ("days", "x > '2021-01-01'", "infinity"),
                ("finite", "x < 'NaN'", "NaN"),
                ("finite", "x > '-Infinity'", "infinity"),
            ] {
                let node = db.whole(
                    relation,
                    predicate,
                    &format!(", true, '{model}', '{method}'"),
                );
                assert!((0.0..=1.0).contains(&node.selectivity), "{node:?}");
                assert!(
                    node.advice.contains(cause),
                    "{model} {method} {relation} {node:?}"
                );
            }
        }
    }
    assert_eq!(db.whole("nulls", "x <> 1", "").rows, 0.0);
    assert_eq!(db.whole("finite", "x < 'NaN'", "").rows, 1000.0);
}

#[test]
fn a_list_of_100_000_values() {
    let mut db = Db::with(
        "CREATE TABLE t AS SELECT g * 10 AS x FROM generate_series(1, 20000) g; ANALYZE t",
    );
    let values: Vec<String> = (0..100_000_u64)
        .map(|n| (n * 7919 % 100_000).to_string())
        .collect();
    let values = values.join(",");
    for model in MODELS {
        db.set("model", model);
        let node = db.whole("t", &format!("x IN ({values})"), "");
        assert!(node.clause.len() < 1000 && node.formula.len() < 1000);
        let planned = db.planned("t", &format!("x =# ANY (ARRAY[{values}])"));
        assert!(
            (planned - node.rows).abs() <= 1.0,
            "{model}: {planned} {}",
            node.rows
        );
    }
}

#[test]
fn deep_nesting_gets_an_answer_or_the_servers_error() {
    let mut db = Db::with(TABLE);
    db.run("SET max_stack_depth = '200kB'");
    let mut refused = 0;
    for depth in [10, 60, 200, 400, 800, 3000, 50_000] {
        let alternating =
            "x ># 1 AND (x % 2 =# 1 OR (".repeat(depth) + "true" + &"))".repeat(depth);
        let negated = "NOT ".repeat(depth) + "x = 1";
        let summed = "x".to_owned() + &" + x".repeat(depth) + " ># 1";
        for predicate in [alternating, negated, summed] {
            let explain = format!("SELECT count(*) FROM explain_selectivity('t', '{predicate}')");
            for statement in [
                explain,
                format!("EXPLAIN SELECT * FROM t WHERE {predicate}"),
            ] {
                if let Err(error) = db.try_query(&statement) {
                    assert!(depth > 10, "{error}");
                    assert!(
                        error.code().code() == "54001"
                            || error.message().contains("memory exhausted"),
                        "{error}"
                    );
                    refused += 1;
                }
            }
        }
    }
    assert!(refused >= 6);
}

#[test]
fn an_invisible_character_is_named() {
    let mut db = Db::with(TABLE);
    for (call, named) in [
        (
            "explain_selectivity('t', 'x\u{a0}= 1')",
            "Character 2 is the invisible U+00A0",
        ),
        (
            "explain_query_selectivity('\u{1b}[32mTABLE t')",
            "Character 1 is the invisible U+001B",
        ),
    ] {
        assert_has(db.error(&format!("SELECT {call}")).hint().unwrap(), named);
    }
}
