//! From a count of sampled rows to a selectivity, for `model/auto/sampled.rs` and
//! `model/pairs/`. Many hits speak for themselves. With few or none, the count is weighed
//! against what the column statistics expect.

use std::f64::consts::LN_2;

use super::Bitmap;

/// A count of this many has a relative standard error of at most 1 / √400, or 5%.
pub const ENOUGH_HITS: usize = 400;
/// Pairs are looked at among only this many of the most selective clauses. The limit is a guess,
/// and makes 120 pairs.
const MOST_PAIRED: usize = 16;

/// What was expected before counting. The three spreads below are guesses.
#[derive(Clone, Copy, Debug)]
pub struct Prior {
    pub selectivity: f64,
    /// The logarithm of the ratio by which it is wrong half the time.
    pub spread: f64,
}

impl Prior {
    /// An estimate from statistics and an assumption: right within a factor of two, half the time.
    pub fn informed(selectivity: f64) -> Self {
        Self {
            selectivity,
            spread: LN_2,
        }
    }

    /// A count of the very combination, as extended statistics are: within a tenth, half the time.
    pub fn measured(selectivity: f64) -> Self {
        Self {
            selectivity,
            spread: 0.1,
        }
    }

    /// A constant, which says next to nothing.
    pub fn guess(selectivity: f64) -> Self {
        Self {
            selectivity,
            spread: 20.0,
        }
    }

    pub fn is_guess(self) -> bool {
        self.spread > LN_2
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Count {
    pub hits: usize,
    pub tried: usize,
    /// The rows that those were drawn from.
    pub population: f64,
}

impl Count {
    /// The median of what the selectivity may be, which makes the expected logarithm of the ratio
    /// of error least.
    ///
    /// The hits are Poisson. The prior is Cauchy in the logarithm: estimates from statistics are
    /// usually close, but now and then wrong by orders of magnitude, and then the count must win.
    pub fn selectivity(self, prior: Prior) -> f64 {
        let (hits, tried) = (self.hits as f64, self.tried as f64);
        if self.tried == 0 {
            return prior.selectivity;
        }
        if self.hits >= ENOUGH_HITS || tried >= self.population || self.hits == self.tried {
            return hits / tried;
        }
        let (lowest, highest) = (-self.population.ln(), 0.0);
        let centre = prior.selectivity.ln().clamp(lowest, highest);
        // Some row is taken to pass. After a hit, none of the untried ones has to.
        let lowest = if self.hits > 0 { 2.0 * lowest } else { lowest };
        // With no hit, half of one stands in so that the logarithm is finite.
        let (peak, width) = ((hits.max(0.5) / tried).ln(), (hits + 1.0).sqrt().recip());
        // Steps that are fine where either the count or the prior is sharp. Their number and
        // spacing are guesses.
        let around_count = (-8..=6).map(|step| peak + f64::from(step) * width / 2.0);
        let around_prior =
            [-4.0, -1.5, -0.5, 0.0, 0.5, 1.5, 4.0].map(|step| centre + step * prior.spread);
        let mut edges: Vec<f64> = around_count
            .chain(around_prior)
            .chain([lowest])
            .map(|x| x.clamp(lowest, highest))
            .collect();
        edges.sort_by(f64::total_cmp);

        let likelihood = |x: f64| (hits * (x - peak) - tried * x.exp() + hits.max(0.5)).exp();
        let below: Vec<f64> = edges
            .iter()
            .map(|x| ((x - centre) / prior.spread).atan())
            .collect();
        let mass = |step: usize| {
            (below[step + 1] - below[step]) * likelihood((edges[step] + edges[step + 1]) / 2.0)
        };
        let masses: Vec<f64> = (0..edges.len() - 1).map(mass).collect();
        let mut left = masses.iter().sum::<f64>() / 2.0;
        let median = masses.iter().enumerate().find_map(|(step, mass)| {
            left -= mass;
            (left < 0.0).then(|| edges[step + 1] + (edges[step + 1] - edges[step]) * left / mass)
        });
        // The rows that were tried are known, and only the others are estimated.
        let rate = median.map_or(hits / tried, f64::exp);
        (hits + (self.population - tried) * rate) / self.population
    }
}

/// What clauses with these selectivities are expected to keep together: their product, corrected by
/// the strongest dependencies between pairs that form no cycle (a Chow-Liu tree). A dependency that
/// shows only among three or more clauses is missed.
pub fn conjunction(parts: &[(f64, &Bitmap)], rows: usize) -> f64 {
    let mut parts: Vec<(f64, &Bitmap, f64)> = parts
        .iter()
        .map(|(selectivity, marks)| (*selectivity, *marks, marks.count() as f64))
        .collect();
    parts.sort_by(|a, b| a.0.total_cmp(&b.0));
    let mut selectivity: f64 = parts.iter().map(|part| part.0).product();
    let (paired, rows) = (&parts[..parts.len().min(MOST_PAIRED)], rows as f64);
    let mut pairs = Vec::with_capacity(paired.len().pow(2) / 2);
    for (second, b) in paired.iter().enumerate() {
        for (first, a) in paired[..second].iter().enumerate() {
            let (both, expected) = (a.1.count_with(b.1) as f64, a.2 * b.2 / rows);
            // One imagined hit on each side keeps a chance meeting of rare clauses from counting
            // much.
            let lift = ((both + 1.0) / (expected + 1.0)).min(b.0.recip());
            pairs.push((information(both, a.2, b.2, rows), lift, first, second));
        }
    }
    pairs.sort_by(|a, b| b.0.total_cmp(&a.0));
    let mut tree: Vec<usize> = (0..paired.len()).collect();
    for (_, lift, first, second) in pairs {
        let (kept, merged) = (tree[first], tree[second]);
        if kept != merged {
            selectivity *= lift;
            tree.iter_mut()
                .filter(|name| **name == merged)
                .for_each(|name| *name = kept);
        }
    }
    selectivity.min(parts.first().map_or(1.0, |part| part.0))
}

/// The mutual information of two clauses, times the rows.
fn information(both: f64, a: f64, b: f64, rows: f64) -> f64 {
    let cell = |count: f64, a: f64, b: f64| {
        if count > 0.0 {
            count * (count * rows / (a * b)).ln()
        } else {
            0.0
        }
    };
    cell(both, a, b)
        + cell(a - both, a, rows - b)
        + cell(b - both, rows - a, b)
        + cell(rows - a - b + both, rows - a, rows - b)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rows(hits: usize, prior: Prior) -> f64 {
        let count = Count {
            hits,
            tried: 10_000,
            population: 1e6,
        };
        count.selectivity(prior) * 1e6
    }

    #[test]
    fn no_hit_leaves_a_rare_prior_alone_and_refutes_a_common_one() {
        assert!((7.0..11.0).contains(&rows(0, Prior::informed(1e-5))));
        assert!(rows(0, Prior::informed(0.1)) < 100.0);
    }

    #[test]
    fn many_hits_overrule_any_prior() {
        for selectivity in [0.0, 1e-5, 0.9] {
            assert!((4500.0..5500.0).contains(&rows(50, Prior::informed(selectivity))));
        }
    }

    #[test]
    fn more_hits_never_give_less() {
        for prior in [
            Prior::informed(1e-4),
            Prior::informed(0.01),
            Prior::guess(0.3),
        ] {
            let selectivities: Vec<f64> = (0..450).map(|hits| rows(hits, prior)).collect();
            assert!(selectivities.is_sorted(), "{prior:?}");
        }
    }

    #[test]
    fn one_clause_that_implies_another_keeps_its_own_selectivity() {
        let [narrow, wide] = [100, 10].map(|step| Bitmap::from_fn(10_000, |row| row % step == 0));
        let selectivity = conjunction(&[(0.1, &wide), (0.01, &narrow)], 10_000);
        assert!((0.009..=0.01).contains(&selectivity));
    }
}
