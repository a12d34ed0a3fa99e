//! Estimates that must be no worse than the server's.

use crate::costsize::scope_all::all;
use crate::harness::*;
use crate::workload::percentile;

#[test]
fn few_hits_do_not_override_extended_statistics() {
    let mut db = all(
        "CREATE TABLE places AS SELECT i % 20000 AS town, i % 20000 + 7 AS postcode FROM generate_series(1, 1000000) i;
         CREATE STATISTICS together (dependencies) ON town, postcode FROM places; ANALYZE places;
         SELECT selectivity_create_sample('places')",
    );
    let errors: Vec<f64> = (1..=500)
        .map(|town| {
            q_error(
                db.planned(
                    "places",
                    &format!("town = {town} AND postcode = {}", town + 7),
                ),
                50.0,
            )
        })
        .collect();
    // The count is right to win in the one case in a thousand where it has seven hits for 1.5.
    assert!(percentile(&errors, 98) < 1.25, "{errors:?}");
}

#[test]
fn many_hits_do() {
    let mut db = all(
        "CREATE TABLE t AS SELECT i % 50 AS a, i % 50 AS b FROM generate_series(1, 10000) i;
         CREATE STATISTICS together (dependencies) ON a, b FROM t; ANALYZE t; SELECT selectivity_create_sample('t')",
    );
    assert_eq!(db.planned("t", "a = 1 AND b = 2"), 1.0);
}

#[test]
fn values_too_wide_for_the_statistics_get_a_default() {
    for short in ["i % 3", "i"] {
        let mut db = all(&format!(
            "CREATE TABLE log AS SELECT CASE WHEN i % 10 < 9 THEN 'ERROR ' || repeat('x', 1500) || i ELSE 'ok' || {short} END AS message
             FROM generate_series(1, 10000) i; ANALYZE log"
        ));
        for predicate in [
            "message NOT LIKE 'ok%'",
            "message < 'o'",
            "starts_with(lower(message), 'e')",
            "length(message) > 100",
        ] {
            let [stock, ours] = ["off", "all"].map(|scope| {
                db.set("scope", scope);
                q_error(db.planned("log", predicate), 9000.0)
            });
            assert!(
                ours <= stock * 1.15,
                "{short}, {predicate}: {ours}, stock {stock}"
            );
        }
    }
}

/// The figure lies between the former estimator's and the share of one value that was tried.
#[test]
fn no_hit_keeps_near_the_former_estimators_constant() {
    let mut db = Db::with(
        "CREATE EXTENSION seg; CREATE TABLE blocks AS SELECT (g || ' .. ' || g + 1)::seg AS s FROM generate_series(1, 50000) g;
         ALTER TABLE blocks ADD filler int; ALTER TABLE blocks ALTER filler SET STATISTICS 200; ANALYZE blocks;
         SELECT selectivity_attach_operator('&&(seg,seg)')",
    );
    assert_has(
        &db.whole("blocks", "s && '1125 .. 1373'", "").formula,
        "no bound passed",
    );
    db.assert_planned_within(1.05, "blocks", "s && '1125 .. 1373'");
}

#[test]
fn nor_does_a_range_join_turn_into_an_underestimate_needs_ip4r() {
    let mut db = Db::with(
        "CREATE EXTENSION ip4r; SELECT setseed(0.2);
         CREATE TABLE blocks AS SELECT ip4r((g * 65536)::ip4, (g * 65536 + 65535)::ip4) AS r FROM generate_series(1::bigint, 50000) g;
         CREATE TABLE hits AS SELECT (floor(random() * 3.2e9)::bigint)::ip4 AS ip FROM generate_series(1, 2000);
         SELECT selectivity_attach_operator('>>=(ip4r,ip4r)')",
    );
    for _ in 0..5 {
        db.run("ANALYZE blocks, hits");
        let rows = db.planned("hits, blocks", "r >>= ip");
        assert!((2000.0..=100_000.0).contains(&rows), "{rows}");
    }
}

#[test]
fn prefixes_and_expressions_on_the_names_of_players() {
    let mut db = all("SELECT");
    crate::league::load(&db);
    // ANALYZE then reads every row, and `player` keeps its usual histogram.
    db.run("SET search_path = league; ALTER TABLE fielding ALTER games SET STATISTICS 500; ANALYZE fielding");
    let plain = db.planned("fielding", "player = 'abadan01'");
    for predicate in [
        "lower(player) = 'abadan01'",
        "upper(player) = 'ABADAN01'",
        "md5(player) = md5('abadan01')",
        "player || '!' = 'abadan01!'",
    ] {
        assert_eq!(db.planned("fielding", predicate), plain, "{predicate}");
    }
    assert!(db.planned("fielding", "left(player, 4) = 'abad'") > plain);

    for pattern in [
        "player ILIKE 'abadan01'",
        "player ~ '^abadan'",
        "player LIKE '%badan01'",
    ] {
        let [stock, ours] = ["off", "all"].map(|scope| {
            db.set("scope", scope);
            db.planned("fielding", pattern)
        });
        assert!(ours <= stock.max(plain), "{pattern}: {ours}, stock {stock}");
    }

    let prefixes = db.text(
        "SELECT DISTINCT left(bound, 2) FROM pg_stats, unnest((histogram_bounds::text::text[])[2:100]) bound
         WHERE tablename = 'fielding' AND attname = 'player'",
    );
    assert!(prefixes.lines().count() > 50);
    for prefix in prefixes.lines() {
        let predicate = format!("player LIKE {}", quote(&format!("{prefix}%")));
        let actual = db.actual("fielding", &predicate);
        let [stock, ours] = ["off", "all"].map(|scope| {
            db.set("scope", scope);
            q_error(db.planned("fielding", &predicate), actual)
        });
        assert!(ours <= stock * 2.0, "{predicate}: {ours}, stock {stock}");
    }
    db.assert_planned_within(2.0, "fielding", "player LIKE 'hu%'");
}

#[test]
fn an_expression_that_merges_values_does_not_keep_their_count() {
    let mut db = all(
        "CREATE TABLE t AS SELECT timestamp '2020-01-01' + i * interval '1 hour' AS at FROM generate_series(1, 24000) i; ANALYZE t",
    );
    let node = db.whole("t", "to_char(at, 'DD/MM/YYYY') = '05/01/2021'", "");
    assert!(
        !node.formula.contains("keeps the known values apart"),
        "{node:?}"
    );
    assert_eq!(
        db.planned(
            "t",
            "to_char(at, 'US SSSS DD/MM/YYYY') = '000000 3600 05/01/2021'"
        ),
        1.0
    );
}

#[test]
fn nor_does_one_that_takes_a_part() {
    let mut db = all(
        "CREATE TABLE t AS SELECT jsonb_build_object('acct', i % 500, 'serial', i) AS j,
             'tenant' || lpad((i % 400)::text, 14, '0') || '/' || i AS path,
             'job ' || md5((i % 400)::text) || ' pid=' || i || ' done' AS line FROM generate_series(1, 30000) i; ANALYZE t",
    );
    for predicate in [
        "j->>'acct' = '7'",
        "regexp_replace(path || ' done', '/[0-9]+', '') = 'tenant00000000000007 done'",
        "regexp_replace(line, 'pid=[0-9]+', '') = 'job ' || md5('7') || '  done'",
        "split_part(path, '/', 1) = 'tenant00000000000007'",
        "md5(left(path, 20)) = md5('tenant00000000000007')",
    ] {
        db.assert_planned_within(10.0, "t", predicate);
    }
}

#[test]
fn a_comparison_of_rows_goes_by_its_first_column() {
    let mut db = all(
        "CREATE TABLE t AS SELECT i AS id, i * 7919 % 30000 AS r FROM generate_series(1, 30000) i; CREATE INDEX ON t (r, id); ANALYZE t",
    );
    for predicate in ["(r, id) > (29950, 0)", "(r, id) <= (4000, 0)"] {
        db.assert_planned_within(1.1, "t", predicate);
    }
}

#[test]
fn a_pattern_that_an_index_serves_is_still_tried_on_every_known_value() {
    let mut db = all(
        "CREATE TABLE t AS SELECT CASE WHEN i <= 6 THEN 'rare' ELSE 'v' || i % 90 END AS code FROM generate_series(1, 30000) i;
         CREATE INDEX ON t (code text_pattern_ops); ANALYZE t",
    );
    for sample in ["", "SELECT selectivity_create_sample('t')"] {
        db.run(sample);
        assert_eq!(db.planned("t", "code LIKE 'ra%'"), 6.0);
    }
}
