//! How large the groups are, for HAVING and for ranks.
//!
//! A group's drawn rows are a binomial share of its size. The distribution of the sizes that explains
//! the counts best is found by expectation maximization, over classes of size.

use super::{Interval, MOST_DOUBTED, Seen, frequencies};

/// Each class of size is so many times as large as the one before, and the first rounds start from
/// a power law with the same exponent. Choices, as is the number of rounds.
const GROWTH: f64 = 1.25;
const ROUNDS: usize = 100;
/// A class that holds less of a count's groups is left out.
const NEGLIGIBLE: f64 = 1e-4;

/// Classes of size, each with its share.
type Classes = Vec<(Interval, f64)>;

fn classes(rate: f64) -> Vec<Interval> {
    let most = 2.0 * MOST_DOUBTED as f64 / rate;
    let next = |low: f64| (low * GROWTH).floor().max(low + 1.0);
    let lows = std::iter::successors(Some(1.0), |low| Some(next(*low)).filter(|low| *low <= most));
    lows.map(|low| Interval::closed(low, next(low) - 1.0))
        .collect()
}

/// The chance of each count, for a group of that size.
fn chances(size: f64, rate: f64) -> [f64; MOST_DOUBTED + 1] {
    let mut chance = (size * (-rate).ln_1p()).exp();
    std::array::from_fn(|count| {
        let (own, count) = (chance, count as f64);
        chance *= (size - count).max(0.0) / (count + 1.0) * rate / (1.0 - rate);
        own
    })
}

/// How the groups' means differ: truly, and by the luck of which rows a group has.
struct Means {
    overall: f64,
    between: f64,
    within: f64,
}

impl Means {
    fn of(counts: &[u32], sums: &[f64], squares: f64) -> Self {
        let met = || counts.iter().zip(sums).filter(|(count, _)| **count > 0);
        let rows: f64 = counts.iter().map(|count| f64::from(*count)).sum();
        let explained: f64 = met()
            .map(|(count, sum)| sum * sum / f64::from(*count))
            .sum();
        let (overall, repeats) = (sums.iter().sum::<f64>() / rows, rows - met().count() as f64);
        let variance = (squares / rows - overall * overall).max(0.0);
        let within = match repeats > 0.0 {
            true => ((squares - explained) / repeats).clamp(0.0, variance),
            false => variance,
        };
        Self {
            overall,
            between: variance - within,
            within,
        }
    }

    /// A mean of `count` rows, moved so that it varies as those of `size` rows do.
    fn for_size(&self, mean: f64, count: f64, size: f64) -> f64 {
        let [wanted, own] = [size, count].map(|rows| self.between + self.within / rows);
        match own > 0.0 && size != count {
            true => self.overall + (mean - self.overall) * (wanted / own).sqrt(),
            false => mean,
        }
    }
}

impl Seen {
    /// For each count up to `MOST_DOUBTED`, the sizes that its groups have.
    fn doubted(&self) -> Vec<Classes> {
        /// From this rate on, a count is as good as the size.
        const WHOLE: f64 = 0.99;
        let mut groups = frequencies(&self.counts);
        groups[0] = self.unseen;
        let exact = |count: usize| vec![(Interval::point(count.max(1) as f64), 1.0)];
        if self.rate >= WHOLE || self.is_unique {
            return (0..=MOST_DOUBTED).map(exact).collect();
        }
        if groups[1] == self.met() {
            // No repeat was drawn, which proves little. Half a drawn row's worth are taken to be there.
            let twice = 0.5 * (1.0 - self.rate) / groups[1];
            return vec![
                vec![
                    (Interval::point(1.0), 1.0 - twice),
                    (Interval::point(2.0), twice)
                ];
                MOST_DOUBTED + 1
            ];
        }
        let classes = classes(self.rate);
        let middle = |class: &Interval| class.middle().floor();
        let chances: Vec<_> = classes
            .iter()
            .map(|class| chances(middle(class), self.rate))
            .collect();
        let start = |class: &Interval| (class.high - class.low + 1.0) / middle(class).powf(GROWTH);
        let mut weights: Vec<f64> = classes.iter().map(start).collect();
        let likelihood = |weights: &[f64], count: usize| {
            let each = weights
                .iter()
                .zip(&chances)
                .map(|(weight, own)| weight * own[count]);
            each.sum::<f64>().max(1e-200)
        };
        for _ in 0..ROUNDS {
            let pulls: [f64; MOST_DOUBTED + 1] =
                std::array::from_fn(|count| groups[count] / likelihood(&weights, count));
            for (weight, own) in weights.iter_mut().zip(&chances) {
                *weight *= own
                    .iter()
                    .zip(pulls)
                    .map(|(chance, pull)| chance * pull)
                    .sum::<f64>();
                // Subnormal numbers are slow.
                *weight = weight.max(1e-30);
            }
        }
        let of_count = |count: usize| {
            let all = likelihood(&weights, count);
            let shares = weights
                .iter()
                .zip(&chances)
                .map(|(weight, own)| weight * own[count] / all);
            let both = classes.iter().copied().zip(shares);
            both.filter(|(_, share)| *share > NEGLIGIBLE).collect()
        };
        (0..=MOST_DOUBTED).map(of_count).collect()
    }

    /// The sum over all groups of `score`, which is given the range in which a group's total lies.
    /// `values` has each drawn row's group, and what it adds to that total.
    pub fn sum_over(
        &self,
        values: impl Iterator<Item = (u32, f64)>,
        score: impl Fn(Interval) -> f64,
    ) -> f64 {
        let (mut sums, mut squares) = (vec![0.0; self.counts.len()], 0.0);
        for (group, value) in values {
            sums[group as usize] += value;
            squares += value * value;
        }
        let (means, doubted) = (Means::of(&self.counts, &sums, squares), self.doubted());
        let expected = |classes: &[(Interval, f64)], count: f64, sum: f64| {
            let total = |size: f64| size * means.for_size(sum / count, count, size);
            let each = classes.iter().map(|(class, share)| {
                let [low, high] = [class.low, class.high].map(total);
                share * score(Interval::closed(low.min(high), low.max(high)))
            });
            each.sum::<f64>()
        };
        // Each group that was met once stands for some of those that were not.
        let missed = self.unseen / frequencies(&self.counts)[1].max(1.0);
        let of_group = |count: u32, sum: f64| {
            let rows = f64::from(count);
            let Some(classes) = doubted.get(count as usize) else {
                // An even spread with the binomial's variance.
                let doubt = (3.0 * rows * (1.0 - self.rate)).sqrt();
                let [low, high] =
                    [rows - doubt, rows + doubt].map(|rows| (rows / self.rate).round());
                return expected(&[(Interval::closed(low, high), 1.0)], rows, sum);
            };
            let others = (count == 1).then(|| missed * expected(&doubted[0], rows, sum));
            expected(classes, rows, sum) + others.unwrap_or(0.0)
        };
        // For count(*), all the groups of one count are alike.
        let mut last = [None; MOST_DOUBTED + 2];
        let met = self
            .counts
            .iter()
            .zip(sums)
            .filter(|(count, _)| **count > 0);
        // Where the sizes are in doubt, so many of the small groups stand for them all. A choice.
        const MOST_JUDGED: usize = 2048;
        let stride = if doubted[1].len() > 2 {
            self.counts.len().div_ceil(MOST_JUDGED)
        } else {
            1
        };
        let each = met.enumerate().map(|(place, (count, sum))| {
            let stride = if *count > 3 { 1 } else { stride };
            if place % stride != 0 {
                return 0.0;
            }
            let last = &mut last[(*count as usize).min(MOST_DOUBTED + 1)];
            stride as f64
                * match *last {
                    Some((key, known)) if key == (*count, sum) => known,
                    _ => last.insert(((*count, sum), of_group(*count, sum))).1,
                }
        });
        each.sum()
    }
}
