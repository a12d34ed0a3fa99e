//! The fraction of rows that a clause keeps, which the models return and the planner is given. It
//! is the server's `Selectivity`, with the job of `CLAMP_PROBABILITY` done on construction.

use super::Connective;

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct Selectivity(f64);

impl Selectivity {
    pub const NONE: Self = Self(0.0);
    pub const ALL: Self = Self(1.0);
    /// What `restriction_selectivity()` returns for an operator that has no estimator.
    pub const UNINFORMED: Self = Self(0.5);

    /// Clamps to 0..1. NaN says nothing about the rows, so it becomes [`Self::UNINFORMED`].
    pub fn new(selectivity: f64) -> Self {
        if selectivity.is_nan() {
            Self::UNINFORMED
        } else if selectivity <= 0.0 {
            Self::NONE
        } else {
            Self(selectivity.min(1.0))
        }
    }

    pub fn get(self) -> f64 {
        self.0
    }

    pub fn complement(self) -> Self {
        Self(1.0 - self.0)
    }

    /// The chance that at least one of `trials` independent trials succeeds.
    pub fn at_least_once(self, trials: f64) -> Self {
        if trials <= 0.0 {
            return Self::NONE;
        }
        Self::new(-(trials * (-self.0).ln_1p()).exp_m1())
    }

    /// The inverse of `scalararraysel()`: the selectivity to report for each of `elements`, so that
    /// the planner's `op ANY (array)` or `op ALL (array)` comes to this one. The planner takes the
    /// elements as independent, or with `disjoint` adds them up.
    pub fn for_each_element(self, connective: Connective, elements: usize, disjoint: bool) -> Self {
        /// A sum that rounds to over 1 makes `scalararraysel()` switch to its formula for
        /// independence. The margin is arbitrary, and far above float8's rounding.
        const UNDER_ONE: f64 = 1.0 - 1e-9;
        let as_or = |selectivity: Self| match connective {
            Connective::And => selectivity.complement(),
            Connective::Or => selectivity,
        };
        let count = elements.max(1) as f64;
        as_or(if disjoint {
            Self::new(as_or(self).get().min(UNDER_ONE) / count)
        } else {
            as_or(self).at_least_once(1.0 / count)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stays_in_range() {
        for (given, kept) in [
            (-1.0, 0.0),
            (2.0, 1.0),
            (f64::INFINITY, 1.0),
            (f64::NAN, 0.5),
        ] {
            assert_eq!(Selectivity::new(given).get(), kept);
        }
    }

    #[test]
    fn elements_add_up_to_the_total() {
        let total = Selectivity::new(0.19);
        let selectivity =
            |connective, disjoint| total.for_each_element(connective, 2, disjoint).get();
        assert!((selectivity(Connective::Or, false) - 0.1).abs() < 1e-12);
        assert!((selectivity(Connective::Or, true) - 0.095).abs() < 1e-12);
        assert!((selectivity(Connective::And, false).powi(2) - 0.19).abs() < 1e-12);
        assert!((selectivity(Connective::And, true) - 0.595).abs() < 1e-12);
    }

    #[test]
    fn repeated_trials_keep_precision_for_tiny_selectivities() {
        assert!((Selectivity::new(0.1).at_least_once(2.0).get() - 0.19).abs() < 1e-15);
        assert!((Selectivity::new(1e-18).at_least_once(1e3).get() / 1e-15 - 1.0).abs() < 1e-9);
        assert_eq!(Selectivity::ALL.at_least_once(3.0), Selectivity::ALL);
    }
}
