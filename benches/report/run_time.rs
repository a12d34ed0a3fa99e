//! Whole workloads, planning included: stock beside `selectivity_enable()` after a warm-up.

use std::path::Path;
use std::time::{Duration, Instant};

use crate::harness::{Db, eventually};
use crate::league::{self, DERIVED, JOINS};
use crate::{median, planning_time, tpch};

/// A run is cut off here, and counted as that long.
const CAP_MS: f64 = 8000.0;
const TPCH_SCALE: f64 = 0.2;
/// The warm-up's passes before the worker repairs, and after. Restraint needs three.
const WARM_UP: [usize; 2] = [2, 3];
/// A query that takes over a second is run once.
const RUNS: usize = 3;

/// In milliseconds.
fn run(db: &mut Db, statement: &str) -> f64 {
    let started = Instant::now();
    match db.try_query(statement) {
        Ok(_) => started.elapsed().as_secs_f64() * 1e3,
        Err(error) if error.code().code() == "57014" => CAP_MS,
        Err(error) => panic!("{error}: {statement}"),
    }
}

/// Nothing but the statements themselves tells it what to repair.
fn warm_up(db: &mut Db, statements: &[String]) {
    let alter = |db: &mut Db, interval: &str| {
        db.run(&format!(
            "ALTER DATABASE {} SET pg_selectivity.upkeep_interval = '{interval}'",
            db.name
        ));
        db.set("upkeep_interval", interval);
    };
    alter(db, "1h");
    db.run("SELECT selectivity_enable()");
    for passes in WARM_UP {
        for statement in statements.iter().cycle().take(passes * statements.len()) {
            run(db, statement);
        }
        // A shorter interval than the database's brings one round.
        db.run("SET pg_selectivity.upkeep_interval = '10ms'; SELECT; SET pg_selectivity.upkeep_interval = '1h'");
        std::thread::sleep(Duration::from_secs(2));
        eventually("the round's end", || {
            db.text("SELECT count(*) FROM pg_stat_activity WHERE backend_type = 'pg_selectivity worker'") == "0"
        });
    }
}

struct Timed {
    /// Each is stock's, and then ours.
    planning: [f64; 2],
    whole: [f64; 2],
}

/// The two sides take turns. Equal plans share one time for their run, beside their own for planning.
fn measure(mut sides: [&mut Db; 2], statement: &str) -> Timed {
    let planning = sides
        .each_mut()
        .map(|db| median(&[(); RUNS].map(|()| planning_time(db, statement))));
    let [stocks, ours] = sides.each_mut().map(|db| db.shape(statement));
    let mut times = [Vec::new(), Vec::new()];
    while times[0].len() < RUNS && times.iter().flatten().all(|time| *time < 1000.0) {
        for side in 0..if stocks == ours { 1 } else { 2 } {
            times[side].push((run(sides[side], statement) - planning[side]).max(0.0));
        }
    }
    let whole =
        [0, 1].map(|side| planning[side] + median(&times[if stocks == ours { 0 } else { side }]));
    Timed { planning, whole }
}

fn compare(name: &str, mut ours: Db, statements: &[String]) {
    ours.run("VACUUM ANALYZE");
    // It is older than the settings, and so never loads the library.
    let mut stock = Db::connect(&ours.name);
    for db in [&mut stock, &mut ours] {
        db.run(&format!("SET jit = off; SET statement_timeout = {CAP_MS}"));
    }
    warm_up(&mut ours, statements);
    let all: Vec<Timed> = statements
        .iter()
        .map(|own| measure([&mut stock, &mut ours], own))
        .collect();
    let [before, after] =
        [0, 1].map(|side| all.iter().map(|own| own.whole[side]).sum::<f64>() / 1e3);
    let mean = (all
        .iter()
        .map(|own| (own.whole[1] / own.whole[0]).ln())
        .sum::<f64>()
        / all.len() as f64)
        .exp();
    let planning = median(
        &all.iter()
            .map(|own| own.planning[1] / own.planning[0])
            .collect::<Vec<_>>(),
    );
    let exceeds = |a: f64, b: f64| a > 2.0 * b && a > b + 2.0;
    let faster = all
        .iter()
        .filter(|own| exceeds(own.whole[0], own.whole[1]))
        .count();
    let slower = (1..)
        .zip(&all)
        .filter(|(_, own)| exceeds(own.whole[1], own.whole[0]));
    let slower: Vec<String> = slower
        .map(|(number, own)| format!("{number}: {:.0} to {:.0} ms", own.whole[0], own.whole[1]))
        .collect();
    let restrained = ours.text(
        "SELECT count(DISTINCT queryid) FROM selectivity_misestimates WHERE state = 'restrained'",
    );
    println!(
        "| {name} | {} | {before:.1} s | {after:.1} s | {:.2}x | {mean:.2}x | {planning:.2}x | {faster} | {} | {restrained} |",
        all.len(),
        after / before,
        slower.len()
    );
    if !slower.is_empty() {
        eprintln!("slower in {name}: {}", slower.join("; "));
    }
}

fn tpcds(folder: &Path) -> (Db, Vec<String>) {
    let read = |name: &str| std::fs::read_to_string(folder.join(name)).unwrap();
    let mut db = Db::with(&read("schema.sql"));
    for table in db
        .text("SELECT tablename FROM pg_tables WHERE schemaname = 'public' AND tablename !~ '^selectivity_'")
        .lines()
    {
        let mut copy = db
            .client
            .copy_in(&format!("COPY {table} FROM STDIN (FORMAT csv, HEADER)"))
            .unwrap();
        std::io::copy(
            &mut std::fs::File::open(folder.join(format!("{table}.csv"))).unwrap(),
            &mut copy,
        )
        .unwrap();
        copy.finish().unwrap();
    }
    db.run(include_str!("../../tests/data/tpcds-keys.sql"));
    (
        db,
        serde_json::Deserializer::from_str(&read("queries.json"))
            .into_iter::<serde_json::Value>()
            .map(|row| row.unwrap()["query"].as_str().unwrap().to_owned())
            .collect(),
    )
}

pub fn table() {
    println!(
        "| Workload | Queries | Stock | Enabled | Total | Geometric mean | Planning | Faster | Slower | Restrained |"
    );
    println!("|---|---|---|---|---|---|---|---|---|---|");
    let only = std::env::var("MEASURE").unwrap_or_default();
    let is_wanted = |name: &str| only.is_empty() || only.contains(name);
    if is_wanted("tpcds") {
        let (db, statements) = tpcds(Path::new(&std::env::var("TPCDS").unwrap()));
        compare("TPC-DS", db, &statements);
    }
    if is_wanted("tpch") {
        let mut db = tpch::database(TPCH_SCALE);
        let statements = tpch::queries(&mut db);
        compare("TPC-H", db, &statements);
    }
    if is_wanted("league") {
        let db = Db::new();
        league::load(&db);
        let all = JOINS
            .iter()
            .chain(&DERIVED)
            .flat_map(|(name, _)| league::family(name));
        let counted =
            all.map(|own| format!("SELECT count(*) FROM {} WHERE {}", own.from, own.predicate));
        compare("league", db, &counted.collect::<Vec<_>>());
    }
}
