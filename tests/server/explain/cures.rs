//! A cure breaks nothing, works for whoever reads it and wherever the query runs, and is given once.

use crate::costsize::scope_all::ALL;
use crate::harness::*;
use crate::whole::cases::Case;

pub fn advice(db: &mut Db, table: &str, predicate: &str, actual: bool) -> String {
    let nodes = db.explain(table, predicate, &format!(", {actual}"));
    let all: Vec<&str> = nodes.iter().map(|node| node.advice.as_str()).collect();
    all.join("\n")
}

fn cures(advice: &str) -> String {
    let lines = advice.lines();
    lines
        .filter_map(|line| Some(line.split_once(" Run: ")?.1))
        .collect()
}

/// Follows the advice, and returns it.
#[track_caller]
fn assert_cures(db: &mut Db, table: &str, predicate: &str) -> String {
    let given = advice(db, table, predicate, true);
    assert_has(&given, " Run: ");
    db.run(&cures(&given));
    let error = q_error(db.planned(table, predicate), db.actual(table, predicate));
    assert!(error <= 3.0, "{predicate} is off by {error} after {given}");
    let again = cures(&advice(db, table, predicate, true));
    for statement in again.split_terminator(';').map(str::trim) {
        assert!(
            statement.starts_with("ANALYZE") || !given.contains(statement),
            "{statement} is repeated"
        );
    }
    given
}

#[test]
fn every_case_on_one_table_is_cured_or_gets_no_cure() {
    let incurable = [14, 15, 53];
    let mut failures = Vec::new();
    for number in [
        1, 4, 5, 6, 8, 9, 12, 13, 14, 15, 16, 17, 19, 22, 24, 26, 27, 28, 30, 32, 33, 37, 53,
    ] {
        for scope in ["", ALL] {
            let mut case = Case::load(number);
            case.db.run(scope);
            case.apply_settings();
            if case.error() <= 3.0 {
                continue;
            }
            let statement = case.statement();
            let (_, rest) = statement.split_once(" FROM ").unwrap();
            let (table, predicate) = rest.split_once(" WHERE ").unwrap();
            let given = advice(&mut case.db, table, predicate, true);
            case.db.run(&cures(&given));
            let is_right = match incurable.contains(&number) {
                true => cures(&given).is_empty(),
                false => case.error() <= 3.0,
            };
            if !is_right {
                failures.push(format!("{number} {scope}: {} after {given}", case.error()));
            }
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

#[test]
fn no_statistics_are_advised_on_an_expression_that_can_fail() {
    for predicate in [
        "key = 'size' AND val::int = 10",
        "qty > 0 AND total / qty > 480",
        "qty > 0 AND ln(qty) > 1.3",
        "key = 'size' AND (doc -> 'n')::int = 10",
    ] {
        let mut db = Db::with(
            "CREATE TABLE attrs AS SELECT CASE WHEN g % 2 = 0 THEN 'size' ELSE 'colour' END AS key,
                 CASE WHEN g % 2 = 0 THEN (g % 100)::text ELSE 'red' END AS val, g % 5 AS qty, g % 500 AS total,
                 CASE WHEN g % 2 = 0 THEN jsonb_build_object('n', g % 100) ELSE '{\"n\": \"red\"}' END AS doc
             FROM generate_series(1, 20000) g; ANALYZE attrs",
        );
        for actual in [false, true] {
            let given = advice(&mut db, "attrs", predicate, actual);
            assert!(!given.contains("CREATE STATISTICS"), "{given}");
        }
        if q_error(
            db.planned("attrs", predicate),
            db.actual("attrs", predicate),
        ) > 3.0
        {
            assert_cures(&mut db, "attrs", predicate);
        }
        db.run("ANALYZE attrs");
    }
}

#[test]
fn a_count_vouches_only_for_the_rows_that_it_saw() {
    let mut db = Db::with(
        "CREATE TABLE t AS SELECT g % 10 - 1 AS x, (g % 2)::text AS word FROM generate_series(1, 9000) g;
         CREATE VIEW v AS SELECT * FROM t WHERE x >= 0; ANALYZE t",
    );
    let given = advice(&mut db, "v", "sqrt(x) = 2", true);
    assert!(!given.contains("CREATE STATISTICS"), "{given}");
    let given = advice(&mut db, "t", "word::int = 1", true);
    assert_has(&given, "cast or division");
    assert!(!given.contains("CREATE STATISTICS"), "{given}");
}

const INVOICES: &str = "CREATE TABLE acct.inv AS
    SELECT (ARRAY['Paid', 'paid', 'open'])[g % 3 + 1] AS s FROM generate_series(1, 9000) g; ANALYZE acct.inv";

#[test]
fn statistics_go_in_the_schema_of_their_table() {
    let mut db = Db::new();
    let owner = db.role("owner");
    db.run(&format!(
        "CREATE SCHEMA acct AUTHORIZATION {owner}; SET ROLE {owner}; {INVOICES}"
    ));
    let given = assert_cures(&mut db, "acct.inv", "lower(s) = 'paid'");
    assert_has(&given, "acct.inv_lower_s ON");
}

#[test]
fn a_role_that_may_not_run_the_cure_is_told_who_can() {
    let mut db = Db::new();
    let [owner, reader] = ["owner", "reader"].map(|name| db.role(name));
    db.run(&format!(
        "CREATE SCHEMA acct; {INVOICES}; ALTER TABLE acct.inv OWNER TO {owner};
         GRANT USAGE ON SCHEMA acct TO PUBLIC; GRANT SELECT ON acct.inv TO {reader}"
    ));
    for (role, predicate, who) in [
        (&reader, "lower(s) = 'paid'", "Ask the owner of acct.inv"),
        (&owner, "lower(s) = 'paid'", "CREATE on schema acct"),
        (&owner, "concat(s) = 'paid'", "Ask a superuser"),
    ] {
        db.run(&format!("SET ROLE {role}"));
        let given = advice(&mut db, "acct.inv", predicate, true);
        assert_has(&given, who);
        assert_eq!(cures(&given), "");
    }
}

const EVENTS: &str = "
    CREATE TABLE ev (id int, tenant int, kind text) PARTITION BY RANGE (id);
    CREATE TABLE ev1 PARTITION OF ev FOR VALUES FROM (0) TO (30000);
    CREATE TABLE ev2 (kind text, tenant int, id int);
    ALTER TABLE ev ATTACH PARTITION ev2 FOR VALUES FROM (30000) TO (60000);
    INSERT INTO ev SELECT g, g % 100, (ARRAY['Click', 'click', 'view', 'buy'])[g % 4 + 1] FROM generate_series(0, 59999) g";

#[test]
fn statistics_go_on_each_partition_that_lacks_them() {
    let on_parent = "CREATE STATISTICS e ON (lower(kind)) FROM ev;
                     CREATE STATISTICS d (dependencies) ON tenant, kind FROM ev; ANALYZE ev";
    let on_one = "CREATE STATISTICS e ON (lower(kind)) FROM ev2;
                  CREATE STATISTICS d (dependencies) ON tenant, kind FROM ev2; ANALYZE ev";
    for before in ["ANALYZE ev", "ANALYZE ev1, ev2", on_parent] {
        let mut db = Db::with(&format!("{EVENTS}; {before}"));
        for predicate in ["lower(kind) = 'click'", "tenant = 4 AND kind = 'Click'"] {
            let given = assert_cures(&mut db, "ev", predicate);
            assert_has(&given, "FROM ev1; CREATE STATISTICS");
            assert_eq!(advice(&mut db, "ev", predicate, true).trim(), "");
        }
    }
    let mut db = Db::with(&format!("{EVENTS}; {on_one}"));
    for predicate in [
        "lower(kind) = 'click' AND id < 33000",
        "tenant = 4 AND kind = 'Click' AND id < 33000",
    ] {
        let given = advice(&mut db, "ev", predicate, true);
        assert!(!given.contains("FROM ev2"), "{given}");
    }
}

const ORDERS: &str = "CREATE TYPE st AS ENUM ('new', 'paid', 'void');
    CREATE TABLE so AS SELECT (enum_range(NULL::st))[g % 3 + 1] AS status FROM generate_series(1, 9000) g; ANALYZE so";

#[test]
fn the_cure_for_scope_reaches_new_connections_and_keeps_other_libraries() {
    let made = Db::with(ORDERS);
    let name = &made.name;
    Db::connect(name).run(&format!(
        "ALTER DATABASE {name} SET session_preload_libraries = plpgsql"
    ));
    let predicate = "status::text = 'paid'";
    let given = assert_cures(&mut Db::connect(name), "so", predicate);
    assert_has(&given, "status::text has no statistics");
    let mut application = Db::connect(name);
    application.assert_planned_within(1.1, "so", predicate);
    assert_eq!(
        application.text("SHOW session_preload_libraries"),
        "plpgsql, pg_selectivity"
    );
}

#[test]
fn a_library_that_is_preloaded_needs_no_superuser() {
    let mut made = Db::with(ORDERS);
    let (owner, name) = (made.role("owner"), made.name.clone());
    made.run(&format!(
        "ALTER DATABASE {name} OWNER TO {owner}; GRANT SELECT ON so TO {owner};
         ALTER DATABASE {name} SET session_preload_libraries = '$libdir/pg_selectivity'"
    ));
    let mut db = Db::connect(&name);
    db.run(&format!("SET ROLE {owner}"));
    assert_cures(&mut db, "so", "status::text = 'paid'");
    Db::connect(&name).assert_planned_within(1.1, "so", "status::text = 'paid'");
}

#[test]
fn what_analyze_cannot_change_is_not_sent_to_it() {
    let mut db = Db::with(
        "CREATE TABLE t (x int, nothing int); ALTER TABLE t ALTER x SET STATISTICS 0;
         INSERT INTO t SELECT g % 2 FROM generate_series(1, 9000) g; ANALYZE t",
    );
    assert_eq!(cures(&advice(&mut db, "t", "nothing = 1", true)), "");
    assert_has(&assert_cures(&mut db, "t", "x = 1"), "target is 0");
}
