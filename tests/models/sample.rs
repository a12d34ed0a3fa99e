//! `auto` counting on a stored sample.

use pg_selectivity::estimate::*;
use pg_selectivity::model;
use pg_selectivity::model::pairs::{self, Keys, Side};

use crate::fake::*;

/// The first two columns are equal but for NULLs. The rows repeat after 1,000, so any multiple of
/// that is a perfect sample.
fn table(sampled: usize) -> Table {
    let with_nulls = (0..20_000).map(|row| (row % 1000 < 800).then_some(row % 10));
    Table::analyzed([
        cells(20_000, |row| row % 10),
        with_nulls.collect(),
        cells(20_000, |row| row % 1000),
    ])
    .sampled(sampled)
}

fn same() -> Clause {
    of_two(Test::Function, |a, b| a == b)
}

#[test]
fn many_hits_are_the_selectivity() {
    let scattered: Vec<usize> = (0..50).map(|step| step * 20).collect();
    table(10_000).assert_counts([
        (on(2, lt(333)), "auto.sample", EXACT),
        (on(2, among(&scattered)), "auto.sample", EXACT),
        (on(1, Test::IsNull), "auto.sample", EXACT),
        (and([on(0, eq(3)), on(1, eq(3))]), "auto.sample", EXACT),
        (or([on(0, eq(3)), on(1, eq(3))]), "auto.sample", EXACT),
        (
            and([function(|value| value % 2 == 1), on(1, eq(3))]),
            "auto.sample",
            EXACT,
        ),
        (not(and([on(0, lt(5)), on(1, lt(5))])), "not", EXACT),
    ]);
}

#[test]
fn so_are_few_if_the_sample_is_the_whole_table() {
    table(20_000).assert_counts([
        (and([on(0, eq(3)), on(2, eq(3))]), "auto.sample", EXACT),
        (and([on(0, eq(3)), on(1, eq(4))]), "auto.sample", EXACT),
    ]);
}

#[test]
fn few_hits_are_weighed_against_the_statistics() {
    let table = table(2000);
    // Independence would be off by 10.
    table.assert_counts([(
        and([on(0, eq(3)), on(1, eq(3)), on(2, lt(100))]),
        "auto.sample",
        1.2,
    )]);
    // The statistics expect 16 hits. None rules out more than three, but not every row.
    let hits = table
        .estimate(&and([on(0, eq(3)), on(1, eq(4))]))
        .own
        .selectivity()
        * 2000.0;
    assert!(hits > 0.0 && hits < 3.0, "{hits}");
}

/// The run stops at 400 hits, and a count of that many has a standard error of up to 5%.
#[test]
fn other_clauses_are_run_row_by_row() {
    table(10_000).assert_counts([
        (same(), "auto.sample", 1.1),
        (and([on(2, ge(700)), same()]), "auto.sample_survivors", 1.1),
    ]);
}

#[test]
fn a_declared_selectivity_is_not_counted() {
    table(10_000).assert_clauses([
        (same().declared(0.5), "declared", 0.5),
        (
            and([on(0, eq(3)), on(1, eq(3)), on(2, eq(3)).declared(0.5)]),
            "and",
            0.08 * 0.5,
        ),
    ]);
}

#[test]
fn a_unique_key_stays_one_row() {
    let ids = cells(10_000, |row| row);
    let keyed = Table::described(
        Type::Integer,
        [Statistics {
            unique: true,
            ..analyze(&ids)
        }],
    );
    Table {
        cells: vec![ids],
        ..keyed
    }
    .sampled(100)
    .assert_counts([5, 5000].map(|id| (on(0, eq(id)), "auto.unique", EXACT)));
}

/// Half of the orders are those of customer 0, and the filter keeps two of the 100 customers.
#[test]
fn a_join_sees_which_rows_a_filter_picks() {
    let orders = Table::analyzed([cells(
        10_000,
        |row| if row % 2 == 0 { 0 } else { row % 100 },
    )])
    .sampled(2000);
    let customers = Table::analyzed([cells(100, |row| row)]).sampled(100);
    let side = |table: &Table, filter: Clause| {
        let stored = table.sample.as_ref().unwrap();
        let passing = model::survivors(&filter.predicate, table.options, &table.evidence(&filter));
        let (sampled, all) = (stored.cells[0].len(), table.cells[0].len());
        let rows = (0..sampled as u32).filter(|row| passing.as_ref().unwrap().has(*row as usize));
        let side = Side::new(all as u32, rows.collect(), sampled as f64 / all as f64);
        (
            pairs::Operand::of_column(&stored.dictionary(0), &side),
            side,
        )
    };
    let (part, whole) = (side(&orders, on(0, ge(0))), side(&customers, on(0, lt(2))));
    let keys = Keys::by_order([part.0, whole.0], &Type::Integer);
    let share = keys.selectivity(&[part.1, whole.1], 0.01);
    assert!(
        is_within(share, orders.count(&on(0, lt(2))) / 2.0, EXACT),
        "{share}"
    );
}
