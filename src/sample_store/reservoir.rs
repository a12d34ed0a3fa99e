//! Keeps a uniform choice of the rows that are read for `draw.rs`, as `acquire_sample_rows` does.

use std::time::{Duration, Instant};

use pgrx::pg_sys::Oid;

use super::settings::Definition;
use crate::pg::catalog;
use crate::pg::error::{self, Code, Error};
use crate::pg::rows::{self, Rows};
use crate::pg::tables::Attribute;
use crate::sample::{Segment, Witness};

/// A sample's stored size. It bounds what a backend loads; the figure is a choice.
pub const MOST_BYTES: usize = 64 << 20;

/// A choice.
const REPORT_EVERY: Duration = Duration::from_secs(5);

/// The pages that are read between two reports of progress. A choice.
pub const BATCH: usize = 128;

/// `MaxHeapTuplesPerPage`.
const MOST_ON_A_PAGE: f64 = 291.0;

pub struct Chosen {
    pub segment: usize,
    /// Its place among the kept rows.
    pub place: usize,
    pub witness: Option<Witness>,
}

pub struct Reservoir {
    pub kept: Rows,
    pub rows: Vec<Chosen>,
}

/// Shows in `pg_stat_progress_analyze`, and now and then in a notice, how much has been read.
pub struct Progress {
    relation: Oid,
    unit: &'static str,
    done: usize,
    total: usize,
    reported: Instant,
}

impl Progress {
    pub fn new(relation: Oid, total: usize, unit: &'static str) -> Self {
        rows::report_progress(0, total);
        Self {
            relation,
            unit,
            done: 0,
            total,
            reported: Instant::now(),
        }
    }

    pub fn add(&mut self, more: usize) {
        self.done += more;
        let Self {
            unit, done, total, ..
        } = *self;
        rows::report_progress(done, total);
        if self.reported.elapsed() >= REPORT_EVERY {
            self.reported = Instant::now();
            let name = catalog::relation_label(self.relation);
            error::notify(&format!("sampling {name}: read {done} of {total} {unit}"));
        }
    }
}

/// Picks each page with the chance `share`. The gaps between such picks are geometric.
pub fn pick_pages(pages: u32, share: f64) -> Vec<u32> {
    let gap = || ((-fastrand::f64()).ln_1p() / (-share).ln_1p()) as u32;
    let picks = std::iter::successors(Some(gap()), |page| page.checked_add(gap())?.checked_add(1));
    picks.take_while(|page| *page < pages).collect()
}

impl Reservoir {
    /// Reads the segments' tables, and notes how many rows each has.
    pub fn fill(
        definition: &Definition,
        attributes: &[Attribute],
        segments: &mut [Segment],
    ) -> Self {
        let wanted = definition.shape.rows as usize;
        let pages: f64 = segments
            .iter()
            .map(|segment| f64::from(segment.pages))
            .sum();
        let share = (wanted as f64 / pages.max(1.0)).min(1.0);
        let picks: Vec<Vec<u32>> = segments
            .iter()
            .map(|segment| pick_pages(segment.pages, share))
            .collect();
        let total = picks.iter().map(Vec::len).sum();
        let types: Vec<_> = attributes
            .iter()
            .map(|attribute| attribute.layout.type_id.into())
            .collect();
        let (mut kept, mut rows) = (Rows::new(&types), Vec::new());
        let (mut seen, mut progress) = (0, Progress::new(definition.relation, total, "pages"));
        for (index, (segment, picks)) in segments.iter_mut().zip(picks).enumerate() {
            let (table, before, mut filled) = (segment.table.into(), seen, 0.0);
            let number = |attribute: &Attribute| catalog::column_number(table, &attribute.name);
            let columns: Vec<i16> = attributes.iter().filter_map(number).collect();
            for batch in picks.chunks(BATCH) {
                filled += kept.read(table, &columns, batch, |witness| {
                    seen += 1;
                    let place = if seen <= wanted {
                        seen - 1
                    } else {
                        fastrand::usize(..seen)
                    };
                    let chosen = Chosen {
                        segment: index,
                        place,
                        witness,
                    };
                    match place == rows.len() && place < wanted {
                        true => rows.push(chosen),
                        false => *rows.get_mut(place)? = chosen,
                    }
                    Some(place)
                });
                check_memory(&kept);
                progress.add(batch.len());
            }
            segment.live_rows = (seen - before) as f64 / share;
            segment.room = match filled > 0.0 {
                true => segment.live_rows * (picks.len() as f64 / filled - 1.0).max(0.0),
                false if seen == before => f64::from(segment.pages) * MOST_ON_A_PAGE,
                false => 0.0,
            };
        }
        Self { kept, rows }
    }
}

/// Whole rows take several times the room of their distinct values and codes.
pub fn check_memory(rows: &Rows) {
    const MOST_MEMORY: usize = 8 * MOST_BYTES;
    if rows.bytes() > MOST_MEMORY {
        refuse(format!(
            "the sampled rows would take more than {} MB of memory",
            MOST_MEMORY >> 20
        ));
    }
}

pub fn too_large() -> ! {
    refuse(format!(
        "the sample would be larger than {} MB",
        MOST_BYTES >> 20
    ))
}

fn refuse(message: String) -> ! {
    Error::new(Code::ERRCODE_PROGRAM_LIMIT_EXCEEDED, message)
        .hint("Ask for fewer rows, or name only the columns that queries filter on.")
        .raise()
}
