//! Generated predicates over every built-in type and its boolean operators and functions.
//! `make fuzz` runs more of them, through FUZZ_ROUNDS and FUZZ_SEED.

use fastrand::Rng;
use postgres::error::DbError;

use crate::harness::*;

/// Types, and how a number `%1$s` is written as one of each.
const TYPES: [(&str, &str); 24] = [
    (
        "int2 int4 int8 oid xid xid8 cid money regclass regcollation regconfig regdictionary regnamespace regoper regoperator regproc regprocedure regrole regtype",
        "%1$s",
    ),
    ("float4 float8 numeric", "-%1$s.5e%2$s"),
    (
        "text varchar bpchar name char bytea refcursor tsvector tsquery",
        "w%1$s",
    ),
    ("bool", "%2$s"),
    ("bit varbit", "%2$s"),
    ("date timestamp timestamptz", "2%1$s01-03-04 05:06"),
    ("time timetz", "1%2$s:00:00.%1$s"),
    ("interval", "%1$s days -%2$s months"),
    ("uuid", "%2$s0000000-0000-0000-0000-00000000000%2$s"),
    ("inet cidr", "10.%2$s.%1$s.0/24"),
    ("macaddr macaddr8", "08:00:2b:01:0%2$s:03"),
    ("point tid", "(%1$s,%2$s)"),
    ("box lseg line path polygon", "((%1$s,%2$s),(-1,7))"),
    ("circle", "<(%1$s,0),%2$s>"),
    ("json jsonb", r#"{"k": [%1$s], "%2$s": null}"#),
    ("jsonpath", "$.k ? (@ > %1$s)"),
    ("xml", "<a>%1$s</a>"),
    ("pg_lsn", "%2$s/%1$s"),
    ("pg_snapshot txid_snapshot", "1:1%1$s:"),
    ("int2vector oidvector", "%1$s %2$s"),
    ("_int4 _text _numeric", "{%1$s,%2$s,NULL}"),
    (
        "int4range int8range numrange int4multirange int8multirange nummultirange",
        "[%2$s,1%1$s)",
    ),
    (
        "daterange tsrange tstzrange datemultirange tsmultirange tstzmultirange",
        "[2%1$s01-03-04,)",
    ),
    ("aclitem", "=r/postgres"),
];

/// A column for each type, and every call on two of them, or on one, that gives a boolean.
fn setup(db: &mut Db) -> Vec<Vec<String>> {
    let columns = TYPES.iter().flat_map(|(names, text)| {
        names.split(' ').map(move |name| {
            let text = match name.contains("multirange") {
                true => format!("{{{text}}}"),
                false => text.to_string(),
            };
            let odd = match name {
                "float4" | "float8" | "numeric" => "WHEN g % 50 = 1 THEN 'NaN' WHEN g % 50 = 2 THEN '-Infinity'",
                "date" | "timestamp" | "timestamptz" => "WHEN g % 50 = 1 THEN 'infinity'",
                _ => "",
            };
            let through = if name.starts_with("reg") { "::oid" } else { "" };
            format!(
                "(CASE WHEN g % 11 = 0 THEN NULL {odd} ELSE format({}, g * g / 1500, g % 2) END){through}::\"{name}\" AS c_{name}",
                quote(&text)
            )
        })
    });
    db.run(&format!(
        "CREATE TABLE t AS SELECT {} FROM generate_series(1, 600) g; ALTER TABLE t ADD id serial PRIMARY KEY;
         CREATE TABLE s AS TABLE t; SET default_statistics_target = 20; ANALYZE t, s;
         SELECT selectivity_create_sample('s', 300, ARRAY(SELECT attname FROM pg_attribute WHERE attrelid = 's'::regclass AND attnum > 0));
         LOAD 'pg_selectivity'",
        columns.collect::<Vec<_>>().join(", ")
    ));
    let missing = db.query(
        "SELECT typname FROM pg_type WHERE typnamespace = 'pg_catalog'::regnamespace AND typtype IN ('b', 'r', 'm')
             AND typarray <> 0 AND typname <> 'gtsvector'
             AND oid NOT IN (SELECT atttypid FROM pg_attribute WHERE attrelid = 't'::regclass)",
    );
    assert!(missing.is_empty(), "{missing:?}");
    let calls = db.query(
        "WITH fits AS (
             SELECT attname, unnest(ARRAY[atttypid, CASE WHEN typcategory = 'A' THEN 'anyarray'::regtype
                 WHEN typtype = 'r' THEN 'anyrange' WHEN typtype = 'm' THEN 'anymultirange' END]) AS type
             FROM pg_attribute JOIN pg_type t ON t.oid = atttypid WHERE attrelid = 't'::regclass AND attname LIKE 'c\\_%'
         ), calls AS (
             SELECT '({a} ' || oprname || ' {b})' AS call, oprleft AS a, oprright AS b FROM pg_operator
             WHERE oprresult = 'bool'::regtype
             UNION SELECT proname || CASE pronargs WHEN 1 THEN '({a})' ELSE '({a}, {b})' END, proargtypes[0], proargtypes[pronargs - 1]
             FROM pg_proc WHERE prorettype = 'bool'::regtype AND pronargs IN (1, 2) AND provolatile <> 'v' AND prokind = 'f'
             UNION SELECT '({a} ' || oprname || ' {b})', type, type FROM pg_operator, fits WHERE oprname LIKE '%#' AND oid > 16383
         )
         SELECT call, l.attname, r.attname FROM calls JOIN fits l ON l.type = a JOIN fits r ON r.type = b
         WHERE a <> b OR l.attname = r.attname ORDER BY 1, 2, 3",
    );
    let text = |row: Vec<Option<String>>| row.into_iter().flatten().collect();
    calls.into_iter().map(text).collect()
}

/// Adds each call in the predicate to `leaves`.
fn predicate(
    db: &mut Db,
    random: &mut Rng,
    calls: &[Vec<String>],
    depth: usize,
    leaves: &mut Vec<String>,
) -> String {
    if depth > 0 && random.bool() {
        let [a, b] = [(); 2].map(|()| predicate(db, random, calls, depth - 1, leaves));
        return match random.usize(..5) {
            0 => format!("NOT {a}"),
            1 => format!("({a} IS NOT FALSE)"),
            2 => format!("({a} OR {b})"),
            _ => format!("({a} AND {b})"),
        };
    }
    let call = random.choice(calls).unwrap();
    let [a, b] = [&call[1], &call[2]].map(|column| {
        let id = random.i32(1..=600);
        let value = format!(
            "SELECT format('%L::%I', {column}::text, '{}') FROM t WHERE id = {id}",
            &column[2..]
        );
        [format!("x.{column}"), db.text(&value)]
    });
    let [a, b] = match random.usize(..6) {
        0 => [&a[0], &b[0]],
        1 => [&a[1], &b[0]],
        _ => [&a[0], &b[1]],
    };
    let leaf = call[0].replace("{a}", a).replace("{b}", b);
    leaves.push(leaf.clone());
    leaf
}

/// Whether one of the calls raises such an error on some row without us. Whether a query meets
/// that row depends on its plan.
fn is_in_the_data(db: &mut Db, leaves: &[String], error: &DbError) -> bool {
    db.set("scope", "off");
    let found = leaves.iter().any(|leaf| {
        db.try_query(&format!("SELECT count({leaf}) FROM t x"))
            .is_err_and(|own| own.code() == error.code())
    });
    db.set("scope", "all");
    found
}

#[test]
fn every_type_model_and_function() {
    let number = |name: &str, usual: u64| std::env::var(name).map_or(usual, |n| n.parse().unwrap());
    let mut db = Db::new();
    let calls = setup(&mut db);
    let mut random = Rng::with_seed(number("FUZZ_SEED", 1));
    let (rounds, mut valid) = (number("FUZZ_ROUNDS", 600), 0);
    for _ in 0..rounds {
        let mut leaves = Vec::new();
        let predicate = predicate(&mut db, &mut random, &calls, 2, &mut leaves);
        let (table, model) = (
            random.choice(["t", "s"]).unwrap(),
            random.choice(MODELS).unwrap(),
        );
        let model = if random.bool() { "auto" } else { model };
        let from = match random.usize(..3) {
            0 => format!("{table} x JOIN s y ON x.c_int4 = y.c_int4 AND y.id < 50"),
            _ => format!("{table} x"),
        };
        let query = format!("SELECT count(*) FROM {from} WHERE {predicate}");
        db.set("scope", "off");
        // A predicate that fails on some rows may or may not meet them under another plan.
        let Ok(expected) = db.try_query(&query) else {
            continue;
        };
        db.set("scope", "all");
        db.set("model", model);
        db.plan_rows(&query);
        match db.try_query(&query) {
            Ok(found) => {
                valid += 1;
                assert_eq!(found, expected, "{model}: {query}");
            }
            Err(error) => assert!(
                is_in_the_data(&mut db, &leaves, &error),
                "{model}: {query}: {error}"
            ),
        }
        let predicate = predicate.replace("x.c_", "c_");
        for node in db.explain(table, &predicate, "") {
            assert!((0.0..=1.0).contains(&node.selectivity), "{model}: {node:?}");
        }
        let function = [
            "explain_selectivity_text",
            "explain_selectivity_json",
            "selectivity_compare",
            "explain_access_paths",
        ];
        db.run(&format!(
            "SELECT * FROM {}('{table}', {})",
            random.choice(function).unwrap(),
            quote(&predicate)
        ));
        db.run(&format!(
            "SELECT * FROM explain_query_selectivity({})",
            quote(&query)
        ));
    }
    assert!(
        valid * 2 > rounds,
        "only {valid} of {rounds} predicates were valid"
    );
    let notices = db.take_notices();
    assert!(
        !notices
            .iter()
            .any(|notice| notice.contains("leak") || notice.contains("left out")),
        "{notices:?}"
    );
}
