//! Conditions that are no equality, run on pairs of rows in an order that is fixed but looks random.

use std::ops::Range;

use super::partners::Partners;
use super::{Keys, ODD, Side, cautious, own_pair_weight, scramble};
use crate::sample::combine::Count;

/// A count of this many has a relative standard error of 10%. Hits among pairs are dearer than
/// among rows, so it is fewer than a filter gets.
const ENOUGH_HITS: usize = 100;
/// The pairs of the first run, after which the total doubles each time. A guess.
const FIRST_BATCH: usize = 512;
/// It only bounds the memory.
const LARGEST_BATCH: usize = 16_384;
/// A count on fewer pairs is not worth making, unless they are all that there are. A guess.
const FEWEST_PAIRS: usize = 100;
/// For a semi join, as many outer rows are searched for partners as can be searched to the end,
/// within these limits. They are guesses.
const FEWEST_OUTER_ROWS: usize = 32;
const MOST_OUTER_ROWS: usize = 256;
/// If the search finds too little, partners are taken to fall on the outer rows at random, up to
/// this many a row. That leaves an anti join an eighth of its rows at least.
const MOST_AT_RANDOM: f64 = 2.0;

/// Some conditions as code to run on pairs of sampled rows.
pub trait PairTest {
    /// How many more pairs can be run before `part` of the allowance is spent. What the join costs,
    /// and so the allowance, can depend on the share of the pairs that pass.
    fn affordable(&self, part: f64, passing: f64) -> usize;

    /// Whether each pair passes. `None` if the code failed.
    fn run(&self, pairs: &[[u32; 2]]) -> Option<Vec<bool>>;
}

/// The `step`th of the numbers below `end`, in an order that has each of them once.
fn shuffled(step: usize, end: usize) -> usize {
    let size = end.next_power_of_two();
    let (mut number, shift) = (step, size.ilog2() / 2 + 1);
    // Each round is one-to-one below `size`, so repeating them leads back below `end`.
    loop {
        for _ in 0..4 {
            number = number.wrapping_add(1).wrapping_mul(ODD as usize) & (size - 1);
            number ^= number >> shift;
        }
        if number < end {
            return number;
        }
    }
}

/// The pairs that the equalities let through, or all pairs if there are none.
pub struct Candidates<'a> {
    sides: &'a [Side; 2],
    /// The rows of the first side that are in some pair, each with its part of `inner`.
    outer: Vec<(u32, Range<usize>)>,
    inner: Vec<u32>,
    /// For each of `outer`, the pairs up to and with its own.
    ends: Vec<usize>,
}

/// The outcome of a test on some of the candidates.
pub struct Passed {
    pairs: Vec<[u32; 2]>,
    tried: usize,
}

impl<'a> Candidates<'a> {
    pub fn new(sides: &'a [Side; 2], keys: Option<&Keys>) -> Self {
        let (rows, mut inner) = (sides[0].rows.iter().copied(), sides[1].rows.to_vec());
        let outer: Vec<(u32, Range<usize>)> = match keys {
            None => rows.map(|row| (row, 0..inner.len())).collect(),
            Some(keys) => {
                let (mut parts, mut start) = (Vec::with_capacity(keys.rows.len()), 0);
                for [_, rows] in &keys.rows {
                    parts.push(start..start);
                    start += *rows as usize;
                }
                let keyed = sides[1].rows.iter().zip(keys.of_rows(sides, 1));
                for (row, key) in keyed.filter(|(_, key)| *key != 0) {
                    inner[parts[key as usize].end] = *row;
                    parts[key as usize].end += 1;
                }
                let own = keys.of_rows(sides, 0).into_iter();
                rows.zip(own.map(|key| parts[key as usize].clone()))
                    .filter(|(_, part)| !part.is_empty())
                    .collect()
            }
        };
        let ends = outer.iter().scan(0, |end, (_, part)| {
            *end += part.len();
            Some(*end)
        });
        Self {
            sides,
            ends: ends.collect(),
            outer,
            inner,
        }
    }

    fn count(&self) -> usize {
        self.ends.last().copied().unwrap_or(0)
    }

    fn pair(&self, number: usize) -> [u32; 2] {
        let place = match self.count() == self.outer.len() * self.inner.len() {
            true => number / self.inner.len(),
            false => self.ends.partition_point(|end| *end <= number),
        };
        let (row, part) = &self.outer[place];
        [*row, self.inner[part.end - (self.ends[place] - number)]]
    }

    /// Runs the test until it has enough hits, or `part` of the allowance is spent.
    pub fn try_out(&self, test: &dyn PairTest, part: f64) -> Option<Passed> {
        let (all, mut passed, mut tried) = (self.count(), Vec::new(), 0);
        if all == 0 || test.affordable(part, 1.0) < all.min(FEWEST_PAIRS) {
            return None;
        }
        while passed.len() < ENOUGH_HITS {
            let passing = (passed.len() + 1) as f64 / (tried + 1) as f64;
            let wanted = tried.clamp(FIRST_BATCH, LARGEST_BATCH).min(all - tried);
            let steps = tried..tried + wanted.min(test.affordable(part, passing));
            if steps.is_empty() {
                break;
            }
            tried = steps.end;
            let batch: Vec<[u32; 2]> = steps.map(|step| self.pair(shuffled(step, all))).collect();
            passed.extend(passing_among(test, &batch)?);
        }
        Some(Passed {
            pairs: passed,
            tried,
        })
    }

    /// The share of the candidates that pass, where the statistics expect `expected`.
    pub fn selectivity(&self, passed: &Passed, expected: f64) -> f64 {
        let (all, [a, b]) = (self.count() as f64, self.sides);
        let mut count = Count {
            hits: passed.pairs.len(),
            tried: passed.tried,
            population: all / (a.coverage * b.coverage),
        };
        let Some(weight) = own_pair_weight(self.sides).filter(|weight| *weight < 1.0) else {
            return cautious(count, expected);
        };
        let has_own = |(row, part): &&(u32, Range<usize>)| {
            self.inner[part.clone()].binary_search(row).is_ok()
        };
        let own_share = self.outer.iter().filter(has_own).count() as f64 / all;
        let own_hits = passed.pairs.iter().filter(|[a, b]| a == b).count();
        count.hits -= own_hits;
        let own = weight * own_hits as f64 / passed.tried as f64;
        ((cautious(count, expected) + own) / (1.0 - own_share * (1.0 - weight))).min(1.0)
    }

    /// The share of the first side's rows that pass with some row of the second. Each of a few is
    /// tried with ever more rows, until it has plenty of partners or the allowance is spent.
    /// `passing` is the share of the candidates that pass, and `selectivity` that of all pairs.
    pub fn matched_share(
        &self,
        test: &dyn PairTest,
        passing: f64,
        selectivity: f64,
    ) -> Option<f64> {
        let candidates = self.count() as f64 / self.outer.len() as f64;
        let search = candidates.min(f64::from(Partners::PLENTY) / passing);
        let rows = (test.affordable(1.0, passing) as f64 / search) as usize;
        let chosen = (0..rows
            .clamp(FEWEST_OUTER_ROWS, MOST_OUTER_ROWS)
            .min(self.outer.len()))
            .map(|step| &self.outer[shuffled(step, self.outer.len())]);
        let chosen: Vec<&(u32, Range<usize>)> = chosen.collect();
        let is_self = own_pair_weight(self.sides).is_some();
        let (mut found, mut depth) = (vec![0; chosen.len()], 0);
        loop {
            let is_open = |at: &usize| found[*at] < Partners::PLENTY && depth < chosen[*at].1.len();
            let open: Vec<usize> = (0..chosen.len()).filter(is_open).collect();
            let most = test.affordable(1.0, passing).min(LARGEST_BATCH);
            let more = (most / open.len().max(1)).min(depth.max(1));
            if open.is_empty() || more == 0 {
                break;
            }
            let (mut owners, mut batch) = (Vec::new(), Vec::new());
            for at in open {
                let (row, part) = chosen[at];
                let first = scramble(u64::from(*row)) as usize % part.len();
                for step in depth..part.len().min(depth + more) {
                    let place = shuffled((first + step) % part.len(), part.len());
                    owners.push(at);
                    batch.push([*row, self.inner[part.start + place]]);
                }
            }
            for ((at, [a, b]), passes) in owners.into_iter().zip(&batch).zip(test.run(&batch)?) {
                let is_sure = is_self && a == b;
                found[at] += u32::from(passes) * if is_sure { Partners::PLENTY } else { 1 };
            }
            depth += more;
        }
        let lacking = chosen.iter().zip(&found);
        let lacking = lacking.filter(|(_, found)| **found < Partners::PLENTY);
        let (tried, all) = lacking.fold((0, 0), |(tried, all), ((_, part), _)| {
            (tried + part.len().min(depth), all + part.len())
        });
        let searched = if all == 0 {
            1.0
        } else {
            tried as f64 / all as f64
        };
        let (partners, mean) = (
            Partners::of(&found, self.outer.len(), searched),
            selectivity * self.sides[1].population(),
        );
        let at_random = (mean <= MOST_AT_RANDOM).then(|| 1.0 - (-mean).exp());
        partners
            .matched_share(self.sides, selectivity)
            .or(at_random)
    }
}

impl Passed {
    /// Runs a further test on as many of the pairs as it can. `None` if that is none of them.
    pub fn narrowed(&self, test: &dyn PairTest, part: f64) -> Option<Self> {
        let passing = self.pairs.len() as f64 / self.tried as f64;
        let some = &self.pairs[..test.affordable(part, passing).min(self.pairs.len())];
        some.first()?;
        Some(Self {
            pairs: passing_among(test, some)?,
            tried: self.tried * some.len() / self.pairs.len(),
        })
    }
}

fn passing_among(test: &dyn PairTest, pairs: &[[u32; 2]]) -> Option<Vec<[u32; 2]>> {
    let outcomes = pairs.iter().zip(test.run(pairs)?);
    Some(outcomes.filter(|own| own.1).map(|own| *own.0).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shuffle_has_each_number_once() {
        for end in [1, 2, 3, 64, 65, 1000] {
            let mut all: Vec<usize> = (0..end).map(|step| shuffled(step, end)).collect();
            all.sort_unstable();
            assert!(all.into_iter().eq(0..end));
        }
    }
}
