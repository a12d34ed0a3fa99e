//! Explanations of statements whose parts refer to one another, or to the planner's own values.

use crate::harness::*;

const TABLES: &str = "
    CREATE TABLE a AS SELECT g AS id, g % 10 AS k, 'x' || g % 5 AS s FROM generate_series(1, 1000) g;
    CREATE TABLE b AS SELECT g AS id, g % 4 AS k FROM generate_series(1, 200) g;
    ALTER TABLE a ADD PRIMARY KEY (id); ALTER TABLE b ADD PRIMARY KEY (id); ANALYZE a, b;
    CREATE VIEW v AS SELECT id, k, k - (SELECT avg(k) FROM a) AS d, k IN (SELECT k FROM b) AS f FROM a";

/// Each clause with its count. No group may have been left out.
#[track_caller]
fn counted(db: &mut Db, query: &str) -> String {
    let found = db.text(&format!(
        "SELECT clause, actual_rows FROM explain_query_selectivity({}, true)",
        quote(query)
    ));
    assert_eq!(db.take_notices(), [""; 0], "{query}");
    found
}

#[test]
fn subqueries_in_views_and_in_operands() {
    let mut db = Db::with(TABLES);
    for scope in ["attached", "all"] {
        db.set("scope", scope);
        for (relation, predicate) in [
            ("a", "id = (SELECT 1)"),
            ("a", "id IN (SELECT id FROM a WHERE k = 1)"),
            ("a", "id = ANY (ARRAY(SELECT id FROM b))"),
            ("v", "d > 0"),
            ("v", "f IS TRUE"),
            ("v", "(SELECT max(k) FROM b WHERE b.id = v.id) > 2"),
            (
                "v",
                "k = (SELECT max(k) FROM b WHERE b.id = v.id + v.d AND v IS NOT NULL)",
            ),
        ] {
            let actual = db.actual(relation, predicate);
            assert_eq!(
                db.whole(relation, predicate, ", true").actual_rows,
                Some(actual),
                "{predicate}"
            );
            db.run(&format!(
                "SELECT explain_selectivity_text('{relation}', '{predicate}')"
            ));
            if relation == "a" {
                let paths = db.text(&format!(
                    "SELECT path FROM explain_access_paths('a', '{predicate}')"
                ));
                assert_has(&paths, "table scan");
            }
        }
    }
}

#[test]
fn a_cte_is_the_one_of_its_own_level() {
    let mut db = Db::with(TABLES);
    for (query, expected) in [
        (
            "WITH c AS (SELECT 'abc'::text v), d AS (SELECT v FROM c)
          SELECT * FROM (WITH c AS (SELECT 1 v) SELECT * FROM d WHERE length(v) > 1) s",
            "length(v) > 1|1",
        ),
        (
            "WITH c AS (TABLE a) SELECT * FROM (WITH c AS (TABLE c) SELECT * FROM c WHERE k > 1) s",
            "k > 1|800",
        ),
        (
            "WITH RECURSIVE r (n) AS (SELECT 1 UNION (WITH last AS (TABLE r) SELECT n + 1 FROM last WHERE n < 5)) TABLE r",
            "n < 5|4",
        ),
    ] {
        assert_eq!(counted(&mut db, query), expected);
    }
}

#[test]
fn having_shows_what_was_grouped() {
    let mut db = Db::with(TABLES);
    for (query, expected) in [
        (
            "SELECT 1 FROM a GROUP BY k + 1 HAVING k + 1 = 3",
            "(k + 1) = 3|1",
        ),
        (
            "SELECT k FROM a GROUP BY k HAVING count(*) + (SELECT count(*) FROM b WHERE b.k = a.k) > 100",
            "> 100|4\nk = a.k|",
        ),
        (
            "SELECT k FROM a GROUP BY ROLLUP (k) HAVING k IS NULL",
            "k IS NULL|1",
        ),
    ] {
        assert_has(&counted(&mut db, query), expected);
    }
}

#[test]
fn records_and_cursors() {
    let mut db = Db::with(TABLES);
    assert_eq!(
        counted(
            &mut db,
            "SELECT * FROM (SELECT ROW(id, k) r FROM a) s WHERE (r).f2 = 1"
        ),
        "(r).f2 = 1|100"
    );
    assert_has(
        &counted(
            &mut db,
            "SELECT FROM (SELECT ROW(id, k) r FROM a) s WHERE EXISTS (SELECT FROM b WHERE id = (r).f2)",
        ),
        "id = (s.r).f2",
    );
    assert_eq!(counted(&mut db, "DELETE FROM a WHERE CURRENT OF c"), "");
}

#[test]
fn every_system_view_is_explained() {
    let mut db = Db::new();
    let views = db.text("SELECT oid::regclass FROM pg_class WHERE relkind = 'v'");
    for scope in ["attached", "all"] {
        db.set("scope", scope);
        for view in views.lines() {
            let clauses = db.text(&format!(
                "SELECT clause FROM explain_query_selectivity('TABLE {view}')"
            ));
            assert!(!clauses.contains("(an expression)"), "{view}: {clauses}");
            assert_eq!(db.take_notices(), [""; 0], "{view}");
        }
    }
}

#[test]
fn a_removed_join_is_no_partition() {
    let mut db = Db::with(&format!(
        "{TABLES}; CREATE TABLE p (LIKE a) PARTITION BY RANGE (id); CREATE TABLE p1 PARTITION OF p DEFAULT;
         INSERT INTO p TABLE a; ANALYZE p1; CREATE VIEW joined AS SELECT p.*, b.k AS other FROM p LEFT JOIN b USING (id)"
    ));
    assert_eq!(db.whole("joined", "k = 3", "").rows, 100.0);
}

#[test]
fn a_view_on_a_forbidden_view_costs_only_its_own_conditions() {
    let mut db = Db::with(TABLES);
    let role = db.role("reader");
    db.run(&format!("CREATE VIEW shown AS SELECT id FROM v WHERE k = 1; GRANT SELECT ON shown TO {role}; SET ROLE {role}"));
    let clauses =
        db.text("SELECT clause FROM explain_query_selectivity('SELECT * FROM shown WHERE id < 9')");
    assert_has(&clauses, "id < 9");
    assert_has(
        &db.take_notices().concat(),
        "the conditions on v are left out: permission denied",
    );
}

#[test]
fn side_effects_hidden_in_a_view_or_a_stable_function_do_not_happen() {
    let mut db = Db::with(&format!(
        "{TABLES}; CREATE VIEW locking AS SELECT id FROM a WHERE pg_try_advisory_lock(id); CREATE TEMP TABLE log ();
         CREATE FUNCTION writes() RETURNS int LANGUAGE sql AS 'INSERT INTO log DEFAULT VALUES RETURNING 1';
         CREATE FUNCTION mislabelled() RETURNS int LANGUAGE plpgsql STABLE AS 'BEGIN RETURN writes(); END'"
    ));
    assert_eq!(db.whole("locking", "id < 5", ", true").actual_rows, None);
    db.run("SELECT explain_selectivity('a', 'k = mislabelled()'), explain_access_paths('a', 'id = mislabelled()'),
         explain_query_selectivity('SELECT FROM a WHERE k = mislabelled()')");
    let traces = "SELECT count(*), (SELECT count(*) FROM log) FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()";
    assert_eq!(db.text(traces), "0|0");
}
