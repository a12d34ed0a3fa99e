//! An equijoin of two filtered tables, counted on their samples for `costsize/`. `eqjoinsel()`
//! cannot see that a filter on a small table picks its most, or least, referenced rows. If that
//! table's sample holds all of it, each sampled row of the other finds every partner.

use std::ops::Range;

use crate::estimate::{Dictionary, Scale, Selectivity, Value};
use crate::sample::Bitmap;
use crate::sample::combine::{Count, Prior};

pub struct Side {
    /// The join column, sorted.
    pub dictionary: Dictionary,
    pub rows: Range<usize>,
    /// Those of `rows` that pass the table's filter. `None` is all of them.
    pub survivors: Option<Bitmap>,
    /// The table's estimated rows after its filter.
    pub filtered_rows: f64,
}

impl Side {
    /// The surviving values in order, each with its rows, and the survivors with NULLs included.
    fn tally(&self) -> (Vec<(Value, usize)>, usize) {
        let (mut counts, codes) = (
            vec![0; self.dictionary.end()],
            self.dictionary.column.codes(),
        );
        for (place, row) in self.rows.clone().enumerate() {
            let survives = self.survivors.as_ref().is_none_or(|rows| rows.has(place));
            counts[codes.get(row)] += usize::from(survives);
        }
        let present = counts.iter().enumerate().filter(|(_, rows)| **rows > 0);
        let values = present.filter_map(|(code, rows)| Some((self.dictionary.value(code)?, *rows)));
        (values.collect(), counts.iter().sum())
    }
}

/// The join's selectivity among the pairs that pass both filters. `whole` is the side whose sample
/// holds its whole table, and `expected` is what the statistics give. The matching rows outside the
/// sample are assumed to have as many partners, on average, as those in it.
pub fn equijoin(
    part: &Side,
    whole: &Side,
    scale: &dyn Scale,
    expected: Selectivity,
) -> Option<Selectivity> {
    let ((values, tried), (partners, inner)) = (part.tally(), whole.tally());
    if tried == 0 || inner == 0 {
        return None;
    }
    let (mut values, mut partners) = (&values[..], &partners[..]);
    let (mut hits, mut pairs) = (0, 0);
    while let ([(value, rows), ..], [(partner, copies), ..]) = (values, partners) {
        let order = scale.compare(*value, *partner);
        if order.is_eq() {
            hits += rows;
            pairs += rows * copies;
        }
        values = &values[usize::from(order.is_le())..];
        partners = &partners[usize::from(order.is_ge())..];
    }
    let (inner, copies) = (inner as f64, (pairs.max(1) as f64 / hits.max(1) as f64));
    let count = Count {
        hits,
        tried,
        population: part.filtered_rows,
    };
    let matched = count.selectivity(Prior::informed((expected.get() * inner / copies).min(1.0)));
    Some(Selectivity::new(matched * copies / inner))
}
