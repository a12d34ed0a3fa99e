//! `explain_plan_selectivity` on every input in tests/cases.

use super::plans::{explained, findings};
use crate::costsize::scope_all::ALL;
use crate::harness::*;
use crate::whole::cases::Case;

/// The node, a part of its cause, and whether a fix is given.
type Expected<'a> = Option<(&'a str, &'a str, bool)>;

fn statement(case: &mut Case) -> String {
    let Some(values) = case.field("params") else {
        return case.statement();
    };
    let prepare = format!("DEALLOCATE ALL; PREPARE p AS {}", case.statement());
    case.db.run(&prepare);
    format!("EXECUTE p({values})")
}

fn check(mut case: Case, expected: Expected) {
    case.apply_settings();
    let statement = statement(&mut case);
    let nodes = explained(&mut case.db, &statement);
    assert_eq!(nodes[0].rows, case.db.plan_rows(&statement));
    assert_eq!(
        nodes[0].actual_rows,
        case.field("actual").map(|rows| rows.parse().unwrap())
    );
    let lines = case.db.text(&format!(
        "SELECT explain_plan_selectivity_text({}, true)",
        quote(&statement)
    ));
    assert!(
        lines.lines().all(|line| line.chars().count() < 100),
        "{lines}"
    );

    let found = findings(&nodes);
    let Some((operation, cause, has_fix)) = expected else {
        return assert!(found.is_empty(), "{lines}");
    };
    let named = found.iter().find(|node| node.operation.contains(operation));
    let named = named.unwrap_or_else(|| panic!("{operation} is not named in\n{lines}"));
    assert!(
        named.cause.to_lowercase().contains(cause),
        "{cause} is not the cause in\n{lines}"
    );
    assert_eq!(!named.fix.is_empty(), has_fix, "{lines}");
    if has_fix {
        case.db.run(&named.fix);
        let error = case.error();
        assert!(error <= 3.0, "off by {error} after\n{lines}");
    }
    for other in found {
        case.db.run(&other.fix);
    }
}

macro_rules! cases {
    ($($name:ident: $number:literal $expected:expr;)*) => {
        $(#[test]
        fn $name() {
            check(Case::load($number), $expected);
        })*

        #[test]
        fn none_is_left_out() {
            assert_eq!([$($number),*].len(), std::fs::read_dir("tests/cases").unwrap().count());
        }
    };
}

cases! {
    no_restrict: 1 Some(("on r01", "no estimator", true));
    no_join: 2 Some(("Nested Loop", "no estimator", true));
    narrow_range_of_a_user_type: 4 Some(("on r04", "cannot interpolate", true));
    constant_estimator: 5 Some(("on r05", "constant", true));
    box_containment: 6 Some(("on r06", "constant", true));
    inlined_ranges: 8 Some(("on r08", "no statistics", true));
    nine_rows_do_not_matter: 9 None;
    operator_in_a_generic_plan: 11 Some(("on r11", "generic plan", true));
    boolean_function: 12 Some(("on r12", "constant", true));
    privilege_functions: 13 Some(("on r13", "constant", true));
    policy_function: 14 Some(("on r14", "policy", false));
    hidden_statistics: 15 Some(("on r15", "hidden", false));
    lower: 16 Some(("on r16", "no statistics", true));
    cast_to_date: 17 Some(("on r17", "no statistics", true));
    jsonb_fields: 19 Some(("on r19", "no statistics", true));
    coalesce: 22 Some(("on r22", "no statistics", true));
    column_equals_column: 24 Some(("on r24", "correlated", true));
    like_infix: 26 Some(("on r26", "", true));
    wide_values: 27 Some(("on r27", "wider than 1 kb", true));
    rare_element: 28 Some(("on r28", "", true));
    correlated_columns: 30 Some(("on r30", "correlated", true));
    new_tenant: 32 Some(("on r32", "outdated", true));
    ascending_key: 33 Some(("on r33", "outdated", true));
    range_in_a_generic_plan: 34 Some(("on r34", "generic plan", true));
    parent_with_no_statistics: 35 Some(("Join", "partitioned parent", true));
    version_range_needs_semver: 36 Some(("on r36", "no estimator", true));
    uuid_range: 37 Some(("on r37", "cannot interpolate", true));
    filter_correlates_with_join_key: 40 Some(("Nested Loop", "missing link", true));
    composite_key_join: 41 Some(("Join", "missing link", true));
    left_join_is_null: 42 Some(("Left Join", "nulls that the outer join adds", true));
    recursion: 44 Some(("Recursive Union", "planner constant", false));
    row_number_is_one: 46 Some(("Subquery Scan", "planner constant", true));
    series: 47 Some(("Nested Loop", "planner constant", true));
    limit_walks_the_key: 48 Some(("r48_swipes_pkey", "ordered scan under limit", true));
    right_estimate: 50 None;
    spatial_join_needs_postgis: 52 Some(("Nested Loop", "no equality", true));
    box_and_distance: 53 Some(("on r53", "correlated", false));
    or_of_subqueries: 55 Some(("on r55_parcels", "subquery", true));
    group_by_a_cast: 57 Some(("Aggregate", "expression", true));
    expanded_array: 59 Some(("Function Scan", "planner constant", true));
    new_status: 62 Some(("Join", "missing link", true));
}

#[test]
fn a_sample_that_lacks_the_new_status_is_outdated() {
    let source = std::fs::read_to_string("tests/cases/62_outdated_sample_new_status.sql").unwrap();
    let (before, after) = source.split_once("-- after sampling:").unwrap();
    let mut case = Case::load(62);
    let statement = case.statement();
    case.db.run(&format!(
        "{before}; SELECT selectivity_tune({}); SELECT pg_stat_force_next_flush()",
        quote(&statement)
    ));
    Db::connect(&case.db.name).run(&format!("{after}\nSELECT pg_stat_force_next_flush()"));
    case.db.run(ALL);
    check(case, Some(("Join", "outdated sample", true)));
}

#[test]
fn the_fix_for_a_walk_ends_it() {
    let mut case = Case::load(48);
    let statement = case.statement();
    let nodes = explained(&mut case.db, &statement);
    case.db.run(&findings(&nodes)[0].fix);
    assert_has(&case.db.shape(&statement), "r48_swipes_at_idx");
    assert!(findings(&explained(&mut case.db, &statement)).is_empty());
}
