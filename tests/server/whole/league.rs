//! Accuracy on the Baseball Databank, after `selectivity_tune`.

use crate::costsize::scope_all::ALL;
use crate::harness::*;
use crate::league::{self, DERIVED, JOINS, SIZES};
use crate::workload::{errors, percentile};

/// Samples are random, so each figure is the median over so many.
const DRAWS: usize = 3;

/// Returns the most bytes of links for each byte of samples.
fn assert_targets(families: &[(&str, [f64; 2])], size: usize) -> f64 {
    let (mut db, mut most) = (Db::with(ALL), 0.0_f64);
    league::load(&db);
    let draws = [(); DRAWS].map(|()| {
        league::tune(&mut db, SIZES[size], families);
        let [samples, links] = league::bytes(&mut db);
        most = most.max(links / samples);
        let each = families.iter().map(|(name, _)| {
            let queries = league::family(name);
            assert_eq!(queries.len(), 120);
            percentile(&errors(&mut db, &queries, str::to_owned), 95)
        });
        each.collect::<Vec<_>>()
    });
    for (index, (name, targets)) in families.iter().enumerate() {
        let found = percentile(&draws.each_ref().map(|draw| draw[index]), 50);
        println!("{name}: {found:.2}");
        assert!(found <= targets[size], "{name}: {found}");
    }
    most
}

#[test]
fn joins_with_samples_of_3000_rows() {
    assert!(assert_targets(&JOINS, 0) <= 4.0);
}

#[test]
fn joins_with_samples_of_30000_rows() {
    assert!(assert_targets(&JOINS, 1) <= 4.0);
}

#[test]
fn derived_rows_with_samples_of_3000_rows() {
    assert_targets(&DERIVED, 0);
}

#[test]
fn derived_rows_with_samples_of_30000_rows() {
    assert_targets(&DERIVED, 1);
}
