//! Columns, with statistics that are given or gathered from rows.

use std::cmp::Ordering;
use std::rc::Rc;

use pg_selectivity::estimate::*;

/// One column's value in each row. `None` is NULL.
pub type Cells = Vec<Option<usize>>;

pub fn cells(rows: usize, value: impl Fn(usize) -> usize) -> Cells {
    (0..rows).map(|row| Some(value(row))).collect()
}

/// A type whose values are their own handles.
#[derive(Clone, Copy, PartialEq)]
pub enum Type {
    Integer,
    /// Has room for values between the whole ones.
    Real,
    /// Has an order but no number line.
    Unplaced,
}

impl Scale for Type {
    fn compare(&self, a: Value, b: Value) -> Ordering {
        a.0.cmp(&b.0)
    }

    fn span(&self, value: Value, low: Value, high: Value) -> Option<Span> {
        (*self != Self::Unplaced).then_some(Span {
            offset: value.0 as f64 - low.0 as f64,
            width: high.0 as f64 - low.0 as f64,
        })
    }

    fn is_whole(&self) -> bool {
        *self == Self::Integer
    }

    fn is_finite(&self, _: Value) -> bool {
        true
    }

    fn interpolate(&self, low: Value, high: Value, fraction: f64) -> Option<Value> {
        let width = self.span(low, low, high)?.width;
        Some(Value(low.0 + (width * fraction).round() as usize))
    }
}

/// Statistics of 10,000 rows, with an index. `common` holds values with their frequencies.
pub fn listed(nulls: f64, distinct: f64, common: &[(usize, f64)], bounds: &[usize]) -> Statistics {
    let common = common.iter().map(|&(value, frequency)| Common {
        value: Value(value),
        frequency,
    });
    let bounds = bounds.iter().copied().map(Value).collect();
    let lists = Distribution::new(common.collect(), bounds, nulls, Some(&Type::Real));
    Statistics {
        rows: 1e4,
        sampled_rows: 1e4,
        null_fraction: Some(nulls),
        distinct: Some(distinct),
        indexed: true,
        distribution: Some(Rc::new(lists.unwrap())),
        ..Statistics::default()
    }
}

/// The column for sums by hand. NULL and two common values leave 0.6 of the rows to 100 other
/// values in four buckets. The second values from each end are 100 and 600.
pub fn example() -> Statistics {
    listed(
        0.1,
        102.0,
        &[(250, 0.2), (600, 0.1)],
        &[0, 100, 200, 400, 1000],
    )
}

/// What an ANALYZE of every row finds, at the default statistics target.
pub fn analyze(cells: &Cells) -> Statistics {
    const TARGET: usize = 100;
    let rows = cells.len() as f64;
    let mut values: Vec<usize> = cells.iter().flatten().copied().collect();
    values.sort_unstable();
    let runs: Vec<&[usize]> = values.chunk_by(|a, b| a == b).collect();
    let is_common =
        |run: &&[usize]| runs.len() <= TARGET || run.len() > 2 * values.len() / runs.len();
    let (common, others): (Vec<&[usize]>, Vec<&[usize]>) =
        runs.iter().copied().partition(is_common);
    let common: Vec<_> = common
        .iter()
        .map(|run| (run[0], run.len() as f64 / rows))
        .collect();
    let others = others.concat();
    let bounds: Vec<usize> = (0..=TARGET)
        .filter_map(|bound| Some(others[bound * others.len().checked_sub(1)? / TARGET]))
        .collect();
    let nulls = 1.0 - values.len() as f64 / rows;
    Statistics {
        rows,
        sampled_rows: rows,
        ..listed(nulls, runs.len() as f64, &common, &bounds)
    }
}
