//! Every row of every table in docs/formulas.md. Each value is worked out by hand from the rule.

use crate::harness::*;

/// 1,500 rows. `n` and the indexed `k` hold 100, 200, ... 1500, a hundred times each.
/// `skew` holds 1 (600 rows), 2 (300), NULL (99) and 1000, 1001, ... 1500 (once each).
/// `word` holds 'A' to 'Y', 60 times each.
const TABLE: &str = "
    CREATE TABLE t AS SELECT (g % 15 + 1) * 100 AS n, (g % 15 + 1) * 100 AS k,
        CASE WHEN g < 600 THEN 1 WHEN g < 900 THEN 2 WHEN g >= 999 THEN g + 1 END AS skew,
        chr(65 + g % 25) AS word, g % 3 AS three, g % 5 = 0 AS flag
    FROM generate_series(0, 1499) g;
    CREATE INDEX ON t (k, n);
    ANALYZE t;
    CREATE TABLE fresh AS SELECT * FROM t;
    CREATE FUNCTION odd(int) RETURNS bool LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN $1 % 2 = 1; END';
    CREATE FUNCTION near(int, int) RETURNS bool LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN abs($1 - $2) < 5; END';
    CREATE OPERATOR ~= (LEFTARG = int, RIGHTARG = int, FUNCTION = near)";

#[track_caller]
fn check(db: &mut Db, model: &str, limit: &str, rows: &[(&str, &str, f64)]) {
    for (predicate, method, factor) in rows {
        let node = db.whole("t", predicate, &format!(", false, '{model}', '{limit}'"));
        assert_close(node.selectivity, *factor, (model, limit, &node));
        assert_eq!(node.method, *method, "{model} {limit} {node:?}");
    }
}

#[test]
fn rdm_uniform() {
    let rows = [
        ("n = 300", "uniform", 1.0 / 15.0),
        ("n = $1", "uniform", 1.0 / 15.0),
        ("n IN (100, 200, 250)", "uniform", 3.0 / 15.0),
        ("n > 1150", "uniform", 350.0 / 1400.0),
        ("n >= 1150", "uniform", 350.0 / 1400.0),
        ("n < 380", "uniform", 280.0 / 1400.0),
        ("n <= 380", "uniform", 280.0 / 1400.0),
        ("n BETWEEN 800 AND 1500", "uniform", 700.0 / 1400.0),
    ];
    check(&mut Db::with(TABLE), "rdm", "uniform", &rows);
}

#[test]
fn rdm_histogram() {
    // The 101 bounds of `skew` are 1000, 1005, ... 1500. They share 501 rows; 1,401 are not NULL.
    let bound = 501.0 / 101.0;
    let rows = [
        ("skew = 1", "histogram", 600.0 / 1500.0),
        ("skew = 1005", "histogram", 1.0 / 503.0),
        ("skew IN (1, 2, 7)", "histogram", 0.4 + 0.2 + 1.0 / 503.0),
        ("skew > 1490", "histogram", 2.0 * bound / 1401.0),
        ("skew >= 1490", "histogram", 3.0 * bound / 1401.0),
        ("skew < 2", "histogram", 600.0 / 1401.0),
        ("skew <= 2", "histogram", 900.0 / 1401.0),
        (
            "skew BETWEEN 2 AND 1012",
            "histogram",
            (300.0 + 3.0 * bound) / 1401.0,
        ),
    ];
    let mut db = Db::with(TABLE);
    check(&mut db, "rdm", "histogram", &rows);
    db.set("rdm_missing_value", "lowest_five");
    check(
        &mut db,
        "rdm",
        "histogram",
        &[("skew = 7", "histogram", 450.0 / 1500.0)],
    );
    let counts = r#"{"rows": 9000, "sampled_rows": 900, "columns": {"n": {"counts":
        {"1": 10, "2": 20, "3": 30, "4": 40, "5": 50, "6": 600}}}}"#;
    let node = db.whole(
        "t",
        "n = 7",
        &format!(", model => 'rdm', statistics => '{counts}'"),
    );
    assert_close(node.selectivity, 30.0 / 9000.0, &node);
}

#[test]
fn rdm_borrows_informix_constants_and_says_so() {
    let mut db = Db::with(TABLE);
    let rows = [
        ("n = 300", "default", 0.1),
        ("n IN (1, 2)", "default", 0.19),
        ("n > 300", "default", 1.0 / 3.0),
        ("n BETWEEN 1 AND 2", "default", 1.0 / 9.0),
    ];
    check(&mut db, "rdm", "default", &rows);
    let rows = [
        ("n > $1", "default", 1.0 / 3.0),
        ("skew IS NULL", "default", 0.1),
        ("word LIKE 'A%'", "default", 0.2),
        ("odd(n)", "default", 0.1),
    ];
    check(&mut db, "rdm", "histogram", &rows);
    assert_has(
        &db.whole("t", "odd(n)", ", model => 'rdm'").formula,
        "Informix",
    );
    assert_has(
        &db.whole("t", "word ~ 'A'", ", model => 'db2'").formula,
        "Informix",
    );
}

#[test]
fn raimas_award_example() {
    let mut db = Db::with("CREATE TABLE award (award_date date, exp_date date)");
    let statistics = r#"{"rows": 132365, "sampled_rows": 25000, "columns": {
        "award_date": {"counts": {"1995-12-15": 18}}, "exp_date": {"counts": {"1997-06-30": 242}}}}"#;
    let nodes = db.explain(
        "award",
        "award_date = '1995-12-15' and exp_date = '1997-06-30'",
        &format!(", model => 'rdm', statistics => '{statistics}'"),
    );
    assert_close(nodes[1].selectivity, 0.00072, &nodes);
    assert_close(nodes[2].selectivity, 0.00968, &nodes);
    assert_eq!([nodes[1].rows, nodes[2].rows], [95.0, 1281.0]);
    assert_eq!(nodes[1].formula, "count / sampled rows = 18 / 25000");
}

#[test]
fn informix_uniform_needs_the_first_key_of_an_index() {
    let rows = [
        ("k = 300", "uniform", 1.0 / 15.0),
        ("k = $1", "uniform", 1.0 / 15.0),
        ("k IS NULL", "uniform", 1.0 / 15.0),
        ("k > 1100", "uniform", 300.0 / 1200.0),
        ("k >= 1100", "uniform", 300.0 / 1200.0),
        ("k < 500", "uniform", 300.0 / 1200.0),
        ("k <= 500", "uniform", 300.0 / 1200.0),
        ("k BETWEEN 800 AND 1100", "uniform", 0.5 * 0.75),
        ("k IN (100, 200)", "uniform", 2.0 / 15.0 - 1.0 / 225.0),
        ("k > $1", "default", 1.0 / 3.0),
        ("k < $1", "default", 1.0 / 3.0),
        ("n = 300", "default", 0.1),
        ("n > 1100", "default", 1.0 / 3.0),
    ];
    check(&mut Db::with(TABLE), "informix", "uniform", &rows);
}

#[test]
fn informix_defaults() {
    let rows = [
        ("k = 300", "default", 0.1),
        ("k = $1", "default", 0.1),
        ("k = n", "default", 0.1),
        ("k IS NULL", "default", 0.1),
        ("k > 300", "default", 1.0 / 3.0),
        ("k < 300", "default", 1.0 / 3.0),
        ("k BETWEEN 1 AND 2", "default", 1.0 / 9.0),
        ("word LIKE 'A%'", "default", 0.2),
        ("word ~ '^A'", "default", 0.2),
        ("word SIMILAR TO 'A%'", "default", 0.2),
        ("word NOT LIKE 'A%'", "default", 0.8),
        ("odd(k)", "default", 0.1),
        ("k ~= 3", "default", 0.1),
        ("k IN (1, 2, 3)", "default", 1.0 - 0.729),
        ("k < ANY (ARRAY[1, 2])", "default", 5.0 / 9.0),
    ];
    check(&mut Db::with(TABLE), "informix", "default", &rows);
}

#[test]
fn informix_and_db2_histograms() {
    let rest = 501.0 / 1500.0;
    let rows = [
        ("skew = 2", "histogram", 0.2),
        ("skew = 1234", "histogram", 1.0 / 1500.0),
        ("skew IS NULL", "histogram", 99.0 / 1500.0),
        ("skew < 1012", "histogram", 0.6 + rest * 2.4 / 100.0),
        ("skew > 1250", "histogram", rest / 2.0),
        (
            "skew BETWEEN 1101 AND 1103",
            "histogram",
            rest * 0.4 / 100.0,
        ),
    ];
    let mut db = Db::with(TABLE);
    check(&mut db, "informix", "histogram", &rows);
    check(&mut db, "db2", "histogram", &rows);
    let informix = [
        ("skew IN (1, 2)", "histogram", 0.4 + 0.2 - 0.08),
        ("word LIKE 'C%'", "default", 0.2),
    ];
    check(&mut db, "informix", "histogram", &informix);
    let db2 = [
        ("skew IN (1, 2)", "histogram", 0.6),
        ("word LIKE 'C%'", "histogram", 1.0 / 25.0),
        ("three < 1", "default", 1.0 / 3.0),
    ];
    check(&mut db, "db2", "histogram", &db2);
}

#[test]
fn db2_uniform() {
    // LOW2KEY and HIGH2KEY are 200 and 1400 for `n`, and 'B' and 'X' for `word`.
    let rows = [
        ("n = 300", "uniform", 1.0 / 15.0),
        ("n IS NULL", "uniform", 1.0 / 15.0),
        ("n IS NOT DISTINCT FROM 300", "uniform", 1.0 / 15.0),
        ("n IN (1, 2, 3)", "uniform", 3.0 / 15.0),
        ("n < 500", "uniform", 0.25),
        ("n <= 500", "uniform", 0.25),
        ("n > 500", "uniform", 0.75),
        ("n >= 500", "uniform", 0.75),
        ("word LIKE 'C%'", "uniform", 1.0 / 22.0),
        ("word LIKE 'C_D%'", "uniform", 1.0 / 22.0),
        ("word LIKE '%C'", "uniform", 1.0),
        ("word LIKE '_C'", "uniform", 1.0),
        ("word LIKE 'C'", "uniform", 1.0 / 25.0),
        (r"word LIKE 'C\%'", "uniform", 1.0 / 25.0),
        ("n > $1", "default", 1.0 / 3.0),
        ("n BETWEEN $1 AND $2", "default", 0.1),
        ("three > 0", "default", 1.0 / 3.0),
        ("three BETWEEN 0 AND 2", "default", 0.1),
    ];
    check(&mut Db::with(TABLE), "db2", "uniform", &rows);
}

#[test]
fn db2s_example_on_an_analyzed_table() {
    let mut db = Db::with(TABLE);
    let nodes = db.explain("t", "n BETWEEN 800 AND 1100", ", false, 'db2', 'uniform'");
    assert_eq!(nodes.len(), 1);
    assert_eq!(nodes[0].clause, "n BETWEEN 800 AND 1100");
    assert_eq!(
        nodes[0].formula,
        "(high - low) / (HIGH2KEY - LOW2KEY) = (1100 - 800) / (1400 - 200)"
    );
    assert_eq!((nodes[0].selectivity, nodes[0].rows), (0.25, 375.0));
    let inexact = db.whole("t", "skew > 1100", ", false, 'db2', 'uniform'");
    assert_has(&inexact.formula, "approximate");
}

#[test]
fn db2_defaults() {
    let mut db = Db::with(TABLE);
    let rows = [
        ("n = 300", "default", 0.04),
        ("n IS NULL", "default", 0.04),
        ("n IS NOT DISTINCT FROM 3", "default", 0.04),
        ("n IN (1, 2, 3)", "default", 0.12),
        ("n = k", "default", 0.04),
    ];
    check(&mut db, "db2", "default", &rows);
    for (lowest, highest, inequality, between) in [
        (1e8, 1e9, 1.0 / 10_000.0, 3.0 / 100_000.0),
        (1e7, 1e8 - 1.0, 1.0 / 3_000.0, 1.0 / 10_000.0),
        (1e6, 1e7 - 1.0, 1.0 / 1_000.0, 3.0 / 10_000.0),
        (1e5, 1e6 - 1.0, 1.0 / 300.0, 1.0 / 1_000.0),
        (1e4, 1e5 - 1.0, 1.0 / 100.0, 3.0 / 1_000.0),
        (1e3, 9_999.0, 1.0 / 30.0, 1.0 / 100.0),
        (100.0, 999.0, 1.0 / 10.0, 3.0 / 100.0),
        (2.0, 99.0, 1.0 / 3.0, 1.0 / 10.0),
        (1.0, 1.0, 1.0, 1.0),
        (0.0, 0.0, 1.0 / 3.0, 1.0 / 10.0),
    ] {
        for distinct in [lowest, highest] {
            let more = format!(
                r#", model => 'db2', statistics => '{{"columns": {{"word": {{"distinct": {distinct}}}}}}}'"#
            );
            for (predicate, factor) in [
                ("word < $1", inequality),
                ("word <= $1", inequality),
                ("word > $1", inequality),
                ("word >= $1", inequality),
                ("word BETWEEN $1 AND $2", between),
                ("word LIKE $1", between),
            ] {
                let node = db.whole("t", predicate, &more);
                assert_close(node.selectivity, factor, (distinct, &node));
            }
        }
    }
    for (predicate, factor) in [
        ("n < 5", 1.0 / 3.0),
        ("word LIKE '%a'", 0.1),
        ("n = 5", 0.04),
    ] {
        let node = db.whole("fresh", predicate, ", model => 'db2'");
        assert_close(node.selectivity, factor, &node);
    }
}

#[test]
fn shared_rulings() {
    let (equal, above) = (1.0 / 15.0, 0.75);
    let rows = [
        ("n > 5000", "uniform", 0.0),
        ("n BETWEEN -9 AND 500", "uniform", 0.25),
        ("n = NULL", "default", 0.0),
        ("n <> NULL", "default", 0.0),
        ("n NOT IN (1, NULL)", "uniform", 0.0),
        ("n BETWEEN 900 AND 800", "default", 0.0),
        ("n BETWEEN 800 AND 800", "uniform", equal),
        ("500 < n", "uniform", above),
        ("1100 > n AND 800 <= n", "uniform", 0.25),
        (
            "n > 1 AND n < 1100 AND n >= 800 AND n < 1300",
            "uniform",
            0.25,
        ),
        ("n >= 800 AND NOT n > 1100", "uniform", 0.25),
        (
            "n <@ int8range(800, 1100)::text::int4range",
            "uniform",
            0.25,
        ),
        ("n NOT BETWEEN 800 AND 1100", "uniform", 0.75),
        ("n > 500.0", "uniform", above),
        ("n > 500::float8 AND n < 1100::bigint", "uniform", 0.5),
        ("n <> 300", "uniform", 1.0 - equal),
        ("n NOT IN (1, 2)", "uniform", 1.0 - 2.0 * equal),
        ("n IS NOT NULL", "uniform", 1.0 - equal),
        ("n IS DISTINCT FROM 3", "uniform", 1.0 - equal),
        ("flag", "uniform", 0.5),
        ("NOT n > 500", "combined", 1.0 - above),
        ("n > 500 AND k = 3", "combined", above * equal),
        (
            "n > 500 OR k = 3",
            "combined",
            above + equal - above * equal,
        ),
    ];
    let mut db = Db::with(TABLE);
    check(&mut db, "db2", "uniform", &rows);
    check(
        &mut db,
        "db2",
        "default",
        &[("flag = false", "default", 0.04)],
    );
    check(
        &mut db,
        "informix",
        "default",
        &[("NOT n > 5", "combined", 2.0 / 3.0)],
    );
}

#[test]
fn equal_bounds_and_types_without_a_number_line_fall_to_the_next_method() {
    let mut db = Db::with(
        "CREATE TABLE t AS SELECT 7 AS same, ARRAY[g] AS list FROM generate_series(1, 500) g; ANALYZE t",
    );
    let rows = [
        ("same > 3", "default", 1.0 / 3.0),
        ("list > '{9}'", "default", 1.0 / 3.0),
    ];
    check(&mut db, "rdm", "uniform", &rows);
}

#[test]
fn auto_under_the_weaker_methods() {
    let mut db = Db::with(TABLE);
    let values = 1401.0 / 1500.0;
    let uniform = [
        ("skew = 1", "uniform", values / 503.0),
        ("skew <> 1", "uniform", values * 502.0 / 503.0),
        ("skew > 1", "uniform", values),
        ("n BETWEEN 800 AND 1500", "uniform", 0.5),
        ("skew IS NULL", "uniform", 1.0 - values),
    ];
    check(&mut db, "auto", "uniform", &uniform);
    let constants = [
        ("n = 1", "default", 0.005),
        ("n > 1", "default", 1.0 / 3.0),
        ("n BETWEEN 1 AND 2", "default", 0.005),
        ("n IS NULL", "default", 0.005),
        ("word LIKE 'A%'", "default", 0.005),
        ("n ~= 1", "default", 0.01),
        ("odd(n)", "default", 1.0 / 3.0),
    ];
    check(&mut db, "auto", "default", &constants);
}

#[test]
fn equijoins() {
    let mut db = Db::with(TABLE);
    db.run(
        "CREATE TABLE u AS SELECT g % 50 AS n, g % 50 AS k FROM generate_series(1, 200) g;
         CREATE INDEX ON u (k); ANALYZE u",
    );
    for (model, method, predicate, factor) in [
        ("informix", "uniform", "t.k =# u.k", 1.0 / 50.0),
        ("informix", "uniform", "t.k =# u.n", 0.1),
        ("informix", "default", "t.k =# u.k", 0.1),
        ("informix", "uniform", "t.k <# u.k", 1.0 / 3.0),
        ("db2", "uniform", "t.n =# u.n", 1.0 / 50.0),
        ("db2", "uniform", "t.n <># u.n", 49.0 / 50.0),
        ("db2", "default", "t.n =# u.n", 0.04),
        ("db2", "uniform", "t.skew ># u.n", 0.1),
        ("rdm", "uniform", "t.n =# u.n", 0.1),
        ("auto", "uniform", "t.n =# u.n", 1.0 / 50.0),
    ] {
        db.set("model", model);
        db.set("method", method);
        let rows = db.planned("t, u", predicate);
        assert_close(rows, 1500.0 * 200.0 * factor, (model, method, predicate));
    }
}
