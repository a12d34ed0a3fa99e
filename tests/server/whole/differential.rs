//! Generated filters and joins give stock's results, and filters keep the index scans that stock finds.
//!
//! Each arm of a filter is narrow on one index, or equally narrow on two, and wide on all others.
//! So no sound estimate makes a close call between plans that examine different numbers of rows.

use fastrand::Rng;
use serde_json::Value;

use crate::costsize::scope_all::PARALLEL;
use crate::harness::*;
use crate::seeded::{assert_none, generator, pick, rounds};

/// ANALYZE reads every row of a table of this size.
const ROWS: i32 = 30_000;

/// `r` is `id` shuffled. `in_english` ascends only in that collation, and `in_bytes` only in "C".
const TABLES: &str = r#"
    CREATE EXTENSION citext; CREATE COLLATION english (locale = 'en_US.UTF-8');
    CREATE FUNCTION in_english(int) RETURNS text IMMUTABLE RETURN translate(lpad($1::text, 5, '0'), '0123456789', 'aBcDeFgHiJ');
    CREATE FUNCTION in_bytes(int) RETURNS text IMMUTABLE RETURN translate(lpad($1::text, 5, '0'), '0123456789', 'BDFHJacegi');
    CREATE FUNCTION moment(int) RETURNS timestamp IMMUTABLE RETURN timestamp '2020-01-01' + $1 * interval '1 hour';
    CREATE FUNCTION odd(int) RETURNS bool LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN $1 % 2 = 1; END';
    CREATE TABLE t AS SELECT id, r, r + 7 AS twin, r / 100 AS area, moment(id) AS at, (r / 4.0)::numeric(8, 2) AS price,
        in_english(r) COLLATE english AS word, in_bytes(r) COLLATE english AS code, in_bytes(r) COLLATE english AS path,
        in_english(r) AS name, in_english(r)::citext AS email, r / 50 AS shop, id % 50 AS item, id % 11 = 0 AS live, r AS due,
        r / 5 AS hashed, int4range(r, r + 3) AS span, point(r, id % 10) AS place, ARRAY[r / 10, 5000 + id % 3] AS tags,
        id AS logged, nullif(id % 7, 6) AS few
    FROM generate_series(0, 29999) id, LATERAL (SELECT id * 7919 % 30000 AS r) shuffled;
    CREATE TABLE p (LIKE t) PARTITION BY HASH (id);
    CREATE TABLE p0 PARTITION OF p FOR VALUES WITH (MODULUS 2, REMAINDER 0);
    CREATE TABLE p1 PARTITION OF p FOR VALUES WITH (MODULUS 2, REMAINDER 1);
    INSERT INTO p TABLE t;
    SELECT selectivity_attach_operator(o::regoperator) FROM unnest('{=,<,>=}'::text[]) name, concat(name, '(citext,citext)') o;
    SELECT selectivity_attach_function('odd(int)'); LOAD 'pg_selectivity'; SET jit = off"#;

const INDEXES: [&str; 17] = [
    "(id)",
    "(r)",
    "(twin)",
    "(at)",
    "(price DESC NULLS LAST)",
    "(word)",
    r#"(code COLLATE "C")"#,
    "(path text_pattern_ops)",
    "(lower(name))",
    "(email)",
    "(shop, item DESC)",
    "(due) WHERE live",
    "USING hash (hashed)",
    "USING gist (span)",
    "USING gist (place)",
    "USING gin (tags)",
    "USING brin (logged) WITH (pages_per_range = 1)",
];

/// Conditions on `{key}` that its B-tree serves. `{#}` is `#` or nothing.
const BOUNDS: &[&str] = &[
    "{key} >={#} {low} AND {key} <{#} {high}",
    "{high} >={#} {key} AND {low} <{#} {key}",
    "{key} BETWEEN {low} AND {high}",
    "{key} ={#} {low}",
    "{key} IN ({low}, {high})",
    "({key} ={#} {low} OR {key} ={#} {high})",
];

/// A way into the table for the rows numbered `{a}` to `{b}`.
struct Access {
    key: &'static str,
    /// The key of the row numbered `{}`. It gives `{low}` and `{high}`.
    value: &'static str,
    served: &'static [&'static str],
    /// Conditions on the same column, or on one that moves with it.
    beside: &'static [&'static str],
}

#[rustfmt::skip]
const ACCESSES: [Access; 17] = [
    Access { key: "id", value: "{}", served: BOUNDS,
        beside: &["abs(id) <{#} {b}", "id > {a}.5", "id % 2 ={#} 0", "id / 10 = {a} / 10", "odd(id)"] },
    Access { key: "r", value: "{}", served: BOUNDS,
        beside: &["r + 0 BETWEEN {a} AND {b}", "r::text LIKE '{a}%'", "area ={#} {a} / 100", "r <>{#} {a}", "odd(r)"] },
    Access { key: "r", value: "{}", served: &["r BETWEEN {a} AND {b} AND twin >={#} {a} + 7 AND twin <={#} {b} + 7"],
        beside: &["area ={#} {a} / 100", "twin - r = 7", "abs(twin) < {b}"] },
    Access { key: "at", value: "moment({})", served: BOUNDS,
        beside: &["at::date ={#} {low}::date", "date_trunc('day', at) = date_trunc('day', {high})", "extract(hour FROM at) < 3"] },
    Access { key: "price", value: "({} / 4.0)", served: BOUNDS,
        beside: &["round(price) ={#} round({low})", "-price >{#} -{high}", "price::float8 >= {low}::float8"] },
    Access { key: "word", value: "in_english({})", served: BOUNDS,
        beside: &[r#"word COLLATE "C" >= {low}"#, "word ~<~ {high}", "upper(word) ={#} upper({low})", "word LIKE left({low}, 4) || '%'"] },
    Access { key: r#"code COLLATE "C""#, value: "in_bytes({})", served: BOUNDS,
        beside: &["code >={#} {low}", "code BETWEEN {low} AND {high}", "left(code, 4) = left({low}, 4)"] },
    Access { key: "path", value: "in_bytes({})",
        served: &["path ~>=~ {low} AND path ~<~ {high}", "path ~~{#} (left({low}, 3) || '%')", "path ={#} {low}"],
        beside: &["path >={#} {low}", "path BETWEEN {low} AND {high}", "path ILIKE '%a'", "length(path) ={#} 5"] },
    Access { key: "lower(name)", value: "lower(in_english({}))", served: BOUNDS,
        beside: &["name ={#} in_english({a})", "name ILIKE left({low}, 4) || '%'", "upper(name) < upper({high})"] },
    Access { key: "email", value: "upper(in_english({}))::citext", served: BOUNDS,
        beside: &["email::text >= in_english({a})", "lower(email::text) ={#} lower({low}::text)", "email <> {high}"] },
    Access { key: "shop", value: "({} / 50)", served: &["shop ={#} {low} AND item <{#} 30", "shop IN ({low}, {high}) AND item = 7"],
        beside: &["shop + item >{#} {low} + 9", "shop * 2 = {low} * 2", "area ={#} {a} / 100"] },
    Access { key: "due", value: "{}", served: &["live AND due >={#} {a} AND due <{#} {b}", "due ={#} {a} AND live"],
        beside: &["due / 10 ={#} {a} / 10", "abs(due) < {b}"] },
    Access { key: "hashed", value: "({} / 5)", served: &["hashed ={#} {low}", "hashed IN ({low}, {high})"],
        beside: &["hashed >={#} {low}", "hashed % 100 ={#} {low} % 100", "area = {a} / 100"] },
    Access { key: "span", value: "{}", served: &["span && int4range({a}, {b})", "span @> {a}", "place <@ box '({a},0),({b},9)'"],
        beside: &["lower(span) >={#} {a}", "place[0] < {b}", "area ={#} {a} / 100"] },
    Access { key: "tags", value: "({} / 10)", served: &["tags @> ARRAY[{low}]", "tags && ARRAY[{low}, {high}]"],
        beside: &["tags[1] ={#} {low}", "cardinality(tags) = 2", "5001 = ANY (tags)"] },
    Access { key: "logged", value: "{}", served: &["logged >= {a} AND logged < {b}", "logged = {a}"],
        beside: &["logged / 10 ={#} {a} / 10", "abs(logged) <{#} {b}"] },
    Access { key: "ctid", value: "('(' || {} / 80 || ',1)')::tid", served: &["ctid >= {low} AND ctid <= {high}", "ctid = {low}"],
        beside: &["id <{#} 24000", "id >= 3000 AND few <{#} 5"] },
];

/// Conditions that keep most rows, or that no index serves. Some fail on the rows that they guard against.
const WIDE: [&str; 10] = [
    "id >={#} 3000",
    "r <{#} 27000",
    "price BETWEEN 300 AND 7000",
    "word >{#} 'aB'",
    "few ={#} 3",
    "few IS NULL",
    "(few <{#} 2 OR area % 2 = 0)",
    "NOT odd(few)",
    "few <> 0 AND 12 / few >{#} 2",
    "CASE WHEN few > 0 THEN ln(few) < 1 ELSE true END",
];

fn arm(random: &mut Rng) -> String {
    let access = random.choice(&ACCESSES).unwrap();
    let mut parts = vec![pick(random, access.served)];
    let count = random.usize(..3);
    parts.extend(random.choose_multiple(access.beside.iter().copied(), count));
    if random.usize(..3) == 0 {
        parts.push(pick(random, &WIDE));
    }
    random.shuffle(&mut parts);
    let width = pick(random, &[1, 10, 40, 100, 140]);
    let a = match random.usize(..8) {
        0 => 0,
        1 => ROWS - width,
        _ => random.i32(0..ROWS - width),
    };
    parts
        .join(" AND ")
        .replace("{key}", access.key)
        .replace("{low}", &access.value.replace("{}", "{a}"))
        .replace("{high}", &access.value.replace("{}", "{b}"))
        .replace("{a}", &a.to_string())
        .replace("{b}", &(a + width).to_string())
        .replace("{#}", pick(random, &["", "", "#"]))
}

fn filter(random: &mut Rng) -> String {
    let (a, b) = (arm(random), arm(random));
    let wide = pick(random, &WIDE).replace("{#}", "");
    match random.usize(..6) {
        0 => format!("({a}) OR ({b})"),
        1 => format!("(({a}) OR ({b})) AND {wide}"),
        _ => a,
    }
}

#[derive(Default)]
struct Outcome {
    result: String,
    /// The table's rows that the scans returned or discarded.
    examined: f64,
    scans: Vec<String>,
    plan: String,
}

impl Outcome {
    /// Whether indexes or tids led to under 1% of the table. A filter that is proved false has no scan.
    fn is_narrow(&self) -> bool {
        !self.scans.is_empty()
            && self.scans.iter().all(|scan| scan != "Seq Scan")
            && self.examined < f64::from(ROWS) / 100.0
    }

    fn add(&mut self, node: &Value, depth: usize) {
        let number = |key: &str| node[key].as_f64().unwrap_or(0.0);
        let text = |key: &str| node[key].as_str().unwrap_or("");
        let discarded = number("Rows Removed by Filter") + number("Rows Removed by Index Recheck");
        let rows = (number("Actual Rows") + discarded) * number("Actual Loops");
        if node["Relation Name"].is_string() {
            self.examined += rows;
            self.scans.push(text("Node Type").to_owned());
        }
        let [kind, table, index] = ["Node Type", "Relation Name", "Index Name"].map(text);
        let (indent, planned) = ("  ".repeat(depth), number("Plan Rows"));
        self.plan +=
            &format!("\n{indent}{kind} {table} {index}: planned {planned}, examined {rows}");
        for child in node["Plans"].as_array().into_iter().flatten() {
            self.add(child, depth + 1);
        }
    }
}

fn run(db: &mut Db, scope: &str, table: &str, filter: &str) -> Outcome {
    db.set("scope", scope);
    let from = format!("FROM {table} WHERE {filter}");
    let mut outcome = Outcome::default();
    outcome.result = match db.try_query(&format!(
        "EXPLAIN (ANALYZE, TIMING off, FORMAT JSON) SELECT * {from}; SELECT count(*), sum(hashint4(id)) {from}"
    )) {
        Ok(rows) => {
            let plan: Value = serde_json::from_str(rows[0][0].as_ref().unwrap()).unwrap();
            outcome.add(&plan[0]["Plan"], 1);
            format!("{:?}", rows[1])
        }
        Err(error) => error.to_string(),
    };
    outcome
}

#[test]
fn no_new_error_no_other_result_and_no_lost_index() {
    let mut db = Db::with(TABLES);
    for index in INDEXES {
        db.run(&format!(
            "CREATE INDEX ON t {index}; CREATE INDEX ON p {index}"
        ));
    }
    let (mut random, rounds) = (generator(), rounds(900));
    let (mut failures, mut narrow) = (Vec::new(), 0);
    let states = [
        ("no sample", "ANALYZE t, p"),
        (
            "a small sample",
            "SELECT selectivity_create_sample(t, 2000) FROM unnest('{t,p}'::regclass[]) t",
        ),
        (
            "a full sample",
            "SELECT selectivity_create_sample(t) FROM unnest('{t,p}'::regclass[]) t",
        ),
    ];
    for (state, setup) in states {
        db.run(setup);
        for _ in 0..rounds.div_ceil(states.len()) {
            let (table, bare) = (pick(&mut random, &["t", "t", "p"]), filter(&mut random));
            let stock = run(&mut db, "off", table, &bare);
            assert!(!stock.plan.is_empty(), "{bare}: {}", stock.result);
            narrow += usize::from(stock.is_narrow());
            let mut cases = vec![("attached", bare.clone()), ("all", bare.clone())];
            // Only `all` lets a wrapped filter use an index, so stock's plan is that of the bare one.
            if random.usize(..6) == 0 {
                cases.push(("all", format!("with_selectivity({bare}, 0.001)")));
            }
            for (scope, filter) in cases {
                let ours = run(&mut db, scope, table, &filter);
                let fault = if ours.result != stock.result {
                    format!("{} in place of {}", ours.result, stock.result)
                } else if stock.is_narrow() && ours.examined > 3.0 * stock.examined.max(1.0) {
                    format!("{} rows examined for {}", ours.examined, stock.examined)
                } else {
                    continue;
                };
                failures.push(format!(
                    "{table} with {state} WHERE {filter}\n{fault}\noff:{}\n{scope}:{}",
                    stock.plan, ours.plan
                ));
            }
        }
    }
    assert_none(&failures);
    assert!(
        narrow * 4 > rounds * 3,
        "only {narrow} of {rounds} filters had a narrow index scan"
    );
}

/// The columns of `{x}` and of `{y}` that are equal. A row has at most five matches.
const KEYS: [[&str; 2]; 7] = [
    ["{x}.id", "{y}.r"],
    ["{x}.r", "{y}.twin"],
    ["{x}.id", "{y}.id"],
    ["{x}.hashed", "{y}.hashed"],
    ["{x}.hashed, {x}.few", "{y}.hashed, {y}.few"],
    ["{x}.email", "{y}.email"],
    ["{x}.price", "{y}.price"],
];

/// Further conditions of a join. Some fail on the rows that they guard against.
const BETWEEN: [&str; 6] = [
    "{x}.few <{#} {y}.few",
    "{x}.live = {y}.live",
    "{x}.item + {y}.item >{#} 30",
    "({x}.live OR odd({y}.id))",
    "NOT {x}.span && {y}.span",
    "CASE WHEN {y}.few > 0 THEN {x}.id / {y}.few > 9 END",
];

/// Each keeps the columns of `{x}`, and those that join `{y}` keep its columns too.
const JOINS: [(&str, &str); 9] = [
    ("JOIN {table} ON {on}", "true"),
    ("LEFT JOIN {table} ON {on}", "true"),
    ("RIGHT JOIN {table} ON {on}", "true"),
    ("FULL JOIN {table} ON {on}", "true"),
    ("LEFT JOIN {table} ON {on}", "{y}.logged IS NULL"),
    ("", "EXISTS (SELECT FROM {table} WHERE {on})"),
    ("", "NOT EXISTS (SELECT FROM {table} WHERE {on})"),
    ("", "({own}) IN (SELECT {other} FROM {table})"),
    ("", "({own}) NOT IN (SELECT {other} FROM {table})"),
];

const SEARCHES: [&str; 5] = [
    "",
    "SET LOCAL geqo_threshold = 2",
    "SET LOCAL enable_partitionwise_join = on",
    "SET LOCAL join_collapse_limit = 1",
    "SET LOCAL enable_hashjoin = off",
];

/// Two to four tables, of which the first has a narrow filter. Returns the FROM and WHERE clauses, and
/// the ids of the tables in FROM.
fn join(random: &mut Rng) -> (String, String) {
    let table = |random: &mut Rng, name: &str, filter: &str| {
        let table = pick(random, &["t", "t", "p"]);
        format!("(SELECT * FROM {table} WHERE {filter}) {name}")
    };
    let narrow = filter(random);
    let (mut from, mut conditions, mut named) =
        (table(random, "a", &narrow), Vec::new(), vec!["a"]);
    for y in ["b", "c", "d"].into_iter().take(random.usize(1..4)) {
        let ((joined, condition), [own, other]) = (pick(random, &JOINS), pick(random, &KEYS));
        // A wide table takes seconds if all its rows are kept, or are searched for each key with a NULL.
        let is_searched = condition.contains("NOT IN") && own.contains("few");
        let filter = match random.usize(..4) {
            _ if is_searched || joined.starts_with("RIGHT") || joined.starts_with("FULL") => {
                arm(random)
            }
            0 => arm(random),
            1 => "true".to_owned(),
            _ => pick(random, &WIDE).to_owned(),
        };
        let further = match random.usize(..3) {
            0 => pick(random, &BETWEEN),
            _ => "true",
        };
        let (table, x, sign) = (
            table(random, y, &filter),
            pick(random, &named),
            pick(random, &["", "#"]),
        );
        let [joined, condition] = [joined, condition].map(|text| {
            text.replace("{on}", &format!("({own}) = ({other}) AND {further}"))
                .replace("{own}", own)
                .replace("{other}", other)
                .replace("{table}", &table)
                .replace("{x}", x)
                .replace("{y}", y)
                .replace("{#}", sign)
        });
        named.extend((!joined.is_empty()).then_some(y));
        from += &format!(" {joined}");
        conditions.push(condition);
    }
    (
        format!("FROM {from} WHERE {}", conditions.join(" AND ")),
        named.join(".id, ") + ".id",
    )
}

#[test]
fn joins_on_links_give_no_new_error_and_no_other_result() {
    let mut db = Db::with(TABLES);
    db.run(
        "CREATE INDEX ON t (id); CREATE INDEX ON t (r); CREATE INDEX ON p (hashed);
        SET default_statistics_target = 10; ANALYZE t, p",
    );
    for (x, y) in [("t", "t"), ("t", "p"), ("p", "t"), ("p", "p")] {
        for [own, other] in KEYS {
            let query = format!("SELECT FROM {x} x, {y} y WHERE ({own}) = ({other})")
                .replace(['{', '}'], "");
            db.run(&format!("SELECT selectivity_tune('{query}', 500)"));
        }
    }
    let (mut random, rounds) = (generator(), rounds(70));
    let (mut failures, mut with_rows) = (Vec::new(), 0);
    for _ in 0..rounds {
        let ((from, ids), search) = (join(&mut random), pick(&mut random, &SEARCHES));
        let query = format!("{search}; SELECT count(*), sum(hashtext(ROW({ids})::text)) {from}");
        db.set("scope", "off");
        let stock = db.query(&query);
        with_rows += usize::from(stock[0][1].is_some());
        db.set("scope", "all");
        match db.try_query(&query) {
            Ok(ours) if ours == stock => {}
            ours => failures.push(format!("{query}\n{ours:?} in place of {stock:?}")),
        }
    }
    assert_none(&failures);
    assert_eq!(
        db.text("SELECT count(*) > 10, bool_or(stale) FROM selectivity_links"),
        "t|f"
    );
    assert!(
        with_rows * 3 > rounds,
        "only {with_rows} of {rounds} joins had rows"
    );
}

/// `{t}` is a table with a wide filter, `{n}` one with a narrow filter, and `{a}` and `{b}` are keys.
const DERIVED: [&str; 18] = [
    "SELECT {a}, {b}, count(*), sum(r) FROM {t} GROUP BY 1, 2",
    "SELECT {a}, count(DISTINCT few), max(word) FROM {t} GROUP BY 1 HAVING count(*) > 3 AND sum(item) < 9000",
    "SELECT {a}, string_agg(few::text, '' ORDER BY id) FROM {n} GROUP BY 1",
    "SELECT {a}, {b}, count(*) FROM {t} GROUP BY ROLLUP (1, 2)",
    "SELECT {a}, {b} FROM {t} GROUP BY 2, 1",
    "SELECT DISTINCT {a}, {b} FROM {t}",
    "SELECT DISTINCT ON ({a}) id FROM {t} ORDER BY {a}, id",
    "SELECT {a} FROM {t} UNION SELECT {a} FROM {n}",
    "SELECT {a} FROM {t} EXCEPT SELECT {a} FROM {n}",
    "SELECT id FROM (SELECT id, rank() OVER (PARTITION BY {a} ORDER BY {b}) AS place FROM {n}) r WHERE place <= 2",
    "WITH w AS MATERIALIZED (SELECT {a} AS k, few, count(*) AS c FROM {n} GROUP BY 1, 2)
        SELECT * FROM w x JOIN w y USING (k) WHERE x.few = 1 AND x.c > 1 AND y.few = 2",
    "WITH w AS MATERIALIZED (SELECT id, few FROM {n} UNION ALL SELECT r, 1 FROM {n})
        SELECT * FROM w x LEFT JOIN w y USING (id) WHERE x.few = 1",
    "SELECT id FROM {t} WHERE few = 2 OR id IN (SELECT r FROM {n})",
    "SELECT id FROM {t} WHERE item > (SELECT avg(item) FROM {n}) AND few = (SELECT max(few) FROM t)",
    "SELECT id, tag FROM {n}, unnest(tags) tag",
    "SELECT g, count(id) FROM generate_series(0, 8) g LEFT JOIN {n} ON few = g GROUP BY g",
    "SELECT id FROM {t} WHERE area = 7 ORDER BY id DESC LIMIT 9",
    "SELECT min(id), max(r) FROM {t} WHERE shop < 40",
];

/// The last fails on the rows that some of the wide filters guard against.
const GROUP_KEYS: [&str; 9] = [
    "few",
    "area",
    "shop",
    "live",
    "at::date",
    "left(word, 3)",
    "odd(item)",
    "price::int % 50",
    "CASE WHEN few > 0 THEN 12 / few END",
];

#[test]
fn derived_rows_give_no_new_error_and_no_other_result() {
    let mut db = Db::with(TABLES);
    db.run(
        "CREATE INDEX ON t (id); CREATE INDEX ON t (r); CREATE INDEX ON t (shop, area); CREATE INDEX ON p (id); CREATE INDEX ON p (few);
        SET default_statistics_target = 10; ANALYZE t, p;
        SELECT selectivity_tune('SELECT FROM t, p WHERE t.id = p.r', 2000), selectivity_create_link('t', '{id}', 't', '{r}')",
    );
    let parallel = PARALLEL.replace("SET", "SET LOCAL");
    let (mut random, mut failures) = (generator(), Vec::new());
    for shape in DERIVED.iter().cycle().take(rounds(108)) {
        let (wide, narrow) = (
            pick(&mut random, &WIDE).replace("{#}", ""),
            filter(&mut random),
        );
        let mut table = |filter: &str| {
            format!(
                "(SELECT * FROM {} WHERE {filter}) s",
                pick(&mut random, &["t", "t", "p"])
            )
        };
        let query = shape
            .replace("{t}", &table(&wide))
            .replace("{n}", &table(&narrow));
        let keys = random.choose_multiple(GROUP_KEYS, 2);
        let query = query.replace("{a}", keys[0]).replace("{b}", keys[1]);
        let settings = [
            "",
            &parallel,
            &parallel,
            "SET LOCAL work_mem = '64kB'",
            "SET LOCAL enable_hashagg = off",
            "SET LOCAL enable_partitionwise_aggregate = on",
        ];
        let setting = settings[random.usize(..settings.len())];
        let query = format!("{setting}; SELECT count(*), sum(hashtext(q::text)) FROM ({query}) q");
        db.set("scope", "off");
        let stock = db.query(&query);
        db.set("scope", "all");
        match db.try_query(&query) {
            Ok(ours) if ours == stock => {}
            ours => failures.push(format!("{query}\n{ours:?} in place of {stock:?}")),
        }
    }
    assert_none(&failures);
}
