//! `auto` on an equality of an expression that keeps its column's values apart.

use crate::fake::*;

/// Keeps no order, and gives each value under the prime 10,007 a result of its own.
fn scramble(value: usize) -> usize {
    value * 7919 % 10_007
}

/// 5,000 is a common value, 2,000 rows are NULL, and each value under 4,000 has four rows.
fn table() -> Table {
    let value = |row: usize| match row / 2000 {
        0 => None,
        1 => Some(5000),
        _ => Some(row % 4000),
    };
    Table::analyzed([(0..20_000).map(value).collect()])
}

#[test]
fn each_constant_stands_for_one_value() {
    // 0 is a bound, which would stand for half a bucket if the clause were run.
    let tests = [
        eq(scramble(5000)),
        eq(scramble(0)),
        eq(scramble(17)),
        among(&[5000, 17, 18].map(scramble)),
    ];
    table()
        .assert_counts(tests.map(|test| (on_expression(scramble, test), "auto.one_to_one", EXACT)));
}

#[test]
fn its_negation_keeps_no_null() {
    table().assert_counts([(
        on_expression(scramble, eq(scramble(5000))).negated(),
        "not",
        EXACT,
    )]);
}

#[test]
fn an_expression_that_merges_values_is_run() {
    table().assert_counts([(on_expression(|value| value % 3, eq(1)), "auto.run", 1.2)]);
}
