//! Each clause keeps its own selectivity, so no index is lost. `differential.rs` generates more.

use crate::costsize::scope_all::{all, rows_of};
use crate::harness::*;

#[track_caller]
fn assert_stocks_plan(db: &mut Db, statement: &str, part: &str) {
    let plans = ["off", "attached", "all"].map(|scope| {
        db.set("scope", scope);
        db.shape(statement)
    });
    assert_has(&plans[0], part);
    assert!(plans.iter().all(|plan| *plan == plans[0]), "{plans:#?}");
}

const TABLE: &str = "
    CREATE TABLE t AS SELECT i AS id, timestamp '2020-01-01' + i * interval '10 min' AS at, i % 100 AS a,
        i * 7919 % 50000 AS r, md5(i::text) AS s FROM generate_series(1, 200000) i;
    CREATE INDEX ON t (at); CREATE INDEX ON t (id); CREATE INDEX ON t (r); ANALYZE t";

#[test]
fn a_bound_beside_an_expression_on_its_column() {
    let mut db = all(TABLE);
    for sample in ["", "SELECT selectivity_create_sample('t')"] {
        db.run(sample);
        for predicate in [
            "at::date = '2021-01-05' AND at >= '2021-01-04' AND at < '2021-01-07'",
            "date_trunc('day', at) = '2021-01-05' AND at BETWEEN '2021-01-01' AND '2021-01-10'",
            "id < 200 AND id > 1.5",
            "id < 100 AND abs(id) < 50",
        ] {
            assert_stocks_plan(
                &mut db,
                &format!("SELECT * FROM t WHERE {predicate}"),
                "Index Scan",
            );
        }
        db.assert_planned_within(
            1.5,
            "t",
            "at::date = '2021-01-05' AND at >= '2021-01-04' AND at < '2021-01-07'",
        );
    }
}

#[test]
fn ranges_of_row_addresses() {
    let mut db = all(TABLE);
    let [stock, ours] = ["off", "all"].map(|scope| {
        db.set("scope", scope);
        db.planned("t", "ctid >= '(10,0)' AND ctid < '(1000,0)'")
    });
    assert_eq!(ours, stock);
    db.run("SELECT selectivity_create_sample('t')");
    let narrow = "SELECT count(*) FROM t WHERE id < 90000 AND ctid >= '(10,0)' AND ctid < '(20,0)'";
    assert_stocks_plan(&mut db, narrow, "Tid Range Scan");
}

#[test]
fn a_declared_factor_leaves_each_part_its_index() {
    let mut db = all(TABLE);
    for predicate in ["a < 90 AND r = 77", "r = 77 AND a < 90"] {
        let statement = format!("SELECT * FROM t WHERE with_selectivity({predicate}, 0.0001)");
        assert_has(&db.shape(&statement), "t_r_idx");
        assert_eq!(db.plan_rows(&statement), 20.0);
    }
}

#[test]
fn an_or_of_an_attached_operator() {
    let mut db = all(
        "CREATE EXTENSION citext; CREATE TABLE c AS SELECT i, md5(i::text)::citext AS e FROM generate_series(1, 50000) i;
         CREATE INDEX ON c (e); ANALYZE c; SELECT selectivity_attach_operator('=(citext,citext)')",
    );
    assert_stocks_plan(
        &mut db,
        "SELECT * FROM c WHERE e = 'a' OR e = 'b'",
        "Bitmap Index Scan",
    );
}

#[test]
fn the_order_in_from_does_not_matter() {
    let mut db = all(
        "CREATE TABLE big AS SELECT i AS id, md5(i::text) AS s FROM generate_series(1, 200000) i; CREATE INDEX ON big (id);
         CREATE TABLE small AS SELECT i * 7919 % 200000 AS k, CASE WHEN i % 10 = 0 THEN 'A' ELSE 'b' END AS x
         FROM generate_series(1, 3000) i; ANALYZE big, small; SET random_page_cost = 1.1",
    );
    let [one, other] = ["big, small", "small, big"].map(|from| {
        db.text(&format!(
            "EXPLAIN SELECT s FROM {from} WHERE id = k AND lower(x) = 'b'"
        ))
    });
    assert_has(&one, "Nested Loop");
    assert_eq!(one, other);
}

#[test]
fn correlation_goes_to_the_rows_and_not_to_the_index() {
    let mut db = all(
        "CREATE TABLE t AS SELECT g % 100 AS a, g % 100 AS b, g % 10 AS k FROM generate_series(1, 30000) g;
         CREATE INDEX ON t (a, k); CREATE TABLE one AS SELECT 7 AS k; ANALYZE t, one; SELECT selectivity_create_sample('t');
         SET enable_indexscan = off; SET enable_hashjoin = off; SET enable_mergejoin = off; SET enable_material = off",
    );
    for scope in ["attached", "all"] {
        db.set("scope", scope);
        let scan = "SELECT * FROM t WHERE a =# 7 AND b =# 7";
        assert_eq!(rows_of(&mut db, scan, "Bitmap Index"), 300.0);
        assert_eq!(db.plan_rows(scan), 300.0);
        // A lookup takes one of the ten values of `k`.
        for from in ["one, t", "t, one"] {
            let lookup = format!("SELECT * FROM {from} WHERE a =# 7 AND b =# 7 AND t.k = one.k");
            assert_eq!(
                rows_of(&mut db, &lookup, "Bitmap Heap"),
                30.0,
                "{scope} {from}"
            );
        }
    }
}
