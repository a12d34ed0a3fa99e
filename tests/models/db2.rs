//! Db2's filter factors.

use pg_selectivity::estimate::*;
use pg_selectivity::model::Model;

use crate::fake::*;

#[test]
fn constants() {
    Table::of(Statistics::default())
        .under(Model::Db2, Method::Histogram)
        .assert_tests([
            (eq(1), "db2.default.equal", 0.04),
            (Test::IsNull, "db2.default.equal", 0.04),
            (Test::NotDistinct(known(1)), "db2.default.equal", 0.04),
            (among(&[1, 2, 3]), "db2.default.in", 0.12),
            (lt(1), "db2.default.inequality", 1.0 / 3.0),
            (between(1, 2), "db2.default.between", 0.1),
            (Test::Function, "informix.default.function", 0.1),
        ]);
}

#[test]
fn range_defaults_at_both_ends_of_each_row() {
    for (ends, inequality, range) in [
        ([1e8, 1e12], 1.0 / 10_000.0, 3.0 / 100_000.0),
        ([1e7, 1e8 - 1.0], 1.0 / 3000.0, 1.0 / 10_000.0),
        ([1e6, 1e7 - 1.0], 1.0 / 1000.0, 3.0 / 10_000.0),
        ([1e5, 1e6 - 1.0], 1.0 / 300.0, 1.0 / 1000.0),
        ([1e4, 1e5 - 1.0], 1.0 / 100.0, 3.0 / 1000.0),
        ([1e3, 1e4 - 1.0], 1.0 / 30.0, 1.0 / 100.0),
        ([100.0, 999.0], 1.0 / 10.0, 3.0 / 100.0),
        ([2.0, 99.0], 1.0 / 3.0, 1.0 / 10.0),
        ([1.0, 1.0], 1.0, 1.0),
    ] {
        for colcardf in ends {
            Table::of(listed(0.0, colcardf, &[], &[0, 9]))
                .under(Model::Db2, Method::Histogram)
                .assert_tests([
                    (below_parameter(), "db2.default.inequality", inequality),
                    (
                        Test::Range(Range::closed(known(1), Operand::Unknown)),
                        "db2.default.between",
                        range,
                    ),
                    (Test::Like(Pattern::Unknown), "db2.default.between", range),
                ]);
        }
    }
}

/// The keys and the BETWEEN are those of the manual's example.
#[test]
fn uniform() {
    Table::of(listed(0.0, 50.0, &[], &[0, 200, 1400, 9000]))
        .under(Model::Db2, Method::Uniform)
        .assert_tests([
            (between(800, 1100), "db2.uniform.between", 0.25),
            (prefix(800, 1100), "db2.uniform.between", 0.25),
            (lt(500), "db2.uniform.below", 0.25),
            (ge(500), "db2.uniform.above", 0.75),
            (eq(5), "db2.uniform.equal", 0.02),
            (Test::IsNull, "db2.uniform.equal", 0.02),
            (among(&[1, 2, 3]), "db2.uniform.in", 0.06),
            (
                Test::Like(Pattern::Exact(Value(5))),
                "db2.uniform.equal",
                0.02,
            ),
            (Test::Like(Pattern::Unanchored), "db2.like.no_prefix", 1.0),
        ]);
}

#[test]
fn fewer_than_four_values_are_not_interpolated() {
    Table::of(listed(0.0, 3.0, &[(1, 0.8), (2, 0.1), (3, 0.1)], &[]))
        .under(Model::Db2, Method::Histogram)
        .assert_tests([
            (lt(2), "db2.default.inequality", 1.0 / 3.0),
            (Test::Like(Pattern::Unanchored), "db2.default.between", 0.1),
        ]);
}

#[test]
fn histogram() {
    Table::of(example())
        .under(Model::Db2, Method::Histogram)
        .assert_tests([
            (eq(250), "histogram.common", 0.2),
            (among(&[250, 600, 7]), "in.sum", 0.2 + 0.1 + 0.006),
            (prefix(50, 150), "histogram.range", 0.6 / 4.0),
        ]);
}
