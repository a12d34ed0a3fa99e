//! The join estimators, against real counts.

use crate::harness::*;

const TABLES: &str = "
    CREATE TABLE a AS SELECT g AS id, nullif(g % 400, 0) AS k, 'p' || g % 20 || '/' || g AS path
        FROM generate_series(1, 4000) g;
    CREATE TABLE b AS SELECT g AS k, g * 10 AS low, g * 10 + 9 AS high, 'p' || g || '/' AS prefix,
        int4range(g * 10, g * 10 + 300) AS span FROM generate_series(1, 100) g;
    ANALYZE a, b;
    CREATE OPERATOR === (LEFTARG = int, RIGHTARG = int, FUNCTION = int4eq,
        RESTRICT = selectivity_eq, JOIN = selectivity_eq_join);
    CREATE FUNCTION same(int, int) RETURNS bool LANGUAGE plpgsql IMMUTABLE STRICT AS 'BEGIN RETURN $1 = $2; END';
    CREATE OPERATOR ==== (LEFTARG = int, RIGHTARG = int, FUNCTION = same, JOIN = selectivity_eq_join);
    CREATE OPERATOR ^^ (LEFTARG = text, RIGHTARG = text, FUNCTION = starts_with,
        RESTRICT = selectivity_match, JOIN = selectivity_match_join)";

#[test]
fn inner_outer_semi_and_anti() {
    let mut db = Db::with(TABLES);
    for condition in [
        "a.k === b.k",
        "a.k ==== b.k",
        "a.k =# b.k",
        "a.k <# b.k",
        "b.k >=# a.k",
        "a.id <=# b.low",
    ] {
        let exists = format!("EXISTS (SELECT FROM b WHERE {condition})");
        db.assert_planned_within(1.2, "a, b", condition);
        db.assert_planned_within(1.2, "a", &exists);
        db.assert_planned_within(1.2, "a", &format!("NOT {exists}"));
        db.assert_planned_within(1.2, &format!("b LEFT JOIN a ON {condition}"), "true");
    }
    for condition in ["a.k <># b.k", "a.k ># b.k", "a.path ^^ b.prefix"] {
        db.assert_planned_within(1.2, "a, b", condition);
    }
    db.assert_planned_within(1.2, "a", "EXISTS (SELECT FROM b WHERE a.k <># b.k)");
    db.assert_planned_within(1.6, "b", "EXISTS (SELECT FROM a WHERE a.path ^^ b.prefix)");
    db.assert_planned_within(1.5, "a, b", "a.path ~~# (b.prefix || '%')");
    db.assert_planned_within(1.5, "a, b", "a.id <@# int4range(b.low, b.low + 300)");
}

#[test]
fn a_band_is_no_worse_than_the_servers_constants() {
    let mut db = Db::with(TABLES);
    let ours = db.planned("a, b", "a.k >=# b.low AND a.k <=# b.high");
    let plain = "a.k >= b.low AND a.k <= b.high";
    let (stock, actual) = (db.planned("a, b", plain), db.actual("a, b", plain));
    assert!(
        (actual..=stock).contains(&ours),
        "{ours}, stock {stock}, actual {actual}"
    );
    // Each bound keeps a third of the pairs.
    assert_eq!(ours, (4000.0 * 100.0 / 9.0_f64).round());
}

#[test]
fn a_vendors_semi_join_is_an_or_over_the_inner_rows() {
    let mut db = Db::with(TABLES);
    db.set("model", "db2");
    let rows = db.planned("a", "EXISTS (SELECT FROM b WHERE a.k === b.k)");
    assert_eq!(
        rows,
        (4000.0 * (1.0 - (1.0 - 1.0 / 399.0_f64).powi(100))).round()
    );
}

#[test]
fn an_equijoin_under_auto_can_be_hashed() {
    let mut db = Db::with(TABLES);
    assert_has(
        &db.text("EXPLAIN SELECT * FROM a JOIN b ON a.k =# b.k"),
        "Hash Join",
    );
}
