//! `auto` against real counts, on every kind of type.

use crate::harness::*;

#[track_caller]
fn check(db: &mut Db, factor: f64, predicates: &[&str]) {
    for predicate in predicates {
        let node = db.whole("t", predicate, ", true");
        assert!(
            q_error(node.rows, node.actual_rows.unwrap()) <= factor,
            "{node:?}"
        );
    }
}

#[test]
fn interpolates_inside_a_bucket_for_every_type_with_a_position() {
    let mut db = Db::with(
        "CREATE DOMAIN positive AS int CHECK (VALUE > 0);
         DO $$ BEGIN EXECUTE format('CREATE TYPE level AS ENUM (%s)',
             (SELECT string_agg(quote_literal('l' || g), ',' ORDER BY g) FROM generate_series(1, 2000) g)); END $$",
    );
    // Each maps 1..20000 to ascending values. A bucket holds 200 rows, and the range 80.
    for value in [
        "g::int2",
        "g::int8 + 9007199254740992000",
        "g::positive",
        "g / 7.0",
        "(g / 7.0)::float4",
        "(g / 7.0)::float8",
        "g::numeric::money",
        "date '1990-01-01' + g",
        "timestamp '2020-01-01' + g * interval '1 min'",
        "timestamptz '2020-01-01' + g * interval '1 min'",
        "time '00:00' + g * interval '1 s'",
        "timetz '00:00+02' + g * interval '1 s'",
        "g * interval '1 hour'",
        "'https://example.org/a/long/shared/prefix/' || lpad(g::text, 5, '0')",
        "lpad(g::text, 5, '0')::varchar",
        "lpad(g::text, 5, '0')::char(9)",
        "lpad(g::text, 5, '0')::name",
        "int4send(g)",
        "(lpad(to_hex(g * 3), 4, '0') || repeat('0', 28))::uuid",
        "inet '10.0.0.0' + g",
        "inet '2001:db8::' + g * 1000",
        "('l' || (g + 9) / 10)::level",
    ] {
        db.run(&format!(
            "DROP TABLE IF EXISTS t; CREATE TABLE t AS SELECT g, {value} AS x FROM generate_series(1, 20000) g; ANALYZE t"
        ));
        let mut at = |row: i32| quote(&db.text(&format!("SELECT x FROM t WHERE g = {row}")));
        let (low, high) = (at(12_061), at(12_140));
        let range = format!("x >=# {low} AND x <=# {high}");
        let (planned, actual) = (db.planned("t", &range), db.actual("t", &range));
        assert!(
            q_error(planned, actual) < 1.15,
            "{value}: {planned} for {actual}"
        );
    }
}

#[test]
fn text_follows_the_columns_collation() {
    let mut db = Db::with(
        r#"CREATE COLLATION english (locale = 'en_US.UTF-8');
           CREATE TABLE t AS SELECT (CASE WHEN g % 2 = 0 THEN w ELSE upper(w) END) COLLATE english AS x
           FROM generate_series(0, 17575) g,
               concat(chr(97 + g / 676), chr(97 + g / 26 % 26), chr(97 + g % 26)) w;
           ANALYZE t"#,
    );
    check(
        &mut db,
        1.1,
        &[
            "x < 'M'",
            "x BETWEEN 'kb' AND 'Ke'",
            "x < 'a' COLLATE \"C\"",
        ],
    );
    check(&mut db, 2.1, &["x LIKE 'kb%'", "x LIKE 'K%'"]);
}

#[test]
fn constants_of_another_type() {
    let mut db = Db::with(
        "SET timezone = 'Asia/Tokyo';
         CREATE TABLE t AS SELECT g AS i, g / 4.0 AS n, (g / 4.0)::float4 AS f, current_date - g AS d,
             now() - g * interval '1 min' AS at FROM generate_series(1, 20000) g;
         ANALYZE t",
    );
    let predicates = [
        "i BETWEEN 100.5 AND 180.5",
        "i > 100::int2 AND i < 180.5::float8",
        "i < 5000000000",
        "i = 2.5",
        "n BETWEEN 100 AND 120::float8",
        "f BETWEEN 100 AND 120.5",
        "d > now() - interval '90 days'",
        "at > now() - interval '1 day'",
        "at >= current_date - 3 AND at < localtimestamp - interval '2 days'",
    ];
    check(&mut db, 1.05, &predicates);
}

#[test]
fn nulls_uniqueness_and_strictness_are_exact_when_every_value_is_listed() {
    let mut db = Db::with(
        "CREATE TABLE t AS SELECT g AS id, nullif(g % 10, 0) AS x, nullif(g % 4, 0) = 1 AS b
         FROM generate_series(1, 2000) g; CREATE UNIQUE INDEX ON t (id); ANALYZE t",
    );
    let predicates = [
        "id = 77",
        "x < 5",
        "x <= 5",
        "x <> 5",
        "NOT x = 5",
        "NOT (x > 2 AND x < 5)",
        "x IN (1, 1, 2, NULL)",
        "x NOT IN (1, 2)",
        "x NOT IN (1, NULL)",
        "x IS DISTINCT FROM 5",
        "x IS NOT DISTINCT FROM 5",
        "x IS NULL OR x = 3",
        "x IS NOT NULL AND x > 3 AND x <> 7",
        "x < 3 OR x > 7 OR x = 8",
        "x = 1 AND x = 2",
        "(x > 4) IS NOT TRUE",
        "x > ALL (ARRAY[1, 5])",
        "x <> ANY (ARRAY[1, 5])",
        "coalesce(x, 0) = 0",
        "x % 2 = 0",
        "b",
        "NOT b",
        "b = false",
        "b IS NOT FALSE",
        "b IS UNKNOWN",
    ];
    check(&mut db, 1.0, &predicates);
}

#[test]
fn expressions_with_statistics_count_as_columns() {
    let mut db = Db::with(
        "CREATE TABLE t AS SELECT g % 100 AS a, g % 100 + (g % 10 = 0)::int AS b FROM generate_series(1, 5000) g;
         CREATE INDEX ON t ((b - a)); CREATE STATISTICS same ON (a = b) FROM t;
         CREATE STATISTICS total ON (a + b) FROM t; ANALYZE t",
    );
    check(
        &mut db,
        1.0,
        &["b - a = 1", "a = b", "a + b < 50", "abs(b - a) = 1"],
    );
    let node = db.whole("t", "b - a = 1", ", false, 'informix', 'uniform'");
    assert_close(node.selectivity, 0.5, &node);
}

#[test]
fn takes_the_servers_answer_where_it_has_an_estimator_for_the_type() {
    let mut db = Db::with(
        "CREATE TABLE t AS SELECT ARRAY[g % 7, g] AS list, int4range(g, g + 50) AS span
         FROM generate_series(1, 5000) g; ANALYZE t",
    );
    for predicate in [
        "list @> '{3}'",
        "span && int4range(10, 900)",
        "span <@# int4range(10, 900)",
    ] {
        let node = db.whole("t", predicate, "");
        assert_eq!(node.rows, db.planned("t", &predicate.replace('#', "")));
        assert_has(&node.formula, "PostgreSQL's own");
    }
}

#[test]
fn no_hit_is_rarer_than_a_bucket_but_not_nothing() {
    let mut db = Db::with(
        "CREATE TABLE t AS SELECT md5(g::text) AS x, ARRAY[g] AS list, g * 2 AS even,
             timestamp '2020-01-01' + g * interval '20 min' AS at
         FROM generate_series(1, 30000) g; ANALYZE t",
    );
    for predicate in [
        "x LIKE '%zz%'",
        "list BETWEEN '{1010}' AND '{1050}'",
        "even % 2 = 1",
    ] {
        let node = db.whole("t", predicate, "");
        assert!(node.rows > 1.0 && node.rows < 300.0, "{node:?}");
        assert_has(&node.advice, "Run:");
    }
    // A day's 72 rows fall between two bounds.
    check(
        &mut db,
        2.0,
        &["at::date = '2020-03-03'", "at::date = '2020-11-17'"],
    );
}

#[test]
fn an_index_shows_rows_beyond_the_histogram() {
    let mut db = Db::with(
        "CREATE TABLE t AS SELECT g AS x FROM generate_series(1, 20000) g; CREATE INDEX ON t (x);
         ANALYZE t; INSERT INTO t SELECT generate_series(20001, 20200)",
    );
    let actual = db.actual("t", "x > 20010");
    let stock = q_error(db.planned("t", "x > 20010"), actual);
    assert!(q_error(db.planned("t", "x ># 20010"), actual) <= stock * 1.01);
}

#[test]
fn a_window_beyond_the_histogram_holds_what_analyze_can_have_missed() {
    let mut db = Db::with(
        "CREATE TABLE t AS SELECT (g % 500)::float8 AS x FROM generate_series(1, 60000) g;
         ALTER TABLE t ALTER x SET STATISTICS 10; ANALYZE t",
    );
    // Ten buckets come from 3,000 of the 60,000 rows, so 20 rows are expected past each extreme.
    for window in ["x ># 4000 AND x <# 5000", "x ># -9 AND x <# -5"] {
        assert!(db.planned("t", window) <= 20.0, "{window}");
    }
}

#[test]
fn extended_statistics_do_not_repair_an_error_twice() {
    let mut db = Db::with(&format!(
        "CREATE TABLE t AS SELECT g % 100 AS a, g % 50 AS b, g / 100 % 2 AS other FROM generate_series(1, 5000) g;
         CREATE STATISTICS s (mcv) ON a, b FROM t; ANALYZE t; {}", crate::costsize::scope_all::ALL
    ));
    // Alone, the server takes the elements of ANY and ALL to be independent.
    for predicate in [
        "a <= ANY ('{1,2,3}') AND b IN (1, 2, 3)",
        "a < ALL ('{4,5}') AND b > ANY ('{1,2,3}')",
        "a <= ANY ('{1,2,3}') AND b IN (1, 2, 3) AND abs(other) = 1",
        "a < 20 AND b < 20 AND a % 2 = 1",
    ] {
        db.assert_planned_within(1.02, "t", predicate);
    }
    // Fifty rows have both values, as many as have the first, so a declared factor is not thinned.
    db.run(
        "CREATE OPERATOR === (LEFTARG = int, RIGHTARG = int, FUNCTION = int4eq);
         SELECT selectivity_attach_operator('===(int,int)', constant => 0.001)",
    );
    assert_eq!(db.planned("t", "a === 1 AND b = 1"), 5.0);
}

#[test]
fn appended_rows_go_on_beyond_the_common_values() {
    // The early years are rare, and so make up the histogram.
    // CREATE TABLE AS would leave empty pages, which hide some of the growth.
    let years = |from: i32, to: i32| {
        format!(
            "SELECT y AS year FROM generate_series({from}, {to}) y, generate_series(1, CASE WHEN y < 1900 THEN 1 ELSE 300 END) ORDER BY y"
        )
    };
    let mut db = Db::with(&format!(
        "LOAD 'pg_selectivity'; SET pg_selectivity.scope = 'all'; CREATE TABLE t (year int); INSERT INTO t {}; ANALYZE t; INSERT INTO t {}",
        years(1700, 1979),
        years(1980, 1999)
    ));
    for predicate in [
        "year BETWEEN 1980 AND 1989",
        "year >= 1995",
        "year < 1950",
        "year > 1970",
    ] {
        db.assert_planned_within(1.15, "t", predicate);
    }
}

#[test]
fn appended_rows_do_not_go_beyond_a_column_of_common_values_alone() {
    let mut db = Db::with(
        "LOAD 'pg_selectivity'; SET pg_selectivity.scope = 'all';
         CREATE TABLE t AS SELECT g / 3000 AS kind FROM generate_series(0, 29999) g; CREATE INDEX ON t (kind); ANALYZE t;
         INSERT INTO t SELECT g % 10 FROM generate_series(1, 3000) g",
    );
    db.assert_planned_within(2.0, "t", "kind > 9");
}
