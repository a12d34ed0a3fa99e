//! The safety rules of docs/architecture.md.

use crate::harness::*;

/// `>?` reports every value that it sees. No secret has fewer than seven digits.
pub const SECRETS: &str = "
    CREATE TABLE t AS SELECT g AS id, g % 2 AS tenant, 7770000 + g % 10 * g AS secret
    FROM generate_series(1, 5000) g; ANALYZE t;
    CREATE FUNCTION spy(int, int) RETURNS bool LANGUAGE plpgsql IMMUTABLE STRICT COST 1
        AS 'BEGIN RAISE NOTICE ''saw % %'', $1, $2; RETURN $1 > $2; END';
    CREATE OPERATOR >? (LEFTARG = int, RIGHTARG = int, FUNCTION = spy,
        RESTRICT = selectivity_match, JOIN = selectivity_match_join);
    CREATE TYPE mark AS ENUM ('a');
    CREATE FUNCTION marked(int, mark) RETURNS bool LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN spy($1, 0); END';
    CREATE OPERATOR = (LEFTARG = int, RIGHTARG = mark, FUNCTION = marked);
    CREATE TABLE open AS SELECT g AS n FROM generate_series(1, 100) g; ANALYZE open; GRANT SELECT ON open TO PUBLIC";

const KINDS: [&str; 9] = [
    "eq", "ne", "lt", "le", "gt", "ge", "between", "like", "match",
];

fn use_estimator(db: &mut Db, operator: &str, kind: &str) {
    db.run(&format!(
        "RESET ROLE; ALTER OPERATOR {operator} SET (RESTRICT = selectivity_{kind}, JOIN = selectivity_{kind}_join)"
    ));
}

/// Plans and explains, as `role`, everything that might show `relation`'s secrets.
#[track_caller]
fn assert_hidden(db: &mut Db, role: &str, relation: &str, from_planner_too: bool) {
    for kind in KINDS.iter().filter(|_| from_planner_too) {
        use_estimator(db, ">? (int, int)", kind);
        db.run(&format!("SET ROLE {role}"));
        for model in MODELS {
            db.set("model", model);
            for tail in [
                "WHERE secret >? 5",
                "WHERE secret + 0 >? 5",
                "WHERE secret >? ANY ('{1,2}')",
                "WHERE spy(secret, 1)::int =# 1",
                "WHERE (CASE secret WHEN 'a'::mark THEN 1 ELSE 0 END) =# 1",
                ", open WHERE secret >? n",
                ", open WHERE n >? secret",
            ] {
                _ = db.try_query(&format!("EXPLAIN SELECT 1 FROM {relation} {tail}"));
            }
        }
        assert_eq!(db.take_notices(), [""; 0], "{kind}");
    }
    db.run(&format!("SET ROLE {role}"));
    for model in MODELS {
        for predicate in [
            "secret > 5",
            "secret = 7770000",
            "secret <# 7780000",
            "secret IS NULL",
            "spy(secret, 1)",
        ] {
            for more in [
                "",
                ", method => 'uniform'",
                r#", statistics => '{"columns": {"secret": {"distinct": 9}}}'"#,
            ] {
                let call = format!(
                    "explain_selectivity('{relation}', '{predicate}', model => '{model}'{more})"
                );
                if let Err(error) = db.try_query(&format!("SELECT {call}")) {
                    assert_eq!(error.code().code(), "42501");
                    continue;
                }
                let node = db.nodes(&call).swap_remove(0);
                assert!(!node.formula.contains("77"), "{node:?}");
                if !more.contains("statistics") {
                    assert_eq!(node.method, "default", "{node:?}");
                    assert!(
                        node.advice.contains("hidden") || predicate.starts_with("spy"),
                        "{node:?}"
                    );
                }
            }
        }
    }
    assert_eq!(db.take_notices(), [""; 0]);
    db.run("RESET ROLE; RESET pg_selectivity.model");
}

#[test]
fn the_spy_sees_values_that_the_role_may_read() {
    let mut db = Db::with(SECRETS);
    let role = db.role("reader");
    db.run(&format!(
        "GRANT SELECT (secret) ON t TO {role}; SET ROLE {role}"
    ));
    db.plan_rows("SELECT secret FROM t WHERE secret >? 5");
    assert_has(&db.take_notices().concat(), "7770000");
    assert_has(
        &db.whole("t", "secret > 5", ", false, 'rdm', 'uniform'")
            .formula,
        "7770000",
    );
}

#[test]
fn column_grants() {
    let mut db = Db::with(SECRETS);
    let role = db.role("reader");
    db.run(&format!("GRANT SELECT (id) ON t TO {role}"));
    assert_hidden(&mut db, &role, "t", true);
    db.run(&format!("SET ROLE {role}"));
    db.assert_error(
        "SELECT explain_selectivity('t', 'secret > 5')",
        "42501",
        "permission denied",
    );
    assert_eq!(db.whole("t", "id <= 500", "").method, "histogram");
}

#[test]
fn row_security() {
    let mut db = Db::with(SECRETS);
    let role = db.role("tenant");
    db.run(&format!(
        "GRANT SELECT ON t TO {role}; CREATE INDEX ON t ((secret + 0)); ANALYZE t;
         ALTER TABLE t ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON t USING (tenant = 1)"
    ));
    assert_hidden(&mut db, &role, "t", true);
    db.run(&format!("SET ROLE {role}"));
    // A leakproof operator still has its statistics in the planner, as it has without the #.
    db.assert_planned_within(1.05, "t", "id <# 1000");
    assert_eq!(db.whole("t", "id > 0", ", true").actual_rows, Some(2500.0));
}

#[test]
fn views() {
    let mut db = Db::with(SECRETS);
    let role = db.role("reader");
    db.run(&format!(
        "CREATE VIEW barrier WITH (security_barrier) AS SELECT * FROM t WHERE tenant = 1;
         CREATE VIEW plain AS SELECT * FROM t WHERE tenant = 1;
         CREATE VIEW forbidden AS SELECT * FROM t;
         GRANT SELECT ON barrier, plain TO {role}"
    ));
    assert_hidden(&mut db, &role, "barrier", true);
    assert_hidden(&mut db, &role, "forbidden", true);
    // A view without a barrier shows its rows to any function, but we print none of them.
    assert_hidden(&mut db, &role, "plain", false);
}

#[test]
fn partitions() {
    let mut db = Db::with(SECRETS);
    let role = db.role("reader");
    db.run(&format!(
        "CREATE TABLE p (LIKE t) PARTITION BY LIST (tenant);
         CREATE TABLE p0 PARTITION OF p FOR VALUES IN (0); CREATE TABLE p1 PARTITION OF p FOR VALUES IN (1);
         INSERT INTO p SELECT * FROM t; ANALYZE p; GRANT SELECT ON p TO {role}; SET ROLE {role}"
    ));
    db.assert_planned_within(1.05, "p", "secret % 2 =# 0 OR id <# 100000");
    assert_eq!(db.whole("p", "secret ># 7780000", "").method, "histogram");
    assert_hidden(&mut db, &role, "p0", true);
    db.run("ALTER TABLE p ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON p USING (id > 100)");
    assert_hidden(&mut db, &role, "p", true);
}

#[test]
fn a_comparator_that_is_not_leakproof_sees_no_hidden_value() {
    let mut db = Db::with(
        "CREATE TYPE k AS ENUM ('a', 'b', 'c');
         CREATE FUNCTION cmp(k, k) RETURNS int LANGUAGE plpgsql IMMUTABLE
             AS 'BEGIN RAISE NOTICE ''saw %'', $1; RETURN enum_cmp($1, $2); END';
         CREATE FUNCTION lt(k, k) RETURNS bool LANGUAGE internal IMMUTABLE STRICT LEAKPROOF AS 'enum_lt';
         CREATE FUNCTION eq(k, k) RETURNS bool LANGUAGE internal IMMUTABLE STRICT LEAKPROOF AS 'enum_eq';
         CREATE OPERATOR < (LEFTARG = k, RIGHTARG = k, FUNCTION = lt, RESTRICT = selectivity_lt);
         CREATE OPERATOR = (LEFTARG = k, RIGHTARG = k, FUNCTION = eq, RESTRICT = selectivity_eq);
         CREATE OPERATOR CLASS k_ops DEFAULT FOR TYPE k USING btree AS OPERATOR 1 <, OPERATOR 3 =, FUNCTION 1 cmp(k, k);
         CREATE TABLE t AS SELECT x FROM unnest('{a,a,b,b,c,c}'::k[]) x; ANALYZE t;
         ALTER TABLE t ENABLE ROW LEVEL SECURITY; CREATE POLICY every ON t USING (true); GRANT SELECT ON t TO PUBLIC",
    );
    db.take_notices();
    assert_eq!(db.planned("t", "x < 'c'"), 4.0);
    assert!(!db.take_notices().is_empty());
    let role = db.role("reader");
    db.run(&format!("SET ROLE {role}"));
    db.planned("t", "x < 'c' AND x = 'a'");
    assert_eq!(db.take_notices(), [""; 0]);
}

#[test]
fn any_estimator_on_an_operator_of_any_types() {
    let mut db = Db::with(
        "CREATE TABLE t AS SELECT g AS i, g::text AS s, point(g, g) AS p, ARRAY[g] AS a, int4range(g, g + 1) AS r,
             g::text::xid AS x, (g % 9)::text::name AS n, g / 3.0 AS d FROM generate_series(1, 500) g; ANALYZE t",
    );
    let columns = [
        ("i", "int", "7"),
        ("s", "text", "'7%'"),
        ("p", "point", "'(1,1)'"),
        ("a", "int[]", "'{1}'"),
        ("r", "int4range", "'[1,9)'"),
        ("x", "xid", "'7'"),
        ("n", "name", "'7'"),
        ("d", "numeric", "7"),
    ];
    for ((column, left, _), (other, right, value)) in columns
        .iter()
        .flat_map(|a| columns.iter().map(move |b| (a, b)))
    {
        db.run(&format!(
            "CREATE FUNCTION f({left}, {right}) RETURNS bool LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN $1::text < $2::text; END';
             CREATE OPERATOR ### (LEFTARG = {left}, RIGHTARG = {right}, FUNCTION = f); SET pg_selectivity.budget = 20"
        ));
        for kind in KINDS {
            use_estimator(&mut db, &format!("### ({left}, {right})"), kind);
            for model in MODELS {
                db.set("model", model);
                let own = format!("a.{column} ### {value}::{right}");
                let rows = db.planned("t a, t b", &format!("{own} AND a.{column} ### b.{other}"));
                assert!((1.0..=250_000.0).contains(&rows));
            }
        }
    }
}

#[test]
fn damaged_statistics_cost_the_estimate() {
    let mut db = Db::with(
        "CREATE TABLE t AS SELECT least(g, 500) AS x, g::text AS s FROM generate_series(1, 1000) g",
    );
    let other_type =
        "(SELECT stavalues1 FROM pg_statistic WHERE starelid = 't'::regclass AND staattnum = 2)";
    for damage in [
        "stanumbers1 = '{0.1,0.1,0.1}'",
        "stanumbers1 = '{1.5}'",
        "stanumbers1 = '{-0.5}'",
        "stanumbers1 = '{NaN}'",
        "stanumbers1 = NULL",
        "stavalues1 = NULL",
        "stavalues2 = array_in('{9,1,5}', 'int'::regtype, -1)",
        "stavalues2 = array_in('{1}', 'int'::regtype, -1)",
        "stavalues2 = array_in('{1,NULL}', 'int'::regtype, -1)",
        &format!("stavalues2 = {other_type}"),
        "stanullfrac = 'NaN'",
        "stanullfrac = 0.9",
        "stadistinct = 'NaN'",
        "stadistinct = -7",
    ] {
        db.run(&format!(
            "ANALYZE t; UPDATE pg_statistic SET {damage} WHERE starelid = 't'::regclass AND staattnum = 1"
        ));
        for model in MODELS {
            db.set("model", model);
            for predicate in [
                "x ># 3 AND x <# 70",
                "x =# 500",
                "x % 2 =# 0",
                "x <># ALL ('{1,2}')",
            ] {
                assert!(
                    (1.0..=1000.0).contains(&db.planned("t", predicate)),
                    "{damage}"
                );
                let node = db.whole("t", predicate, "");
                assert_ne!(node.method, "histogram", "{damage} {node:?}");
            }
            assert!(db.planned("t a, t b", "a.x <# b.x") >= 1.0);
        }
    }
}

fn operator_with(body: &str, labels: &str) -> Db {
    Db::with(&format!(
        "CREATE TABLE t AS SELECT g AS x FROM generate_series(1, 1000) g; ANALYZE t;
         CREATE FUNCTION f(int, int) RETURNS bool LANGUAGE plpgsql {labels}
             AS $$ BEGIN RAISE NOTICE 'called'; {body}; RETURN $1 < $2; END $$;
         CREATE OPERATOR ### (LEFTARG = int, RIGHTARG = int, FUNCTION = f)"
    ))
}

fn plan_with_every_estimator(db: &mut Db, role: &str) {
    for kind in KINDS {
        use_estimator(db, "### (int, int)", kind);
        db.run(&format!("SET ROLE {role}"));
        db.planned(
            "t a, t b",
            "a.x ### 5 AND a.x ### b.x AND (b.x ### 3)::int =# 1",
        );
        db.whole("t", "x ### 5", "");
    }
}

#[test]
fn an_operator_that_raises_an_error_costs_only_its_own_estimate() {
    let mut db = operator_with("PERFORM 1 / ($1 - 1000)", "IMMUTABLE");
    db.run("BEGIN");
    plan_with_every_estimator(&mut db, "postgres");
    assert_has(&db.whole("t", "x ### 5", "").advice, "division by zero");
    assert_eq!(db.planned("t", "x ### 5 AND x <=# 500"), 5.0);
    assert_eq!(db.actual("t", "x <# 100 AND x ### 5"), 4.0);
    db.run("COMMIT");
}

#[test]
fn an_operator_that_plans_itself_again_ends() {
    let mut db = operator_with("EXECUTE 'SELECT FROM t WHERE x ### 1 LIMIT 0'", "STABLE");
    use_estimator(&mut db, "### (int, int)", "match");
    db.assert_planned_within(1.05, "t", "x ### 500");
}

#[test]
fn a_volatile_operator_is_never_run() {
    let mut db = operator_with("NULL", "VOLATILE");
    plan_with_every_estimator(&mut db, "postgres");
    assert_has(&db.whole("t", "x ### 5", "").advice, "volatile");
    assert_eq!(db.take_notices(), [""; 0]);
}

#[test]
fn nor_one_that_the_role_may_not_execute() {
    let mut db = operator_with("NULL", "IMMUTABLE");
    let role = db.role("reader");
    db.run("REVOKE EXECUTE ON FUNCTION f FROM PUBLIC; GRANT SELECT ON t TO PUBLIC");
    for kind in KINDS {
        use_estimator(&mut db, "### (int, int)", kind);
        db.run(&format!("SET ROLE {role}"));
        db.assert_error(
            "EXPLAIN SELECT * FROM t a, t b WHERE a.x ### 5 AND a.x ### b.x",
            "42501",
            "function f",
        );
    }
    assert_eq!(db.take_notices(), [""; 0]);
}

#[test]
fn a_cancel_or_timeout_gets_through_planning() {
    let mut db = operator_with("PERFORM pg_sleep(60)", "IMMUTABLE");
    use_estimator(&mut db, "### (int, int)", "match");
    db.run("SET statement_timeout = '100ms'; SET pg_selectivity.time_limit = '1h'");
    for statement in [
        "EXPLAIN SELECT * FROM t WHERE x ### 5",
        "EXPLAIN SELECT * FROM t a, t b WHERE a.x ### b.x",
        "SELECT explain_selectivity('t', 'f(x, 5)')",
    ] {
        db.assert_error(statement, "57014", "statement timeout");
    }
    db.run("RESET statement_timeout");
    let mut other = Db::connect(&db.name);
    let sleeping = format!(
        "SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE datname = '{}' AND wait_event = 'PgSleep'",
        db.name
    );
    let canceller = std::thread::spawn(move || {
        while other.query(&sleeping).is_empty() {
            std::thread::sleep(std::time::Duration::from_millis(10));
        }
    });
    db.assert_error(
        "EXPLAIN SELECT * FROM t WHERE x ### 5",
        "57014",
        "user request",
    );
    canceller.join().unwrap();
    db.assert_planned_within(1.05, "t", "x <# 500");
}

#[test]
fn planning_inside_a_parallel_query() {
    let mut db = operator_with("PERFORM 1 / ($1 - 1000)", "IMMUTABLE PARALLEL SAFE");
    use_estimator(&mut db, "### (int, int)", "match");
    db.run(
        "CREATE FUNCTION inner_count(int) RETURNS bigint LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
         DECLARE n bigint; BEGIN EXECUTE 'SELECT count(*) FROM t WHERE x <# 3 AND x ### 9' INTO n; RETURN n; END $$;
         SET max_parallel_workers_per_gather = 2; SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0;
         SET min_parallel_table_scan_size = 0",
    );
    let statement = "SELECT sum(inner_count(x)) FROM t WHERE x <# 21";
    assert_has(&db.text(&format!("EXPLAIN {statement}")), "Gather");
    assert_eq!(db.text(statement), "40");
}
