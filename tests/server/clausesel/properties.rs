//! Seeded properties that hold under every model and method.

use fastrand::Rng;

use crate::harness::*;

pub const TABLE: &str = r#"
    SELECT setseed(0.5);
    CREATE COLLATION english (locale = 'en_US.UTF-8');
    CREATE TABLE t AS SELECT g AS id, nullif((exp(random() * 7))::int, 2) AS skew, g % 7 AS few,
        (random() * 1000)::numeric(6, 1) AS price, date '2020-01-01' + (random() * 1000)::int AS day,
        translate((random() * 1000)::int::text, '0123456789', 'aAbB -cCdé') COLLATE english AS word
    FROM generate_series(1, 20000) g;
    CREATE UNIQUE INDEX ON t (id); CREATE INDEX ON t (price); ANALYZE t"#;

const COLUMNS: [&str; 6] = ["id", "skew", "few", "price", "day", "word"];

fn constant(random: &mut Rng, column: &str) -> String {
    let number = random.i32(-50..1100);
    match column {
        "few" => random.i32(-1..8).to_string(),
        "skew" => (number / random.i32(1..20)).to_string(),
        "id" => (number * 20).to_string(),
        "price" => format!("{number}.{}", random.i32(0..10)),
        "day" => format!("date '2020-01-01' + {number}"),
        _ => {
            let letter = |_| {
                random
                    .choice("aAbB -cCdéz".chars().collect::<Vec<_>>())
                    .unwrap()
            };
            quote(
                &(0..1 + number.rem_euclid(3))
                    .map(letter)
                    .collect::<String>(),
            )
        }
    }
}

/// A predicate whose operators all end in `sign`.
pub fn predicate(random: &mut Rng, depth: usize, sign: &str) -> String {
    if depth > 0 && random.usize(..4) > 0 {
        let parts: Vec<String> = (0..random.usize(2..4))
            .map(|_| predicate(random, depth - 1, sign))
            .collect();
        return match random.usize(..9) {
            0 => format!("NOT ({})", parts[0]),
            1 => format!("({}) IS NOT TRUE", parts[0]),
            2 => format!("({0} AND {1}) OR ({0} AND NOT {1})", parts[0], parts[1]),
            3..6 => format!("({})", parts.join(" AND ")),
            _ => format!("({})", parts.join(" OR ")),
        };
    }
    let column = random.choice(COLUMNS).unwrap();
    let [a, b, c] = [(); 3].map(|()| constant(random, column));
    let operator = random.choice(["=", "<>", "<", "<=", ">", ">="]).unwrap();
    match (random.usize(..8), column) {
        (0, _) => format!("{column} ={sign} ANY (ARRAY[{a}, {b}, {c}])"),
        (1, _) => format!("{column} {operator}{sign} ALL (ARRAY[{a}, {b}])"),
        (2, _) => format!("({column} >{sign} {a} AND {column} <={sign} {b})"),
        (3, _) => format!("({a}) {operator}{sign} {column}"),
        (4, "word") => format!("word ~~{sign} ({a} || '%')"),
        (4, "id" | "skew") => {
            format!("{column} <@{sign} int4range(least({a}, {b}), greatest({a}, {b}))")
        }
        (5, "few" | "skew") => format!("{column} % 5 {operator}{sign} 2"),
        _ => format!("{column} {operator}{sign} ({a})"),
    }
}

fn each_setting(db: &mut Db, mut test: impl FnMut(&mut Db, String)) {
    for model in MODELS {
        for method in ["histogram", "uniform", "default"] {
            db.set("model", model);
            db.set("method", method);
            test(db, format!("{model} {method}"));
        }
    }
}

fn plan_matches_explanation(db: &mut Db, relation: &str, rounds: usize, rounding: f64) {
    let mut random = Rng::with_seed(11);
    each_setting(db, |db, setting| {
        for _ in 0..rounds {
            let predicate = predicate(&mut random, 3, "#");
            let nodes = db.explain(relation, &predicate, "");
            assert!(
                nodes
                    .iter()
                    .all(|node| (0.0..=1.0).contains(&node.selectivity))
            );
            let (planned, explained) = (db.planned(relation, &predicate), nodes[0].rows);
            assert!(
                (planned - explained).abs() <= rounding,
                "{setting}: {predicate}: planned {planned}, explained {explained}"
            );
            assert_eq!(nodes[0].planner_rows, Some(planned));
        }
    });
}

#[test]
fn the_plan_has_the_explanations_rows() {
    let mut db = Db::with(TABLE);
    plan_matches_explanation(&mut db, "t", 100, 1.0);
    db.run("CREATE STATISTICS s ON skew, few, day FROM t; ANALYZE t");
    plan_matches_explanation(&mut db, "t", 25, 1.0);
}

#[test]
fn so_has_the_plan_of_a_partitioned_table() {
    let mut db = Db::with(TABLE);
    db.run(
        "CREATE TABLE p (LIKE t) PARTITION BY RANGE (id);
         CREATE TABLE p1 PARTITION OF p FOR VALUES FROM (0) TO (5000);
         CREATE TABLE p2 (dropped int, LIKE t); ALTER TABLE p2 DROP dropped;
         ALTER TABLE p ATTACH PARTITION p2 DEFAULT;
         INSERT INTO p SELECT * FROM t; ANALYZE p1, p2",
    );
    plan_matches_explanation(&mut db, "p", 20, 2.0);
}

#[test]
fn a_wider_range_never_gets_less() {
    let mut db = Db::with(TABLE);
    let mut random = Rng::with_seed(3);
    each_setting(&mut db, |db, setting| {
        for column in COLUMNS.iter().cycle().take(18) {
            let values: Vec<String> = (0..12).map(|_| constant(&mut random, column)).collect();
            let sorted = db.query(&format!(
                "SELECT quote_literal(v) FROM (SELECT {column} AS v FROM t WHERE false UNION SELECT {}) s ORDER BY v",
                values.join(" UNION SELECT ")
            ));
            let sorted: Vec<String> = sorted
                .into_iter()
                .map(|row| row[0].clone().unwrap())
                .collect();
            let both = |low: usize, high: usize| {
                [("> ", "< "), (">=", "< "), (">=", "<=")].map(|(a, b)| {
                    format!(
                        "{column} {a} {} AND {column} {b} {}",
                        sorted[low], sorted[high]
                    )
                })
            };
            let half = sorted.len() / 2;
            let around = (0..half.min(sorted.len() - half))
                .flat_map(|step| both(half - 1 - step, half + step));
            let below = sorted
                .iter()
                .flat_map(|v| [format!("{column} < {v}"), format!("{column} <= {v}")]);
            let above = sorted
                .iter()
                .rev()
                .flat_map(|v| [format!("{column} > {v}"), format!("{column} >= {v}")]);
            for widening in [around.collect::<Vec<_>>(), below.collect(), above.collect()] {
                let factors: Vec<f64> = widening
                    .iter()
                    .map(|p| db.whole("t", p, "").selectivity)
                    .collect();
                let ordered = factors.windows(2).all(|pair| pair[0] <= pair[1] + 1e-12);
                assert!(ordered, "{setting}: {widening:?}: {factors:?}");
            }
        }
    });
}
