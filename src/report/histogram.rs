//! Distributions as bars. `explain/` builds the pictures and the histogram's rows, and `text.rs`
//! and `api/` draw them.

use crate::estimate::{Column, Value, shorten};
use crate::model::Bar;

/// The characters that pictures are drawn with.
#[derive(Clone, Copy)]
pub struct Glyphs {
    pub kept: char,
    pub other: char,
}

impl Glyphs {
    pub fn new(unicode: bool) -> Self {
        let (kept, other) = if unicode { ('█', '░') } else { ('#', '.') };
        Self { kept, other }
    }

    /// `kept` of `rows`, where `most` fills `width`. Whatever is not nothing shows.
    pub fn bar(self, rows: f64, kept: f64, most: f64, width: usize) -> String {
        let cells = |rows: f64| (rows / most * width as f64).ceil().min(width as f64) as usize;
        let mut marked = cells(kept).min(cells(rows));
        if kept.round() < rows.round() && marked == cells(rows) && marked > 1 {
            marked -= 1;
        }
        let glyph = |cell: usize| if cell < marked { self.kept } else { self.other };
        (0..cells(rows)).map(glyph).collect()
    }
}

/// A column's distribution, with the part that a clause keeps.
#[derive(Debug)]
pub struct Picture {
    pub column: String,
    /// A label, the rows, and the rows kept.
    pub bars: Vec<(String, f64, f64)>,
}

impl Picture {
    pub fn new(column: String, bars: &[Bar], rows: f64, text: &dyn Fn(Value) -> String) -> Self {
        /// An arbitrary limit, which leaves room on the line for the bar and its figures.
        const LONGEST: usize = 20;
        let short = |value: Value| shorten(text(value), LONGEST).replace(char::is_control, " ");
        let line = |bar: &Bar| {
            let label = match bar.values {
                None => "NULL".to_owned(),
                Some((value, Some(same))) if value == same => short(value),
                Some((from, _)) => format!("from {}", short(from)),
            };
            (
                label,
                (bar.share * rows).round(),
                (bar.kept * rows).round().abs(),
            )
        };
        Self {
            column,
            bars: bars.iter().map(line).collect(),
        }
    }
}

pub struct HistogramRow {
    pub kind: &'static str,
    pub low: Option<String>,
    pub high: Option<String>,
    pub rows: f64,
}

/// NULL, the common values from the most frequent, then the buckets. ANALYZE makes the buckets
/// equally deep, so each gets an equal part of the other rows.
pub fn histogram_rows(column: &Column, text: &dyn Fn(Value) -> String) -> Vec<HistogramRow> {
    let row = |kind, ends: Option<[Value; 2]>, share: f64| HistogramRow {
        kind,
        low: ends.map(|[low, _]| text(low)),
        high: ends.map(|[_, high]| text(high)),
        rows: (share * column.statistics.rows).round(),
    };
    let mut rows = Vec::new();
    rows.extend((column.null_fraction() > 0.0).then(|| row("null", None, column.null_fraction())));
    if let Some(distribution) = &column.statistics.distribution {
        let mut common = distribution.common().to_vec();
        common.sort_by(|a, b| b.frequency.total_cmp(&a.frequency));
        rows.extend(
            common
                .iter()
                .map(|entry| row("common", Some([entry.value; 2]), entry.frequency)),
        );
        let buckets = distribution.bounds().windows(2);
        let share = column.rest() / buckets.len().max(1) as f64;
        rows.extend(buckets.map(|ends| row("bucket", Some([ends[0], ends[1]]), share)));
    }
    rows
}
