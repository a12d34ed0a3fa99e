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

#[test]
fn no_statistics_are_advised_on_user_code() {
    for (marked, predicate) in [
        ("", "norm(code) = '3' AND k = 3"),
        ("", "norm(code) < '11'"),
        ("LEAKPROOF", "norm(code) = '3' AND k = 3"),
    ] {
        let mut db = Db::with(&format!(
            "CREATE FUNCTION strip(text) RETURNS text LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN btrim($1); END';
             CREATE FUNCTION norm(text) RETURNS text LANGUAGE plpgsql IMMUTABLE {marked} AS 'BEGIN RETURN strip($1); END';
             CREATE TABLE c AS SELECT g % 50 AS k, (g % 50)::text AS code FROM generate_series(1, 3000) g; ANALYZE c"
        ));
        let given = assert_cures(&mut db, "c", predicate);
        assert!(!given.contains("CREATE STATISTICS"), "{given}");
        db.run("SET search_path = ''; ANALYZE public.c");
    }
}

#[test]
fn only_plain_arithmetic_in_user_code_is_fit_for_statistics() {
    for (formula, is_plain) in [("(y * 400) + $1", true), ("twice(y) * 200 + x", false)] {
        let mut db = Db::with(&format!(
            "CREATE FUNCTION twice(int) RETURNS int LANGUAGE sql IMMUTABLE AS 'SELECT $1 * 2';
             CREATE FUNCTION cell(x int, y int) RETURNS int LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN {formula}; END';
             CREATE TABLE t AS SELECT g % 10 AS x FROM generate_series(1, 3000) g; ANALYZE t"
        ));
        let given = assert_cures(&mut db, "t", "cell(x, 1) = 405");
        assert_eq!(given.contains("Do not create any"), !is_plain, "{given}");
        db.run("SET search_path = ''; ANALYZE public.t");
    }
}

#[test]
fn what_a_role_preloads_for_itself_is_not_the_databases() {
    let predicate = "status::text = 'paid'";
    for (own, shared, expected) in [
        ("pg_selectivity", "DEFAULT", "pg_selectivity"),
        ("pgoutput", "DEFAULT", "pg_selectivity"),
        ("pgoutput", "plpgsql", "plpgsql, pg_selectivity"),
        ("pgoutput", "pg_selectivity", "pg_selectivity"),
    ] {
        let mut made = Db::with(ORDERS);
        let name = made.name.clone();
        let role = format!("ALTER ROLE postgres IN DATABASE {name}");
        made.run(&format!(
            "ALTER DATABASE {name} SET session_preload_libraries = {shared};
             {role} SET session_preload_libraries = {own}"
        ));
        let given = assert_cures(&mut Db::connect(&name), "so", predicate);
        assert_eq!(given.contains("preload"), shared != "pg_selectivity");
        made.run(&format!("{role} RESET ALL"));
        let mut application = Db::connect(&name);
        assert_eq!(application.text("SHOW session_preload_libraries"), expected);
        application.assert_planned_within(1.1, "so", predicate);
    }
}

#[test]
fn a_sample_comes_with_the_steps_that_the_database_lacks() {
    let (scope, preload) = (
        "pg_selectivity.scope = 'all'",
        "session_preload_libraries = 'pg_selectivity'",
    );
    for in_place in [&[][..], &[scope], &[preload], &[scope, preload]] {
        let mut db = Db::with(
            "CREATE TABLE t AS SELECT g % 50 AS a, g % 50 AS b FROM generate_series(1, 9000) g; ANALYZE t",
        );
        let name = db.name.clone();
        for setting in in_place {
            db.run(&format!("ALTER DATABASE {name} SET {setting}"));
        }
        db.run(ALL);
        let given = assert_cures(&mut db, "t", "a = b");
        for setting in [scope, preload] {
            let missing = usize::from(!in_place.contains(&setting));
            assert_eq!(given.matches(setting).count(), missing, "{given}");
        }
        Db::connect(&name).assert_planned_within(1.1, "t", "a = b");
    }
}

#[test]
fn an_index_is_advised_only_if_it_takes_every_row() {
    let mut db = Db::with(
        "CREATE DOMAIN code AS varchar(20);
         CREATE TABLE t AS SELECT g AS id, g::text AS body, g::varchar(3000) AS wide, g::varchar(20) AS short,
             g::text::code AS code, g::text::xid AS x FROM generate_series(1, 3000) g; ANALYZE t",
    );
    for (key, is_advised) in [
        ("id", true),
        ("short", true),
        ("code", true),
        ("body", false),
        ("wide", false),
        ("x", false),
    ] {
        let options = ", true, 'informix', 'uniform'";
        let given = db.whole("t", &format!("{key} = '1'"), options).advice;
        assert_eq!(given.contains("CREATE INDEX"), is_advised, "{key}: {given}");
        db.run(&cures(&given));
    }
    db.run(
        "INSERT INTO t (body, wide) SELECT long, left(long, 3000)
            FROM (SELECT string_agg(md5(g::text), '') AS long FROM generate_series(1, 200) g) s",
    );
}

const LETTERS: &str = "CREATE TABLE x AS SELECT (g % 50)::text::xid AS a, g % 50 AS b, g % 50 AS c,
        (ARRAY['A', 'a', 'b'])[g % 3 + 1] AS s, (ARRAY['A', 'a', 'b'])[g % 3 + 1]::varchar(5) AS v
    FROM generate_series(1, 5000) g; ANALYZE x";

#[test]
fn statistics_keep_a_collation() {
    let mut db = Db::with(LETTERS);
    for key in [
        r#"lower(s COLLATE "C")"#,
        r#"lower(v COLLATE "C")"#,
        r#"upper(lower(s COLLATE "POSIX") COLLATE "C")"#,
        r#"(s COLLATE "C" || 'x')"#,
        "lower(v)",
    ] {
        let value = db.text(&format!("SELECT min({key}) FROM x"));
        let given = assert_cures(&mut db, "x", &format!("{key} = '{value}'"));
        assert_has(&given, "CREATE STATISTICS");
    }
}

#[test]
fn statistics_that_the_server_refuses_are_not_advised() {
    for predicate in ["a = '3' AND b = 3", "tableoid::int8 % 1 = 0"] {
        let mut db = Db::with(LETTERS);
        let given = advice(&mut db, "x", predicate, true);
        assert!(!given.contains("CREATE STATISTICS"), "{given}");
        if !cures(&given).is_empty() {
            assert_cures(&mut db, "x", predicate);
        }
    }
}

#[test]
fn statistics_that_were_never_built_need_only_analyze() {
    for (object, predicate) in [
        ("x_upper_s ON (upper(s))", "upper(s) = 'A'"),
        ("mine ON (b + c), s", "b + c < 4"),
        ("mine ON b, c", "b = 3 AND c = 3"),
    ] {
        let mut db = Db::with(&format!("{LETTERS}; CREATE STATISTICS {object} FROM x"));
        assert_eq!(cures(&assert_cures(&mut db, "x", predicate)), "ANALYZE x;");
    }
    for object in [
        "mine (ndistinct) ON b, c FROM x",
        "mine ON b, c FROM x; ALTER STATISTICS mine SET STATISTICS 0",
    ] {
        let mut db = Db::with(&format!("{LETTERS}; CREATE STATISTICS {object}"));
        assert_has(
            &assert_cures(&mut db, "x", "b = 3 AND c = 3"),
            "CREATE STATISTICS",
        );
    }
    let mut db = Db::with(&format!(
        "{EVENTS}; CREATE TABLE ev3 PARTITION OF ev DEFAULT; ANALYZE ev;
         CREATE STATISTICS e1 ON (lower(kind)) FROM ev1; CREATE STATISTICS e2 ON (lower(kind)) FROM ev2"
    ));
    let predicate = "lower(kind) = 'click'";
    assert_eq!(
        cures(&assert_cures(&mut db, "ev", predicate)),
        "ANALYZE ev;"
    );
    assert_eq!(cures(&advice(&mut db, "ev", predicate, true)), "");
}
