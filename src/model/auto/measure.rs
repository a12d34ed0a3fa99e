//! How many rows a set of values holds, by the column's distribution. `auto/mod.rs` calls it for
//! comparisons with constants, and `probe.rs`, `one_to_one.rs` and `sketch.rs` build on it. Mirrors
//! `var_eq_const()`, `scalarineqsel()` and `ineq_histogram_selectivity()` in selfuncs.c.

use std::borrow::Cow;

use super::ValueSet;
use super::sequel::{RECENT, Sequel};
use crate::estimate::{
    ClauseEstimate, Column, Distribution, Method, ROWS_PER_TARGET, Rule, Scale, Value, Weakness,
};
use crate::model::histogram::{self, Cut, Interval};

const UNIQUE: Rule = Rule::new("auto.unique", "1 / {rows}");
const RARE: Rule = Rule::new("auto.other", "{other rows} / {other distinct values}");
const INSIDE: Rule = Rule::new(
    "auto.range",
    "{common values inside} + {other rows} * {share inside}",
);
const INSIDE_OR_NULL: Rule = Rule::new(
    "auto.range_or_null",
    "{common values inside} + {other rows} * {share inside} + {null fraction}",
);

/// The mean distance of two random points: what a range within one bucket is taken to cover
/// when the type has no number line.
const UNPLACED_RANGE: f64 = 1.0 / 3.0;
/// With no histogram, the selectivity among the other rows of no bound, of one and of two. The half
/// is `scalarineqsel()`'s. The last borrows `DEFAULT_RANGE_INEQ_SEL`, which the server applies to
/// all rows.
const UNLISTED_SHARES: [f64; 3] = [1.0, 0.5, 0.005];
/// The buckets' worth of rows allowed beyond the histogram's ends: the cutoff in
/// `ineq_histogram_selectivity()`.
const BEYOND_THE_ENDS: f64 = 0.01;
/// Keeps `grown / (1 - grown)` finite. The value is a guess, and allows a thousandfold growth.
const MOST_APPENDED: f64 = 0.999;
/// From here on a float8, with its 52 bits of mantissa, has no fraction left to round.
const EXACT_WHOLE: f64 = (1_u64 << 52) as f64;

/// Common values count exactly. The other rows are taken to be even within a bucket, apart from
/// what its two bounds hold themselves. That fails where one bucket spans a long, thin tail.
pub fn estimate(column: &Column, set: &ValueSet) -> ClauseEstimate {
    let nulls = column.null_fraction();
    let intervals = set.intervals();
    let Some(ruler) = Ruler::new(column) else {
        return ClauseEstimate::constant(INSIDE, 0.0);
    };
    let estimate = match (intervals.as_slice(), set.on_null == Some(true)) {
        ([], true) => {
            ClauseEstimate::new(Method::Histogram, histogram::NULLS, nulls, [nulls.into()])
        }
        ([only], false) if let Some(value) = ruler.point(*only) => ruler.equality(value),
        (_, keeps_nulls) => {
            let common = intervals.iter().map(|interval| {
                let indexes = interval.common(ruler.distribution, ruler.scale);
                ruler.distribution.common_share(indexes)
            });
            let common = common.fold(0.0, |sum, share| sum + share);
            let inside = ruler.rare_share(&intervals);
            let by_index = ruler.by_index_alone(&intervals);
            let [common, rest, inside] = match &ruler.sequel {
                Some(sequel) => {
                    sequel.added_to([common, ruler.rest, inside], &intervals, ruler.scale)
                }
                None => [common, ruler.rest, inside],
            };
            let inside = inside.max((by_index / rest.max(f64::MIN_POSITIVE)).min(1.0));
            let mut selectivity = common + rest * inside;
            let mut inputs = vec![common.into(), rest.into(), inside.into()];
            if keeps_nulls {
                selectivity += nulls;
                inputs.push(nulls.into());
            }
            let rule = if keeps_nulls { INSIDE_OR_NULL } else { INSIDE };
            let guessed = intervals.iter().any(|each| ruler.is_guessed(*each));
            ClauseEstimate::new(Method::Histogram, rule, selectivity, inputs)
                .weakened(guessed.then_some(Weakness::NoPosition))
        }
    };
    estimate.with_unknown(if set.on_null.is_none() { nulls } else { 0.0 })
}

/// The share of the other rows that one value outside the common ones holds. As in
/// `var_eq_const()`, those values are taken to be equally frequent, and no more so than the rarest
/// common value.
pub fn rare_value(column: &Column) -> f64 {
    let rarest = column
        .statistics
        .distribution
        .as_ref()
        .map_or(1.0, |d| d.rarest());
    (1.0 / column.other_values()).min(rarest / column.rest())
}

pub struct Ruler<'a> {
    column: &'a Column,
    distribution: &'a Distribution,
    scale: &'a dyn Scale,
    bounds: Cow<'a, [Value]>,
    rest: f64,
    rare_value: f64,
    /// The buckets' worth of rows that were appended beyond the last bound.
    appended: f64,
    /// It takes the place of those where the highest values are common ones.
    sequel: Option<Sequel>,
}

impl<'a> Ruler<'a> {
    pub fn new(column: &'a Column) -> Option<Self> {
        let (distribution, scale) = column.ordered()?;
        let rest = Some(column.rest()).filter(|rest| *rest >= histogram::NEGLIGIBLE);
        // An index can show that the table grew without getting any higher values.
        let bounds = distribution.bounds();
        let grown = column.statistics.appended.min(MOST_APPENDED);
        let beyond = |last: &Value| {
            scale.span(*last, *last, *last).is_some()
                && scale.live_share(*last).is_none_or(|share| share < 1.0)
        };
        // With no histogram the server cannot be asked whether an index has any higher value.
        let sequel = (grown > 0.0 && bounds.len() > 1)
            .then(|| Sequel::of(column, distribution, scale, grown))
            .flatten()
            .filter(|own| beyond(&own.last));
        let appended = match grown > 0.0 && sequel.is_none() && bounds.last().is_some_and(beyond) {
            true => (bounds.len() - 1) as f64 * grown / (1.0 - grown),
            false => 0.0,
        };
        Some(Self {
            appended,
            sequel,
            column,
            distribution,
            scale,
            bounds: rest.map_or_else(Cow::default, |_| histogram::buckets(column, distribution)),
            rest: rest.unwrap_or(0.0),
            rare_value: rare_value(column),
        })
    }

    /// VACUUM counts a table's rows anew, which hides some of those appended since ANALYZE. So beyond the
    /// last bound a range keeps at least the rows that the server gives it by an index's true extreme.
    fn by_index_alone(&self, intervals: &[Interval]) -> f64 {
        let is_beyond =
            |own: &&Interval| own.bounds(&self.bounds, self.scale).start == self.bounds.len();
        if (self.appended == 0.0 && self.sequel.is_none()) || self.bounds.len() < 2 {
            return 0.0;
        }
        let covered = |own: &Interval| {
            let to = own
                .to
                .map_or(Some(1.0), |cut| self.scale.live_share(cut.value))?;
            Some((to - self.scale.live_share(own.from?.value)?).clamp(0.0, self.buckets().recip()))
        };
        self.rest
            * intervals
                .iter()
                .filter(is_beyond)
                .filter_map(covered)
                .sum::<f64>()
    }

    fn buckets(&self) -> f64 {
        self.bounds.len().saturating_sub(1) as f64
    }

    fn point(&self, interval: Interval) -> Option<Value> {
        let (from, to) = (interval.from?, interval.to?);
        let same = self.scale.compare(from.value, to.value).is_eq();
        same.then_some(from.value)
    }

    /// Mirrors `var_eq_const()`: a unique column, then a common value, then an even part of the
    /// rest. Unlike the server, the last step gives 0 for a value that the type cannot hold.
    fn equality(&self, value: Value) -> ClauseEstimate {
        let statistics = &self.column.statistics;
        if statistics.unique && statistics.rows >= 1.0 {
            let rows = statistics.rows;
            return ClauseEstimate::new(Method::Histogram, UNIQUE, 1.0 / rows, [rows.into()]);
        }
        if let Some(frequency) = self.distribution.frequency(self.scale, value) {
            return histogram::common_value(frequency);
        }
        let others = self.column.other_values();
        let share = self.other_point(value);
        let inputs = [self.rest.into(), others.into()];
        ClauseEstimate::new(Method::Histogram, RARE, self.rest * share, inputs)
            .noted_if(share == 0.0, "but the column's type cannot hold this value")
            .noted_if(
                self.rest > 0.0 && share > 0.0 && share < 1.0 / others,
                "limited to the frequency of the rarest common value",
            )
    }

    fn rare_point(&self, value: Value) -> f64 {
        match self.distribution.frequency(self.scale, value) {
            Some(_) => 0.0,
            None => self.other_point(value),
        }
    }

    /// For a value that is not a common one.
    fn other_point(&self, value: Value) -> f64 {
        match self.slots(Interval::point(value)) {
            Some(0.0) => 0.0,
            _ => self.rare_value,
        }
    }

    /// The share of the rows outside the common values that lies in `intervals`.
    pub fn rare_share(&self, intervals: &[Interval]) -> f64 {
        if self.bounds.is_empty() {
            return 0.0;
        }
        let mut total = 0.0;
        // A single missing value, as in `<>`, is measured as a value and not as two ends.
        let hole = |a: &Interval, b: &Interval| {
            self.point(Interval {
                from: a.to,
                to: b.from,
            })
        };
        for run in intervals.chunk_by(|a, b| hole(a, b).is_some()) {
            let whole = Interval {
                from: run[0].from,
                to: run[run.len() - 1].to,
            };
            let holes = run.windows(2).filter_map(|pair| hole(&pair[0], &pair[1]));
            let missing: f64 = holes.map(|value| self.rare_point(value)).sum();
            total += match self.point(whole) {
                Some(value) => self.rare_point(value),
                None => (self.rare_range(whole) - missing).max(0.0),
            };
        }
        total.min(1.0)
    }

    /// The buckets between the two cuts, over all buckets. A range inside the histogram is taken to
    /// hold at least one value if it has room for one, since a query tends to ask for what exists.
    /// The server subtracts the selectivities of the two bounds, which can leave next to nothing.
    fn rare_range(&self, interval: Interval) -> f64 {
        if self.distribution.bounds().is_empty() && self.column.is_rest_unlisted() {
            return UNLISTED_SHARES[interval.from.iter().chain(&interval.to).count()];
        }
        let below = |cut: Cut| self.buckets_below(cut);
        let covered = interval.to.map_or(self.buckets() + self.appended, below)
            - interval.from.map_or(0.0, below);
        let bounds = interval.bounds(&self.bounds, self.scale);
        let least = if !self.has_room(interval) || self.distribution.bounds().is_empty() {
            0.0
        } else if bounds.end == 0 || bounds.start == self.bounds.len() {
            self.rare_value.min(self.beyond_the_ends(interval))
        } else if self.is_placed() {
            self.rare_value
        } else {
            self.rare_value.max(UNPLACED_RANGE / self.buckets())
        };
        (covered / (self.buckets() + self.appended)).max(least)
    }

    /// For an interval that lies wholly past the first or the last bound. The server's allowance
    /// is for all that is out there. A window gets no more than ANALYZE is expected to have missed,
    /// which past the extreme of n random rows is one row in n.
    fn beyond_the_ends(&self, interval: Interval) -> f64 {
        let missed = (ROWS_PER_TARGET * self.rest).recip();
        let allowed = match interval.from.and(interval.to) {
            Some(_) => missed.min(BEYOND_THE_ENDS),
            None => BEYOND_THE_ENDS,
        };
        allowed / self.buckets()
    }

    fn is_placed(&self) -> bool {
        let middle = self.bounds[self.bounds.len() / 2];
        self.scale.span(middle, middle, middle).is_some()
    }

    /// Whether the lack of a number line leaves the interval's size mostly a guess.
    fn is_guessed(&self, interval: Interval) -> bool {
        !self.bounds.is_empty()
            && !self.is_placed()
            && self.point(interval).is_none()
            && interval.bounds(&self.bounds, self.scale).len() < 2
    }

    /// On a whole-number scale, how many values that are not common ones fit in `interval`.
    fn free_slots(&self, interval: Interval) -> Option<f64> {
        let slots = self.slots(interval)?;
        Some((slots - interval.common(self.distribution, self.scale).len() as f64).max(0.0))
    }

    fn slots(&self, interval: Interval) -> Option<f64> {
        let (from, to) = (interval.from?, interval.to?);
        let origin = *self.bounds.first().filter(|_| self.scale.is_whole())?;
        let slot = |cut: Cut| {
            let offset = self.scale.span(cut.value, origin, origin)?.offset;
            let slot = if cut.after {
                offset.floor() + 1.0
            } else {
                offset.ceil()
            };
            (offset.abs() < EXACT_WHOLE).then_some(slot)
        };
        Some(slot(to)? - slot(from)?)
    }

    fn has_room(&self, interval: Interval) -> bool {
        let all_common = self.distribution.common().len() as f64;
        self.slots(interval).is_none_or(|slots| slots > all_common)
            || self.free_slots(interval).is_some_and(|slots| slots > 0.0)
    }

    /// Near either end an index gives the true extreme, as through `get_actual_variable_range()` in
    /// the server. Unlike the server, it adds buckets for the rows appended since ANALYZE.
    fn buckets_below(&self, cut: Cut) -> f64 {
        let next = cut.bounds_below(&self.bounds, self.scale);
        let last = self.bounds.len() - 1;
        if self.appended > 0.0 && next > last {
            return self.buckets()
                + self
                    .buckets_beyond(cut.value)
                    .unwrap_or(0.0)
                    .clamp(0.0, self.appended);
        }
        if (next <= 1 || (next >= last && self.appended == 0.0))
            && let Some(share) = self.scale.live_share(cut.value)
        {
            let bucket = (next.clamp(1, last) - 1) as f64;
            return (share * self.buckets()).clamp(bucket, bucket + 1.0);
        }
        match next {
            0 => 0.0,
            _ if next > last => self.buckets(),
            _ => (next - 1) as f64 + self.within(cut, self.bounds[next - 1], self.bounds[next]),
        }
    }

    /// How far past the last bound `value` lies, if the column kept ascending at its recent pace.
    fn buckets_beyond(&self, value: Value) -> Option<f64> {
        let last = self.bounds.len() - 1;
        let recent = (last as f64 * RECENT).ceil();
        let span = self.scale.span(
            value,
            self.bounds[last - recent as usize],
            self.bounds[last],
        )?;
        Some((span.offset / span.width - 1.0) * recent).filter(|buckets| !buckets.is_nan())
    }

    /// The share of the bucket from `low` to `high` that lies below `cut`. A bound is a real
    /// value, and its rows lie half in each of the two buckets that it separates. The rest is taken
    /// to be even, over the free whole values if the type has those. With no number line the cut is
    /// put in the middle, as in `ineq_histogram_selectivity()`.
    fn within(&self, cut: Cut, low: Value, high: Value) -> f64 {
        let from = Interval::point(low).to;
        let slots_to = |to: Option<Cut>| self.free_slots(Interval { from, to });
        let mut ends = (self.buckets() * self.rare_value).min(1.0);
        let inner = match (slots_to(Some(cut)), slots_to(Interval::point(high).from)) {
            (Some(below), Some(all)) => {
                ends = ends.max(1.0 / (all + 1.0));
                (below / all.max(1.0)).min(1.0)
            }
            _ if self.scale.compare(cut.value, low).is_eq() => 0.0,
            _ if self.scale.compare(cut.value, high).is_eq() => 1.0,
            _ => self.scale.fraction(cut.value, low, high).unwrap_or(0.5),
        };
        ends / 2.0 + (1.0 - ends) * inner
    }
}
