//! `explain_query_selectivity`, and the rules for joins and subqueries.

use crate::harness::*;

const TABLES: &str = "
    CREATE TABLE a AS SELECT g AS id, g % 10 AS k, date '2020-01-01' + g AS day FROM generate_series(1, 1000) g;
    CREATE TABLE b AS SELECT g AS id, g % 4 AS k FROM generate_series(1, 200) g;
    CREATE INDEX ON a (id); CREATE INDEX ON b (id); ANALYZE a, b;
    CREATE VIEW low AS SELECT id AS n FROM a WHERE k < 3";

/// The rows for the plan's own nodes are tested in `plans.rs`.
fn conditions(db: &mut Db, query: &str) -> String {
    db.text(&format!(
        "SELECT relation, clause, actual_rows FROM explain_query_selectivity({}, true)
         WHERE node = 1 AND formula NOT LIKE 'the plan''s rows%'",
        quote(query)
    ))
}

#[test]
fn every_filter_and_join_condition_is_found() {
    let mut db = Db::with(TABLES);
    for (query, expected) in [
        (
            "SELECT * FROM a x JOIN b USING (id) WHERE x.k = 1 AND b.k > 0 AND x.id < 501 ORDER BY 1 LIMIT 3;",
            "a|x.k = 1 AND x.id < 501|50\nb|b.k > 0|150\na, b|x.id = b.id|200",
        ),
        (
            "SELECT * FROM a LEFT JOIN b ON a.id = b.id AND b.k = 1 WHERE b.id IS NULL FOR UPDATE OF a",
            "a, b|b.id IS NULL|950\nb|b.k = 1|50\na, b|a.id = b.id|200",
        ),
        (
            "SELECT * FROM low WHERE n <= 100",
            "low|n <= 100|30\na|k < 3|300",
        ),
        (
            "WITH c AS (SELECT * FROM a WHERE k = 1), d AS (SELECT * FROM c WHERE id < 100)
             SELECT * FROM (SELECT * FROM d WHERE id > 50) s WHERE k <> 2",
            "s|k <> 2|5\na|k = 1|100\nc|id < 100|10\nd|id > 50|5",
        ),
        (
            "SELECT (SELECT 1 FROM b WHERE b.id = a.id AND k = 2) FROM a UNION SELECT 1 FROM b WHERE k = 3",
            "b|id = a.id AND k = 2|\nb|k = 3|50",
        ),
        (
            "WITH RECURSIVE r (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM r WHERE n < 5) SELECT * FROM r WHERE n > 3",
            "r|n > 3|2\nr|n < 5|4",
        ),
        (
            "SELECT k FROM a, LATERAL generate_series(1, k) n WHERE n > 8 GROUP BY k HAVING count(*) > 5",
            "n|n.n > 8|\na, n (grouped)|count(*) > 5|1",
        ),
        (
            "UPDATE a SET k = 0 FROM b WHERE a.id = b.id AND a.k = 5",
            "a|a.k = 5|100\na, b|a.id = b.id|200",
        ),
        (
            "DELETE FROM a WHERE k = 5 AND random() < 2 RETURNING *",
            "a|k = 5 AND random() < 2::double precision|",
        ),
        (
            "INSERT INTO b SELECT id, k FROM a WHERE k = 5",
            "a|k = 5|100",
        ),
        (
            "MERGE INTO b USING a ON a.id = b.id WHEN MATCHED THEN DELETE",
            "b, a|a.id = b.id|200",
        ),
        (
            "MERGE INTO b USING a ON a.id = b.id WHEN MATCHED AND b.k = 1 AND a.k < 5 THEN DELETE
             WHEN NOT MATCHED AND a.k = 2 THEN INSERT VALUES (a.id)",
            "b, a|a.id = b.id|200\nb|b.k = 1|50\na|a.k < 5|500\na|a.k = 2|100",
        ),
        (
            "SELECT FROM a LEFT JOIN b USING (id) JOIN b c ON c.k = a.k WHERE b.k = 1 AND c.id < 11",
            "b|b.k = 1|50\nb|c.id < 11|10\na, b|c.k = a.k|20000\na, b|a.id = b.id|200",
        ),
        (
            "SELECT FROM b RIGHT JOIN a USING (id) LEFT JOIN b c ON c.id = a.id + 100 WHERE coalesce(b.k, 0) = 0",
            "b, a, b|COALESCE(b.k, 0) = 0|850\nb, a|b.id = a.id|200\na, b|c.id = (a.id + 100)|100",
        ),
        ("SELECT 1", ""),
    ] {
        assert_eq!(conditions(&mut db, query), expected, "{query}");
    }
}

#[test]
fn the_condition_of_on_conflict_is_found() {
    let mut db = Db::with(
        "CREATE TABLE t (id int PRIMARY KEY, k int);
         CREATE TABLE p (LIKE t INCLUDING ALL) PARTITION BY RANGE (id);
         CREATE TABLE p1 PARTITION OF p DEFAULT;
         INSERT INTO t SELECT g, g % 4 FROM generate_series(1, 200) g; INSERT INTO p TABLE t; ANALYZE t, p",
    );
    for table in ["t", "p"] {
        let upsert = format!(
            "INSERT INTO {table} AS o VALUES (1, 1) ON CONFLICT (id) DO UPDATE SET k = 0 WHERE"
        );
        assert_eq!(
            conditions(&mut db, &format!("{upsert} o.k = 1")),
            format!("{table}|k = 1|{}", db.actual(table, "k = 1"))
        );
        assert_eq!(
            conditions(&mut db, &format!("{upsert} o.k < excluded.k")),
            format!("{table}|k < excluded.k|")
        );
    }
}

#[test]
fn parameters_as_pg_stat_statements_prints_them() {
    let mut db = Db::with(TABLES);
    let query =
        "SELECT extract($1 FROM day) FROM a WHERE k IN ($2, $3) AND day > date $4 - interval $5 day
                 AND day < timestamp with time zone $6 LIMIT $7";
    let nodes = db.nodes(&format!(
        "explain_query_selectivity({}, true)",
        quote(query)
    ));
    assert_eq!((nodes[1].rows, nodes[1].actual_rows), (200.0, None));
    assert_has(&nodes[2].advice, "generic plan");
}

#[test]
fn nothing_is_written() {
    let mut db = Db::with(TABLES);
    db.run(
        "CREATE SEQUENCE s; CREATE FUNCTION wipe() RETURNS bool LANGUAGE sql AS 'DELETE FROM b RETURNING true';
         CREATE FUNCTION sly(int) RETURNS bool LANGUAGE plpgsql STABLE AS 'BEGIN RETURN wipe(); END'",
    );
    let query = "WITH gone AS (DELETE FROM b WHERE k = 1 RETURNING id)
                 UPDATE a SET k = nextval('s') FROM gone WHERE a.id = gone.id AND sly(a.k) AND gone.id > 5";
    assert_eq!(
        conditions(&mut db, query),
        "a|sly(a.k)|\ngone|gone.id > 5|\na, gone|a.id = gone.id|\nb|k = 1|50"
    );
    assert_eq!(
        db.text("SELECT (SELECT count(*) FROM b), (SELECT sum(k) FROM a), is_called FROM s"),
        "200|4500|f"
    );
}

#[test]
fn what_has_no_plan_is_refused() {
    let mut db = Db::with(TABLES);
    for (query, code, cause) in [
        ("DROP TABLE a", "0A000", "utility statement DROP TABLE"),
        (
            "EXPLAIN CREATE TABLE c AS SELECT 1",
            "0A000",
            "CREATE TABLE AS",
        ),
        ("SELECT * INTO c FROM a", "0A000", "SELECT INTO"),
        ("SELECT 1; SELECT 2", "0A000", "several statements"),
        (" ; ", "42601", "empty"),
        ("SELECT nope FROM a", "42703", "nope"),
        ("SELECT 1 $1", "42601", "$1"),
    ] {
        db.assert_error(
            &format!("SELECT explain_query_selectivity({})", quote(query)),
            code,
            cause,
        );
    }
}

#[test]
fn hundreds_of_partitions_give_a_short_answer() {
    let mut db = Db::with(
        "CREATE TABLE p (id int, k int) PARTITION BY RANGE (id);
         DO $$ BEGIN FOR n IN 0..199 LOOP
             EXECUTE format('CREATE TABLE p%s PARTITION OF p FOR VALUES FROM (%s) TO (%s)', n, n * 100, n * 100 + 100);
         END LOOP; END $$;
         INSERT INTO p SELECT g, g % 4 FROM generate_series(0, 19999) g;
         DO $$ BEGIN FOR n IN 0..199 LOOP EXECUTE format('ANALYZE p%s', n); END LOOP; END $$",
    );
    let nodes =
        db.nodes("explain_query_selectivity('SELECT * FROM p WHERE k = 1 AND id >= 19000', true)");
    assert_eq!(nodes.len(), 3);
    for node in nodes {
        assert_eq!(
            (Some(node.rows), node.advice.as_str()),
            (node.actual_rows, ""),
            "{node:?}"
        );
    }
}

#[test]
fn join_and_subquery_rules() {
    let mut db = Db::with(TABLES);
    let any = |factor: f64, rows: i32| 1.0 - (1.0 - factor).powi(rows);
    for (model, predicate, factor) in [
        ("informix", "EXISTS (SELECT FROM b WHERE b.id = a.id)", 1.0),
        ("informix", "EXISTS (SELECT FROM b WHERE false)", 0.0),
        ("informix", "NOT EXISTS (SELECT FROM b)", 0.0),
        ("informix", "id IN (SELECT id FROM b)", any(0.001, 200)),
        (
            "informix",
            "k = ANY (SELECT id FROM b LIMIT 3)",
            any(0.1, 3),
        ),
        (
            "informix",
            "k > ANY (SELECT id FROM b LIMIT 2)",
            any(1.0 / 3.0, 2),
        ),
        ("informix", "k > ALL (SELECT id FROM b LIMIT 2)", 1.0 / 9.0),
        (
            "informix",
            "id NOT IN (SELECT id FROM b WHERE k = 1)",
            1.0 - any(0.001, 50),
        ),
        (
            "informix",
            "id <> ALL (SELECT id FROM b WHERE k = 1)",
            1.0 - any(0.001, 50),
        ),
        ("db2", "k IN (SELECT k FROM b LIMIT 3)", any(0.1, 3)),
        ("rdm", "id = (SELECT max(id) FROM b)", 0.001),
        ("auto", "id IN (SELECT id FROM b)", 0.2),
        ("auto", "NOT EXISTS (SELECT FROM b WHERE b.id = a.id)", 0.8),
    ] {
        assert_close(
            db.whole("a", predicate, &format!(", model => '{model}'"))
                .selectivity,
            factor,
            predicate,
        );
        let query = quote(&format!("SELECT FROM a WHERE {predicate}"));
        let nodes = db.nodes(&format!(
            "explain_query_selectivity({query}, model => '{model}')"
        ));
        assert_close(nodes[0].selectivity, factor, predicate);
    }
    for (model, condition, factor) in [
        ("informix", "a.id = b.id", 0.001),
        ("informix", "a.k = b.k", 0.1),
        ("db2", "a.id = b.k", 0.001),
        ("rdm", "a.id = b.id", 0.1),
        ("auto", "a.id = b.id", 0.001),
    ] {
        let call = format!(
            "explain_query_selectivity('SELECT FROM a JOIN b ON {condition}', model => '{model}')"
        );
        let node = db.nodes(&call).swap_remove(0);
        assert_close(node.selectivity, factor, condition);
        assert_close(node.rows, factor * 200_000.0, condition);
    }
}

#[test]
fn a_view_over_an_outer_join() {
    let mut db = Db::with(TABLES);
    db.run("CREATE VIEW v AS SELECT a.id, s.one FROM a LEFT JOIN (SELECT id, 1 AS one FROM b) s USING (id)");
    assert_eq!(
        db.whole("v", "one IS NULL", ", true").actual_rows,
        Some(800.0)
    );
}
