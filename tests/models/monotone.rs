//! `auto` on an expression that keeps or reverses its column's order.

use crate::fake::*;

/// A bucket holds 1,000 values, so the stretches of 50 fall between two bounds.
fn table() -> Table {
    Table::analyzed([cells(100_001, |row| row)])
}

#[test]
fn it_becomes_a_comparison_on_the_column() {
    let expressions: [fn(usize) -> usize; 2] = [|value| value / 50, |value| 3000 - value / 50];
    for expression in expressions {
        let tests = [
            eq(1507),
            among(&[1507, 1612]),
            lt(1507),
            ge(1507),
            between(1503, 1509),
        ];
        table()
            .assert_counts(tests.map(|test| (on_expression(expression, test), "auto.range", 1.01)));
    }
}

#[test]
fn it_joins_the_columns_other_comparisons() {
    let clause = and([
        on_expression(|value| value / 50, eq(1507)),
        on(0, ge(75_375)),
    ]);
    table().assert_counts([(clause, "auto.range", 1.01)]);
}

/// Over the bounds alone, the expression ascends.
#[test]
fn a_period_that_the_bounds_hide_is_not_taken_for_order() {
    let clause = on_expression(|value| value % 1000 + value / 1000, lt(300));
    table().assert_counts([(clause, "auto.run", 1.1)]);
}
