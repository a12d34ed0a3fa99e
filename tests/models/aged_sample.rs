//! `auto` with a sample of a table that has changed since.

use crate::fake::*;

/// The sample has the first half, where the columns are equal. In the second, the first is all 10.
fn doubled(superseded: bool) -> Table {
    let status = cells(20_000, |row| if row < 10_000 { row % 10 } else { 10 });
    let mut table = Table::analyzed([status, cells(20_000, |row| row % 10)]).sampled(10_000);
    let stored = table.sample.as_mut().unwrap();
    (stored.changed_share, stored.superseded) = (0.5, superseded);
    table
}

#[test]
fn newer_statistics_win_where_they_disagree() {
    doubled(true).assert_counts([
        (on(0, eq(10)), "histogram.common", EXACT),
        (on(0, eq(3)), "histogram.common", EXACT),
        (on(1, eq(3)), "auto.sample", EXACT),
    ]);
}

#[test]
fn the_sample_still_says_how_clauses_depend_on_each_other() {
    doubled(true).assert_counts([
        (and([on(0, eq(3)), on(1, eq(3))]), "auto.aged_sample", EXACT),
        (and([on(0, eq(10)), on(1, eq(3))]), "auto.aged_sample", 1.01),
        (or([on(0, eq(10)), on(1, eq(3))]), "auto.aged_sample", 1.01),
    ]);
}

#[test]
fn a_value_that_it_never_saw_may_be_in_every_changed_row() {
    let mut table = doubled(false);
    table.assert_counts([(on(0, eq(10)), "auto.sample", EXACT)]);
    table.sample.as_mut().unwrap().changed_share = 0.2;
    table.assert_clauses([(on(0, eq(10)), "auto.sample", 0.2)]);
}
