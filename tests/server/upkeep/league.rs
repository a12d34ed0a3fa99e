//! The whole story on the Baseball Databank.

use super::*;
use crate::cluster::Cluster;
use crate::league::{self, DERIVED, JOINS};
use crate::workload::{Query, errors, percentile};

fn half(family: &str, which: usize) -> Vec<Query> {
    league::family(family)
        .into_iter()
        .skip(which)
        .step_by(2)
        .collect()
}

#[test]
fn half_of_a_workload_repairs_the_other_half() {
    let mut db = Db::new();
    league::load(&db);
    let role = db.role("plain");
    db.run(&format!("GRANT USAGE ON SCHEMA league TO {role}; GRANT SELECT ON ALL TABLES IN SCHEMA league TO {role}"));
    enable(&mut db);
    let mut user = Db::connect(&db.name);
    user.run(&format!("SET SESSION AUTHORIZATION {role}"));
    let families = [&JOINS[..], &DERIVED[..]].concat();
    for _ in 0..3 {
        for query in families.iter().flat_map(|(name, _)| half(name, 0)) {
            let count: f64 = user.value(&format!(
                "SELECT count(*) FROM ({}) rows",
                query.statement().replacen('*', "", 1)
            ));
            assert_eq!(count, query.actual, "{}", query.statement());
        }
    }
    wait_for_rounds(&mut db, 2);
    for (name, targets) in families {
        let found = percentile(&errors(&mut user, &half(name, 1), str::to_owned), 95);
        println!("{name}: {found:.2}");
        assert!(found <= 1.5 * targets[1], "{name}: {found}");
    }
}

/// Until the samples are refreshed, both sides use the server's formulas for joins, and are off alike. They
/// differ by what the filters are estimated at, which can move a percentile either way.
const TIE: f64 = 1.5;

const SEASONAL: [&str; 6] = [
    "teams", "batting", "pitching", "fielding", "salaries", "awards",
];

/// Joins of the workload whose first table has seasons, kept to one decade.
fn of_decade(decade: usize) -> Vec<String> {
    let is_fit = |query: &Query| {
        SEASONAL
            .iter()
            .any(|table| query.from.starts_with(&format!("league.{table} a")))
            && !query.predicate.contains("season <")
            && !query.predicate.contains("season B")
    };
    let all = ["lookup", "fan_out", "semi"]
        .into_iter()
        .flat_map(|name| league::family(name).into_iter().filter(is_fit).take(20));
    all.map(|query| {
        format!(
            "FROM {} WHERE {} AND a.season BETWEEN {decade} AND {}",
            query.from,
            query.predicate,
            decade + 9
        )
    })
    .collect()
}

/// The 95th percentile of ours and of stock's, and then the 75th. Autovacuum may analyze at any time, so a pair is taken again
/// unless stock's figure is the same on both sides of ours.
fn both_errors(db: &mut Db, counted: &[(String, f64)]) -> [[f64; 2]; 2] {
    let pair = |(from, actual): &(String, f64)| loop {
        let [before, ours, after] = ["off", "all", "off"].map(|scope| {
            db.set("scope", scope);
            db.plan_rows(&format!("SELECT * {from}"))
        });
        if before == after {
            return [ours, before].map(|rows| q_error(rows, *actual));
        }
    };
    let pairs: Vec<[f64; 2]> = counted.iter().map(pair).collect();
    db.set("scope", "all");
    let of = |side: usize| pairs.iter().map(|pair| pair[side]).collect::<Vec<_>>();
    [95, 75].map(|rank| [0, 1].map(|side| percentile(&of(side), rank)))
}

#[test]
fn the_newest_decade_keeps_level_with_stocks_and_recovers() {
    let cluster = Cluster::create("install");
    let mut db = cluster.start("-c autovacuum=on -c autovacuum_naptime=1");
    league::load_at(&cluster.folder, &db);
    db.run("CREATE EXTENSION pg_selectivity; CREATE SCHEMA whole");
    for table in SEASONAL {
        db.run(&format!(
            "CREATE TABLE whole.{table} AS TABLE league.{table}"
        ));
    }
    db.run(&format!(
        "TRUNCATE {}",
        SEASONAL.map(|table| format!("league.{table}")).join(", ")
    ));
    // TRUNCATE leaves the statistics, which know the seasons to come.
    db.run("DELETE FROM pg_statistic USING pg_class c WHERE starelid = c.oid AND relnamespace = 'league'::regnamespace AND reltuples < 0");
    alter(&mut db, "upkeep_interval", "3s");
    db.run("SELECT selectivity_enable()");
    let mut from = 0;
    for decade in (1950..2020).step_by(10) {
        let load = SEASONAL.map(|table| format!("INSERT INTO league.{table} SELECT * FROM whole.{table} WHERE season BETWEEN {from} AND {};", decade + 9));
        db.run(&load.concat());
        from = decade + 10;
        let count = |from: String| {
            let actual = db.value(&format!("SELECT count(*) {from}"));
            (from, actual)
        };
        let counted: Vec<(String, f64)> = of_decade(decade).into_iter().map(count).collect();
        let mut ratios = Vec::new();
        eventually(&format!("recovery in {decade}"), || {
            let [[ours, stock], usual] = both_errors(&mut db, &counted);
            println!("{decade}: {ours:.2}, stock {stock:.2}; 75th {usual:.2?}");
            ratios.push(ours / stock);
            counted
                .iter()
                .for_each(|(from, _)| db.run(&format!("SELECT count(*) {from}")));
            // The worst few joins have next to no rows, and so depend on the draw.
            usual[0] <= usual[1].sqrt()
                && db.text("SELECT count(*) FROM selectivity_links WHERE stale") == "0"
        });
        // A pass that overlaps ANALYZE or a round mixes old samples with new, and can be worse.
        assert!(percentile(&ratios, 50) <= TIE, "{decade}: {ratios:?}");
    }
}
