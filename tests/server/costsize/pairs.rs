//! The conditions between two tables are counted on their samples.

use super::scope_all::all;
use crate::harness::*;

/// The samples of `events` and `users` hold a third of their rows, and the others are complete.
const TABLES: &str = "
    CREATE FUNCTION mixed(n int, below int) RETURNS int LANGUAGE sql IMMUTABLE RETURN abs(hashint4(n) % below);
    CREATE TABLE events AS SELECT g AS id, g % 20 AS tenant, mixed(g, 50000) AS moment, mixed(-g, 30000) + 1 AS author,
        CASE WHEN g % 10 > 0 THEN 7 ELSE mixed(g, 30000) END AS hot, g % 500 AS city, g % 500 / 10 AS country,
        CASE WHEN g % 25 = 0 THEN jsonb_build_object('key', 'k' || g % 700) ELSE '{}' END AS doc
        FROM generate_series(1, 30000) g;
    CREATE TABLE users AS SELECT g AS id, g % 20 AS tenant FROM generate_series(1, 30000) g;
    CREATE TABLE cities AS SELECT g AS city, g / 10 AS country, 'k' || g AS key FROM generate_series(0, 499) g;
    CREATE TABLE spans AS SELECT g AS id, low, low + g % 200 AS high, int4range(low, low + g % 200 + 1) AS during
        FROM generate_series(1, 400) g, mixed(g * 7, 50000) low;
    ANALYZE;
    SELECT selectivity_create_sample(name::regclass, 10000) FROM unnest('{events,users,cities,spans}'::text[]) name";

/// Both orders in FROM get the same rows, within a factor of the real count.
#[track_caller]
fn assert_joined_within(db: &mut Db, factor: f64, [a, b]: [&str; 2], conditions: &str) {
    let [forward, backward] = [format!("{a}, {b}"), format!("{b}, {a}")];
    db.assert_planned_within(factor, &forward, conditions);
    assert_eq!(
        db.planned(&forward, conditions),
        db.planned(&backward, conditions),
        "{conditions}"
    );
}

#[test]
fn equalities_are_matched() {
    let mut db = all(TABLES);
    for (tables, conditions) in [
        (["events", "cities"], "doc ->> 'key' = key"),
        (
            ["events e", "cities c"],
            "e.city = c.city AND e.country = c.country",
        ),
        (
            ["events e", "cities c"],
            "e.city + e.country = c.city * 2::bigint AND c.country < 5",
        ),
        (
            ["events e", "cities c"],
            "e.city = c.city AND key LIKE '%00' AND tenant = 0",
        ),
        (
            ["events e", "users u"],
            "e.id = u.id AND e.tenant = 3 AND u.tenant = 3",
        ),
        (
            ["events a", "events b"],
            "a.id = b.id AND a.tenant < 5 AND b.tenant < 5",
        ),
        (
            ["events a", "events b"],
            "a.author = b.author AND a.tenant < 5 AND b.tenant < 5",
        ),
    ] {
        assert_joined_within(&mut db, 1.7, tables, conditions);
    }
}

#[test]
fn values_that_are_equal_and_not_the_same_match() {
    let mut db = all(
        "CREATE TABLE a AS SELECT round(g % 10, g % 3) AS n, (g % 10)::char(4) AS s, g FROM generate_series(1, 300) g;
         CREATE TABLE b AS SELECT round(g % 30, g % 4) AS n, (g % 30)::char(7) AS s, g FROM generate_series(1, 300) g; ANALYZE;
         SELECT selectivity_create_sample('a'), selectivity_create_sample('b')",
    );
    for conditions in ["a.n = b.n AND b.g < 15", "a.s = b.s AND b.g < 15"] {
        assert_joined_within(&mut db, 1.01, ["a", "b"], conditions);
    }
}

#[test]
fn a_hot_key_counts_the_same_whether_or_not_its_partner_was_sampled() {
    let mut db = all(TABLES);
    for _ in 0..6 {
        db.run("SELECT selectivity_create_sample('users', 10000)");
        assert_joined_within(
            &mut db,
            2.0,
            ["events e", "users u"],
            "hot = u.id AND e.tenant < 15",
        );
    }
}

#[test]
fn other_conditions_are_run_on_pairs() {
    let mut db = all(&format!(
        "{TABLES}; CREATE FUNCTION near(int, int) RETURNS bool LANGUAGE plpgsql IMMUTABLE
             AS 'BEGIN RETURN abs($1 - $2) < 2000; END'"
    ));
    for (tables, conditions) in [
        (
            ["events", "spans"],
            "moment BETWEEN low AND high AND tenant < 4",
        ),
        (["spans a", "spans b"], "a.during && b.during"),
        (["spans", "cities"], "near(low, city)"),
        (["spans", "cities"], "low < city * 10 AND near(high, city)"),
        (
            ["events e", "cities c"],
            "e.city = c.city AND e.country > c.country - 1",
        ),
        (
            ["events a", "events b"],
            "a.author = b.author AND a.id <> b.id",
        ),
    ] {
        assert_joined_within(&mut db, 1.8, tables, conditions);
    }
}

#[test]
fn outer_semi_and_anti_joins() {
    let mut db = all(TABLES);
    for on in [
        "a.during && b.during",
        "a.during && b.during AND b.low < 25000 AND a.low < 25000",
    ] {
        db.assert_planned_within(1.6, &format!("spans a LEFT JOIN spans b ON {on}"), "true");
    }
    // From PostgreSQL 16 the second join's conditions have a copy for each order of the joins.
    let chain = "spans a LEFT JOIN spans b ON a.id = b.id LEFT JOIN events ON moment BETWEEN b.low AND b.high";
    db.assert_planned_within(1.8, chain, "true");
    for (outer, inner) in [
        (
            "events e",
            "cities c WHERE e.city = c.city AND e.country = c.country AND c.city < 100",
        ),
        ("users u", "events WHERE author = u.id"),
        ("events", "spans WHERE moment BETWEEN low AND high"),
    ] {
        for test in ["EXISTS", "NOT EXISTS"] {
            db.assert_planned_within(2.0, outer, &format!("{test} (SELECT FROM {inner})"));
        }
    }
}

#[test]
fn partners_are_not_counted_past_an_inner_filter_that_cannot_be_applied() {
    let mut db = all(TABLES);
    for test in ["EXISTS", "NOT EXISTS"] {
        let inner = "SELECT FROM events e WHERE author = u.id AND e.tenant = (SELECT 3)";
        db.assert_planned_within(1.5, "users u", &format!("{test} ({inner})"));
    }
}

#[test]
fn without_evidence_the_estimate_is_the_servers() {
    let mut db = all(TABLES);
    let assert_stock = |db: &mut Db, conditions: &str| {
        let [stock, ours] = ["off", "all"].map(|scope| {
            db.set("scope", scope);
            db.planned("spans, cities", conditions)
        });
        assert_eq!(stock, ours, "{conditions}");
    };
    assert_stock(&mut db, "low < city + random()");
    assert_stock(&mut db, "low / (city - city) > 1");
    assert_stock(&mut db, "low < city + (SELECT 1)");
    db.set("budget", "0");
    assert_stock(&mut db, "city BETWEEN low AND high");
}

#[test]
fn a_declared_selectivity_stands() {
    let mut db = all(TABLES);
    assert_eq!(
        db.planned("spans, cities", "with_selectivity(low < city, 0.25)"),
        400.0 * 500.0 / 4.0
    );
}

const SPY: &str = "
    CREATE FUNCTION spy(a int, b int) RETURNS bool LANGUAGE plpgsql IMMUTABLE COST 1
        AS $$ BEGIN RAISE NOTICE 'saw % %', a, b; RETURN a < b; END $$;
    CREATE FUNCTION spy(a int) RETURNS int LANGUAGE plpgsql IMMUTABLE COST 1
        AS $$ BEGIN RAISE NOTICE 'saw %', a; RETURN a; END $$";

#[test]
fn no_function_sees_a_value_while_either_table_hides_one() {
    let mut db = all(&format!("{TABLES}; {SPY}"));
    let role = db.role("reader");
    db.run(&format!(
        "CREATE VIEW shown AS SELECT * FROM spans; CREATE VIEW barred WITH (security_barrier) AS SELECT * FROM spans WHERE id > 9;
         GRANT SELECT ON cities, shown, barred TO {role}"
    ));
    let is_heard = |db: &mut Db, table: &str| {
        db.run(&format!("SET ROLE {role}"));
        let heard = ["spy(low, city)", "spy(low) = city", "low = spy(city)"].map(|conditions| {
            !db.heard(&format!("SELECT FROM {table}, cities WHERE {conditions}"))
                .is_empty()
        });
        db.run("RESET ROLE");
        heard
    };
    assert_eq!(is_heard(&mut db, "shown"), [false; 3]);
    assert_eq!(is_heard(&mut db, "barred"), [false; 3]);
    db.run(&format!("GRANT SELECT ON spans TO {role}"));
    assert_eq!(is_heard(&mut db, "spans"), [true; 3]);
    db.run(
        "ALTER TABLE spans ENABLE ROW LEVEL SECURITY; CREATE POLICY few ON spans USING (id > 9)",
    );
    assert_eq!(is_heard(&mut db, "spans"), [false; 3]);
}

/// It never returns for city 0.
const ENDLESS: &str = "
    CREATE FUNCTION zeros(n int, plus int) RETURNS int LANGUAGE plpgsql IMMUTABLE AS $$
    BEGIN WHILE n % 2 = 0 LOOP n := n / 2; plus := (plus + 1) % 64; END LOOP; RETURN plus; END $$;
    SET statement_timeout = '60s'";

#[test]
fn code_gets_no_pair_that_the_executor_would_keep_from_it() {
    let mut db = all(&format!("{TABLES}; {ENDLESS}"));
    db.set("time_limit", "1h");
    for rest in [
        ", cities WHERE city > 0 AND zeros(city, id) = 3",
        ", cities WHERE city > 0 AND zeros(city, 0) = id",
        ", cities WHERE city + country > 0 AND zeros(city, id) = 3",
        ", cities WHERE city > (SELECT 0) AND zeros(city, id) = 3",
        ", cities WHERE city > random() AND zeros(city, 0) = id",
        ", cities WHERE city > id AND zeros(city, 0) = id",
        ", cities WHERE city > id + (SELECT 0) AND zeros(city, id) = 3",
        ", cities WHERE CASE WHEN city > 0 THEN zeros(city, id) = 3 END",
        ", cities WHERE now() IS NULL AND zeros(city, id) = 3",
        "RIGHT JOIN cities ON city > 0 AND zeros(city, id) = 3",
        "WHERE EXISTS (SELECT FROM cities, users u WHERE city = u.id AND zeros(city, spans.id) = 3)",
        "WHERE NOT EXISTS (SELECT FROM cities, users u WHERE city = u.id AND zeros(city, spans.id) = 3)",
    ] {
        db.run(&format!("EXPLAIN SELECT FROM spans {rest}"));
    }
}

#[test]
fn code_that_never_returns_costs_only_the_estimate() {
    let mut db = all(&format!("{TABLES}; {ENDLESS}"));
    for conditions in ["zeros(city * 0, id) > 3", "zeros(city, 0) = id"] {
        let ours = db.planned("spans, cities", conditions);
        db.set("scope", "off");
        assert_eq!(ours, db.planned("spans, cities", conditions));
        db.set("scope", "all");
    }
}

/// The trees and the plots crowd into the same towns.
#[test]
fn a_dear_function_is_screened_by_its_index_condition_needs_postgis() {
    let mut db = all(
        "CREATE EXTENSION postgis;
         CREATE TABLE plots AS SELECT ST_MakeEnvelope(x, y, x + 50, y + 50) AS area FROM generate_series(0, 999) g,
             LATERAL (SELECT g / 100 * 2000 + g % 10 * 50 AS x, g / 100 * 3000 + g / 10 % 10 * 50 AS y) corner;
         CREATE TABLE trees AS SELECT ST_MakePoint(g % 10 * 2000 + abs(hashint4(g) % 550) + 0.5,
             g % 10 * 3000 + abs(hashint4(-g) % 550) + 0.5) AS place FROM generate_series(1, 10000) g;
         CREATE INDEX ON plots USING gist (area); ANALYZE plots, trees;
         SELECT selectivity_create_sample('plots'), selectivity_create_sample('trees')",
    );
    assert_joined_within(
        &mut db,
        2.0,
        ["plots", "trees"],
        "ST_Intersects(area, place)",
    );
}
