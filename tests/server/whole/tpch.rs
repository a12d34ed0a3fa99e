//! The 22 TPC-H queries, at scale 0.01.

use std::fmt::Display;
use std::io::Write;

use tpchgen::generators::*;

use crate::harness::*;

const SCALE: f64 = 0.01;

/// The specification's validation values for each query's `:1`, `:2` and so on.
const PARAMETERS: [&str; 22] = [
    "90",
    "15|BRASS|EUROPE",
    "BUILDING|1995-03-15",
    "1993-07-01",
    "ASIA|1994-01-01",
    "1994-01-01|0.06|24",
    "FRANCE|GERMANY",
    "BRAZIL|AMERICA|ECONOMY ANODIZED STEEL",
    "green",
    "1993-10-01",
    "GERMANY|0.0001",
    "MAIL|SHIP|1994-01-01",
    "special|requests",
    "1995-09-01",
    "1996-01-01",
    "Brand#45|MEDIUM POLISHED|49|14|23|45|19|3|36|9",
    "Brand#23|MED BOX",
    "300",
    "Brand#12|Brand#23|Brand#34|1|10|20",
    "forest|1994-01-01|CANADA",
    "SAUDI ARABIA",
    "13|31|23|29|30|18|17",
];

fn load(db: &mut Db, table: &str, columns: &str, rows: impl IntoIterator<Item = impl Display>) {
    let prefix = if table == "partsupp" {
        "ps"
    } else {
        &table[..1]
    };
    let columns: Vec<String> = columns
        .split(", ")
        .map(|column| format!("{prefix}_{column}"))
        .collect();
    db.run(&format!("CREATE TABLE {table} ({})", columns.join(", ")));
    let mut copy = db
        .client
        .copy_in(&format!("COPY {table} FROM STDIN (DELIMITER '|')"))
        .unwrap();
    for row in rows {
        writeln!(copy, "{}", row.to_string().trim_end_matches('|')).unwrap();
    }
    copy.finish().unwrap();
}

fn database() -> Db {
    let mut db = Db::new();
    let contact = "name char(25), address varchar, nationkey int, phone char(15), acctbal numeric";
    load(
        &mut db,
        "region",
        "regionkey int PRIMARY KEY, name char(25), comment text",
        RegionGenerator::new(SCALE, 1, 1).iter(),
    );
    load(
        &mut db,
        "nation",
        "nationkey int PRIMARY KEY, name char(25), regionkey int, comment text",
        NationGenerator::new(SCALE, 1, 1).iter(),
    );
    load(
        &mut db,
        "supplier",
        &format!("suppkey int PRIMARY KEY, {contact}, comment text"),
        SupplierGenerator::new(SCALE, 1, 1).iter(),
    );
    load(
        &mut db,
        "customer",
        &format!("custkey int PRIMARY KEY, {contact}, mktsegment char(10), comment text"),
        CustomerGenerator::new(SCALE, 1, 1).iter(),
    );
    let part = "partkey int PRIMARY KEY, name varchar, mfgr text, brand char(10), type varchar, size int, \
                container char(10), retailprice numeric, comment text";
    load(
        &mut db,
        "part",
        part,
        PartGenerator::new(SCALE, 1, 1).iter(),
    );
    load(
        &mut db,
        "partsupp",
        "partkey int, suppkey int, availqty int, supplycost numeric, comment text",
        PartSuppGenerator::new(SCALE, 1, 1).iter(),
    );
    let orders = "orderkey int PRIMARY KEY, custkey int, orderstatus char, totalprice numeric, orderdate date, \
                  orderpriority text, clerk text, shippriority int, comment text";
    load(
        &mut db,
        "orders",
        orders,
        OrderGenerator::new(SCALE, 1, 1).iter(),
    );
    let lineitem = "orderkey int, partkey int, suppkey int, linenumber int, quantity numeric, extendedprice numeric, \
                    discount numeric, tax numeric, returnflag char, linestatus char, shipdate date, commitdate date, \
                    receiptdate date, shipinstruct char(25), shipmode char(10), comment text";
    load(
        &mut db,
        "lineitem",
        lineitem,
        LineItemGenerator::new(SCALE, 1, 1).iter(),
    );
    db.run("CREATE INDEX ON lineitem (l_orderkey); CREATE INDEX ON lineitem (l_partkey); ANALYZE");
    db
}

#[test]
fn every_query_is_explained() {
    let mut db = database();
    for (number, parameters) in (1..).zip(PARAMETERS) {
        let mut sql = tpchgen::q_and_a::queries::query(number)
            .unwrap()
            .replace(":s", "")
            .replace("day (3)", "day");
        let values: Vec<&str> = parameters.split('|').collect();
        for (index, value) in values.iter().enumerate().rev() {
            sql = sql.replace(&format!(":{}", index + 1), value);
        }
        if let [view, query, _, _] = sql.split(';').collect::<Vec<_>>()[..] {
            db.run(view);
            sql = query.to_owned();
        }
        for model in MODELS {
            let call = format!(
                "explain_query_selectivity({}, {}, '{model}')",
                quote(&sql),
                model == "auto"
            );
            let nodes = db.nodes(&call);
            assert!(!nodes.is_empty(), "query {number}");
            assert_eq!(db.take_notices(), [""; 0], "query {number}");
            for node in &nodes {
                assert!(
                    (0.0..=1.0).contains(&node.selectivity) && node.planner_rows.is_some(),
                    "{number} {node:?}"
                );
            }
            assert!(
                model != "auto" || nodes.iter().any(|node| node.actual_rows.is_some()),
                "query {number}"
            );
        }
    }
}
