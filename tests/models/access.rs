//! Raima's cost of an index scan, in page reads.

use pg_selectivity::model::access::Index;

#[test]
fn descents_leaf_pages_and_rows() {
    for (depth, keys_per_page, rows, lookups, cost) in [
        // The manual's example.
        (4.54, 31.0, 132_365.0 * 0.00072, 1.0, 104.23),
        (4.54, 31.0, 132_365.0 * 0.00968, 1.0, 1344.88),
        // An IN list of those two values costs their sum.
        (4.54, 31.0, 132_365.0 * 0.0104, 2.0, 104.23 + 1344.88),
        (3.0, 100.0, 700.0, 1.0, 3.0 + 10.0 + 700.0),
        (3.0, 100.0, 0.0, 1.0, 3.0),
    ] {
        let found = Index {
            depth,
            keys_per_page,
        }
        .cost(rows, lookups);
        assert!((found - cost).abs() < 0.01, "{found}, expected {cost}");
    }
}
