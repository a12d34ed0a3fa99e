//! Informix's filter selectivities.

use pg_selectivity::estimate::*;
use pg_selectivity::model::Model;

use crate::fake::*;

fn table(method: Method) -> Table {
    Table::of(example()).under(Model::Informix, method)
}

#[test]
fn constants() {
    table(Method::Default).assert_tests([
        (eq(250), "informix.default.equal", 0.1),
        (Test::IsNull, "informix.default.equal", 0.1),
        (gt(250), "informix.default.inequality", 1.0 / 3.0),
        (between(1, 2), "and", 1.0 / 9.0),
        (among(&[1, 2]), "or", 0.19),
        (prefix(1, 2), "informix.default.pattern", 0.2),
        (Test::Matches, "informix.default.pattern", 0.2),
        (Test::Operator, "informix.default.function", 0.1),
        (Test::Function, "informix.default.function", 0.1),
    ]);
}

#[test]
fn uniform() {
    table(Method::Uniform).assert_tests([
        (eq(250), "informix.uniform.equal", 1.0 / 102.0),
        (Test::IsNull, "informix.uniform.equal", 1.0 / 102.0),
        (gt(200), "informix.uniform.above", 400.0 / 500.0),
        (lt(200), "informix.uniform.below", 100.0 / 500.0),
        (lt(50), "informix.uniform.below", 0.0),
        (between(200, 400), "and", 0.8 * 0.6),
        (below_parameter(), "informix.default.inequality", 1.0 / 3.0),
    ]);
}

#[test]
fn only_the_uniform_formulas_need_an_index() {
    let table = Table::of(Statistics {
        indexed: false,
        ..example()
    })
    .under(Model::Informix, Method::Uniform);
    table.assert_tests([
        (eq(250), "informix.default.equal", 0.1),
        (gt(200), "informix.default.inequality", 1.0 / 3.0),
    ]);
    table
        .under(Model::Informix, Method::Histogram)
        .assert_tests([(eq(250), "histogram.common", 0.2)]);
}

#[test]
fn distributions() {
    table(Method::Histogram).assert_tests([
        (eq(600), "histogram.common", 0.1),
        (eq(7), "histogram.other", 0.6 / 100.0),
        (Test::IsNull, "histogram.nulls", 0.1),
        (lt(300), "histogram.range", 0.2 + 0.6 * 2.5 / 4.0),
        (gt(600), "histogram.range", 0.6 * (400.0 / 600.0) / 4.0),
        (between(50, 700), "histogram.range", 0.3 + 0.6 * 3.0 / 4.0),
        (among(&[250, 600]), "or", 0.2 + 0.1 - 0.02),
    ]);
}

#[test]
fn subqueries() {
    table(Method::Default).assert_tests([
        (subquery(5.0, None, None), "subquery.exists", 1.0),
        (subquery(0.0, None, None), "subquery.empty", 0.0),
        (
            subquery(3.0, Some(Connective::Or), None),
            "subquery.any",
            0.271,
        ),
        (
            subquery(3.0, Some(Connective::And), None),
            "subquery.all",
            0.001,
        ),
    ]);
}
