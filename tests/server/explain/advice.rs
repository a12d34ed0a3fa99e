//! Advice names the cause, and its statements cure it.

use crate::harness::*;
use crate::whole::cases::Case;

/// All the advice about a statement, and the statements in it, whoever is to run them.
fn advice_about(db: &mut Db, statement: &str, actual: bool) -> (String, Vec<String>) {
    let nodes = db.nodes(&format!(
        "explain_query_selectivity({}, {actual})",
        quote(statement)
    ));
    let cures = nodes.iter().filter_map(|node| {
        let own = node.advice.split_once(" Run: ");
        let (_, statements) = own.or(node.advice.split_once(" Ask a superuser to run: "))?;
        Some(statements.to_owned())
    });
    let all: Vec<&str> = nodes.iter().map(|node| node.advice.as_str()).collect();
    (all.join("\n"), cures.collect())
}

/// Case 14 has no predicate but its policy, and cases 11 and 34 cannot be counted.
#[track_caller]
fn check(number: u32, cause: &str, curable: bool) {
    let mut case = Case::load(number);
    case.apply_settings();
    let (statement, actual) = (case.statement(), case.field("params").is_none());
    let (advice, cures) = advice_about(&mut case.db, &statement, actual);
    assert_has(&advice, cause);
    assert_eq!(!cures.is_empty(), curable, "{advice}");
    if curable {
        let role = case.db.text("SELECT current_user");
        case.db
            .run(&format!("RESET ROLE; {} SET ROLE {role}", cures.concat()));
        let error = case.error();
        assert!(
            error <= 3.0,
            "case {number} is off by {error} after {cures:?}"
        );
    }
}

macro_rules! cases {
    ($($name:ident: $number:literal, $cause:literal, $curable:literal;)*) => {$(
        #[test]
        fn $name() {
            check($number, $cause, $curable);
        }
    )*};
}

cases! {
    no_restrict: 1, "has no estimator, so a planner constant stands in. Run: ALTER OPERATOR", true;
    no_join: 2, "has no estimator", true;
    narrow_range: 4, "cannot interpolate on type r04_key", true;
    constant_estimator: 5, "has no estimator", true;
    box_containment: 6, "has no estimator", true;
    inlined_ranges: 8, "r08_cell(x, y) has no statistics", true;
    rarest_match: 9, "highest statistics target", true;
    generic_parameter: 11, "generic plan", true;
    boolean_function: 12, "r12_overdue(text,integer) has no estimator", true;
    privilege_functions: 13, "; SET pg_selectivity.scope", true;
    policy_function: 14, "row security policy", true;
    hidden_statistics: 15, "hidden from this role", false;
    lower: 16, "lower(maker) has no statistics", true;
    cast_to_date: 17, "has no statistics", true;
    jsonb_fields: 19, "has no statistics", true;
    coalesce: 22, "has no statistics", true;
    column_equals_column: 24, "correlated", true;
    like_infix: 26, "statistics target", true;
    wide_values: 27, "wider than 1 kB", true;
    rare_element: 28, "statistics target", true;
    correlated_columns: 30, "Each clause alone is right", true;
    new_tenant: 32, "outdated statistics", true;
    ascending_key: 33, "outdated statistics", true;
    generic_range: 34, "generic plan", true;
    partitioned_parent: 35, "partitioned parent", true;
    version_range_needs_semver: 36, "has no estimator", true;
    uuid_range: 37, "cannot interpolate on type uuid", true;
}

#[test]
fn a_good_estimate_gets_none() {
    let mut db = Db::flights();
    for predicate in [
        "origin = 'JFK' AND month < 7",
        "dep_delay BETWEEN 10 AND 20",
        "dest LIKE 'B%' OR carrier IN ('UA', 'AA')",
    ] {
        for actual in [false, true] {
            let (advice, _) = advice_about(
                &mut db,
                &format!("SELECT FROM flights WHERE {predicate}"),
                actual,
            );
            assert_eq!(advice.trim(), "");
        }
    }
}

#[test]
fn the_whole_points_at_the_clause_that_is_furthest_off() {
    let mut db = Db::flights();
    let nodes = db.explain(
        "flights",
        "month < 7 AND lower(origin) = 'jfk' AND day + 0 > 3",
        ", true",
    );
    assert_has(&nodes[0].advice, "Node 3 (lower(origin)");
    assert_eq!(nodes[1].advice, "");
}

#[test]
fn names_in_advice_are_quoted() {
    let mut db = Db::with(
        r#"CREATE SCHEMA "s'"; CREATE TABLE "s'"."a b"";--" AS
               SELECT g % 100 AS "x y", g % 100 AS "select", md5(g::text)::uuid AS "U" FROM generate_series(1, 5000) g;
           CREATE FUNCTION "s'"."f'n"(int) RETURNS bool LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN $1 = 1; END'"#,
    );
    for predicate in [
        r#""x y" < 3"#,
        r#""x y" = 3 AND "select" = 3"#,
        r#""x y" / 50 = 1"#,
        r#""s'"."f'n"("select")"#,
        r#""U" > '40000000-0000-0000-0000-000000000000' AND "U" < '40800000-0000-0000-0000-000000000000'"#,
    ] {
        let from = r#""s'"."a b"";--""#;
        let (advice, cures) = advice_about(
            &mut db,
            &format!("SELECT FROM {from} WHERE {predicate}"),
            true,
        );
        assert!(!cures.is_empty(), "{predicate}: {advice}");
        db.run(&cures.concat());
        db.assert_planned_within(2.0, from, predicate);
    }
}
