//! The bars that an explanation draws of a column.

use pg_selectivity::estimate::*;
use pg_selectivity::model;

use crate::fake::*;

#[test]
fn each_bar_has_its_rows_and_those_that_pass() {
    let values = (0..10_000).map(|row| (row < 9000).then_some(row % 4500));
    let table = Table::analyzed([values.collect()]);
    for clause in [on(0, lt(1000)), function(|value| value < 1000)] {
        let condition = |_| Some(clause.condition());
        let evidence = table.evidence(&clause);
        let (_, bars) = model::sketch(&table.estimate(&clause), &condition, &evidence).unwrap();
        assert_eq!(bars.len(), 11);
        for bar in bars {
            let inside = match bar.values {
                Some((low, end)) => on(0, between(low.0, end.map_or(usize::MAX, |end| end.0 - 1))),
                None => on(0, Test::IsNull),
            };
            let (share, kept) = (
                table.count(&inside),
                table.count(&and([inside, clause.clone()])),
            );
            // A bucket holds 0.009 of the rows.
            assert!(
                (bar.share - share).abs() < 0.001 && (bar.kept - kept).abs() < 0.009,
                "{bar:?}, expected {share} and {kept}"
            );
        }
    }
}
