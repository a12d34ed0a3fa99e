//! The 22 TPC-H queries, at scale 0.01.

use crate::harness::*;
use crate::tpch;

#[test]
fn every_query_is_explained() {
    let mut db = tpch::database(0.01);
    for (number, sql) in (1..).zip(tpch::queries(&mut db)) {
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
