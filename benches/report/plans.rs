//! Joins on flights whose filter the server misjudges: does the plan change, and the run time?

use crate::harness::Db;
use crate::{LOAD, median, reported};

/// A change in run time of under this ratio is noise.
const NOISE: f64 = 1.1;
const RUNS: usize = 7;

const FILTERS: [&str; 6] = [
    "lower(f.origin) = 'jfk' AND lower(f.carrier) = 'b6'",
    "coalesce(f.dep_delay, 0) <= 0 AND abs(f.month) % 2 = 1",
    "f.time_hour::date = '2013-07-04'",
    "extract(isodow FROM f.time_hour) = 3 AND left(f.dest, 1) = 'M'",
    "f.distance / 1000 = 2",
    "f.dest ~~| 'CK'",
];

const SHAPES: [(&str, &str); 3] = [
    (
        "planes",
        "SELECT max(p.seats) FROM flights f JOIN planes p USING (tailnum) WHERE {}",
    ),
    (
        "airports",
        "SELECT max(a.alt) FROM flights f JOIN airports a ON lower(a.faa) = lower(f.dest) WHERE {}",
    ),
    (
        "first flights",
        "SELECT count(*) FROM flights f WHERE {} AND NOT EXISTS (
             SELECT FROM flights g WHERE g.tailnum = f.tailnum AND g.month = 1 AND g.day = 1)",
    ),
];

pub fn table() {
    println!("| Query | Filter | Plan | Stock | `scope = all` | |\n|---|---|---|---|---|---|");
    let mut db = Db::flights();
    db.run(&format!("{LOAD}; SET jit = off"));
    for ((name, shape), filter) in SHAPES
        .iter()
        .flat_map(|shape| FILTERS.map(|filter| (shape, filter)))
    {
        let statement = shape.replace("{}", filter);
        let runs = [(); RUNS].map(|()| {
            ["off", "all"].map(|scope| {
                db.set("scope", scope);
                let planning = reported(&mut db, "", &statement, "Planning");
                planning + reported(&mut db, ", ANALYZE, TIMING off", &statement, "Execution")
            })
        });
        let [stock, ours] = [0, 1].map(|side| median(&runs.map(|run| run[side])));
        let [stock_plan, plan] = ["off", "all"].map(|scope| {
            db.set("scope", scope);
            db.text(&format!("EXPLAIN (COSTS off) {statement}"))
        });
        let verdict = match (ours * NOISE < stock, ours > stock * NOISE) {
            (true, _) => "faster",
            (_, true) => "slower",
            _ => "",
        };
        let change = if plan == stock_plan {
            "same"
        } else {
            "changed"
        };
        println!(
            "| {name} | `{}` | {change} | {stock:.0} ms | {ours:.0} ms | {verdict} |",
            filter.replace('|', "\\|")
        );
    }
}
