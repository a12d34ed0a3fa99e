//! A range of numbers: those that a condition lets pass, or those that a group's total may be.

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Interval {
    pub low: f64,
    pub high: f64,
}

impl Interval {
    pub const ALL: Self = Self::closed(f64::NEG_INFINITY, f64::INFINITY);

    pub const fn closed(low: f64, high: f64) -> Self {
        Self { low, high }
    }

    pub const fn point(only: f64) -> Self {
        Self::closed(only, only)
    }

    pub fn middle(self) -> f64 {
        self.low.midpoint(self.high)
    }

    #[must_use]
    pub fn and(self, other: Self) -> Self {
        Self::closed(self.low.max(other.low), self.high.min(other.high))
    }

    /// The whole numbers in it.
    pub fn wholes(self) -> f64 {
        (self.high.floor() - self.low.ceil() + 1.0).max(0.0)
    }

    /// The share of it that lies in `wanted`, if only whole numbers occur.
    pub fn whole_share_in(self, wanted: Self) -> f64 {
        let own = Self::closed(self.low.round(), self.high.round());
        own.and(wanted).wholes() / own.wholes()
    }

    /// The same if any number does.
    pub fn share_in(self, wanted: Self) -> f64 {
        let both = self.and(wanted);
        match self.low < self.high {
            true => (both.high - both.low).max(0.0) / (self.high - self.low),
            false => f64::from(both.low <= both.high),
        }
    }
}
