//! The rows appended since ANALYZE to an ascending column whose highest values are common ones, as with
//! years or batch numbers. The histogram ends below those, so it cannot tell where the new rows lie.

use crate::estimate::{Column, Distribution, Scale, Value};
use crate::model::histogram::{Cut, Interval};

/// Appended rows are taken to go on at the pace of this last share of the rows. A guess.
pub const RECENT: f64 = 0.1;

pub struct Sequel {
    /// The recent common values lie between these two.
    first: Value,
    pub last: Value,
    /// The appended rows are so many times as many as those.
    length: f64,
    /// Their share of the table, and that of the rows with a value.
    grown: f64,
    valued: f64,
}

impl Sequel {
    /// `None` unless two common values lie above the histogram.
    pub fn of(
        column: &Column,
        distribution: &Distribution,
        scale: &dyn Scale,
        grown: f64,
    ) -> Option<Self> {
        let common = distribution.common();
        let past =
            |bound: &Value| common.partition_point(|own| scale.compare(own.value, *bound).is_le());
        let candidates =
            distribution.bounds().last().map_or(0, past)..common.len().checked_sub(1)?;
        let share_after = |place: usize| distribution.common_share(place + 1..common.len());
        let first = candidates
            .clone()
            .rfind(|place| share_after(*place) >= RECENT)
            .or(candidates.min())?;
        Some(Self {
            first: common[first].value,
            last: common.last()?.value,
            length: grown / (1.0 - grown) / share_after(first),
            grown,
            valued: 1.0 - column.null_fraction(),
        })
    }

    /// The share of the appended rows below a cut.
    fn below(&self, cut: Cut, scale: &dyn Scale) -> f64 {
        let place = scale.span(cut.value, self.first, self.last).map(|span| {
            let offset = span.offset - f64::from(u8::from(scale.is_whole() && !cut.after));
            (offset / span.width - 1.0) / self.length
        });
        place
            .filter(|own| !own.is_nan())
            .map_or(0.0, |own| own.clamp(0.0, 1.0))
    }

    /// Takes the common values' share inside the intervals, the other rows, and the share of those that
    /// is inside. Returns the same with the appended rows among the others.
    pub fn added_to(
        &self,
        [common, rest, inside]: [f64; 3],
        intervals: &[Interval],
        scale: &dyn Scale,
    ) -> [f64; 3] {
        let covered = |own: &Interval| {
            own.to.map_or(1.0, |cut| self.below(cut, scale))
                - own.from.map_or(0.0, |cut| self.below(cut, scale))
        };
        let covered = intervals.iter().map(covered).sum::<f64>().clamp(0.0, 1.0);
        let (old, new) = (1.0 - self.grown, self.grown * self.valued);
        let others = (old * rest + new).max(f64::MIN_POSITIVE);
        [
            old * common,
            others,
            (old * rest * inside + new * covered) / others,
        ]
    }
}
