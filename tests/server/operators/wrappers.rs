//! The `#` operators return what the plain ones do, and use indexes.

use crate::harness::*;

const OPERATORS: [&str; 8] = ["=", "<>", "<", "<=", ">", ">=", "<@", "~~"];

const TYPES: &str = r#"
    CREATE EXTENSION citext; CREATE EXTENSION hstore; CREATE EXTENSION ltree;
    CREATE TYPE mood AS ENUM ('sad', 'ok'); CREATE TYPE pair AS (a int, b text);
    CREATE DOMAIN small AS int CHECK (VALUE < 100); CREATE DOMAIN label AS citext;
    CREATE COLLATION english (locale = 'en_US.UTF-8')"#;

/// Values of many types, chosen so that a different cast or operator changes the answer.
const VALUES: [&str; 52] = [
    "1::int2",
    "1",
    "16777217",
    "9007199254740993",
    "1.1",
    "1.1::float4",
    "16777216::float4",
    "1.1::float8",
    "'NaN'::float8",
    "1::oid",
    "1::small",
    "1::money",
    "NULL::int",
    "NULL",
    "'1'",
    "'1.1'",
    "'a'",
    "'A%'",
    "'a '::char(3)",
    "'a '::varchar",
    "'a '::text",
    "'a'::name",
    "'A'::citext",
    "'A'::label",
    "'B' COLLATE english",
    "'b'::text COLLATE \"C\"",
    "'a'::bytea",
    "date '2020-01-01'",
    "date '5000000-01-01'",
    "timestamp '2020-01-01'",
    "'2020-01-01'",
    "timestamptz '2020-01-01 00:00+05'",
    "time '01:00'",
    "interval '1 hour'",
    "true",
    "'ok'::mood",
    "'sad'",
    "(1, 'a')::pair",
    "ARRAY[1]",
    "'{1,2}'",
    "ARRAY[1, 2]",
    "int4range(1, 3)",
    "'{[0,5)}'::int4multirange",
    "numrange(1, 2)",
    "point(1, 1)",
    "box '(0,0),(2,2)'",
    "'1'::jsonb",
    "'1'::json",
    "'a=>1'::hstore",
    "'a.b'::ltree",
    "inet '10.0.0.1'",
    "cidr '10.0.0.0/8'",
];

#[test]
fn agree_with_the_plain_operators_on_every_pair_of_types() {
    let mut db = Db::with(TYPES);
    let mut answered = 0;
    for operator in OPERATORS {
        for (left, right) in VALUES
            .iter()
            .flat_map(|a| VALUES.iter().map(move |b| (a, b)))
        {
            let mut ask =
                |sign: &str| db.try_query(&format!("SELECT ({left}) {operator}{sign} ({right})"));
            let (plain, ours) = (ask(""), ask("#"));
            // A NULL constant decides a strict call before its types are looked at.
            if plain.is_err() && (left.starts_with("NULL") || right.starts_with("NULL")) {
                continue;
            }
            answered += usize::from(plain.is_ok());
            assert_eq!(plain.ok(), ours.ok(), "{left} {operator}# {right}");
        }
    }
    assert!(answered > 2000, "{answered}");
    db.assert_error(
        "SELECT 1 =# true",
        "42883",
        "operator does not exist: integer",
    );
}

#[test]
fn agree_on_seeded_rows_with_and_without_an_index() {
    let mut db = Db::with(TYPES);
    db.run(
        "SELECT setseed(0.25);
         CREATE TABLE t AS SELECT nullif((random() * 20)::int, 3) AS i, (random() * 20)::int8 AS l,
             round((random() * 20)::numeric, 1) AS n, round((random() * 20)::numeric, 1)::float4 AS f,
             w::varchar AS v, w::char(4) AS c, w::citext AS ci, w COLLATE english AS e
         FROM (SELECT g, translate((random() * 99)::int::text, '0123456789', 'aAbBcC_% d') AS w
               FROM generate_series(1, 400) g) s;
         CREATE INDEX ON t (i); CREATE INDEX ON t (l DESC); CREATE INDEX ON t (f); CREATE INDEX ON t (v);
         CREATE INDEX ON t (c); CREATE INDEX ON t (ci); CREATE INDEX ON t (e); ANALYZE t",
    );
    let mut random = fastrand::Rng::with_seed(7);
    for round in 0..1500 {
        let number = |r: &mut fastrand::Rng| match r.usize(..5) {
            0 => format!("{}", r.i32(0..20)),
            1 => format!("'{}'", r.i32(0..20)),
            2 => format!("{}.{}", r.i32(0..20), r.i32(0..10)),
            _ => r.choice(["i", "l", "n", "f"]).unwrap().to_owned(),
        };
        let string = |r: &mut fastrand::Rng| {
            let choices = [
                "v",
                "c",
                "ci",
                "e",
                "'aB'",
                "'a%'",
                "'b '",
                "'B_'::text",
                "'b' COLLATE \"C\"",
            ];
            r.choice(choices).unwrap().to_owned()
        };
        let is_number = random.bool();
        let operand: &dyn Fn(&mut fastrand::Rng) -> String =
            if is_number { &number } else { &string };
        let (left, mut right) = (operand(&mut random), operand(&mut random));
        let mut operator = OPERATORS[random.usize(..6)];
        match (random.usize(..6), is_number) {
            (0, true) => {
                (operator, right) = ("<@", format!("int4range({}, 15, '(]')", random.i32(0..15)))
            }
            (0, false) => operator = "~~",
            (1, _) => right = format!("ANY (ARRAY[{right}, NULL])"),
            (2, true) => right = "ALL ('{4,11}')".to_owned(),
            (2, false) => right = "ANY ('{aB,\"b \"}')".to_owned(),
            _ => {}
        }
        db.run(&format!("SET enable_seqscan = {}", round % 2 == 0));
        let mut rows = |sign: &str| {
            let condition = format!("{left} {operator}{sign} {right}");
            let kept = format!("SELECT ctid FROM t WHERE {condition}");
            let rows = db.try_query(&format!(
                "{kept} UNION ALL SELECT ctid FROM t WHERE ({condition}) IS NULL ORDER BY 1"
            ));
            rows.map_err(|error| error.code().clone())
        };
        assert_eq!(rows(""), rows("#"), "{left} {operator}# {right}");
    }
}

#[test]
fn use_a_btree_index() {
    let mut db = Db::with(
        "CREATE TABLE t AS SELECT g AS x, ('City' || g)::varchar AS city, date '2000-01-01' + g AS day
         FROM generate_series(1, 20000) g;
         CREATE INDEX ON t (x); CREATE INDEX ON t (city); CREATE INDEX ON t (lower(city));
         CREATE INDEX ON t (day); ANALYZE t",
    );
    for predicate in [
        "x =# 5",
        "x =# 5::bigint",
        "'5' =# x",
        "x <# 5",
        "x <=# 5",
        "x ># 19995",
        "19995 <=# x",
        "x <@# int4range(5, 9)",
        "city ~~# 'City123%'",
        "city =# 'City5'",
        "lower(city) =# 'city5'",
        "day <# timestamp '2000-01-05'",
        "day =# '2000-01-05'",
    ] {
        let plan = db.text(&format!("EXPLAIN SELECT * FROM t WHERE {predicate}"));
        assert_has(&plan, "Index Cond");
        assert_eq!(
            db.actual("t", predicate),
            db.actual("t", &predicate.replace('#', ""))
        );
    }
    db.run("SET plan_cache_mode = force_generic_plan; PREPARE p AS SELECT x FROM t WHERE x =# $1");
    assert_has(&db.text("EXPLAIN EXECUTE p(7)"), "Index Cond");
    assert_eq!(db.text("EXECUTE p(7)"), "7");
}

#[test]
fn a_view_keeps_its_meaning_through_its_own_text() {
    let mut db = Db::with(
        "CREATE TABLE t AS SELECT 1.1::float4 AS f;
         CREATE VIEW v AS SELECT f =# '1.1' AS untyped, f =# 1.1 AS numeric FROM t",
    );
    let definition = db.text("SELECT pg_get_viewdef('v')");
    assert_eq!(db.text(&definition), "t|f");
}

#[test]
fn a_types_own_operator_keeps_its_properties() {
    let mut db = Db::with(
        "CREATE TYPE k AS (n int); CREATE TABLE t AS SELECT NULL::k AS x UNION ALL SELECT ROW(1)::k;
         CREATE FUNCTION eq(k, k) RETURNS bool LANGUAGE plpgsql AS 'BEGIN RETURN true; END';
         CREATE OPERATOR = (LEFTARG = k, RIGHTARG = k, FUNCTION = eq);
         CREATE FUNCTION lt(k, k) RETURNS bool LANGUAGE plpgsql IMMUTABLE STRICT
             AS $$ BEGIN RAISE 'no order' USING ERRCODE = 'U0001', TABLE = 't'; END $$;
         CREATE OPERATOR < (LEFTARG = k, RIGHTARG = k, FUNCTION = lt)",
    );
    assert_eq!(db.actual("t", "x =# ROW(2)::k"), 2.0);
    let error = db.error("SELECT x <# x FROM t");
    assert_eq!((error.code().code(), error.table()), ("U0001", Some("t")));
    db.run("SET max_parallel_workers_per_gather = 2; SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0");
    assert!(
        !db.text("EXPLAIN SELECT * FROM t WHERE x <# x")
            .contains("Gather")
    );
}

#[test]
fn constants_fold_and_guard_as_they_do_without_the_sign() {
    let mut db = Db::with(
        "CREATE TABLE t AS SELECT 1 AS x; PREPARE p(int) AS SELECT x FROM t WHERE $1 =# 0 OR x > 1 / $1",
    );
    assert_eq!(
        db.text("EXECUTE p(0); SELECT CASE WHEN 0 <># 0 THEN 1 / 0 ELSE 2 END"),
        "1\n2"
    );
}

#[test]
fn a_users_operator_is_followed_through_casts_plans_and_arrays() {
    let mut db = Db::with(
        "CREATE DOMAIN code AS text; CREATE TABLE t AS SELECT g::text::code AS c FROM generate_series(1, 5) g;
         CREATE FUNCTION eq(text, int) RETURNS bool LANGUAGE sql IMMUTABLE RETURN $1::int = $2 AND $2 IS NOT NULL;
         CREATE OPERATOR = (LEFTARG = text, RIGHTARG = int, FUNCTION = eq);
         PREPARE p AS SELECT count(*) FROM t WHERE c =# 3",
    );
    assert_eq!(db.text("EXECUTE p"), "1");
    db.run(
        "CREATE OR REPLACE FUNCTION eq(text, int) RETURNS bool LANGUAGE plpgsql IMMUTABLE STRICT
             AS 'BEGIN RETURN $1::int <= $2; EXCEPTION WHEN OTHERS THEN RETURN false; END';
         SET max_parallel_workers_per_gather = 2; SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0;
         SET min_parallel_table_scan_size = 0",
    );
    assert_eq!(db.text("EXECUTE p"), "3");
    assert_eq!(db.actual("t", "c =# ANY (ARRAY[1, 2])"), 2.0);
}

#[test]
fn plans_of_the_genetic_optimizer_keep_their_dependencies() {
    let mut db = Db::with(
        "CREATE EXTENSION citext; CREATE TABLE a AS SELECT 'a'::citext AS c; CREATE TABLE d AS SELECT 1 AS n;
         CREATE TABLE b AS SELECT 'B'::citext AS c, '{A}'::citext[] AS list; SET geqo_threshold = 2",
    );
    for condition in [
        "a.c <# b.c",
        "a.c =# ANY (b.list)",
        "(a.c <# b.c) = (d.n = 1)",
    ] {
        let statement =
            format!("DEALLOCATE ALL; PREPARE p AS SELECT count(*) FROM a, b, d WHERE {condition}");
        assert_eq!(
            db.text(&format!("{statement}; EXECUTE p; EXECUTE p")),
            "1\n1"
        );
    }
}

#[test]
fn a_range_over_a_domain() {
    let mut db = Db::with(
        "CREATE DOMAIN positive AS int CHECK (VALUE > 0); CREATE TYPE span AS RANGE (SUBTYPE = positive);
         CREATE TABLE t AS SELECT i::positive AS p, span(i, i + 3) AS r FROM generate_series(1, 10000) i;
         CREATE INDEX ON t USING gist (r); ANALYZE t",
    );
    let in_spans = "p <@# ANY ('{\"[1,501)\",\"[1001,1501)\"}'::span[])";
    assert_eq!(
        db.planned("t", in_spans),
        db.planned("t", &in_spans.replace('#', ""))
    );
    assert_eq!(db.whole("t", in_spans, "").rows, db.planned("t", in_spans));
    for scope in ["off", "attached", "all"] {
        db.set("scope", scope);
        assert_eq!(db.actual("t", in_spans), 1000.0);
        assert_has(&db.shape("SELECT FROM t WHERE 7::positive <@# r"), "Index");
    }
}
