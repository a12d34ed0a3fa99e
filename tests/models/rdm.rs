//! Raima RDM's restriction factors.

use pg_selectivity::estimate::*;
use pg_selectivity::model::{MissingValue, Model};

use crate::fake::*;

#[test]
fn uniform() {
    Table::of(example())
        .under(Model::Rdm, Method::Uniform)
        .assert_tests([
            (eq(250), "rdm.uniform.equal", 1.0 / 102.0),
            (among(&[1, 2, 3]), "rdm.uniform.in", 3.0 / 102.0),
            (gt(250), "rdm.uniform.above", 0.75),
            (ge(250), "rdm.uniform.above", 0.75),
            (lt(250), "rdm.uniform.below", 0.25),
            (between(100, 400), "rdm.uniform.between", 0.3),
            (gt(2000), "rdm.uniform.above", 0.0),
            (between(900, 2000), "rdm.uniform.between", 0.1),
        ]);
}

/// Each of the five bounds is an entry with 0.12 of the rows, and all the entries have 0.9.
#[test]
fn histogram() {
    Table::of(example())
        .under(Model::Rdm, Method::Histogram)
        .assert_tests([
            (eq(250), "rdm.histogram.equal", 0.2),
            (eq(200), "rdm.histogram.missing", 1.0 / 102.0),
            (among(&[250, 600, 7]), "in.sum", 0.3 + 1.0 / 102.0),
            (lt(250), "rdm.histogram.range", 0.36 / 0.9),
            (le(250), "rdm.histogram.range", 0.56 / 0.9),
            (between(200, 600), "rdm.histogram.range", 0.54 / 0.9),
            (
                Test::Equal(Operand::Unknown),
                "rdm.uniform.equal",
                1.0 / 102.0,
            ),
        ]);
}

#[test]
fn the_manuals_counts_and_its_other_rule_for_a_missing_value() {
    let counts = [
        (1, 18.0),
        (2, 242.0),
        (3, 500.0),
        (4, 10.0),
        (5, 20.0),
        (6, 30.0),
    ];
    let common = counts.map(|(value, count)| (value, count / 25_000.0));
    let statistics = Statistics {
        rows: 132_365.0,
        sampled_rows: 25_000.0,
        ..listed(0.0, 900.0, &common, &[7, 999])
    };
    let mut table = Table::of(statistics).under(Model::Rdm, Method::Histogram);
    table.options.missing_value = MissingValue::LowestFive;
    table.assert_tests([
        (eq(1), "rdm.histogram.equal", 0.00072),
        (eq(2), "rdm.histogram.equal", 0.00968),
        (
            eq(8),
            "rdm.histogram.lowest_five",
            (10.0 + 18.0 + 20.0 + 30.0 + 242.0) / 5.0 / 132_365.0,
        ),
    ]);
}

#[test]
fn informixs_constants_fill_the_gaps() {
    Table::of(Statistics::default())
        .under(Model::Rdm, Method::Histogram)
        .assert_tests([
            (eq(1), "informix.default.equal", 0.1),
            (among(&[1, 2, 3]), "informix.default.in", 0.271),
            (between(1, 2), "and", 1.0 / 9.0),
            (prefix(1, 2), "informix.default.pattern", 0.2),
        ]);
}
