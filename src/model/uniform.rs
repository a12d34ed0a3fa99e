//! The uniform method of `rdm.rs`, `informix.rs` and `db2.rs`. Every value is taken to be as
//! frequent as any other, and the values to lie evenly between two ends. Skew defeats that, and, as
//! in the vendors' manuals, NULLs are not accounted for.

use crate::estimate::{ClauseEstimate, Column, Input, Method, Range, Rule, Value};

/// One vendor's spelling of the three formulas.
pub struct Interpolation {
    /// Inputs: the top, the constant, the bottom.
    pub above: Rule,
    /// Inputs: the constant, the bottom, the top.
    pub below: Rule,
    /// Inputs: the high and low constants, the top, the bottom.
    pub between: Option<Rule>,
    /// The ends are the second values from each end, not the extremes.
    pub skips_outliers: bool,
}

impl Interpolation {
    /// The part of the distance between the ends that the range covers. `<` and `<=` come out
    /// alike.
    pub fn estimate(&self, column: &Column, range: &Range) -> Option<ClauseEstimate> {
        if !range.is_known() {
            return None;
        }
        let scale = column.scale.as_deref()?;
        let extremes = column.extremes()?;
        let (bottom, top) = if self.skips_outliers {
            (extremes.second_min, extremes.second_max)
        } else {
            (extremes.min, extremes.max)
        };
        let low = range.low.and_then(|bound| bound.operand.known());
        let high = range.high.and_then(|bound| bound.operand.known());
        let place = |value: Value| scale.fraction(value, bottom, top);
        let selectivity = high.map_or(Some(1.0), place)? - low.map_or(Some(0.0), place)?;
        let moved = |value: Value| scale.clamp(value, bottom, top);
        let (rule, inputs) = match (low.map(moved), high.map(moved)) {
            (Some(low), Some(high)) => (self.between?, vec![high, low, top, bottom]),
            (Some(low), None) => (self.above, vec![top, low, bottom]),
            (None, Some(high)) => (self.below, vec![high, bottom, top]),
            (None, None) => return None,
        };
        let mut constants = low.into_iter().chain(high);
        let outside = constants.any(|value| scale.compare(moved(value), value).is_ne());
        let inputs: Vec<Input> = inputs.into_iter().map(Input::from).collect();
        let estimate = ClauseEstimate::new(Method::Uniform, rule, selectivity, inputs)
            .noted_if(
                outside,
                "a constant outside the bounds is moved to the nearest",
            )
            .noted_if(
                self.skips_outliers && !extremes.exact,
                "the bounds are approximate",
            );
        Some(estimate)
    }
}

/// `1 / distinct` under `rule`.
pub fn one_value(rule: Rule, column: &Column) -> Option<ClauseEstimate> {
    let distinct = column.statistics.distinct?;
    Some(ClauseEstimate::new(
        Method::Uniform,
        rule,
        1.0 / distinct,
        [distinct.into()],
    ))
}

/// `n / distinct` under `rule`.
pub fn several_values(rule: Rule, column: &Column, count: usize) -> Option<ClauseEstimate> {
    let distinct = column.statistics.distinct?;
    let inputs = [count.into(), distinct.into()];
    Some(ClauseEstimate::new(
        Method::Uniform,
        rule,
        count as f64 / distinct,
        inputs,
    ))
}

/// `1 / the larger distinct count` under `rule`. Assumes containment: each value of the side with
/// fewer occurs on the other. `eqjoinsel_inner()` does the same when it lacks common values, but
/// leaves out the NULLs.
pub fn equijoin(rule: Rule, left: &Column, right: &Column) -> Option<ClauseEstimate> {
    let (left, right) = (left.statistics.distinct?, right.statistics.distinct?);
    let inputs = [left.into(), right.into()];
    Some(ClauseEstimate::new(
        Method::Uniform,
        rule,
        1.0 / left.max(right),
        inputs,
    ))
}
