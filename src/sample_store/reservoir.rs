//! Keeps a uniform choice of the rows that are read for `draw.rs`, as `acquire_sample_rows` does.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::stored::Definition;
use crate::pg::catalog;
use crate::pg::error::{self, Code, Error};
use crate::pg::rows::Rows;
use crate::pg::tables::Attribute;

/// A sample's stored size. It bounds what a backend loads; the figure is a choice.
pub const MOST_BYTES: usize = 64 << 20;

/// A choice.
const REPORT_EVERY: Duration = Duration::from_secs(5);

pub struct Reservoir {
    pub kept: Rows,
    /// For each row, the table that it came from and its place among those kept.
    pub rows: Vec<(u32, usize)>,
    /// The rows that were read of each table.
    pub seen: HashMap<u32, usize>,
}

impl Reservoir {
    /// Reads that share of the table's `pages`.
    pub fn fill(definition: &Definition, attributes: &[Attribute], share: f64, pages: f64) -> Self {
        let (wanted, expected) = (definition.rows as usize, (pages * share).round() as i64);
        let names: Vec<&str> = attributes
            .iter()
            .map(|attribute| attribute.name.as_str())
            .collect();
        let (mut rows, mut seen) = (Vec::new(), HashMap::new());
        let (mut count, mut page, mut reported) = (0, 0, Instant::now());
        let kept = Rows::read(definition.relation, &names, share, expected, |offer| {
            // Whole rows take several times the room of their distinct values and codes.
            if offer.bytes > 8 * MOST_BYTES {
                too_large();
            }
            if std::mem::replace(&mut page, offer.pages) != page
                && reported.elapsed() >= REPORT_EVERY
            {
                reported = Instant::now();
                let name = catalog::relation_label(definition.relation);
                error::notify(&format!(
                    "sampling {name}: read {page} of about {expected} pages"
                ));
            }
            *seen.entry(offer.table).or_default() += 1;
            count += 1;
            if count <= wanted {
                rows.push((offer.table, count - 1));
                return Some(count - 1);
            }
            let place = fastrand::usize(..count);
            rows.get_mut(place)?.0 = offer.table;
            Some(place)
        });
        Self { kept, rows, seen }
    }
}

pub fn too_large() -> ! {
    let message = format!("the sample would be larger than {} MB", MOST_BYTES >> 20);
    Error::new(Code::ERRCODE_PROGRAM_LIMIT_EXCEEDED, message)
        .hint("Ask for fewer rows, or name only the columns that queries filter on.")
        .raise()
}
