//! What stored samples and attachments cost in memory, and in DDL that has nothing to do with them.

use std::time::Instant;

use crate::harness::Db;
use crate::speed::row;
use crate::{LOAD, median};

const CONNECTIONS: usize = 50;
const TABLES: usize = 5;
/// Each table has this many integer columns, and as many of text.
const PAIRS: usize = 5;

/// For every column of every table, the table and a filter on that column.
fn filters() -> Vec<(String, String)> {
    let of_table = |table: usize| {
        (0..PAIRS)
            .flat_map(|n| [format!("i{n} < 500"), format!("s{n} < '8'")])
            .map(move |filter| (format!("t{table}"), filter))
    };
    (0..TABLES).flat_map(of_table).collect()
}

/// The memory, in MB, of connections that have each planned every filter. `Pss` divides a shared
/// page among those that have it, so the sum counts it once.
fn memory_under(observer: &mut Db, scope: &str) -> f64 {
    observer.wait_until(
        "count(*) = 1 FROM pg_stat_activity WHERE datname = current_database() AND backend_type = 'client backend'",
    );
    let connect = |_| {
        let mut db = Db::connect(&observer.name);
        db.run(LOAD);
        db.set("scope", scope);
        for (table, filter) in filters() {
            db.planned(&table, &filter);
        }
        db
    };
    let mut connections: Vec<Db> = (0..CONNECTIONS).map(connect).collect();
    let pss = r"SELECT substring(pg_read_file('/proc/self/smaps_rollup') FROM '\nPss:\s*(\d+)')";
    let each = connections.iter_mut().map(|db| db.value::<f64>(pss));
    each.sum::<f64>() / 1024.0
}

fn shared_memory() {
    let mut observer = Db::new();
    // The observer loads no sample, or it would take its share of the pages.
    let mut db = Db::connect(&observer.name);
    let columns: Vec<String> = (0..PAIRS)
        .map(|n| {
            format!("(g + {n}) % 1000 AS i{n}, left(repeat(md5((g + {n})::text), 2), 60) AS s{n}")
        })
        .collect();
    for table in 0..TABLES {
        db.run(&format!(
            "CREATE TABLE t{table} AS SELECT {} FROM generate_series(1, 30000) g;
             ANALYZE t{table}; SELECT selectivity_create_sample('t{table}')",
            columns.join(", ")
        ));
    }
    for (table, filter) in filters() {
        assert_eq!(db.whole(&table, &filter, "").method, "sample", "{filter}");
    }
    let size = db.text("SELECT pg_size_pretty(sum(bytes)) FROM selectivity_samples");
    drop(db);
    let [before, after] = ["off", "all"].map(|scope| memory_under(&mut observer, scope));
    row(
        &format!(
            "{CONNECTIONS} connections, without and with {size} of samples ({:.0} MB added)",
            after - before
        ),
        before,
        after,
        "MB",
    );
}

fn with_samples_and_attachments() -> Db {
    let mut db = Db::new();
    let columns: Vec<String> = (0..20).map(|n| format!("1 AS c{n}")).collect();
    for n in 0..300 {
        db.run(&format!(
            "CREATE TABLE t{n} AS SELECT {}; SELECT selectivity_create_sample('t{n}')",
            columns.join(", ")
        ));
    }
    for n in 0..200 {
        db.run(&format!(
            "CREATE FUNCTION f{n}(int) RETURNS bool LANGUAGE plpgsql STABLE AS 'BEGIN RETURN true; END';
             SELECT selectivity_attach_function('f{n}(int)', 0.1)"
        ));
    }
    db
}

/// The median time, in microseconds, of a statement in each database in turn. `statements` gives
/// what to run before it, and the statement.
fn in_each(
    databases: &mut [Db; 2],
    rounds: usize,
    statements: impl Fn(usize) -> [String; 2],
) -> [f64; 2] {
    let mut times = [Vec::new(), Vec::new()];
    for round in 0..rounds {
        let [setup, statement] = statements(round);
        for (db, times) in databases.iter_mut().zip(&mut times) {
            db.run(&setup);
            let started = Instant::now();
            db.run(&statement);
            times.push(started.elapsed().as_secs_f64() * 1e6);
        }
    }
    times.map(|times| median(&times))
}

const PARTITIONS: &str = "
    CREATE TABLE days (day int) PARTITION BY LIST (day);
    DO $$ BEGIN FOR day IN 1..500 LOOP
        EXECUTE format('CREATE TABLE day_%s PARTITION OF days FOR VALUES IN (%1$s)', day);
    END LOOP; END $$";

fn unrelated_ddl() {
    let made = [Db::new(), with_samples_and_attachments()];
    // The connection that made them has larger caches, which slow any DDL.
    let mut databases = made.each_ref().map(|db| Db::connect(&db.name));
    for db in &mut databases {
        db.run("CREATE FUNCTION unrelated_0() RETURNS int RETURN 1");
    }
    let [before, after] = in_each(&mut databases, 7, |_| {
        [PARTITIONS, "DROP TABLE days"].map(str::to_owned)
    });
    row(
        "dropping 500 partitions, without and with 300 samples and 200 attachments",
        before / 1000.0,
        after / 1000.0,
        "ms",
    );
    let mut alter = |name: &str, change: fn(usize) -> String| {
        let [before, after] = in_each(&mut databases, 201, |round| {
            [String::new(), format!("ALTER FUNCTION {}", change(round))]
        });
        let measure = format!("the same, `ALTER FUNCTION ... {name}`");
        row(&measure, before, after, "µs");
    };
    alter("COST", |round| format!("unrelated_0 COST {}", round + 1));
    alter("RENAME", |round| {
        format!("unrelated_{round} RENAME TO unrelated_{}", round + 1)
    });
}

pub fn costs() {
    shared_memory();
    unrelated_ddl();
}
