//! Accuracy on the Baseball Databank, after `selectivity_tune`.

use crate::costsize::scope_all::ALL;
use crate::harness::*;
use crate::league::{self, JOINS, SIZES};
use crate::workload::{errors, percentile};

/// Samples are random, so each figure is the median over so many.
const DRAWS: usize = 3;

fn assert_targets(size: usize) {
    let mut db = Db::with(ALL);
    league::load(&db);
    let draws = [(); DRAWS].map(|()| {
        league::tune(&mut db, SIZES[size], &JOINS);
        let [samples, links] = league::bytes(&mut db);
        assert!(links <= 4.0 * samples, "{links} bytes for {samples}");
        JOINS.map(|(name, _)| {
            let queries = league::family(name);
            assert_eq!(queries.len(), 120);
            percentile(&errors(&mut db, &queries, str::to_owned), 95)
        })
    });
    for (index, (name, targets)) in JOINS.iter().enumerate() {
        let found = percentile(&draws.map(|draw| draw[index]), 50);
        println!("{name}: {found:.2}");
        assert!(found <= targets[size], "{name}: {found}");
    }
}

#[test]
fn with_samples_of_3000_rows() {
    assert_targets(0);
}

#[test]
fn with_samples_of_30000_rows() {
    assert_targets(1);
}
