//! Whether a sample still describes its table: for each estimate, and for `selectivity_samples`.

use pgrx::pg_sys::{self, Oid};
use rustc_hash::FxHashSet;

use super::loaded::Loaded;
use super::stored::{DATA, definitions};
use crate::pg::store::Store;
use crate::pg::tables::{self, Lock};
use crate::pg::{catalog, compat};
use crate::sample::{Header, Layout, Segment};

/// A sample is set aside once this share of its table has changed.
/// It is autovacuum's default scale factor.
pub const HEAVY_CHANGE: f64 = 0.2;
/// A table of a page or two may double without telling us anything.
const SLACK_PAGES: f64 = 1.0;
/// The default `autovacuum_vacuum_threshold`.
const SLACK_ROWS: f64 = 50.0;

/// A segment with no rows yet, for a table as it is now. `None` if it has no storage.
pub fn segment_now(table: Oid) -> Option<Segment> {
    let file = catalog::relation_file(table)?;
    let pages = tables::pages(table)?;
    Some(Segment {
        table: table.to_u32(),
        rows: 0,
        file: file.to_u32(),
        pages,
        live_rows: 0.0,
        changes: tables::changes(table),
    })
}

pub fn changes_since(then: &Segment) -> f64 {
    (tables::changes(then.table.into()) - then.changes).max(0.0)
}

/// How far a table has moved from its sample, in shares of its rows.
#[derive(Clone, Copy, Default)]
pub struct Drift {
    /// Updated or deleted.
    pub changed: f64,
    /// Added, going by its pages.
    pub grown: f64,
}

/// The drift of a segment whose table has `pages` now, or why it no longer describes that table.
pub fn drift(then: &Segment, pages: u32, changes: f64) -> Result<Drift, &'static str> {
    let (before, now) = (f64::from(then.pages), f64::from(pages));
    if catalog::relation_file(then.table.into()) != Some(then.file.into()) {
        Err("the table was truncated or rewritten")
    } else if (now - before).abs() > HEAVY_CHANGE * before + SLACK_PAGES {
        Err("the table's size has changed by over a fifth")
    } else if changes > HEAVY_CHANGE * then.live_rows + SLACK_ROWS {
        Err("over a fifth of the table's rows were updated or deleted")
    } else {
        Ok(Drift {
            changed: changes / then.live_rows.max(1.0),
            grown: (now - before).max(0.0) / now.max(1.0),
        })
    }
}

/// Whether ANALYZE has seen a column of the segment's table after the sample did.
fn is_analyzed_since(loaded: &Loaded, table: Oid) -> bool {
    tables::analyzed_in(table)
        .into_iter()
        .any(|writer| tables::is_later(writer, loaded.taken_in))
}

/// What sets a sample aside for every partition. Neither can arise without an invalidation.
pub fn lasting_fault(relation: Oid, header: &Header) -> Option<&'static str> {
    let has_lost_rows = || {
        let tables: FxHashSet<Oid> = tables::inheritors(relation, Lock::None)
            .into_iter()
            .collect();
        header
            .sources()
            .any(|table| !tables.contains(&table.into()))
    };
    // A detached partition's values are in the dictionaries, and may no longer be the user's to
    // see.
    column_fault(relation, header).or_else(|| has_lost_rows().then_some("a partition was detached"))
}

fn column_fault(relation: Oid, header: &Header) -> Option<&'static str> {
    let differs = |then: &Layout| {
        tables::current_layout(relation, then.number).is_some_and(|now| {
            Layout {
                sorted: then.sorted,
                ..now
            } != *then
        })
    };
    header
        .columns
        .iter()
        .any(differs)
        .then_some("a column's type has changed")
}

/// The drift of each table under the relation, or why the part of one is set aside, in a sample
/// with no lasting fault.
pub fn drifts(relation: Oid, header: &Header) -> Result<Vec<(Oid, Drift)>, &'static str> {
    let drift_of = |now: Segment| {
        let found = match header.segments.iter().find(|then| then.table == now.table) {
            Some(then) => drift(then, now.pages, changes_since(then))?,
            None if now.pages > 0 => return Err("a partition was added"),
            None => Drift::default(),
        };
        Ok((now.table.into(), found))
    };
    tables::inheritors(relation, Lock::Read)
        .into_iter()
        .filter_map(segment_now)
        .map(drift_of)
        .collect()
}

pub struct State {
    pub rows: usize,
    pub bytes: usize,
    pub taken: Option<i64>,
    /// Why it is set aside.
    pub set_aside: Option<String>,
    /// It is in use, but the table has changed and has been analyzed since.
    pub is_superseded: bool,
}

impl State {
    /// Why it should be taken anew.
    pub fn reason(self) -> Option<String> {
        let superseded = "the table has changed and its statistics are newer, so they overrule it";
        self.set_aside
            .or_else(|| self.is_superseded.then(|| superseded.to_owned()))
    }
}

/// `None` if the table has no sample, or with `owner_only`, if the caller does not own it.
pub fn state(relation: Oid, owner_only: bool) -> Option<State> {
    catalog::relation_name(relation).filter(|_| !owner_only || compat::owns_relation(relation))?;
    definitions(Some(relation)).first()?;
    let (mut bytes, mut taken) = (0, None);
    Store::open(DATA)?.scan(Some(relation), |row| {
        bytes += row.size(c"content");
        taken = row.number(c"taken", pg_sys::TIMESTAMPTZOID);
    });
    let loaded = Loaded::of(relation);
    let mut is_superseded = false;
    let set_aside = match &loaded {
        Some(Ok(loaded)) => loaded.damage().or_else(|| {
            let drifts = drifts(relation, &loaded.header);
            is_superseded = drifts.iter().flatten().any(|(table, drift)| {
                drift.changed + drift.grown > 0.0 && is_analyzed_since(loaded, *table)
            });
            drifts.err().map(str::to_owned)
        }),
        Some(Err(damage)) => Some(damage.clone()),
        None => Some("it has no rows, as after a restore or the drop of a partition".to_owned()),
    };
    Some(State {
        rows: loaded
            .and_then(Result::ok)
            .map_or(0, |loaded| loaded.header.rows()),
        bytes,
        taken,
        set_aside,
        is_superseded,
    })
}
