//! `explain_plan_selectivity` and its text form.

use crate::costsize::scope_all::{ALL, PARALLEL};
use crate::harness::*;

#[derive(Debug)]
pub struct PlanNode {
    pub operation: String,
    pub method: String,
    pub rows: f64,
    pub stock_rows: Option<f64>,
    pub actual_rows: Option<f64>,
    pub q_error: Option<f64>,
    pub cause: String,
    pub fix: String,
}

#[track_caller]
fn nodes(db: &mut Db, statement: &str, actual: bool) -> Vec<PlanNode> {
    let rows = db.query(&format!(
        "SELECT * FROM explain_plan_selectivity({}, {actual})",
        quote(statement)
    ));
    let node = |(row, number): (Vec<Option<String>>, usize)| {
        let text = |index: usize| row[index].clone().unwrap_or_default();
        let figure = |index: usize| text(index).parse().ok();
        assert_eq!(text(0), number.to_string());
        PlanNode {
            operation: text(1).trim().to_owned(),
            method: text(2),
            rows: figure(3).unwrap(),
            stock_rows: figure(4),
            actual_rows: figure(5),
            q_error: figure(6),
            cause: text(7),
            fix: text(8),
        }
    };
    rows.into_iter().zip(1..).map(node).collect()
}

#[track_caller]
pub fn explained(db: &mut Db, statement: &str) -> Vec<PlanNode> {
    nodes(db, statement, true)
}

pub fn findings(nodes: &[PlanNode]) -> Vec<&PlanNode> {
    nodes.iter().filter(|node| !node.cause.is_empty()).collect()
}

/// The operations at which errors start.
#[track_caller]
fn origins(db: &mut Db, statement: &str) -> Vec<String> {
    findings(&explained(db, statement))
        .into_iter()
        .map(|node| node.operation.clone())
        .collect()
}

/// Shop 1 has half of the sales, and `lower(kind) = 'a'` keeps half of them too.
const TABLES: &str = "
    CREATE TABLE shops AS SELECT g AS id, 'shop ' || g AS name, g % 10 AS town FROM generate_series(1, 200) g;
    CREATE TABLE sales AS SELECT g AS id, CASE WHEN g % 2 = 0 THEN 1 ELSE g / 2 % 199 + 2 END AS shop,
        (ARRAY['a', 'b', 'c', 'A'])[g % 4 + 1] AS kind FROM generate_series(1, 30000) g;
    ALTER TABLE shops ADD PRIMARY KEY (id); ALTER TABLE sales ADD PRIMARY KEY (id); ANALYZE; SET jit = off";
const BIG_SHOP: &str =
    "SELECT * FROM sales s JOIN shops h ON h.id = s.shop WHERE h.name = 'shop 1'";

#[test]
fn an_error_is_put_where_it_starts_and_not_where_it_is_inherited() {
    let mut db = Db::with(TABLES);
    let statement = "SELECT DISTINCT s.id, h.town FROM sales s JOIN shops h ON h.id = s.shop WHERE lower(kind) = 'a' ORDER BY 2";
    let nodes = explained(&mut db, statement);
    assert!(nodes[0].q_error.unwrap() > 50.0);
    assert_eq!(origins(&mut db, statement), ["Seq Scan on sales s"]);
    assert_has(&findings(&nodes)[0].cause, "lower(kind)");
    assert!(
        origins(
            &mut db,
            "SELECT * FROM sales s JOIN shops h ON h.id = s.shop WHERE kind = 'b'"
        )
        .is_empty()
    );
}

#[test]
fn the_filter_of_a_table_that_is_looked_up_is_counted_apart() {
    let mut db = Db::with(&format!(
        "{TABLES}; SET enable_hashjoin = off; SET enable_mergejoin = off; SET enable_material = off"
    ));
    let statement = "SELECT * FROM sales a JOIN sales b ON b.id = a.id + 1 WHERE a.id < 2000 AND lower(b.kind) = 'a'";
    assert_eq!(
        origins(&mut db, statement),
        ["Index Scan using sales_pkey on sales b"]
    );
}

#[test]
fn a_fix_holds_in_the_next_connection_and_is_not_repeated() {
    let mut db = Db::with(TABLES);
    let before = explained(&mut db, BIG_SHOP);
    assert_eq!(
        (before[0].rows, before[0].stock_rows, before[0].actual_rows),
        (150.0, Some(150.0), Some(15000.0))
    );
    assert_eq!(
        (before[0].method.as_str(), before[0].q_error),
        ("planner", Some(100.0))
    );
    db.run(&before[0].fix);
    let mut application = Db::connect(&db.name);
    assert_eq!(application.plan_rows(BIG_SHOP), 15000.0);
    let after = explained(&mut application, BIG_SHOP);
    assert_eq!(
        (after[0].method.as_str(), after[0].rows, after[0].stock_rows),
        ("link", 15000.0, Some(150.0))
    );
    assert!(findings(&after).is_empty());
}

#[test]
fn stocks_rows_are_given_for_groups_and_for_a_join_that_stock_does_not_make() {
    let mut db = Db::with(&format!("{TABLES}; {ALL}"));
    for statement in [
        "SELECT count(*) FROM sales GROUP BY id / 1000",
        "SELECT * FROM sales s JOIN shops h ON h.id = s.shop JOIN sales t ON t.id = s.id WHERE lower(s.kind) = 'a' AND h.town = 1",
    ] {
        db.set("scope", "off");
        let stock = db.plan_rows(statement);
        db.set("scope", "all");
        let found = nodes(&mut db, statement, false);
        assert!(
            q_error(found[0].stock_rows.unwrap(), stock) < 1.01
                && q_error(found[0].rows, stock) > 10.0,
            "{found:#?}"
        );
        assert!(
            found
                .iter()
                .all(|node| node.stock_rows.is_some() && node.actual_rows.is_none())
        );
    }
}

#[test]
fn early_stops_loops_and_workers_are_no_errors() {
    let mut db = Db::with(TABLES);
    for statement in [
        "SELECT * FROM sales LIMIT 5",
        "SELECT * FROM sales s JOIN shops h ON h.id = s.shop ORDER BY s.id LIMIT 5",
        "SELECT * FROM shops WHERE EXISTS (SELECT FROM sales)",
        "SELECT (SELECT count(*) FROM sales WHERE id < h.id * 60) FROM shops h WHERE id > 150",
        "SELECT min(id) FROM sales",
        "SELECT * FROM sales a JOIN sales b USING (id) WHERE a.id < 3000 ORDER BY 1",
        "SELECT * FROM sales WHERE id < 500 OR id > 29000",
    ] {
        assert_eq!(origins(&mut db, statement), [""; 0], "{statement}");
    }
    assert_eq!(
        explained(&mut db, "SELECT * FROM sales LIMIT 5")[1].q_error,
        None
    );
    db.run(PARALLEL);
    let nodes = explained(&mut db, "SELECT kind, count(*) FROM sales GROUP BY 1");
    let scan = nodes.last().unwrap();
    assert_eq!(scan.operation, "Parallel Seq Scan on sales");
    assert!(
        scan.q_error.unwrap() < 1.01 && findings(&nodes).is_empty(),
        "{nodes:#?}"
    );
    assert_eq!(
        origins(
            &mut db,
            "SELECT count(*) FROM sales WHERE lower(kind) = 'a'"
        ),
        ["Parallel Seq Scan on sales"]
    );
}

#[test]
fn the_partitions_of_a_table_share_one_finding() {
    let mut db = Db::with(&format!(
        "{TABLES}; CREATE TABLE p (LIKE sales) PARTITION BY HASH (id);
        CREATE TABLE p0 PARTITION OF p FOR VALUES WITH (MODULUS 2, REMAINDER 0);
        CREATE TABLE p1 PARTITION OF p FOR VALUES WITH (MODULUS 2, REMAINDER 1); INSERT INTO p TABLE sales; ANALYZE p"
    ));
    let statement = "SELECT * FROM p WHERE lower(kind) = 'a'";
    assert_eq!(origins(&mut db, statement), ["Append"]);
    let fix = explained(&mut db, statement).swap_remove(0).fix;
    db.run(&fix);
    db.assert_planned_within(1.1, "p", "lower(kind) = 'a'");
    assert_eq!(
        nodes(&mut db, "SELECT * FROM p WHERE id = $1", false).len(),
        3
    );
}

#[test]
fn of_a_statement_that_writes_only_the_rows_are_found() {
    let mut db = Db::with(&format!(
        "{TABLES}; CREATE TABLE copies (n serial, id int);
        CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE ''fired''; END';
        CREATE TRIGGER t BEFORE INSERT OR UPDATE OR DELETE ON sales EXECUTE FUNCTION refuse()"
    ));
    let state = "SELECT count(*), sum(hashtext(s::text || xmax)), (SELECT count(*) FROM copies), (SELECT is_called FROM copies_n_seq) FROM sales s";
    let before = db.text(state);
    for (statement, top) in [
        (
            "UPDATE sales SET kind = 'x' WHERE lower(kind) = 'a' RETURNING id",
            "Update on sales",
        ),
        (
            "DELETE FROM sales WHERE lower(kind) = 'a'",
            "Delete on sales",
        ),
        (
            "INSERT INTO copies (id) SELECT id FROM sales WHERE lower(kind) = 'a'",
            "Insert on copies",
        ),
        (
            "MERGE INTO copies c USING (SELECT * FROM sales WHERE lower(kind) = 'a') s ON c.id = s.id WHEN NOT MATCHED THEN INSERT (id) VALUES (s.id)",
            "Merge on copies c",
        ),
        (
            "SELECT * FROM sales WHERE lower(kind) = 'a' FOR UPDATE",
            "LockRows",
        ),
    ] {
        let nodes = explained(&mut db, statement);
        assert_eq!(nodes[0].operation, top);
        let found = findings(&nodes)
            .into_iter()
            .find(|node| node.operation == "Seq Scan on sales");
        assert_eq!(found.expect(statement).actual_rows, Some(15000.0));
    }
    db.take_notices();
    let unrun = explained(
        &mut db,
        "WITH d AS (DELETE FROM sales RETURNING id) SELECT * FROM d",
    );
    assert!(unrun.iter().all(|node| node.actual_rows.is_none()));
    assert_has(&db.take_notices()[0], "was not run");
    db.assert_error(
        "SELECT explain_plan_selectivity($$SELECT nextval('copies_n_seq')$$, true)",
        "25006",
        "read-only",
    );
    assert_eq!(db.text(state), before);
}

#[test]
fn without_a_run_nothing_is_executed_and_only_known_faults_are_named() {
    let mut db = Db::with(TABLES);
    assert!(
        findings(&nodes(
            &mut db,
            "SELECT 1 / (id - id) FROM sales WHERE kind = 'a'",
            false
        ))
        .is_empty()
    );
    let generic = nodes(
        &mut db,
        "EXPLAIN ANALYZE SELECT * FROM sales WHERE shop = ?",
        true,
    );
    assert_eq!(generic[0].actual_rows, None);
    assert_has(&generic[0].cause, "generic plan");
}

#[test]
fn a_role_gets_only_what_it_may_read_and_run() {
    let mut db = Db::with(TABLES);
    let role = db.role("reader");
    db.run(&format!(
        "CREATE VIEW shown AS {}; GRANT SELECT ON shown TO {role}; SET ROLE {role}",
        BIG_SHOP.replace('*', "s.*")
    ));
    for actual in [false, true] {
        db.assert_error(
            &format!(
                "SELECT explain_plan_selectivity({}, {actual})",
                quote(BIG_SHOP)
            ),
            "42501",
            "permission denied",
        );
    }
    db.assert_error(
        "SELECT explain_plan_selectivity('DELETE FROM sales', true)",
        "42501",
        "permission denied",
    );
    let nodes = explained(&mut db, "TABLE shown");
    assert_has(&nodes[0].cause, "Ask a superuser to run");
    assert_eq!(nodes[0].fix, "");
}

#[test]
fn the_text_leads_with_the_costliest_error_and_its_fix_runs_as_printed() {
    let mut db = Db::with(TABLES);
    let statement = format!(
        "SELECT id FROM shops WHERE lower(name) <> upper(name) AND id + 0 = id UNION ALL -- it's slow
        SELECT s.id FROM sales s JOIN shops h ON h.id = s.shop WHERE h.name = 'shop 1' AND s.kind <> '{}' ORDER BY 1",
        "a  b ".repeat(8)
    );
    let text = db.text(&format!(
        "SELECT explain_plan_selectivity_text({}, true)",
        quote(&statement)
    ));
    assert!(
        text.lines().all(|line| line.chars().count() < 100),
        "{text}"
    );
    assert_has(
        text.lines().next().unwrap(),
        "Hash Join, is where an error starts: 100 times too few",
    );
    let fix = text
        .split("  Fix:\n")
        .nth(1)
        .unwrap()
        .split("\n\n")
        .next()
        .unwrap();
    db.run(fix);
    assert_eq!(db.plan_rows(BIG_SHOP), 15000.0);
    let text = db.text(&format!(
        "SELECT explain_plan_selectivity_text({}, true)",
        quote(BIG_SHOP)
    ));
    assert!(
        text.starts_with("No estimate in this plan is wrong") && !text.contains('█'),
        "{text}"
    );
}

#[test]
fn the_conditions_of_a_join_get_no_all_clear_when_it_is_wrong_under_its_filter() {
    let mut db = Db::with(TABLES);
    let nodes = db.nodes(&format!(
        "explain_query_selectivity({}, true)",
        quote(BIG_SHOP)
    ));
    let last = nodes.last().unwrap();
    assert_eq!(
        (last.planner_rows, last.actual_rows),
        (Some(150.0), Some(15000.0))
    );
    db.run(last.advice.split_once("Run: ").unwrap().1);
    assert_eq!(db.plan_rows(BIG_SHOP), 15000.0);
}

/// `a < 50 AND b >= 50` is planned as a quarter of `t`, and keeps nothing.
const TWINS: &str = "
    CREATE TABLE t AS SELECT g AS id, g % 100 AS a, g % 100 AS b FROM generate_series(1, 20000) g;
    CREATE TABLE u AS SELECT g AS id, g % 10 AS k FROM generate_series(1, 30000) g;
    CREATE TABLE nothing (id int);
    ALTER TABLE t ADD PRIMARY KEY (id); ALTER TABLE u ADD PRIMARY KEY (id); ANALYZE; SET jit = off";

#[test]
fn what_a_statement_would_write_may_hold_anything() {
    let mut db = Db::with(&format!(
        "{TWINS}; CREATE DOMAIN present AS int NOT NULL; CREATE TEMP SEQUENCE s;
        CREATE TEMP TABLE d (n present DEFAULT nextval('s'), x float8, y int GENERATED ALWAYS AS IDENTITY)"
    ));
    for (statement, rows) in [
        (
            "INSERT INTO d SELECT random() * max(a), count(*) FROM t",
            1.0,
        ),
        (
            "INSERT INTO d SELECT nextval('s') + sum(a), sum(b) FROM t GROUP BY a",
            100.0,
        ),
        (
            "INSERT INTO d SELECT random() * rank() OVER w, sum(a) OVER w FROM t WINDOW w AS (ORDER BY id)",
            20000.0,
        ),
        ("INSERT INTO d VALUES (DEFAULT, 1), (DEFAULT, 2)", 2.0),
        (
            "INSERT INTO d SELECT nextval('s'), a FROM t ORDER BY b",
            20000.0,
        ),
        (
            "UPDATE t SET (a, b) = (SELECT random(), k FROM u WHERE u.id = t.id) WHERE id <= 5",
            5.0,
        ),
    ] {
        assert_eq!(
            explained(&mut db, statement)[1].actual_rows,
            Some(rows),
            "{statement}"
        );
    }
    assert_eq!(
        db.text("SELECT s.is_called OR y.is_called FROM s, d_y_seq y"),
        "f"
    );
}

#[test]
fn only_a_scan_that_may_have_stopped_is_excused() {
    let mut db = Db::with(&format!(
        "{TWINS}; SET plan_cache_mode = force_generic_plan;
        PREPARE page (int) AS SELECT * FROM t ORDER BY id LIMIT $1"
    ));
    for statement in [
        "SELECT * FROM t ORDER BY id LIMIT (SELECT 10)",
        "EXECUTE page(20)",
        "WITH c AS MATERIALIZED (TABLE t) SELECT EXISTS (SELECT FROM c)",
        "WITH c AS (TABLE t) (SELECT * FROM c LIMIT 5) UNION ALL (SELECT * FROM c LIMIT 7)",
    ] {
        let nodes = explained(&mut db, statement);
        assert!(findings(&nodes).is_empty(), "{nodes:#?}");
    }
    let merged = "SET enable_hashjoin = off; SET enable_nestloop = off; SET enable_sort = off";
    for (settings, statement) in [
        (
            "",
            "SELECT * FROM u WHERE id NOT IN (SELECT id FROM t WHERE a < 50 AND b >= 49)",
        ),
        (
            "",
            "SELECT ARRAY(SELECT id FROM t WHERE a < 50 AND b >= 49)",
        ),
        (
            "",
            "SELECT * FROM t LEFT JOIN nothing USING (id) WHERE a < 50 AND b >= 49",
        ),
        (
            "",
            "SELECT * FROM t JOIN u ON u.k = t.a WHERE a < 50 AND b >= 50",
        ),
        (
            merged,
            "SELECT * FROM t LEFT JOIN u USING (id) WHERE a < 50 AND b >= 49",
        ),
    ] {
        db.run(settings);
        let found = origins(&mut db, statement);
        assert!(
            matches!(&found[..], [only] if only.ends_with(" on t")),
            "{statement}: {found:?}"
        );
    }
}

#[test]
fn a_slow_count_is_given_up_and_the_report_is_kept() {
    let mut db = Db::with(&format!(
        "{TWINS}; CREATE FUNCTION slow(id int) RETURNS bool LANGUAGE plpgsql STABLE
        AS 'BEGIN PERFORM pg_sleep(3600) WHERE id >= 150; RETURN true; END'; SET statement_timeout = '5min'"
    ));
    let statement = "SELECT * FROM t WHERE id < 150 AND a = b AND slow(id)";
    assert_eq!(
        findings(&explained(&mut db, statement))[0].actual_rows,
        Some(149.0)
    );
    db.run("SET statement_timeout = '1s'");
    let call = format!(
        "SELECT explain_plan_selectivity({}, true)",
        quote(statement)
    );
    db.assert_error(&call, "57014", "statement timeout");
}

#[test]
fn a_table_that_was_emptied_has_outdated_statistics() {
    let mut db = Db::with(&format!("{TWINS}; DELETE FROM t WHERE id > 10"));
    let top = explained(&mut db, "TABLE t").swap_remove(0);
    assert_has(&top.cause, "Outdated statistics");
    db.run(&top.fix);
    assert_eq!(db.plan_rows("TABLE t"), 10.0);
}

#[test]
fn no_fix_is_given_that_cannot_help() {
    let mut db = Db::with(&format!(
        "{TWINS}; {TABLES}; CREATE TEMP TABLE sales AS TABLE sales; CREATE TEMP TABLE shops AS TABLE shops; ANALYZE sales, shops"
    ));
    let summed =
        "SELECT * FROM (SELECT *, sum(a) OVER (PARTITION BY a) s FROM t) x WHERE s > 100000";
    for statement in [summed, BIG_SHOP] {
        let top = explained(&mut db, statement).swap_remove(0);
        assert!(!top.cause.is_empty() && top.fix.is_empty(), "{top:?}");
    }
}

#[test]
fn clauses_are_not_counted_under_other_policies_than_the_plans() {
    let mut db = Db::with(TWINS);
    let role = db.role("reader");
    db.run(&format!(
        "ALTER TABLE t ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON t USING (id <= 100);
        CREATE VIEW v AS TABLE t; GRANT SELECT ON t, v TO {role}; SET ROLE {role}"
    ));
    let text = db.text(
        "SELECT explain_plan_selectivity_text('SELECT * FROM v WHERE a = 1 AND b = 1', true)",
    );
    assert_has(&text, "100 times too few");
    assert!(
        !text.contains("Each clause alone") && !text.contains("hidden"),
        "{text}"
    );
}

#[test]
fn comments_and_long_lists_are_wrapped() {
    let mut db = Db::with(TWINS);
    let list: Vec<String> = (1000..1060).map(|own| own.to_string()).collect();
    let statement = format!(
        "/* don't cache */ SELECT a, b FROM t WHERE id NOT IN ({}) GROUP BY 1, 2",
        list.join(",")
    );
    let text = db.text(&format!(
        "SELECT explain_plan_selectivity_text({}, true)",
        quote(&statement)
    ));
    assert_has(&text, "selectivity_tune");
    assert!(
        text.lines().all(|line| line.chars().count() < 100),
        "{text}"
    );
}

#[test]
fn a_join_that_was_not_run_gets_no_all_clear() {
    let mut db = Db::with(TABLES);
    for (statement, why) in [
        (BIG_SHOP.replace('*', "random()"), "volatile"),
        (format!("{BIG_SHOP} LIMIT $1"), "no values"),
    ] {
        let nodes = db.nodes(&format!(
            "explain_query_selectivity({}, true)",
            quote(&statement)
        ));
        assert_has(&nodes.last().unwrap().advice, why);
    }
    let text =
        db.text("SELECT explain_plan_selectivity_text('SELECT * FROM sales WHERE id = $1', true)");
    assert!(
        text.starts_with("The statement was not run, because its parameters"),
        "{text}"
    );
}
