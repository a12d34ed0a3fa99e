//! How planning time and memory grow.

use crate::LOAD;
use crate::harness::Db;
use crate::speed::{in_turn, off_and_on, row};
use crate::workload::family;

/// A figure from the backend's `/proc` status, in kB.
fn status(db: &mut Db, field: &str) -> f64 {
    let path = format!("/proc/{}/status", db.text("SELECT pg_backend_pid()"));
    let status = std::fs::read_to_string(path).unwrap();
    let line = status.lines().find(|line| line.starts_with(field)).unwrap();
    line.split_whitespace().nth(1).unwrap().parse().unwrap()
}

/// By how much planning the statement raises a new backend's peak memory.
fn peak(db: &Db, statement: &str) -> f64 {
    let mut fresh = Db::connect(&db.name);
    fresh.run(&format!("{LOAD}; SET pg_selectivity.scope = 'all'"));
    let before = status(&mut fresh, "VmSize");
    fresh.run(&format!("EXPLAIN {statement}"));
    status(&mut fresh, "VmPeak") - before
}

/// Stock's time and ours, and our memory.
fn partitioned(count: usize) -> [f64; 3] {
    let mut db = Db::with(&format!(
        "{LOAD}; CREATE TABLE p (id int, a int, word text) PARTITION BY HASH (id);
         DO $$ BEGIN FOR n IN 0..{count} - 1 LOOP
             EXECUTE format('CREATE TABLE p%s PARTITION OF p FOR VALUES WITH (MODULUS {count}, REMAINDER %s)', n, n);
         END LOOP; END $$;
         INSERT INTO p SELECT g, g % 1000, 'w' || g % 20 FROM generate_series(1, {count} * 500) g; ANALYZE p"
    ));
    let statement =
        |round: usize| format!("SELECT * FROM p WHERE a < {} AND word = 'w3'", round * 10);
    let [stock, ours] = off_and_on(&mut db, 99, &statement);
    [stock, ours, peak(&db, &statement(50))]
}

pub fn growth() {
    let [[fewer, hundred, small], [stock, thousand, large]] = [100, 1000].map(partitioned);
    row("planning 100 partitions", fewer, hundred, "µs");
    row("planning 1,000 partitions", stock, thousand, "µs");
    row("stock, 100 and 1,000 partitions", fewer, stock, "µs");
    row("ours, 100 and 1,000 partitions", hundred, thousand, "µs");
    row("the same, peak memory", small, large, "kB");
    let mut db = Db::with(&format!("{LOAD}; SET pg_selectivity.scope = 'all'"));
    for (name, rows, sample) in [
        ("small", 100_000, 30_000),
        ("large", 1_000_000, 30_000),
        ("deep", 1_000_000, 300_000),
    ] {
        db.run(&format!(
            "CREATE TABLE {name} AS SELECT g % 1000 AS a, g % 300 AS b FROM generate_series(1, {rows}) g;
             ANALYZE {name}; SELECT selectivity_create_sample('{name}', {sample})"
        ));
    }
    let query = |table: &str, clauses: usize| {
        let arms: Vec<String> = (0..clauses)
            .map(|n| format!("(a = {n} AND b < {})", n + 9))
            .collect();
        (
            String::new(),
            format!("SELECT * FROM {table} WHERE {}", arms.join(" OR ")),
        )
    };
    for (measure, less, more) in [
        (
            "100,000 and 1,000,000 table rows",
            ("small", 1),
            ("large", 1),
        ),
        ("30,000 and 300,000 sample rows", ("large", 1), ("deep", 1)),
        ("100 and 1,000 clauses", ("large", 50), ("large", 500)),
    ] {
        let [before, after] = in_turn(
            &mut db,
            201,
            [&|_| query(less.0, less.1), &|_| query(more.0, more.1)],
        );
        row(&format!("ours, {measure}"), before, after, "µs");
        let [before, after] =
            [less, more].map(|(table, clauses)| peak(&db, &query(table, clauses).1));
        row("the same, peak memory", before, after, "kB");
    }
}

pub fn memory() {
    let mut db = Db::flights();
    db.run(&format!(
        "{LOAD}; SET pg_selectivity.scope = 'all'; SELECT selectivity_create_sample('flights')"
    ));
    let queries: Vec<_> = ["simple", "correlated", "join"]
        .into_iter()
        .flat_map(family)
        .collect();
    let mut after_planning = |plans: usize| {
        let statements = queries
            .iter()
            .cycle()
            .take(plans)
            .map(|query| format!("EXPLAIN {};", query.statement()));
        statements
            .collect::<Vec<_>>()
            .chunks(100)
            .for_each(|batch| db.run(&batch.concat()));
        status(&mut db, "RssAnon")
    };
    row(
        "backend memory, warm and 200,000 plans later",
        after_planning(5000),
        after_planning(200_000),
        "kB",
    );
}
