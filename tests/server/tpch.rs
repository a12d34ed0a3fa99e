//! The tables and the 22 queries of TPC-H.

use std::fmt::Display;
use std::io::Write;

use tpchgen::generators::*;

use crate::harness::*;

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

pub fn database(scale: f64) -> Db {
    let mut db = Db::new();
    let contact = "name char(25), address varchar, nationkey int, phone char(15), acctbal numeric";
    load(
        &mut db,
        "region",
        "regionkey int PRIMARY KEY, name char(25), comment text",
        RegionGenerator::new(scale, 1, 1).iter(),
    );
    load(
        &mut db,
        "nation",
        "nationkey int PRIMARY KEY, name char(25), regionkey int, comment text",
        NationGenerator::new(scale, 1, 1).iter(),
    );
    load(
        &mut db,
        "supplier",
        &format!("suppkey int PRIMARY KEY, {contact}, comment text"),
        SupplierGenerator::new(scale, 1, 1).iter(),
    );
    load(
        &mut db,
        "customer",
        &format!("custkey int PRIMARY KEY, {contact}, mktsegment char(10), comment text"),
        CustomerGenerator::new(scale, 1, 1).iter(),
    );
    let part = "partkey int PRIMARY KEY, name varchar, mfgr text, brand char(10), type varchar, size int, \
                container char(10), retailprice numeric, comment text";
    load(
        &mut db,
        "part",
        part,
        PartGenerator::new(scale, 1, 1).iter(),
    );
    load(
        &mut db,
        "partsupp",
        "partkey int, suppkey int, availqty int, supplycost numeric, comment text",
        PartSuppGenerator::new(scale, 1, 1).iter(),
    );
    let orders = "orderkey int PRIMARY KEY, custkey int, orderstatus char, totalprice numeric, orderdate date, \
                  orderpriority text, clerk text, shippriority int, comment text";
    load(
        &mut db,
        "orders",
        orders,
        OrderGenerator::new(scale, 1, 1).iter(),
    );
    let lineitem = "orderkey int, partkey int, suppkey int, linenumber int, quantity numeric, extendedprice numeric, \
                    discount numeric, tax numeric, returnflag char, linestatus char, shipdate date, commitdate date, \
                    receiptdate date, shipinstruct char(25), shipmode char(10), comment text";
    load(
        &mut db,
        "lineitem",
        lineitem,
        LineItemGenerator::new(scale, 1, 1).iter(),
    );
    db.run("CREATE INDEX ON lineitem (l_orderkey); CREATE INDEX ON lineitem (l_partkey); ANALYZE");
    db
}

/// It creates the view that one of them uses.
pub fn queries(db: &mut Db) -> Vec<String> {
    let query = |(number, parameters): (i32, &str)| {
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
        sql
    };
    (1..).zip(PARAMETERS).map(query).collect()
}
