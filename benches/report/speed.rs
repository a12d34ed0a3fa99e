//! Planning time and memory, each as a ratio of two figures from the same run.

use std::process::{Command, Stdio};

use crate::harness::Db;
use crate::workload::{family, percentile};
use crate::{LOAD, joins, median, planning_time, reported, scaling, store};

pub fn row(measure: &str, before: f64, after: f64, unit: &str) {
    println!(
        "| {measure} | {before:.0} {unit} | {after:.0} {unit} | {:.2}x |",
        after / before
    );
}

/// The median, made finer than the whole microseconds that EXPLAIN reports: the mean of the
/// middle fifth.
fn middle_mean(times: &[f64]) -> f64 {
    (41..=60).map(|rank| percentile(times, rank)).sum::<f64>() / 20.0
}

/// The median planning time, in microseconds, of each of two settings and statements in turn.
pub fn in_turn(
    db: &mut Db,
    rounds: usize,
    sides: [&dyn Fn(usize) -> (String, String); 2],
) -> [f64; 2] {
    let mut times = [Vec::new(), Vec::new()];
    for round in 0..rounds {
        for (side, times) in sides.iter().zip(&mut times) {
            let (settings, statement) = side(round);
            db.run(&settings);
            times.push(planning_time(db, &statement) * 1000.0);
        }
    }
    times.map(|times| middle_mean(&times))
}

pub fn off_and_on(db: &mut Db, rounds: usize, statement: &dyn Fn(usize) -> String) -> [f64; 2] {
    let under = |scope: &str, round: usize| {
        (
            format!("SET pg_selectivity.scope = '{scope}'"),
            statement(round),
        )
    };
    in_turn(
        db,
        rounds,
        [&|round| under("off", round), &|round| under("all", round)],
    )
}

fn attached() {
    let mut db = Db::flights();
    db.run(
        "SELECT selectivity_attach_operator('===(int,int)'), selectivity_attach_operator('<<<(int,int)');
         CREATE OPERATOR ==== (LEFTARG = int, RIGHTARG = int, FUNCTION = int4eq, RESTRICT = eqsel)",
    );
    for statistics in [100, 10_000] {
        db.run(&format!(
            "SET default_statistics_target = {statistics}; ANALYZE flights"
        ));
        for (kind, stock, ours) in [("eq", "====", "==="), ("lt", "<", "<<<")] {
            let with = |operator: &str, round: usize| {
                (
                    String::new(),
                    format!(
                        "SELECT * FROM flights WHERE flight {operator} {}",
                        round * 3
                    ),
                )
            };
            let [before, after] = in_turn(
                &mut db,
                2000,
                [&|round| with(stock, round), &|round| with(ours, round)],
            );
            row(
                &format!("planning, attached `{kind}`, statistics target {statistics}"),
                before,
                after,
                "µs",
            );
        }
    }
}

fn sampled() {
    let mut db = Db::flights();
    db.run(&format!(
        "{LOAD}; SELECT selectivity_create_sample('flights')"
    ));
    let queries = family("correlated");
    let [before, after] = off_and_on(&mut db, queries.len(), &|round| queries[round].statement());
    row(
        "planning, `correlated` with a sample, each predicate new",
        before,
        after,
        "µs",
    );
    let first = |scope: &str| {
        let times = queries.iter().take(21).map(|query| {
            let mut fresh = Db::connect(&db.name);
            fresh.run(&format!("{LOAD}; SET pg_selectivity.scope = '{scope}'"));
            planning_time(&mut fresh, &query.statement()) * 1000.0
        });
        median(&times.collect::<Vec<_>>())
    };
    let (before, after) = (first("off"), first("all"));
    let size = db.text("SELECT pg_size_pretty(bytes) FROM selectivity_samples");
    row(
        &format!("a new connection's first such plan (the sample is {size})"),
        before,
        after,
        "µs",
    );
}

fn user_code() {
    let mut db = Db::flights();
    db.run(LOAD);
    let mut queries = family("function");
    queries.extend(
        family("operator")
            .into_iter()
            .filter(|query| query.predicate.contains("~~")),
    );
    db.set("scope", "off");
    let stock = queries.iter().step_by(3).map(|query| {
        let running = reported(
            &mut db,
            ", ANALYZE, TIMING off",
            &query.statement(),
            "Execution",
        );
        (
            query.statement(),
            planning_time(&mut db, &query.statement()),
            running,
        )
    });
    let stock: Vec<(String, f64, f64)> = stock.collect();
    db.set("scope", "all");
    for (with, sample) in [
        ("without", ""),
        ("with", "SELECT selectivity_create_sample('flights')"),
    ] {
        db.run(sample);
        let added = stock.iter().map(|(statement, before, running)| {
            let times = [(); 3].map(|()| planning_time(&mut db, statement));
            (median(&times) - before) / running * 100.0
        });
        let added = percentile(&added.collect::<Vec<_>>(), 95);
        println!(
            "| planning added by user code {with} a sample, 95th percentile | | | {added:.1}% of the run |"
        );
    }
}

/// A filter that is costly to run, and that its index makes cheap.
fn costly_filter() {
    let case = include_str!("../../tests/cases/50_costly_text_filter.sql");
    let query = case
        .lines()
        .find_map(|line| line.strip_prefix("-- query: "))
        .unwrap();
    let mut db = Db::with(case);
    db.run("SELECT selectivity_create_sample('r50_notes'); SET pg_selectivity.scope = 'all'");
    planning_time(&mut db, query);
    let [before, after] = off_and_on(&mut db, 200, &|_| query.to_owned());
    row(
        "planning case 50 with a sample, from the second plan on",
        before,
        after,
        "µs",
    );
}

/// The two sides run at once on one processor, with their clients, so that the machine's noise is the same for
/// both and each gets half of the time.
fn pgbench() {
    const ON_ONE: [&str; 2] = ["--cpu-list", "0"];
    let mut db = Db::new();
    let name = db.name.clone();
    let start = |options: &str, arguments: &[&str]| {
        let mut command = Command::new("taskset");
        command
            .args(ON_ONE)
            .arg("pgbench")
            .args(arguments)
            .arg(&name)
            .env("PGOPTIONS", options);
        command
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()
            .unwrap()
    };
    assert!(
        start("", &["-i", "-q", "-s", "5"])
            .wait()
            .unwrap()
            .success()
    );
    db.run("SELECT selectivity_enable()");
    let rounds = [(); 9].map(|()| {
        // A connection's own settings override those of the database.
        let sides = ["-c session_preload_libraries=", ""]
            .map(|options| start(options, &["-S", "-n", "-T", "4"]));
        let backends =
            "FROM pg_stat_activity WHERE application_name = 'pgbench' AND query ~ 'abalance'";
        db.wait_until(&format!("count(*) = 2 {backends}"));
        for pid in db.text(&format!("SELECT pid {backends}")).lines() {
            assert!(
                Command::new("taskset")
                    .arg("--pid")
                    .args(ON_ONE)
                    .arg(pid)
                    .output()
                    .unwrap()
                    .status
                    .success()
            );
        }
        let rates = sides.map(|side| {
            let report = String::from_utf8(side.wait_with_output().unwrap().stdout).unwrap();
            let (rate, _) = report
                .split_once("tps = ")
                .unwrap()
                .1
                .split_once(' ')
                .unwrap();
            rate.parse::<f64>().unwrap()
        });
        db.wait_until(&format!("count(*) = 0 {backends}"));
        rates
    });
    let [stock, ours] = [0, 1]
        .map(|side| rounds.iter().map(|round| round[side]).sum::<f64>() / rounds.len() as f64);
    row(
        "`pgbench -S`, library absent and `selectivity_enable()`",
        stock,
        ours,
        "tps",
    );
}

pub fn table() {
    println!("| Measure | Baseline | Measured | Ratio |\n|---|---|---|---|");
    let only = std::env::var("MEASURE").unwrap_or_default();
    let parts: [(&str, fn()); 9] = [
        ("attached", attached),
        ("sampled", sampled),
        ("joins", joins::speed),
        ("user_code", user_code),
        ("costly_filter", costly_filter),
        ("pgbench", pgbench),
        ("scaling", scaling::growth),
        ("memory", scaling::memory),
        ("store", store::costs),
    ];
    parts
        .iter()
        .filter(|(name, _)| only.is_empty() || only.contains(name))
        .for_each(|(_, part)| part());
}
