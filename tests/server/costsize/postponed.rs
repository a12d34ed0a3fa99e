//! The server does not estimate a filter whose rows are ours to set, and no stand-in gets into a plan.

use crate::costsize::scope_all::ALL;
use crate::harness::*;

const TABLES: &str = "CREATE TABLE p (id int, a int, w text) PARTITION BY RANGE (id);
    CREATE TABLE narrow PARTITION OF p FOR VALUES FROM (0) TO (10000);
    CREATE TABLE later PARTITION OF p FOR VALUES FROM (10000) TO (20000) PARTITION BY RANGE (id);
    CREATE TABLE wide PARTITION OF later DEFAULT;
    INSERT INTO p SELECT g, CASE WHEN g < 10000 THEN g % 100 ELSE g % 5 END, repeat('w', 1 + g / 10000 * 90)
    FROM generate_series(0, 19999) g; ANALYZE";

fn tables() -> Db {
    let mut db = Db::with(&format!("{TABLES}; {ALL}"));
    db.plan_rows("TABLE p");
    db
}

#[test]
fn the_server_estimates_no_more_than_one_clause() {
    let mut db = tables();
    db.run(
        "CREATE FUNCTION told() RETURNS int LANGUAGE plpgsql STABLE AS $$ BEGIN RAISE NOTICE 'called'; RETURN 3; END $$",
    );
    // Whoever estimates the clause evaluates its operand.
    for (table, scans) in [("narrow", 1), ("p", 2)] {
        let heard = db.heard(&format!(
            "SELECT * FROM {table} WHERE w <> '' AND a < told()"
        ));
        assert_eq!(heard.len(), scans, "{table}");
    }
}

#[test]
fn plans_are_the_servers_where_the_estimates_agree() {
    let mut db = tables();
    for indexes in ["", "CREATE INDEX ON p (a)"] {
        db.run(indexes);
        for table in ["narrow", "p"] {
            for filter in [
                "a = 3",
                "a < 2",
                "a IN (1, 70)",
                "a > 97",
                "a = 1 AND random() < 2",
                "a = 3 AND now() IS NOT NULL",
            ] {
                let statement = format!("EXPLAIN SELECT w FROM {table} WHERE {filter} ORDER BY id");
                let [ours, servers] = ["all", "off"].map(|scope| {
                    db.set("scope", scope);
                    db.query(&statement)
                });
                assert_eq!(ours, servers, "{indexes}: {statement}");
            }
        }
    }
}

#[test]
fn a_scan_by_address_is_costed_by_its_range() {
    let mut db = tables();
    let statement = "EXPLAIN SELECT * FROM narrow WHERE a >= 0 AND ctid < '(20,1)'";
    let [ours, servers] = ["all", "off"].map(|scope| {
        db.set("scope", scope);
        db.query(statement)[0][0].clone().unwrap()
    });
    assert_has(&ours, "Tid Range Scan");
    assert_eq!(ours.split("rows").next(), servers.split("rows").next());
}
