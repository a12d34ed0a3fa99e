//! Where in an index's order a filter's matches lie. The server takes them to be spread evenly, so
//! that a LIMIT is reached after its share of the scan.

use crate::estimate::{Connective, Dictionary};
use crate::sample::Bitmap;

pub struct Walk<'a> {
    /// The first column of the order, whose values are sorted, and the table's rows in it.
    pub column: &'a Dictionary,
    pub rows: std::ops::Range<usize>,
    pub is_descending: bool,
    pub nulls_first: bool,
}

impl Walk<'_> {
    /// The rows with one of the first so many values, of which NULL is one.
    fn first(&self, values: usize) -> Bitmap {
        let (codes, end) = (self.column.column.codes(), self.column.end());
        let has_nulls = if self.nulls_first {
            values > 0
        } else {
            values == end
        };
        let others = values - usize::from(has_nulls);
        let wanted = if self.is_descending {
            end - others..end
        } else {
            1..1 + others
        };
        let mut rows = codes.scan(self.rows.clone(), wanted);
        if has_nulls && self.column.column.has_nulls() {
            rows.merge(Connective::Or, &codes.scan(self.rows.clone(), 0..1));
        }
        rows
    }

    /// How much more of the scan than `wanted` it takes to find that share of the matches, if chance
    /// cannot explain it. `scanned` gives the rows that the scan reads, unless it reads all.
    pub fn detour(
        &self,
        matches: &Bitmap,
        wanted: f64,
        scanned: impl FnOnce() -> Option<Option<Bitmap>>,
    ) -> Option<f64> {
        let hits = Some(matches.count() as f64).filter(|hits| *hits > 0.0 && wanted < 1.0)?;
        let needed = (wanted * hits).ceil().max(1.0);
        // Evenly spread matches have passed this many on average where they fall short once in 150.
        let plenty = needed + 3.0 * needed.sqrt() + 1.0;
        let has_enough = |values: usize| self.first(values).count_with(matches) as f64 >= needed;
        let (mut few, mut many) = (0, self.column.end());
        while few + 1 < many {
            let middle = few.midpoint(many);
            *(if has_enough(middle) {
                &mut many
            } else {
                &mut few
            }) = middle;
        }
        let before = self.first(few);
        let share = match scanned()? {
            Some(scanned) => before.count_with(&scanned) as f64 / scanned.count().max(1) as f64,
            None => before.count() as f64 / before.rows() as f64,
        };
        (-hits * (-share).ln_1p() > plenty && share > wanted).then_some(share - wanted)
    }
}
