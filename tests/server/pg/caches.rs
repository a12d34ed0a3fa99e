//! What a backend has cached must not outlive what it was read from.

use crate::costsize::scope_all::ALL;
use crate::harness::*;
use crate::sample_store::ours::unsealed;

/// A tenth of the rows have `a = 1`, and the estimate for that is already cached.
fn warmed() -> Db {
    let mut db = Db::with(&format!(
        "CREATE TABLE t AS SELECT g % 10 AS a FROM generate_series(1, 1000) g; ANALYZE t; {ALL}"
    ));
    assert_eq!(db.planned("t", "a + 0 = 1"), 100.0);
    db
}

#[test]
fn analyze_here_or_elsewhere() {
    let mut db = warmed();
    db.run("UPDATE t SET a = 1 WHERE a = 2; ANALYZE t");
    assert_eq!(db.planned("t", "a + 0 = 1"), 200.0);
    Db::connect(&db.name).run("UPDATE t SET a = 1 WHERE a = 3; ANALYZE t");
    assert_eq!(db.planned("t", "a + 0 = 1"), 300.0);
}

#[test]
fn rollback() {
    let mut db = warmed();
    let share = |db: &mut Db| db.whole("t", "a + 0 = 1", "").selectivity;
    db.run("BEGIN; UPDATE t SET a = 1 WHERE a = 2; ANALYZE t");
    assert_close(share(&mut db), 0.2, "analyzed");
    db.run("SAVEPOINT s; UPDATE t SET a = 1 WHERE a = 3; ANALYZE t");
    assert_close(share(&mut db), 0.3, "analyzed again");
    db.run("ROLLBACK TO s");
    assert_close(share(&mut db), 0.2, "back at the savepoint");
    db.run("ROLLBACK");
    assert_close(share(&mut db), 0.1, "rolled back");
}

#[test]
fn ddl() {
    let mut db = warmed();
    db.run("SELECT selectivity_create_sample('t')");
    assert_eq!(db.planned("t", "a + 0 = 1"), 100.0);
    Db::connect(&db.name).run("ALTER TABLE t ALTER a TYPE text USING 'w' || a / 5; ANALYZE t");
    assert_eq!(db.planned("t", "upper(a) = 'W1'"), 500.0);
}

#[test]
fn a_change_of_role_or_privilege() {
    let mut db = warmed();
    let (role, mut owner) = (db.role("reader"), Db::connect(&db.name));
    db.run(&format!(
        "SELECT selectivity_create_sample('t'); GRANT SELECT ON t TO {role}; CREATE POLICY few ON t USING (true)"
    ));
    let knows = |db: &mut Db| (db.whole("t", "a + 0 = 1", "").selectivity - 0.1).abs() < 1e-6;
    db.run(&format!("SET ROLE {role}"));
    assert!(knows(&mut db));
    owner.run("ALTER TABLE t ENABLE ROW LEVEL SECURITY");
    assert!(!knows(&mut db));
    db.run("RESET ROLE");
    assert!(knows(&mut db));
    db.run(&format!("SET ROLE {role}"));
    assert!(!knows(&mut db));
    owner.run("ALTER TABLE t DISABLE ROW LEVEL SECURITY");
    assert_eq!(db.planned("t", "a + 0 = 1"), 100.0);
    owner.run(&format!("REVOKE SELECT ON t FROM {role}"));
    db.assert_error(
        "SELECT * FROM explain_selectivity('t', 'a + 0 = 1')",
        "42501",
        "permission denied",
    );
}

#[test]
fn a_kept_column_gives_what_a_fresh_reading_does() {
    let mut db = Db::with(
        "CREATE TABLE t AS SELECT n, n::int8 << 20 AS big, date '2020-01-01' + n AS day, timestamp '2020-01-01' + n * interval '1 hour' AS at
             FROM generate_series(1, 9000) g, LATERAL (SELECT nullif(g * g % 1013 * (g % 3), 7) AS n) s;
         CREATE INDEX ON t (day); ANALYZE t",
    );
    let columns = [
        ("n", "int4", "{}"),
        ("big", "int8", "{}::int8 << 20"),
        ("day", "date", "date '2020-01-01' + {}"),
        (
            "at",
            "timestamp",
            "timestamp '2020-01-01' + {} * interval '1 hour'",
        ),
    ];
    let operators = [("===", "eq"), ("!==", "ne"), ("<<<", "lt"), (">==", "ge")];
    for ((_, of, _), (operator, kind)) in columns.iter().flat_map(|c| operators.map(|o| (c, o))) {
        let function = format!("{of}{}{kind}", if of.starts_with("int") { "" } else { "_" });
        db.run(&format!("CREATE OPERATOR {operator} (LEFTARG = {of}, RIGHTARG = {of}, FUNCTION = {function}, RESTRICT = selectivity_{kind})"));
    }
    let mut random = fastrand::Rng::with_seed(1);
    for change in [
        "",
        "INSERT INTO t SELECT n, big, day + 900, at FROM t",
        "ANALYZE t",
    ] {
        db.run(change);
        for _ in 0..300 {
            let ((column, _, value), (operator, _)) = (
                random.choice(columns).unwrap(),
                random.choice(operators).unwrap(),
            );
            let value = value.replace("{}", &format!("({})", random.i32(-50..2200)));
            let predicate = match random.bool() {
                true => format!("{column} {operator} ({value})"),
                false => format!("({value}) {operator} {column}"),
            };
            let (planned, explained) = (
                db.planned("t", &predicate),
                db.whole("t", &predicate, "").rows,
            );
            assert!(
                (planned - explained).abs() <= 1.0,
                "{predicate}: {planned}, {explained}"
            );
        }
    }
}

#[test]
fn no_stand_in_factor_outlives_planning() {
    let mut db = Db::with(&format!(
        "CREATE TABLE t AS SELECT g % 100 AS a, g % 10 AS b, g AS c FROM generate_series(1, 20000) g;
         CREATE INDEX ON t (c); ANALYZE t; SELECT selectivity_create_sample('t'); {ALL}"
    ));
    let filter = "t.a = 7 AND t.b = 7 AND t.c < 501";
    for from in [
        "t",
        "t JOIN generate_series(1, 1) g ON true",
        "generate_series(1, 1) g, t",
    ] {
        assert_eq!(db.planned(from, filter), 5.0, "{from}");
        assert_has(
            &db.text(&format!("EXPLAIN SELECT * FROM {from} WHERE {filter}")),
            "t_c_idx",
        );
    }
    let whole = db.whole("t", filter, "");
    assert_eq!((whole.rows, whole.planner_rows), (5.0, Some(5.0)));
    db.run("SELECT selectivity_refresh_samples()");
    let damage = "SET content = set_byte(content, 20, get_byte(content, 20) # 1) WHERE column_number > 0 AND start = 0";
    unsealed(&mut db, &format!("UPDATE selectivity_sample_data {damage}"));
    let mut fresh = Db::connect(&db.name);
    fresh.run(ALL);
    fresh.assert_planned_within(10.0, "t", filter);
    assert_has(&fresh.take_notices().concat(), "damaged");
}
