//! Finding a range in a distribution, for all the models, and the histogram method that
//! `informix.rs` and `db2.rs` share. That method splits the rows as `var_eq_const()` and
//! `scalarineqsel()` do: the common values, and the rest.

use std::cmp::Ordering;

use crate::estimate::{
    ClauseEstimate, Column, Distribution, Method, Operand, Range, Rule, Scale, Test, Value,
};

/// A place on a column's scale, just before or just after a value.
#[derive(Clone, Copy, Debug)]
pub struct Cut {
    pub value: Value,
    pub after: bool,
}

impl Cut {
    pub fn compare(self, other: Self, scale: &dyn Scale) -> Ordering {
        let by_value = scale.compare(self.value, other.value);
        by_value.then(self.after.cmp(&other.after))
    }

    /// Whether `value` lies below the cut.
    pub fn exceeds(self, value: Value, scale: &dyn Scale) -> bool {
        match scale.compare(value, self.value) {
            Ordering::Equal => self.after,
            order => order.is_lt(),
        }
    }

    pub fn common_below(self, distribution: &Distribution, scale: &dyn Scale) -> usize {
        self.bounds_below(distribution.common_values(), scale)
    }

    pub fn bounds_below(self, bounds: &[Value], scale: &dyn Scale) -> usize {
        let known = scale.count_below(bounds, self.value, self.after);
        known.unwrap_or_else(|| bounds.partition_point(|bound| self.exceeds(*bound, scale)))
    }
}

/// The values between two cuts. A missing cut leaves that side open.
#[derive(Clone, Copy, Debug)]
pub struct Interval {
    pub from: Option<Cut>,
    pub to: Option<Cut>,
}

impl Interval {
    /// `None` unless every bound is known.
    pub fn of(range: &Range) -> Option<Self> {
        let cut = |operand: Operand, after: bool| operand.known().map(|value| Cut { value, after });
        range.is_known().then(|| Self {
            from: range.low.and_then(|b| cut(b.operand, !b.inclusive)),
            to: range.high.and_then(|b| cut(b.operand, b.inclusive)),
        })
    }

    pub fn point(value: Value) -> Self {
        let cut = |after: bool| Some(Cut { value, after });
        Self {
            from: cut(false),
            to: cut(true),
        }
    }

    fn indexes(self, count: usize, below: impl Fn(Cut) -> usize) -> std::ops::Range<usize> {
        let start = self.from.map_or(0, &below);
        start..self.to.map_or(count, &below).max(start)
    }

    pub fn common(self, distribution: &Distribution, scale: &dyn Scale) -> std::ops::Range<usize> {
        self.indexes(distribution.common().len(), |cut| {
            cut.common_below(distribution, scale)
        })
    }

    pub fn bounds(self, bounds: &[Value], scale: &dyn Scale) -> std::ops::Range<usize> {
        self.indexes(bounds.len(), |cut| cut.bounds_below(bounds, scale))
    }
}

/// The buckets that hold the rows outside the common values. Without a histogram, those rows
/// are taken to be one bucket from the lowest to the highest known value.
pub fn buckets<'a>(
    column: &Column,
    distribution: &'a Distribution,
) -> std::borrow::Cow<'a, [Value]> {
    if distribution.bounds().is_empty() {
        let ends = column.extremes().map(|ends| vec![ends.min, ends.max]);
        ends.unwrap_or_default().into()
    } else {
        distribution.bounds().into()
    }
}

const COMMON: Rule = Rule::new("histogram.common", "{frequency of the common value}");
const OTHER: Rule = Rule::new("histogram.other", "{other rows} / {other distinct values}");
pub const NULLS: Rule = Rule::new("histogram.nulls", "{null fraction}");
pub const RANGE: Rule = Rule::new(
    "histogram.range",
    "{common values inside} + {other rows} * {buckets inside} / {buckets}",
);

/// Below this, what the common values leave over is the rounding of their frequencies. The limit is
/// a guess, about ten times float4's precision.
pub const NEGLIGIBLE: f64 = 1e-6;

pub fn common_value(frequency: f64) -> ClauseEstimate {
    ClauseEstimate::new(Method::Histogram, COMMON, frequency, [frequency.into()])
}

/// Data distributions, as Informix calls them. The values that are not common ones are taken to be
/// equally frequent, and even within a bucket. Unlike the server, it does not limit such a value to
/// the rarest common one's frequency, and gives nothing to a range beyond the ends.
pub fn distribution_estimate(column: &Column, test: &Test) -> Option<ClauseEstimate> {
    if *test == Test::IsNull {
        column.statistics.distribution.as_ref()?;
        let nulls = column.statistics.null_fraction?;
        return Some(ClauseEstimate::new(
            Method::Histogram,
            NULLS,
            nulls,
            [nulls.into()],
        ));
    }
    let (distribution, scale) = column.ordered()?;
    let rest = column.rest();
    match test {
        Test::Equal(operand) => match distribution.frequency(scale, operand.known()?) {
            Some(frequency) => Some(common_value(frequency)),
            None => {
                column.statistics.distinct?;
                let others = column.other_values();
                let inputs = [rest.into(), others.into()];
                Some(ClauseEstimate::new(
                    Method::Histogram,
                    OTHER,
                    rest / others,
                    inputs,
                ))
            }
        },
        Test::Range(range) => {
            let interval = Interval::of(range)?;
            let common = distribution.common_share(interval.common(distribution, scale));
            let (rest, inside, count) = if rest < NEGLIGIBLE {
                (0.0, 0.0, 1)
            } else {
                let bounds = buckets(column, distribution);
                let count = bounds.len().checked_sub(1)?;
                let below = |cut: Cut| buckets_below(cut, &bounds, scale);
                let inside = interval.to.map_or(Some(count as f64), below)?
                    - interval.from.map_or(Some(0.0), below)?;
                (rest, inside.max(0.0), count)
            };
            let selectivity = common + rest * inside / count as f64;
            let inputs = [common.into(), rest.into(), inside.into(), count.into()];
            Some(ClauseEstimate::new(
                Method::Histogram,
                RANGE,
                selectivity,
                inputs,
            ))
        }
        _ => None,
    }
}

fn buckets_below(cut: Cut, bounds: &[Value], scale: &dyn Scale) -> Option<f64> {
    match cut.bounds_below(bounds, scale) {
        0 => Some(0.0),
        all if all == bounds.len() => Some((all - 1) as f64),
        next => {
            let within = scale.fraction(cut.value, bounds[next - 1], bounds[next])?;
            Some((next - 1) as f64 + within)
        }
    }
}
