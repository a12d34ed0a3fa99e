//! What is known about one column's values. `stats/` builds a `Column` and implements its `Scale`,
//! and the models read it. It holds what the server's estimators take from `VariableStatData` and
//! its pg_statistic row.

use std::cell::OnceCell;
use std::cmp::Ordering;
use std::rc::Rc;

use super::Weakness;

/// ANALYZE reads this many rows for each unit of the statistics target (`std_typanalyze()`).
pub const ROWS_PER_TARGET: f64 = 300.0;

/// A handle to a value that only its [`Scale`] can look into.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Value(pub usize);

/// Distances from the lower end of an interval, on the type's number line.
#[derive(Clone, Copy, Debug)]
pub struct Span {
    pub offset: f64,
    pub width: f64,
}

/// The order and the number line of a column's type.
pub trait Scale {
    fn compare(&self, a: Value, b: Value) -> Ordering;

    /// How many of the ascending values are below `limit`, if that is known without a comparison
    /// for each step of a search.
    fn count_below(&self, _sorted: &[Value], _limit: Value, _or_equal: bool) -> Option<usize> {
        None
    }

    /// Where `value` lies between `low` and `high`, if the type has a number line. The server's
    /// counterpart is `convert_to_scalar()`, which knows only built-in types.
    fn span(&self, value: Value, low: Value, high: Value) -> Option<Span>;

    /// Whether the column holds only whole steps of its number line, as integers and dates do.
    fn is_whole(&self) -> bool;

    /// False for NaN and the infinities.
    fn is_finite(&self, value: Value) -> bool;

    /// A new value of the column's type, `fraction` of the way from `low` to `high`.
    fn interpolate(&self, low: Value, high: Value, fraction: f64) -> Option<Value>;

    /// For a string, others that differ from it in one character.
    fn respelled(&self, _: Value) -> Vec<Value> {
        Vec::new()
    }

    /// For strings, how many characters the two start with in common.
    fn shared_prefix(&self, _: Value, _: Value) -> Option<usize> {
        None
    }

    /// The share of the histogram up to `value` once its ends are corrected from an index.
    fn live_share(&self, _value: Value) -> Option<f64> {
        None
    }
}

impl dyn Scale + '_ {
    /// How far `value` is from `low` to `high`, in 0..1. `None` when the ends are equal or
    /// infinite, or the type has no number line.
    pub fn fraction(&self, value: Value, low: Value, high: Value) -> Option<f64> {
        let span = self.span(self.clamp(value, low, high), low, high)?;
        let fraction = span.offset / span.width;
        (span.width > 0.0 && span.width.is_finite() && fraction.is_finite())
            .then(|| fraction.clamp(0.0, 1.0))
    }

    pub fn clamp(&self, value: Value, low: Value, high: Value) -> Value {
        if self.compare(value, low).is_le() {
            low
        } else if self.compare(value, high).is_ge() {
            high
        } else {
            value
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Common {
    pub value: Value,
    /// Of all rows, NULLs included.
    pub frequency: f64,
}

/// Common values and histogram bounds, both ascending when the column has a [`Scale`].
#[derive(Clone, Debug, Default)]
pub struct Distribution {
    common: Vec<Common>,
    /// The same without their frequencies, for a search.
    common_values: Vec<Value>,
    /// `running[i]` sums the frequencies of `common[..i]`.
    running: Vec<f64>,
    /// The last of those.
    total: f64,
    bounds: Vec<Value>,
    rarest: f64,
    extremes: OnceCell<Option<(Extremes, usize)>>,
}

/// pg_statistic keeps frequencies as float4, so honest ones can sum to slightly over 1. The margin
/// is a guess, well above float4's relative error of about 1e-7.
const FREQUENCY_SLACK: f64 = 1e-4;

impl Distribution {
    /// Sorts the common values, and refuses figures that no table could have produced.
    pub fn new(
        mut common: Vec<Common>,
        bounds: Vec<Value>,
        null_fraction: f64,
        scale: Option<&dyn Scale>,
    ) -> Result<Self, Weakness> {
        if let Some(scale) = scale {
            if !bounds.is_sorted_by(|a, b| scale.compare(*a, *b).is_le()) {
                return Err(Weakness::Corrupt);
            }
            common.sort_by(|a, b| scale.compare(a.value, b.value));
        }
        let mut running = Vec::with_capacity(common.len() + 1);
        let mut total = 0.0;
        running.push(total);
        for entry in &common {
            total += entry.frequency;
            running.push(total);
        }
        let sane = common.iter().all(|entry| entry.frequency >= 0.0)
            && total + null_fraction <= 1.0 + FREQUENCY_SLACK
            && bounds.len() != 1;
        sane.then(|| Self {
            rarest: common
                .iter()
                .fold(1.0, |least, entry| entry.frequency.min(least)),
            extremes: OnceCell::new(),
            common_values: common.iter().map(|entry| entry.value).collect(),
            common,
            running,
            total,
            bounds,
        })
        .ok_or(Weakness::Corrupt)
    }

    pub fn common(&self) -> &[Common] {
        &self.common
    }

    pub fn common_values(&self) -> &[Value] {
        &self.common_values
    }

    /// The lowest frequency among the common values.
    pub fn rarest(&self) -> f64 {
        self.rarest
    }

    pub fn bounds(&self) -> &[Value] {
        &self.bounds
    }

    /// The summed frequency of the common values at `indexes`.
    pub fn common_share(&self, indexes: std::ops::Range<usize>) -> f64 {
        (self.running[indexes.end] - self.running[indexes.start]).max(0.0)
    }

    pub fn frequency(&self, scale: &dyn Scale, value: Value) -> Option<f64> {
        if let Some(below) = scale.count_below(&self.common_values, value, false) {
            let next = self.common.get(below)?;
            return scale
                .compare(next.value, value)
                .is_eq()
                .then_some(next.frequency);
        }
        let found = self
            .common
            .binary_search_by(|entry| scale.compare(entry.value, value));
        found.ok().map(|index| self.common[index].frequency)
    }

    /// The first and last of both lists.
    pub fn outermost(&self) -> impl Iterator<Item = Value> {
        let common = [self.common.first(), self.common.last()];
        let bounds = [self.bounds.first(), self.bounds.last()];
        let common = common.into_iter().flatten().map(|entry| entry.value);
        common.chain(bounds.into_iter().flatten().copied())
    }

    /// The common values and the bounds in one order, each once.
    pub fn sorted_values(&self, scale: &dyn Scale) -> Vec<Value> {
        let mut known: Vec<Value> = self.known_values().collect();
        known.sort_by(|a, b| scale.compare(*a, *b));
        known.dedup_by(|a, b| scale.compare(*a, *b).is_eq());
        known
    }

    pub fn known_values(&self) -> impl Iterator<Item = Value> {
        let common = self.common.iter().map(|entry| entry.value);
        common.chain(self.bounds.iter().copied())
    }
}

/// The two lowest and the two highest known values.
#[derive(Clone, Copy, Debug)]
pub struct Extremes {
    pub min: Value,
    pub second_min: Value,
    pub second_max: Value,
    pub max: Value,
    /// No value of the column lies between the first and the second at either end.
    pub exact: bool,
}

impl Extremes {
    /// With fewer than four known values the second ones would meet or cross, so the outermost
    /// stand in for them.
    pub fn of(distribution: &Distribution, scale: &dyn Scale, distinct: f64) -> Option<Self> {
        let find = || {
            let known = distribution.sorted_values(scale);
            let last = known.len().checked_sub(1)?;
            let step = usize::from(known.len() >= 4);
            let extremes = Self {
                min: known[0],
                second_min: known[step],
                second_max: known[last - step],
                max: known[last],
                exact: false,
            };
            Some((extremes, known.len()))
        };
        let (extremes, known) = (*distribution.extremes.get_or_init(find))?;
        Some(Self {
            exact: distinct > 0.0 && known as f64 >= distinct,
            ..extremes
        })
    }
}

#[derive(Clone, Debug, Default)]
pub struct Statistics {
    pub rows: f64,
    pub sampled_rows: f64,
    pub null_fraction: Option<f64>,
    pub distinct: Option<f64>,
    pub unique: bool,
    /// The first or only key of an index.
    pub indexed: bool,
    pub distribution: Option<Rc<Distribution>>,
    /// In a column that ascends with the table, the share of rows added since ANALYZE.
    pub appended: f64,
    /// Some values are too wide for ANALYZE to list, and nothing says how many.
    pub has_wide_values: bool,
    /// Extremes that a what-if call gave. Otherwise they come from the distribution.
    pub given_extremes: Option<Extremes>,
    /// Why some or all of the above is missing.
    pub gap: Option<Weakness>,
}

pub struct Column {
    pub statistics: Statistics,
    /// `None` when the type has no ordering that may be used.
    pub scale: Option<Rc<dyn Scale>>,
}

impl Column {
    pub fn null_fraction(&self) -> f64 {
        self.statistics.null_fraction.unwrap_or(0.0)
    }

    pub fn ordered(&self) -> Option<(&Distribution, &dyn Scale)> {
        Some((
            self.statistics.distribution.as_deref()?,
            self.scale.as_deref()?,
        ))
    }

    pub fn extremes(&self) -> Option<Extremes> {
        self.statistics.given_extremes.or_else(|| {
            let (distribution, scale) = self.ordered()?;
            Extremes::of(distribution, scale, self.statistics.distinct.unwrap_or(0.0))
        })
    }

    /// The share of rows that are neither NULL nor a common value.
    pub fn rest(&self) -> f64 {
        let common = self.statistics.distribution.as_ref();
        let common = common.map_or(0.0, |d| d.total);
        (1.0 - self.null_fraction() - common).max(0.0)
    }

    /// Whether no listed value stands for [`Self::rest`]. ANALYZE makes no histogram of a type that
    /// has no order, and leaves values over 1 kB (`WIDTH_THRESHOLD`) out of any.
    pub fn is_rest_unlisted(&self) -> bool {
        let statistics = &self.statistics;
        let no_bounds = statistics
            .distribution
            .as_ref()
            .is_some_and(|d| d.bounds.is_empty());
        (statistics.has_wide_values || (no_bounds && self.other_values() > 1.0))
            && statistics.given_extremes.is_none()
            && self.rest() > FREQUENCY_SLACK
    }

    /// How many distinct values share [`Self::rest`]; at least one.
    pub fn other_values(&self) -> f64 {
        let listed = self.statistics.distribution.as_ref();
        let listed = listed.map_or(0, |d| d.common.len());
        (self.statistics.distinct.unwrap_or(0.0) - listed as f64).max(1.0)
    }
}
