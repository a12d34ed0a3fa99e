//! `explain_access_paths`.

use crate::harness::*;

#[test]
fn raimas_example() {
    let mut db = Db::with(
        "CREATE TABLE award (award_date date, exp_date date, title text);
         CREATE INDEX ON award (award_date); CREATE INDEX ON award (exp_date)",
    );
    let found = db.text(
        r#"SELECT path, round(selectivity::numeric, 5), rows, cost, chosen FROM explain_access_paths('award',
               $$award_date = '1995-12-15' and exp_date = '1997-06-30'$$, 'rdm', statistics => '{
               "rows": 132365, "sampled_rows": 25000,
               "columns": {"award_date": {"counts": {"1995-12-15": 18}}, "exp_date": {"counts": {"1997-06-30": 242}}},
               "indexes": {"award_award_date_idx": {"depth": 4.54, "keys_per_page": 31},
                           "award_exp_date_idx": {"depth": 4.54, "keys_per_page": 31}}}')
           WHERE path <> 'table scan'"#,
    );
    assert_eq!(
        found,
        "award_award_date_idx|0.00072|95|104.23|t\naward_exp_date_idx|0.00968|1281|1344.88|f"
    );
}

const TABLE: &str = "
    CREATE TABLE t AS SELECT g AS id, g % 100 AS a, g % 7 AS b, 'W' || g AS word FROM generate_series(1, 20000) g;
    CREATE INDEX by_id ON t (id); CREATE INDEX by_a_b ON t (a, b); CREATE INDEX by_word ON t (lower(word));
    CREATE INDEX some_b ON t (b) WHERE a = 3; CREATE INDEX hashed ON t USING hash (id); ANALYZE t";

#[test]
fn composite_partial_and_expression_indexes() {
    let mut db = Db::with(TABLE);
    for (predicate, expected) in [
        ("word = 'W1'", "table scan||t|t"),
        ("b = 1", "table scan||t|t"),
        ("id > 10", "table scan||t|t\nby_id|id > 10|f|f"),
        (
            "lower(word) = 'w7' AND b = 0",
            "table scan||f|f\nby_word|lower(word) = 'w7'::text|t|t",
        ),
        (
            "a > 98 AND b = 1 AND id <# 9",
            "table scan||f|f\nby_a_b|a > 98|f|f\nby_id|id <# 9|t|t",
        ),
        (
            "a = 4 AND b = 1",
            "table scan||f|f\nby_a_b|a = 4 AND b = 1|t|t",
        ),
    ] {
        let call = format!("explain_access_paths('t', {})", quote(predicate));
        assert_eq!(
            db.text(&format!(
                "SELECT path, clause, chosen, planner_chosen FROM {call}"
            )),
            expected
        );
    }
    let partial = db.text("SELECT clause, rows FROM explain_access_paths('t', 'a = 3 AND b < 2') WHERE path = 'some_b'");
    assert_eq!(partial, "b < 2 AND a = 3|57");
}

#[test]
fn depth_and_keys_come_from_the_index_and_a_list_descends_once_for_each_value() {
    let mut db = Db::with(TABLE);
    db.run("CREATE EXTENSION pageinspect");
    let real = db.text("SELECT level + 1, round(20000.0 / (pg_relation_size('by_id') / 8192 - 1)) FROM bt_metap('by_id')");
    let path = "FROM explain_access_paths('t', 'id IN (1, 2, 3)') WHERE path = 'by_id'";
    assert_eq!(
        db.text(&format!("SELECT depth, keys_per_page {path}")),
        real
    );
    let excess: f64 = db.value(&format!(
        "SELECT cost - 3 * (depth + 1 / (0.7 * keys_per_page) + 1) {path}"
    ));
    assert!(excess.abs() < 0.01);
    let scan = db.text("SELECT cost FROM explain_access_paths('t', 'true')");
    assert_eq!(scan, db.text("SELECT pg_relation_size('t') / 8192"));
    db.assert_error(
        "SELECT explain_access_paths('pg_tables', 'true')",
        "42809",
        "not a table",
    );
}
