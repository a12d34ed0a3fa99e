//! Whether a sample still describes its table, and how far the table has moved from it.
//!
//! The server's count of updated and deleted rows is free to read, and decides in the usual case.
//! But it starts anew after a reset, a crash or a copy, a standby has none, it counts a row as often
//! as it is updated, and it hears of a change seconds late. So where it is unknown, or would set the
//! sample aside, some of the sampled rows are looked up in the table.

use pgrx::pg_sys::Oid;
use rustc_hash::FxHashSet;

use crate::pg::{catalog, counters, guard, rows, tables};
use crate::sample::{Epoch, Header, Layout, Segment, Witness};

/// Why a sample is set aside.
pub type Reason = &'static str;

/// A sample is set aside once this share of its table has changed.
/// It is autovacuum's default scale factor.
pub const HEAVY_CHANGE: f64 = 0.2;
/// A table of a page or two may double without telling us anything.
const SLACK_PAGES: f64 = 1.0;
/// The default `autovacuum_vacuum_threshold`.
const SLACK_ROWS: f64 = 50.0;

/// The rows that are looked up for a whole sample. The planner itself reads as many pages to find a
/// column's extreme (`VISITED_PAGES_LIMIT`).
const WITNESSES: usize = 100;
/// Each partition has at least its part of so many, within this range. Choices.
const WITNESSES_OF_PARTS: usize = 1600;
const WITNESSES_OF_A_PART: [usize; 2] = [FEWEST_GONE, 32];
/// So many must be gone to set a segment aside. With 5% changed, chance does that to 1 in 8,000 of
/// those that have no more.
const FEWEST_GONE: usize = 3;
/// The witnesses overrule the server's count when they fall this many standard deviations short.
const BEYOND_CHANCE: f64 = 3.0;

/// Picks a segment's witnesses, evenly along the table, from its rows in a sample of `total` rows
/// and so many `parts`.
pub fn pick_witnesses(mut all: Vec<Witness>, total: usize, parts: usize) -> Vec<Witness> {
    let fewest = (WITNESSES_OF_PARTS / parts).clamp(WITNESSES_OF_A_PART[0], WITNESSES_OF_A_PART[1]);
    let share = (WITNESSES * all.len()).div_ceil(total.max(1));
    let count = share.max(fewest).min(all.len());
    all.sort_unstable();
    let edge = |part: usize| part * all.len() / count;
    (0..count)
        .map(|part| all[fastrand::usize(edge(part)..edge(part + 1))])
        .collect()
}

fn most_changes(then: &Segment) -> f64 {
    HEAVY_CHANGE * then.live_rows + SLACK_ROWS
}

/// Rows, since a sample was taken.
#[derive(Clone, Copy)]
pub struct Changes {
    /// Updated or deleted.
    changed: f64,
    /// Inserted into the pages that the table had.
    filled_in: f64,
}

/// For a sample that was taken in `epoch`. No row can tell of inserts, so the room that there was
/// bounds those that the server hears of late.
pub fn changes_since(then: &Segment, epoch: Option<Epoch>) -> Result<Changes, Reason> {
    let now = counters::epoch();
    let is_counted = then.room > 0.0 && epoch.is_some() && epoch == now;
    let inserts = is_counted
        .then(|| counters::inserts(then.table.into()))
        .flatten();
    Ok(Changes {
        changed: if then.rows == 0 {
            0.0
        } else {
            changed(then, epoch, now)?
        },
        filled_in: inserts.map_or(0.0, |count| (count - then.inserts).clamp(0.0, then.room)),
    })
}

fn changed(then: &Segment, epoch: Option<Epoch>, now: Option<Epoch>) -> Result<f64, Reason> {
    let table = Oid::from(then.table);
    let counted = counters::changes(table).map(|count| count - then.changes);
    let is_reset =
        counted.is_some_and(|count| count < 0.0) || epoch.zip(now).is_some_and(|(a, b)| a != b);
    if then.witnesses.is_empty() {
        return match is_reset {
            true => Err("the server's count of changed rows was reset"),
            false => Ok(counted.unwrap_or(0.0).max(0.0)),
        };
    }
    let counted = counted.filter(|_| epoch.is_some() && !is_reset);
    if let Some(few) = counted.filter(|count| *count <= most_changes(then)) {
        return Ok(few);
    }
    let surviving = guard::attempt(|| rows::surviving(table, &then.witnesses));
    let surviving = surviving
        .ok()
        .flatten()
        .ok_or("the table could not be read")?;
    Ok(judge(then, counted, then.witnesses.len() - surviving))
}

/// The changed rows, given what the server has `counted` and how many witnesses are `gone`. Their
/// number is taken to be binomial.
fn judge(then: &Segment, counted: Option<f64>, gone: usize) -> f64 {
    let tried = then.witnesses.len() as f64;
    let is_borne_out = |count: &f64| {
        let share = (count / then.live_rows.max(1.0)).min(1.0);
        let spread = (tried * share * (1.0 - share)).sqrt();
        gone as f64 >= tried * share - BEYOND_CHANCE * spread
    };
    counted.filter(is_borne_out).unwrap_or_else(|| {
        let most = if gone < FEWEST_GONE {
            HEAVY_CHANGE
        } else {
            1.0
        };
        (gone as f64 / tried).min(most) * then.live_rows
    })
}

/// How far a table has moved from its sample, in shares of its rows.
#[derive(Clone, Copy, Default)]
pub struct Drift {
    /// Updated or deleted.
    pub changed: f64,
    /// Added.
    pub grown: f64,
}

pub fn is_rewritten(then: &Segment) -> bool {
    catalog::relation_file(then.table.into()) != Some(then.file.into())
}

/// The drift of a segment whose table has `pages` now, or why it no longer describes that table.
pub fn drift(
    then: &Segment,
    pages: u32,
    changes: impl FnOnce() -> Result<Changes, Reason>,
) -> Result<Drift, Reason> {
    let (before, now) = (f64::from(then.pages), f64::from(pages));
    if is_rewritten(then) {
        return Err("the table was truncated or rewritten");
    }
    // A bulk load leaves empty pages at the end, which a vacuum removes and a standby never gets.
    let filled = then
        .witnesses
        .last()
        .map_or(before, |last| f64::from(last.page) + 1.0);
    if (now - before).max(filled - now) > HEAVY_CHANGE * before + SLACK_PAGES {
        return Err("the table's size has changed by over a fifth");
    }
    let Changes { changed, filled_in } = changes()?;
    if filled_in > most_changes(then) {
        return Err("the table's size has changed by over a fifth");
    }
    if changed > most_changes(then) {
        return Err("over a fifth of the table's rows were updated or deleted");
    }
    Ok(Drift {
        changed: changed / then.live_rows.max(1.0),
        grown: ((now - before) / now.max(1.0))
            .max(filled_in / (then.live_rows + filled_in).max(1.0)),
    })
}

/// What sets a sample aside for every partition. Neither can arise without an invalidation.
pub fn lasting_fault(relation: Oid, header: &Header) -> Option<Reason> {
    let types = tables::column_types(relation);
    let differs = |then: &Layout| {
        let now = types
            .get((then.number as usize).wrapping_sub(1))
            .copied()
            .flatten();
        now.is_some_and(|now| now != [then.type_id, then.collation])
    };
    if header.columns.iter().any(differs) {
        return Some("a column's type has changed");
    }
    // A detached partition's values are in the dictionaries, and may no longer be the user's to
    // see. They are deleted then, but a concurrent detach takes effect before it ends.
    let tables: FxHashSet<Oid> = tables::inheritors(relation).into_iter().collect();
    (header
        .sources()
        .any(|table| !tables.contains(&table.into())))
    .then_some("a partition was detached")
}
