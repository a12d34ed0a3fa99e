//! Accuracy and planning time on the Baseball Databank, after `selectivity_tune`.

use crate::harness::{Db, quote};
use crate::league::{self, DERIVED, JOINS, SIZES};
use crate::speed::{off_and_on, row};
use crate::workload::{errors, percentile};
use crate::{LOAD, median};

const DRAWS: usize = 5;

type Family = (&'static str, [f64; 2]);

fn loaded() -> Db {
    let db = Db::with(LOAD);
    league::load(&db);
    db
}

/// The median and the 95th percentile q-error of each family.
fn figures(db: &mut Db, scope: &str, families: &[Family]) -> Vec<[f64; 2]> {
    db.set("scope", scope);
    let of = |(name, _): &(&str, _)| {
        let errors = errors(db, &league::family(name), str::to_owned);
        [50, 95].map(|percent| percentile(&errors, percent))
    };
    families.iter().map(of).collect()
}

pub fn accuracy() {
    accuracy_of(&JOINS);
    println!();
    accuracy_of(&DERIVED);
}

fn accuracy_of(families: &[Family]) {
    let mut db = loaded();
    let (mut columns, mut bytes) = (vec![vec![figures(&mut db, "off", families)]], Vec::new());
    for rows in SIZES {
        let draw = |_| {
            league::tune(&mut db, rows, families);
            figures(&mut db, "all", families)
        };
        columns.push((0..DRAWS).map(draw).collect());
        let [samples, links] = league::bytes(&mut db);
        bytes.push(format!(
            "{:.1}x of {:.0} kB",
            links / samples,
            samples / 1024.0
        ));
    }
    println!("| Family | Stock | 3,000-row samples | 30,000-row samples |\n|---|---|---|---|");
    for (index, (name, _)) in families.iter().enumerate() {
        let cell = |draws: &Vec<Vec<[f64; 2]>>| {
            let of = |figure: usize| draws.iter().map(move |draw| draw[index][figure]);
            let [middle, high] = [0, 1].map(|figure| median(&of(figure).collect::<Vec<_>>()));
            format!("{middle:.2} / {high:.2}")
        };
        let cells: Vec<String> = columns.iter().map(cell).collect();
        println!("| {name} | {} |", cells.join(" | "));
    }
    println!("| bytes of links, over samples | | {} |", bytes.join(" | "));
}

const TWELVE_TABLES: &str = "SELECT count(*)
    FROM league.batting b, league.people p, league.teams t, league.franchises f, league.fielding d,
        league.salaries s, league.awards a, league.pitching h, league.people hp, league.teams ht,
        league.franchises hf, league.awards ha
    WHERE p.player = b.player AND (t.season, t.team) = (b.season, b.team) AND f.franchise = t.franchise
        AND (d.player, d.season, d.stint) = (b.player, b.season, b.stint)
        AND (s.player, s.season) = (b.player, b.season) AND a.player = p.player
        AND (h.season, h.team) = (t.season, t.team) AND hp.player = h.player AND ha.player = hp.player
        AND (ht.season, ht.team) = (s.season, s.team) AND hf.franchise = ht.franchise
        AND b.homers >= 20 AND p.bats = 'L' AND f.active = 'Y' AND d.position = 'OF' AND h.wins >= 10";

pub fn speed() {
    let mut db = loaded();
    for rows in SIZES {
        league::tune(&mut db, rows, &[&JOINS[..], &DERIVED[..]].concat());
        let derived = DERIVED.map(|(name, _)| name);
        for name in ["lookup", "fan_out"].into_iter().chain(derived) {
            let queries = league::family(name);
            let statement = |round: usize| queries[round % queries.len()].statement();
            let [before, after] = off_and_on(&mut db, 5 * queries.len(), &statement);
            let measure = format!("planning `{name}`, samples of {rows} rows");
            row(&measure, before, after, "µs");
        }
    }
    db.run(&format!(
        "SELECT selectivity_tune({})",
        quote(TWELVE_TABLES)
    ));
    for (search, geqo) in [("genetic", "on"), ("exhaustive", "off")] {
        db.run(&format!("SET geqo = {geqo}"));
        let [before, after] = off_and_on(&mut db, 21, &|_| TWELVE_TABLES.to_owned());
        let measure = format!("planning a join of 12 tables, {search} search");
        row(&measure, before, after, "µs");
    }
}
