//! Q-error and planning time for each workload family.

use std::io::Write;

use crate::harness::Db;
use crate::workload::{self, FAMILIES, Query, errors, percentile};
use crate::{LOAD, median, planning_time};

const SAMPLES: usize = 5;

/// The median, 95th and 99th percentile q-error, and the median planning time in microseconds.
fn measure(db: &mut Db, scope: &str, queries: &[Query]) -> [f64; 4] {
    db.set("scope", scope);
    let errors = errors(db, queries, str::to_owned);
    let times: Vec<f64> = queries
        .iter()
        .map(|query| planning_time(db, &query.statement()) * 1000.0)
        .collect();
    [
        percentile(&errors, 50),
        percentile(&errors, 95),
        percentile(&errors, 99),
        median(&times),
    ]
}

/// Each figure is the median over several runs of ANALYZE, each with a new sample.
fn print(db: &mut Db, families: &[(&str, Vec<Query>)], sample: &str) {
    println!(
        "| Family | Stock | µs | `scope = all` | µs | With a sample | µs |\n|---|---|---|---|---|---|---|"
    );
    db.run(LOAD);
    let mut runs: Vec<Vec<[[f64; 4]; 3]>> = vec![Vec::new(); families.len()];
    for _ in 0..SAMPLES {
        db.run(&format!("ANALYZE; {sample}"));
        for ((_, queries), runs) in families.iter().zip(&mut runs) {
            runs.push(
                [("off", "sample"), ("all", "histogram"), ("all", "sample")].map(
                    |(scope, method)| {
                        db.set("method", method);
                        measure(db, scope, queries)
                    },
                ),
            );
        }
    }
    for ((name, _), runs) in families.iter().zip(runs) {
        let cells = [0, 1, 2].map(|setting| {
            let [a, b, c, time] = [0, 1, 2, 3].map(|figure| {
                median(
                    &runs
                        .iter()
                        .map(|run| run[setting][figure])
                        .collect::<Vec<_>>(),
                )
            });
            format!("{a:.2} / {b:.1} / {c:.1} | {time:.0}")
        });
        println!("| {name} | {} |", cells.join(" | "));
    }
}

pub fn flights() {
    let families = FAMILIES.map(|name| (name, workload::family(name)));
    let sample = "SELECT selectivity_create_sample(t) FROM unnest('{flights,planes,airports}'::regclass[]) t";
    print(&mut Db::flights(), &families, sample);
}

pub fn census() {
    let Ok(path) = std::env::var("CENSUS") else {
        return println!(
            "Census is left out. Give its CSV file with: make bench CENSUS=census.csv.gz"
        );
    };
    let mut db = Db::new();
    db.run(
        include_str!("../../tests/data/census.sql")
            .split("\\copy")
            .next()
            .unwrap(),
    );
    let csv = std::process::Command::new("gzip")
        .args(["-dcf", &path])
        .output()
        .unwrap();
    assert!(csv.status.success(), "could not read {path}");
    let mut copy = db
        .client
        .copy_in("COPY census FROM STDIN (FORMAT csv, HEADER)")
        .unwrap();
    copy.write_all(&csv.stdout).unwrap();
    copy.finish().unwrap();
    let queries = workload::parse(include_str!("../../tests/data/census.tsv"), "correlated");
    print(
        &mut db,
        &[("census", queries)],
        "SELECT selectivity_create_sample('census', 733)",
    );
}
