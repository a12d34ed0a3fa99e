//! Raima's cost of an index scan, in page reads, which `explain/` uses to compare access methods.
//! The planner never sees it.

/// How full an index page is taken to be (RaimaDB SQL User Guide, on index scans).
const FILL: f64 = 0.7;

#[derive(Clone, Copy, Debug)]
pub struct Index {
    pub depth: f64,
    pub keys_per_page: f64,
}

impl Index {
    /// D + C·R/(0.7·K) + C·R, where C·R is `rows`. An IN list costs the sum of its equalities,
    /// which is one descent for each of `lookups`. Each row found is taken to cost a page read of
    /// its own, so neither clustering nor a cache counts.
    pub fn cost(self, rows: f64, lookups: f64) -> f64 {
        lookups * self.depth + rows / (FILL * self.keys_per_page) + rows
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manuals_example() {
        let index = Index {
            depth: 4.54,
            keys_per_page: 31.0,
        };
        let costs = [0.00072, 0.00968]
            .map(|selectivity| format!("{:.2}", index.cost(132_365.0 * selectivity, 1.0)));
        assert_eq!(costs, ["104.23", "1344.88"]);
    }
}
