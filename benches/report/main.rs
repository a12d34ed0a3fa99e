//! `make bench`: stock PostgreSQL beside pg_selectivity, in one run. See docs/performance.md.

#[path = "../../tests/server/harness.rs"]
#[allow(dead_code, reason = "shared with the tests")]
mod harness;
#[path = "../../tests/server/league.rs"]
mod league;
#[path = "../../tests/server/tpch.rs"]
mod tpch;
#[path = "../../tests/server/workload.rs"]
mod workload;

mod accuracy;
mod joins;
mod run_time;
mod scaling;
mod speed;
mod store;

use harness::Db;

pub const LOAD: &str = "LOAD 'pg_selectivity'";

pub fn median(values: &[f64]) -> f64 {
    workload::percentile(values, 50)
}

/// A time that EXPLAIN reports, such as `Planning`, in milliseconds.
pub fn reported(db: &mut Db, options: &str, statement: &str, time: &str) -> f64 {
    let plan = db.text(&format!("EXPLAIN (SUMMARY{options}) {statement}"));
    let line = plan
        .lines()
        .find_map(|line| line.strip_prefix(time))
        .unwrap();
    line.split(' ').nth(2).unwrap().parse().unwrap()
}

pub fn planning_time(db: &mut Db, statement: &str) -> f64 {
    reported(db, "", statement, "Planning")
}

fn main() {
    let only: Vec<String> = std::env::args()
        .skip(1)
        .filter(|word| !word.starts_with('-'))
        .collect();
    let parts: [(&str, fn()); 5] = [
        ("flights", accuracy::flights),
        ("census", accuracy::census),
        ("league", joins::accuracy),
        ("speed", speed::table),
        ("run_time", run_time::table),
    ];
    println!(
        "PostgreSQL {}",
        Db::connect("postgres").text("SHOW server_version")
    );
    for (_, part) in parts
        .iter()
        .filter(|(name, _)| only.is_empty() || only.iter().any(|word| word == name))
    {
        println!();
        part();
    }
}
