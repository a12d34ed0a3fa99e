//! The Baseball Databank and the statements of `tests/data/league.tsv`.

use std::process::Command;

use crate::harness::*;
use crate::workload::{self, Query};

pub const SIZES: [usize; 2] = [3000, 30_000];

/// Each family, and the most that its 95th-percentile q-error may be with samples of each size.
pub const JOINS: [(&str, [f64; 2]); 5] = [
    ("lookup", [2.5, 1.3]),
    ("fan_out", [3.5, 1.7]),
    ("semi", [3.0, 2.0]),
    ("anti", [2.0, 1.3]),
    ("outer", [1.4, 1.2]),
];

pub const DERIVED: [(&str, [f64; 2]); 4] = [
    ("group", [2.0, 1.3]),
    ("having", [15.0, 3.0]),
    ("ranked", [2.5, 1.5]),
    ("subquery", [4.0, 2.0]),
];

pub fn family(name: &str) -> Vec<Query> {
    workload::parse(include_str!("../data/league.tsv"), name)
}

pub fn load(db: &Db) {
    load_at(&std::env::var("PGHOST").unwrap(), db);
}

pub fn load_at(host: &str, db: &Db) {
    let schema = std::fs::canonicalize("tests/data/league.sql").unwrap();
    let loaded = Command::new("psql")
        .current_dir(std::env::var("LEAGUE").unwrap())
        .args([
            "-X",
            "-q",
            "-h",
            host,
            "-v",
            "ON_ERROR_STOP=1",
            &db.name,
            "-f",
        ])
        .arg(schema)
        .status();
    assert!(loaded.unwrap().success());
}

/// Takes new samples of so many rows, and tunes every statement of the families.
pub fn tune(db: &mut Db, rows: usize, families: &[(&str, [f64; 2])]) {
    db.run("SELECT selectivity_drop_sample(relation) FROM selectivity_samples");
    for query in families.iter().flat_map(|(name, _)| family(name)) {
        let statement = quote(&query.statement());
        db.run(&format!("SELECT selectivity_tune({statement}, {rows})"));
    }
}

/// The bytes of all the samples, and of all the links.
pub fn bytes(db: &mut Db) -> [f64; 2] {
    ["samples", "links"].map(|view| db.value(&format!("SELECT sum(bytes) FROM selectivity_{view}")))
}
