//! How unevenly matches fall on the rows of a table. A sample may lack the few keys that have most of
//! them, but the sample at the link's other end then has many rows with those keys.

use super::SMALL_ENOUGH;
use crate::sample::Reach;

/// The other end is believed if it finds the squared degrees so many times larger. A choice.
const PLAINLY_MORE: f64 = 2.0;

#[derive(Clone, Copy)]
pub struct Spread {
    /// Among the rows that have a match, the degree's variance over its squared mean.
    pub(super) variance: f64,
    pub lacks_hot_keys: bool,
}

impl Spread {
    /// The other table has `ratio` times the rows of the sampled one.
    pub fn of(forth: &Reach, back: Option<&Reach>, ratio: f64) -> Self {
        let theirs = back.map_or(0.0, |back| back.back_square * ratio);
        let lacks_hot_keys = forth.most_degree > 0.0 && theirs > PLAINLY_MORE * forth.mean_square;
        let square = if lacks_hot_keys {
            theirs
        } else {
            forth.mean_square
        };
        Self {
            variance: (square * forth.matched / forth.mean_degree.powi(2) - 1.0).max(0.0),
            lacks_hot_keys,
        }
    }

    /// Fewer rows cannot show the mean, however alike they look.
    pub(super) fn fewest_rows(self) -> f64 {
        self.variance / SMALL_ENOUGH
    }
}
