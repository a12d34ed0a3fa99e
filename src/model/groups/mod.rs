//! Groups, counted on sampled rows for `costsize/derived/`: how many there are, and how large. The
//! server's `estimate_num_groups` multiplies each column's distinct values, and knows no sizes.

mod draw;
mod interval;
mod sizes;
mod unseen;

use rustc_hash::FxHashMap;

pub use draw::Draw;
pub use interval::Interval;

/// A number for each row, which it shares with the other rows of its group. They start from 0, in
/// the order in which the groups first appear.
#[derive(Clone)]
pub struct Numbers {
    pub of_rows: Vec<u32>,
    pub count: usize,
}

impl Numbers {
    pub fn all_alike(rows: usize) -> Self {
        Self {
            of_rows: vec![0; rows],
            count: rows.min(1),
        }
    }

    /// Splits each group by one more column, whose codes are below `end`.
    #[must_use]
    pub fn and(&self, codes: &[u32], end: usize) -> Self {
        /// Up to so many combinations for each row, a table of them all is quicker than hashing.
        const DENSE: usize = 16;
        let combined =
            (self.of_rows.iter().zip(codes)).map(|(a, b)| *a as usize * end + *b as usize);
        let mut count = 0;
        let mut number = |known: &mut u32| {
            if *known == 0 {
                count += 1;
                *known = count;
            }
            *known - 1
        };
        let of_rows = if self.count * end <= DENSE * codes.len() {
            let mut known = vec![0; self.count * end];
            combined.map(|both| number(&mut known[both])).collect()
        } else {
            let mut known = FxHashMap::with_capacity_and_hasher(codes.len(), Default::default());
            combined
                .map(|both| number(known.entry(both).or_insert(0)))
                .collect()
        };
        Self {
            of_rows,
            count: count as usize,
        }
    }

    /// The first row of each group.
    pub fn firsts(&self) -> Vec<usize> {
        let mut firsts = Vec::with_capacity(self.count);
        for (row, number) in self.of_rows.iter().enumerate() {
            firsts.extend((*number as usize == firsts.len()).then_some(row));
        }
        firsts
    }
}

/// The groups that a uniform draw of rows has met.
pub struct Seen {
    /// The drawn rows of each.
    counts: Vec<u32>,
    /// The share of all rows that were drawn.
    rate: f64,
    /// The groups that were not met.
    unseen: f64,
    /// No two rows can be in one group.
    pub is_unique: bool,
}

impl Seen {
    /// `groups` has the number of each drawn row. Numbers that none has are no groups.
    pub fn new(groups: impl Iterator<Item = u32>, end: usize, rate: f64) -> Self {
        let mut counts = vec![0; end];
        groups.for_each(|group| counts[group as usize] += 1);
        Self {
            unseen: unseen::groups(
                &frequencies(&counts),
                counts.iter().sum::<u32>().into(),
                rate,
            ),
            counts,
            rate,
            is_unique: false,
        }
    }

    /// There are no more than so many groups, unless more have been met.
    #[must_use]
    pub fn at_most(mut self, most: f64) -> Self {
        self.unseen = self.unseen.min(most - self.met()).max(0.0);
        self
    }

    pub fn met(&self) -> f64 {
        self.counts.iter().filter(|count| **count > 0).count() as f64
    }

    pub fn count(&self) -> f64 {
        self.met() + self.unseen
    }

    /// Whether more rows would hardly change the count. A group that is met once stands for others
    /// that are not, so those must be few: one in 50, which is a choice.
    pub fn is_saturated(&self) -> bool {
        self.unseen.max(frequencies(&self.counts)[1]) * 50.0 < self.met()
    }
}

/// A group with more drawn rows than this is about as large as they say.
const MOST_DOUBTED: usize = 24;

/// How many groups have each count, up to `MOST_DOUBTED`. The first entry means nothing.
fn frequencies(counts: &[u32]) -> [f64; MOST_DOUBTED + 1] {
    let mut all = [0.0; MOST_DOUBTED + 1];
    for count in counts
        .iter()
        .filter(|count| **count as usize <= MOST_DOUBTED)
    {
        all[*count as usize] += 1.0;
    }
    all
}

/// Of so many groups of equal size, those that keep a row when `kept` of their `rows` are left.
/// `estimate_num_groups` allows for a filter in the same way.
pub fn left_of(groups: f64, rows: f64, kept: f64) -> f64 {
    match kept < rows {
        true => (groups * (1.0 - (1.0 - kept / rows).powf(rows / groups))).max(1.0),
        false => groups,
    }
}

/// The distinct values of several branches together. They may share all or none, and this is off by
/// the same factor either way.
pub fn united(branches: &[f64]) -> f64 {
    (branches.iter().sum::<f64>() * branches.iter().copied().fold(0.0, f64::max)).sqrt()
}
