//! Our estimators inside the planner.

use crate::harness::*;

const TABLE: &str = "
    CREATE TABLE t AS SELECT g AS x, g % 50 AS store, g % 50 / 5 AS region, 'w' || g % 40 AS word
    FROM generate_series(1, 20000) g; ANALYZE t;
    CREATE OPERATOR === (LEFTARG = int, RIGHTARG = int, FUNCTION = int4eq, RESTRICT = selectivity_eq);
    CREATE FUNCTION less(int, int) RETURNS bool LANGUAGE plpgsql IMMUTABLE STRICT AS 'BEGIN RETURN $1 < $2; END';
    CREATE FUNCTION more(int, int) RETURNS bool LANGUAGE plpgsql IMMUTABLE STRICT AS 'BEGIN RETURN $1 > $2; END';
    CREATE OPERATOR <<< (LEFTARG = int, RIGHTARG = int, FUNCTION = less, RESTRICT = selectivity_lt);
    CREATE OPERATOR >>> (LEFTARG = int, RIGHTARG = int, FUNCTION = more, RESTRICT = selectivity_gt)";

#[test]
fn bounds_make_one_range_wherever_they_stand() {
    let mut db = Db::with(TABLE);
    for predicate in [
        "x ># 9000 AND x <# 9400",
        "x <# 9400 AND x ># 9000",
        "9000 <# x AND 9400 ># x",
        "x ># 9000 AND store < 25 AND word <># 'w1' AND x <# 9400",
        "x ># 10 AND x <# 15000 AND x ># 9000 AND x <=# 9400 AND x >=# 9000",
        "x ># 9000 AND x < 9400",
        "x > 9000 AND x < 9900 AND x <# 9400",
        "(x ># 9000 AND x <# 9400) OR (x ># 100 AND x <# 300)",
        "(x ># 9000 AND x <# 9400) OR word = 'w1'",
        "store = 3 OR (x <# 9400 AND (store < 40 AND x ># 9000))",
        "NOT (x ># 1000 AND x <# 19000)",
        "(x ># 9000 AND x <# 9400) IS TRUE",
        "x >>> 9000 AND x <<< 9400",
    ] {
        db.assert_planned_within(1.06, "t", predicate);
    }
    db.run("CREATE TABLE u AS SELECT generate_series(1, 20000) AS k; ANALYZE u");
    db.assert_planned_within(
        1.06,
        "t, u",
        "(x ># 9000 AND x <# 9400 AND k < 101) OR (k = 200 AND x = 7)",
    );
    let outer = "SELECT * FROM t LEFT JOIN generate_series(1, 100) ON x ># 9000 AND x <# 9400";
    assert!(q_error(db.plan_rows(outer), 399.0 * 100.0) < 1.06);
}

#[test]
fn parameters_pair_up_as_the_servers_do() {
    let mut db = Db::with(TABLE);
    db.run(
        "SET plan_cache_mode = force_generic_plan;
         PREPARE ours AS SELECT * FROM t WHERE x ># $1 AND x <# $2;
         PREPARE list(int[]) AS SELECT * FROM t WHERE store =# ANY ($1)",
    );
    assert_eq!(db.plan_rows("EXECUTE ours(1, 2000)"), 100.0);
    assert_eq!(db.plan_rows("EXECUTE list('{1}')"), 4000.0);
    db.run("SET plan_cache_mode = force_custom_plan");
    assert!(q_error(db.plan_rows("EXECUTE ours(1, 2000)"), 1998.0) < 1.01);
}

#[test]
fn a_list_gets_the_models_in_rule() {
    let mut db = Db::with(TABLE);
    let values: Vec<String> = (0..25).map(|n| n.to_string()).collect();
    let informix = (20000.0 * (1.0 - 0.98_f64.powi(25))).round();
    for (model, rows) in [
        ("auto", 1e4),
        ("rdm", 1e4),
        ("db2", 1e4),
        ("informix", informix),
    ] {
        db.set("model", model);
        for operator in ["===", "=#"] {
            let list = format!("store {operator} ANY (ARRAY[{}])", values.join(","));
            assert_eq!(db.planned("t", &list), rows, "{model} {operator}");
        }
        let list = format!("store <># ALL ('{{{}}}')", values.join(","));
        assert_eq!(db.planned("t", &list), 20000.0 - rows, "{model}");
    }
    db.set("model", "auto");
    let alike = "(store =# ANY ('{1,2,3}') AND x <# 10000) OR (store =# ANY ('{1,4,5,6,7,8}') AND x ># 19000)";
    assert_eq!(db.planned("t", alike), db.whole("t", alike, "").rows);
}

#[test]
fn a_types_own_equality_can_carry_our_estimator() {
    let mut db = Db::with(TABLE);
    db.run("ALTER OPERATOR = (int, int) SET (RESTRICT = selectivity_eq)");
    for predicate in [
        "store IN (1, 2, 3, 4, 5, 6, 7, 8, 9, 10)",
        "store NOT IN (1, 2)",
        "store IS DISTINCT FROM 3",
        "store IS NOT DISTINCT FROM 3",
        "region IN (0, 1, 2, 3, 4, 5, 6, 7, 8, 9)",
    ] {
        db.assert_planned_within(1.0, "t", predicate);
    }
}

#[test]
fn extended_statistics_keep_their_benefit() {
    for kind in ["dependencies", "mcv"] {
        let mut db = Db::with(TABLE);
        assert_eq!(db.planned("t", "store =# 12 AND region =# 2"), 40.0);
        db.run(&format!(
            "CREATE STATISTICS s ({kind}) ON store, region FROM t; ANALYZE t"
        ));
        for predicate in [
            "store =# 12 AND region =# 2",
            "store === 12 AND region === 2",
            "store = 12 AND region === 2",
            "store =# 12 AND region = 2 AND x <# 10001",
            "store =# ANY ('{11,12}') AND region =# 2",
        ] {
            db.assert_planned_within(1.01, "t", predicate);
            assert_eq!(
                db.planned("t", predicate),
                db.whole("t", predicate, "").rows
            );
        }
        if kind == "mcv" {
            db.assert_planned_within(1.01, "t", "store <# 10 AND region <# 2");
            db.assert_planned_within(1.01, "t", "store =# 12 OR region =# 2");
        }
    }
}

#[test]
fn every_estimator_can_be_named_in_create_and_alter_operator() {
    let mut db = Db::with(TABLE);
    for (kind, function, right, predicate) in [
        ("eq", "int4eq", "int", "store ### 3"),
        ("ne", "int4ne", "int", "region ### 3"),
        ("lt", "int4lt", "int", "store ### 3"),
        ("le", "int4le", "int", "store ### 3"),
        ("gt", "int4gt", "int", "3 ### store"),
        ("ge", "int4ge", "int", "3 ### store"),
        (
            "between",
            "within",
            "int4range",
            "x ### int4range(5010, 5100)",
        ),
        ("like", "textlike", "text", "word ### 'w1%'"),
        ("match", "starts_with", "text", "word ### 'w2'"),
    ] {
        let left = right.replace("4range", "");
        let estimators = format!("RESTRICT = selectivity_{kind}, JOIN = selectivity_{kind}_join");
        db.run(&format!(
            "BEGIN;
             CREATE FUNCTION within(int, int4range) RETURNS bool LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN $1 <@ $2; END';
             CREATE OPERATOR ### (LEFTARG = {left}, RIGHTARG = {right}, FUNCTION = {function}, {estimators})"
        ));
        db.assert_planned_within(1.02, "t", predicate);
        db.run(&format!(
            "ALTER OPERATOR ### ({left}, {right}) SET (RESTRICT = NONE, JOIN = NONE)"
        ));
        assert_eq!(db.planned("t", predicate), 10000.0);
        db.run(&format!(
            "ALTER OPERATOR ### ({left}, {right}) SET ({estimators})"
        ));
        db.assert_planned_within(1.02, "t", predicate);
        db.run("ROLLBACK");
    }
}

#[test]
fn auto_checks_what_an_estimator_claims() {
    let mut db = Db::with(TABLE);
    db.run(
        "ALTER OPERATOR <<< (int, int) SET (RESTRICT = selectivity_gt);
         CREATE FUNCTION alike(text, text) RETURNS bool LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN lower($1) = lower($2); END';
         CREATE OPERATOR === (LEFTARG = text, RIGHTARG = text, FUNCTION = alike, RESTRICT = selectivity_eq)",
    );
    db.assert_planned_within(1.1, "t", "x <<< 2000");
    db.assert_planned_within(1.0, "t", "word === 'W7'");
}

#[test]
fn match_runs_the_operator_within_the_budget() {
    let mut db = Db::with(TABLE);
    db.run(
        "CREATE FUNCTION heard(int, int) RETURNS bool LANGUAGE plpgsql IMMUTABLE COST 400
             AS 'BEGIN RAISE NOTICE ''run''; RETURN $1 < $2; END';
         CREATE OPERATOR <? (LEFTARG = int, RIGHTARG = int, FUNCTION = heard, RESTRICT = selectivity_match)",
    );
    // One call costs 400 * 0.0025 = 1.
    for (budget, predicate, calls) in [
        ("1000", "x <? 10000", 101..=1000),
        ("20", "x <? 10000", 10..=20),
        ("20", "x <? 10000 AND store <? 100", 10..=20),
    ] {
        db.set("budget", budget);
        let rows = db.planned("t", predicate);
        assert!(
            calls.contains(&db.take_notices().len()),
            "{budget} {predicate}"
        );
        assert!(q_error(rows, 10000.0) < 1.15, "{rows}");
    }
    db.set("budget", "0");
    assert_eq!(db.planned("t", "x <? 10000"), 200.0);
    assert_has(&db.whole("t", "x <? 10000", "").advice, "budget");
    assert_eq!(db.take_notices().len(), 0);
}

#[test]
fn scope_off_gives_the_figures_from_before() {
    let mut db = Db::with(TABLE);
    db.set("scope", "off");
    db.set("model", "informix");
    let mut plan = |predicate: &str| db.text(&format!("EXPLAIN SELECT * FROM t WHERE {predicate}"));
    assert_eq!(plan("x ># 10 AND x <# 900"), plan("x > 10 AND x < 900"));
    assert_eq!(db.planned("t", "x =# ANY ('{1,2}')"), 2.0);
    assert_eq!(db.planned("t", "x === 1"), 10000.0);
}

#[test]
fn creating_the_extension_changes_no_plan() {
    let mut db = Db::create("");
    db.run("CREATE TABLE t AS SELECT g AS x FROM generate_series(1, 5000) g; ANALYZE t");
    let statement = "EXPLAIN SELECT * FROM t a JOIN t b USING (x) WHERE a.x % 2 = 0 AND b.x < 70";
    let before = db.text(statement);
    db.run("CREATE EXTENSION pg_selectivity; SET pg_selectivity.model = db2");
    assert_eq!(db.text(statement), before);
}

#[test]
fn works_in_a_schema_off_the_search_path() {
    let mut db = Db::create("");
    db.run(
        "CREATE SCHEMA \"Far away\"; CREATE EXTENSION pg_selectivity SCHEMA \"Far away\";
         CREATE TABLE t AS SELECT g AS x FROM generate_series(1, 5000) g; ANALYZE t",
    );
    db.assert_planned_within(1.02, "t", "x OPERATOR(\"Far away\".<#) '1000'");
    assert_eq!(
        db.nodes("\"Far away\".explain_selectivity('t', 'x = 1')")[0].rows,
        1.0
    );
}

#[test]
fn clauses_outside_a_scan_get_an_estimate() {
    let mut db = Db::with(TABLE);
    for statement in [
        "SELECT store FROM t GROUP BY 1 HAVING max(x) ># 5 AND sum(x) <# 9",
        "SELECT * FROM (SELECT row_number() OVER () AS n FROM t) s WHERE n ># 5",
        "SELECT * FROM t WHERE x ># (SELECT 5) AND store =# ANY (SELECT 1)",
        "SELECT * FROM t WHERE x ># random() AND 3 =# ANY (ARRAY[store, region])",
        "SELECT * FROM t a, LATERAL (SELECT * FROM t b WHERE b.x <# a.x AND b.x ># 5 OFFSET 0) c",
        "SELECT * FROM t LEFT JOIN (SELECT 1 AS k FROM t) s ON false WHERE coalesce(k, 2) =# 2",
        "SELECT * FROM (VALUES (1), (2)) v (n), unnest('{1}'::int[]) u WHERE n ># 1 AND u <# 3",
        "SELECT * FROM t WHERE ctid <# '(3,1)' AND t =# t",
        "UPDATE t SET x = 0 WHERE x <# 5 RETURNING 1",
    ] {
        assert!(db.plan_rows(statement) >= 1.0, "{statement}");
    }
}

#[test]
fn arrays_of_untyped_literals_and_array_columns() {
    let mut db = Db::with(
        "CREATE TABLE t AS SELECT ARRAY[g % 5, g % 7] AS list, date '2020-01-01' + g % 4 AS day
         FROM generate_series(1, 7000) g; ANALYZE t",
    );
    for predicate in [
        "3 =# ANY (list)",
        "3 <># ALL (list)",
        "day =# ANY ('{2020-01-01,2020-01-02}')",
    ] {
        db.assert_planned_within(1.01, "t", predicate);
    }
}

#[test]
fn evenly_spaced_bounds_do_not_fool_a_periodic_predicate() {
    let mut db = Db::with(TABLE);
    for predicate in ["x % 100 =# 0", "x % 2 <># 0", "x % 10 =# 3"] {
        db.assert_planned_within(2.0, "t", predicate);
    }
}

#[test]
fn what_a_join_does_to_a_column_is_left_to_the_server() {
    let mut db = Db::with(TABLE);
    for (from, predicate) in [
        ("t a FULL JOIN t b USING (x)", "x <# 100"),
        ("t a JOIN t b USING (x)", "a.store + b.store <# 0"),
        ("t a LEFT JOIN t b ON a.x = -b.x", "coalesce(b.x, 0) <# 1"),
    ] {
        assert_eq!(
            db.planned(from, predicate),
            db.planned(from, &predicate.replace('#', ""))
        );
    }
}
