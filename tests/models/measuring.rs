//! `auto` on comparisons with constants.

use pg_selectivity::estimate::*;

use crate::fake::*;

/// The share of each value of `example` that is not a common one.
const ONE_VALUE: f64 = 0.6 / 100.0;

#[test]
fn single_values() {
    Table::of(example()).assert_tests([
        (eq(250), "histogram.common", 0.2),
        (eq(7), "auto.other", ONE_VALUE),
        (Test::IsNull, "histogram.nulls", 0.1),
        (
            among(&[250, 250, 7, 8]),
            "auto.range",
            0.2 + 2.0 * ONE_VALUE,
        ),
    ]);
    Table::of(Statistics {
        unique: true,
        ..listed(0.0, 1e4, &[], &[0, 9999])
    })
    .assert_tests([(eq(7), "auto.unique", 1e-4)]);
    // An even share would be 0.09, which is more than the rarest common value has.
    Table::of(listed(0.0, 12.0, &[(1, 0.09), (2, 0.01)], &[3, 99])).assert_tests([(
        eq(7),
        "auto.other",
        0.01,
    )]);
}

#[test]
fn ranges() {
    Table::of(example()).assert_tests([
        (lt(300), "auto.range", 0.2 + 0.6 * 2.5 / 4.0),
        (between(50, 700), "auto.range", 0.3 + 0.6 * 3.0 / 4.0),
        // The rows of a bound lie half in each of its buckets.
        (lt(200), "auto.range", 0.3 - ONE_VALUE / 2.0),
        (le(200), "auto.range", 0.3 + ONE_VALUE / 2.0),
        (between(400, 100), "auto.range", 0.0),
    ]);
}

#[test]
fn the_least_that_a_range_holds() {
    let bucket = 0.6 / 4.0;
    Table::of(example()).assert_tests([
        (between(700, 701), "auto.range", ONE_VALUE),
        (gt(2000), "auto.range", bucket / 100.0),
        (between(2000, 3000), "auto.range", 1.0 / (300.0 * 4.0)),
    ]);
    Table::described(Type::Unplaced, [example()]).assert_tests([(
        between(700, 701),
        "auto.range",
        bucket / 3.0,
    )]);
}

/// 500 is a common value, a tenth of the rows are NULL, and the others are even up to 1,000.
fn skewed() -> Table {
    let value = |row: usize| match row / 1000 {
        0 => None,
        1 | 2 => Some(500),
        _ => Some(row % 1000),
    };
    Table::analyzed([(0..10_000).map(value).collect()])
}

#[test]
fn clauses_on_one_column_are_one_set() {
    skewed().assert_counts([
        (and([on(0, gt(100)), on(0, lt(600))]), "auto.range", 1.01),
        (
            or([on(0, lt(600)), on(0, between(400, 700))]),
            "auto.range",
            1.01,
        ),
        (
            and([on(0, lt(600)), on(0, eq(500)).negated()]),
            "auto.range",
            1.01,
        ),
        (
            or([on(0, lt(100)), on(0, Test::IsNull)]),
            "auto.range_or_null",
            1.01,
        ),
        (and([on(0, eq(1)), on(0, eq(2))]), "auto.range", EXACT),
    ]);
}

#[test]
fn only_whole_values_count_in_a_column_of_integers() {
    skewed().assert_counts(
        [(between(203, 205), 1.15), (between(499, 501), 1.01)]
            .map(|(test, within)| (on(0, test), "auto.range", within)),
    );
    skewed().assert_counts([(and([on(0, gt(203)), on(0, lt(204))]), "auto.range", EXACT)]);
}

#[test]
fn appended_rows_go_on_past_the_last_bound() {
    let grown = Statistics {
        rows: 12_500.0,
        appended: 0.2,
        ..analyze(&cells(10_000, |row| row))
    };
    let mut table = Table::described(Type::Integer, [grown]);
    table.cells = vec![cells(12_500, |row| row)];
    table.assert_counts(
        [gt(11_000), lt(5000), between(10_500, 11_500)]
            .map(|test| (on(0, test), "auto.range", 1.01)),
    );
}
