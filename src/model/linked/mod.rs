//! Joins, counted on linked samples for `costsize/linked/`.
//!
//! A join's rows are the product of its tables' rows, of a selectivity for each link (`pair.rs`), and
//! of a correction at each table that has several links (`star.rs`). That is exact if two tables
//! depend on each other only through a table that is linked to both. So nothing is assumed of
//! neighbours, or of the neighbours of one table, and a link needs to know only its own two ends. A
//! table whose sample is whole is seen through, which carries that further.

mod age;
mod arm;
mod existence;
mod kernels;
mod pair;
mod side;
mod spread;
mod star;

pub use age::Age;
pub use arm::{Arm, Target, degree};
pub use existence::{Existence, Wanted};
pub use pair::{bridged_rows, joined_rows, work};
pub use side::Side;
pub use spread::Spread;
pub use star::{Factor, correction, presence};

/// Rows are read until a mean's variance, over its square, is this small: an error of 7%.
const SMALL_ENOUGH: f64 = 1.0 / 200.0;
/// Or until so many have a weight, which bounds the work where a few weights are huge. A choice.
const MOST_HITS: f64 = 4.0 / SMALL_ENOUGH;

/// What is expected before counting weighs as much as this many hits. With no hit, the estimate is
/// then about the rows that one hit stands for, which leans towards too many.
const PRIOR_HITS: f64 = 0.7;

/// A mean, from so many hits where a mean of 1 would give `exposure`, and from what was expected.
/// That may be far too low, as independence is for filters on the key, and a hit proves so. It is
/// therefore taken to be at least half of what was counted.
fn weigh(hits: f64, exposure: f64, expected: f64) -> f64 {
    let expected = expected.max(0.5 * hits / exposure);
    (hits + PRIOR_HITS) / (exposure + PRIOR_HITS / expected)
}

/// The numbers of rows after which to look whether that is enough, up to `most`.
fn steps(most: usize) -> impl Iterator<Item = usize> {
    const FIRST: usize = 256;
    std::iter::successors(Some(FIRST.min(most)), move |rows| {
        (*rows < most).then(|| most.min(rows + rows / 2))
    })
}

/// Makes room for so many rows, in a list that may grow to `most`. It is moved once at most.
fn make_room<T>(list: &mut Vec<T>, rows: usize, most: usize) {
    /// Enough for most joins.
    const LIKELY_ROWS: usize = 4096;
    if rows > list.capacity() {
        let room = if rows <= LIKELY_ROWS {
            most.min(LIKELY_ROWS)
        } else {
            most
        };
        list.reserve_exact(room.max(rows) - list.len());
    }
}

/// The sums of some weights and of their squares.
#[derive(Clone, Copy, Default)]
struct Sums {
    rows: f64,
    /// The weights that are not 0.
    hits: f64,
    sum: f64,
    squares: f64,
}

impl Sums {
    fn of(weights: &[f32]) -> Self {
        Self::default().and(weights)
    }

    /// With those of the weights that come after the ones that it has.
    fn and(mut self, weights: &[f32]) -> Self {
        let [hits, sum, squares] = kernels::sums(&weights[self.rows as usize..]);
        self.rows = weights.len() as f64;
        self.hits += hits;
        self.sum += sum;
        self.squares += squares;
        self
    }

    fn is_enough(self) -> bool {
        self.noise() <= SMALL_ENOUGH || self.hits >= MOST_HITS
    }

    fn mean(self) -> f64 {
        self.sum / self.rows.max(1.0)
    }

    /// The size of a typical weight that is not 0.
    fn unit(self) -> f64 {
        self.squares / self.sum
    }

    /// The mean's variance over its square. A few equal weights do not prove that all are equal.
    fn noise(self) -> f64 {
        match self.sum > 0.0 {
            true => {
                (self.squares / self.sum.powi(2) - self.rows.recip()).max(0.0) + self.rows.powi(-2)
            }
            false => f64::INFINITY,
        }
    }
}
