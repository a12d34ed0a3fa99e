//! `auto` on a clause that it can neither measure nor run.

use pg_selectivity::estimate::*;
use pg_selectivity::model::Model;

use crate::fake::*;

#[test]
fn the_servers_constants() {
    Table::of(example())
        .under(Model::Auto, Method::Default)
        .assert_tests([
            (eq(250), "auto.default.equal", 0.005),
            (among(&[1, 2, 3]), "auto.default.in", 0.015),
            (lt(250), "auto.default.inequality", 1.0 / 3.0),
            (between(1, 2), "auto.default.between", 0.005),
            (Test::Matches, "auto.default.pattern", 0.005),
            (Test::Operator, "auto.default.operator", 0.01),
            (Test::Function, "auto.default.function", 1.0 / 3.0),
        ]);
}

#[test]
fn rdms_formulas_on_the_rows_that_are_not_null() {
    Table::of(example())
        .under(Model::Auto, Method::Uniform)
        .assert_tests([
            (eq(250), "auto.uniform", 0.9 / 102.0),
            (gt(250), "auto.uniform", 0.9 * 0.75),
            (Test::IsNull, "auto.uniform.nulls", 0.1),
        ]);
}

#[test]
fn the_servers_estimate_unless_it_is_only_a_constant() {
    let parameter = || opaque(0, Test::Equal(Operand::Unknown));
    Table::of(example()).assert_clauses([
        (
            opaque(0, Test::Operator).with_server(0.42),
            "auto.server",
            0.42,
        ),
        (
            opaque(0, Test::Operator).negated().with_server(0.42),
            "not",
            0.42,
        ),
        (parameter().with_server(0.02), "auto.server", 0.02),
        (parameter().with_server(0.005), "auto.uniform", 0.9 / 102.0),
        (
            opaque(0, subquery(3.0, None, Some(0.3))),
            "auto.server",
            0.3,
        ),
    ]);
}

#[test]
fn the_estimator_for_a_type_comes_before_running() {
    let clause = function(|value| value < 300).with_specialist(0.42);
    Table::of(example()).assert_clauses([(clause, "auto.server", 0.42)]);
}
