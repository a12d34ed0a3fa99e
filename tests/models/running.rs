//! `auto` running a clause on the known values.

use pg_selectivity::estimate::*;

use crate::fake::*;

/// The budget pays for NULL, the two common values and the five bounds, and for no more.
#[test]
fn each_known_value_stands_for_its_rows() {
    Table {
        budget: 8,
        ..Table::of(example())
    }
    .assert_clauses([
        (function(|value| value == 600), "auto.run", 0.1),
        // The first and the last bound stand for half a bucket.
        (
            function(|value| value < 300),
            "auto.run",
            0.2 + 0.6 * 2.5 / 4.0,
        ),
        (
            function(|value| value < 300).negated(),
            "not",
            0.1 + 0.6 * 1.5 / 4.0,
        ),
        (
            opaque(0, Test::Function).running(|row| Some(row[0].is_none())),
            "auto.run",
            0.1,
        ),
    ]);
}

#[test]
fn too_small_a_budget_leaves_a_constant() {
    Table {
        budget: 3,
        ..Table::of(example())
    }
    .assert_clauses([(function(|_| true), "auto.default.function", 1.0 / 3.0)]);
}

#[test]
fn no_hit_lies_between_one_value_and_one_bound() {
    let table = Table {
        budget: 101,
        ..Table::analyzed([cells(20_000, |row| row * 2)])
    };
    let clause = function(|_| false);
    let mean = (1.0_f64 / 20_000.0 * (1.0 / 101.0)).sqrt();
    assert_estimate(
        &table.estimate(&clause).own,
        "auto.run",
        mean,
        1.01,
        &clause,
    );
}

/// The bounds are the multiples of 1,000.
#[test]
fn made_up_values_find_what_the_bounds_hide() {
    Table::analyzed([cells(100_001, |row| row)]).assert_counts([
        (function(|value| value % 10 == 0), "auto.run", 1.2),
        (
            function(|value| (1200..1800).contains(&value)),
            "auto.run",
            1.2,
        ),
    ]);
}

#[test]
fn made_up_values_that_the_bounds_contradict_are_dropped() {
    let table = Table::analyzed([cells(100_001, |row| row * 2)]);
    let share = table
        .estimate(&function(|value| value % 2 == 1))
        .own
        .selectivity();
    assert!(share < 0.01, "no row passes, but {share} is over a bucket");
}

#[test]
fn an_operators_claim_is_checked() {
    let claiming = |test, code: fn(usize) -> bool| {
        opaque(0, test)
            .with(|condition| condition.faithful = false)
            .running(move |row| row[0].map(code))
    };
    Table::analyzed([cells(10_000, |row| row)]).assert_counts([
        (claiming(lt(2000), |value| value < 2000), "auto.range", 1.01),
        (claiming(lt(2000), |value| value > 2000), "auto.run", 1.01),
    ]);
    Table::of(example()).assert_clauses([
        (
            claiming(eq(250), |value| value % 350 == 250),
            "auto.run",
            0.3,
        ),
        (
            claiming(eq(200), |value| value == 200),
            "auto.run",
            0.6 / 100.0,
        ),
    ]);
}

#[test]
fn rows_that_no_known_value_stands_for_get_a_constant() {
    Table::of(listed(0.0, 50.0, &[(1, 0.3), (2, 0.1)], &[])).assert_clauses([(
        function(|value| value == 1),
        "auto.run",
        0.3 + 0.6 / 3.0,
    )]);
}

#[test]
fn a_prefix_is_its_range() {
    Table::analyzed([cells(10_000, |row| row)]).assert_counts([
        (on(0, prefix(1000, 1999)), "auto.run", 1.01),
        (on(0, prefix(1020, 1029)), "auto.run", 1.1),
    ]);
}

/// Taken as independent, the first two would be off by 2 and by 1.25.
#[test]
fn clauses_on_one_column_overlap() {
    let both = || [function(|value| value < 10), function(|value| value < 20)];
    Table::analyzed([cells(4000, |row| row % 40)]).assert_counts([
        (and(both()), "auto.one_column", EXACT),
        (or(both()), "auto.one_column", EXACT),
        (
            and([function(|value| value % 2 == 0), on(0, lt(5))]),
            "auto.one_column",
            EXACT,
        ),
    ]);
}

#[test]
fn a_function_of_two_columns_runs_on_combinations() {
    let clause = of_two(Test::Function, |a, b| a + b < 12);
    Table::analyzed([cells(400, |row| row % 20), cells(400, |row| row / 20)]).assert_counts([(
        clause,
        "auto.run_combinations",
        EXACT,
    )]);
    let clause = of_two(Test::Function, |a, b| a + b < 150);
    Table::analyzed([
        cells(40_000, |row| row % 200),
        cells(40_000, |row| row / 200),
    ])
    .assert_counts([(clause, "auto.run_combinations", 1.05)]);
}
