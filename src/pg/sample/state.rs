//! Whether a sample still describes its table.

use std::ffi::c_int;

use pgrx::pg_sys::{self, Oid};
use rustc_hash::FxHashSet;

use super::loaded::Loaded;
use super::{DATA, definitions};
use crate::pg::store::Store;
use crate::pg::{catalog, compat};
use crate::sample::{Header, Layout, Segment};

/// A sample is set aside once this share of its table has changed.
pub const HEAVY_CHANGE: f64 = 0.2;
/// A table of a page or two may double without telling us anything.
const SLACK_PAGES: f64 = 1.0;
const SLACK_ROWS: f64 = 50.0;

unsafe extern "C-unwind" {
    fn find_all_inheritors(
        parent: Oid,
        lock: pg_sys::LOCKMODE,
        parents: *mut *mut pg_sys::List,
    ) -> *mut pg_sys::List;
}

/// The relation and all its partitions or children, locked against being dropped.
pub fn tables_under(relation: Oid) -> Vec<Oid> {
    inheritors(relation, pg_sys::AccessShareLock as pg_sys::LOCKMODE)
}

pub fn inheritors(relation: Oid, lock: pg_sys::LOCKMODE) -> Vec<Oid> {
    // SAFETY: the result is a list of oids. The guarded closure holds nothing to drop.
    unsafe {
        let list = &*pg_sys::ffi::pg_guard_ffi_boundary(|| {
            find_all_inheritors(relation, lock, std::ptr::null_mut())
        });
        std::slice::from_raw_parts(list.elements, list.length as usize)
            .iter()
            .map(|cell| cell.oid_value)
            .collect()
    }
}

pub fn layout_of(row: &pg_sys::FormData_pg_attribute) -> Layout {
    Layout {
        number: row.attnum,
        type_id: row.atttypid.to_u32(),
        collation: row.attcollation.to_u32(),
        length: if row.attbyval {
            Some(size_of::<pg_sys::Datum>())
        } else {
            usize::try_from(row.attlen).ok()
        },
        sorted: false,
    }
}

/// The column's layout now, and whether it is passed by value. `None` once it is dropped.
pub fn current_layout(relation: Oid, number: i16) -> Option<(Layout, bool)> {
    // SAFETY: that cache's keys are a relation and a column, and its rows are pg_attribute's.
    unsafe {
        let tuple = pg_sys::SearchSysCache2(
            pg_sys::SysCacheIdentifier::ATTNUM as c_int,
            relation.into(),
            number.into(),
        );
        let row = pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_attribute>(tuple).as_ref()?;
        let found = (!row.attisdropped).then(|| (layout_of(row), row.attbyval));
        pg_sys::ReleaseSysCache(tuple);
        found
    }
}

/// The rows ever updated or deleted, with those of ours that the server has yet to be told of.
fn changes(table: Oid) -> f64 {
    let counters = [
        pg_sys::F_PG_STAT_GET_TUPLES_UPDATED,
        pg_sys::F_PG_STAT_GET_TUPLES_DELETED,
        pg_sys::F_PG_STAT_GET_XACT_TUPLES_UPDATED,
        pg_sys::F_PG_STAT_GET_XACT_TUPLES_DELETED,
    ];
    counters
        .into_iter()
        .map(|counter| catalog::counter(counter, table))
        .sum()
}

/// A segment with no rows yet, for a table as it is now. `None` if it has no storage.
pub fn segment_now(table: Oid) -> Option<Segment> {
    let file = catalog::relation_file(table)?;
    // SAFETY: the table has storage, and stays locked until the transaction ends.
    let pages = unsafe {
        let opened = pg_sys::table_open(table, pg_sys::AccessShareLock as pg_sys::LOCKMODE);
        let pages =
            pg_sys::RelationGetNumberOfBlocksInFork(opened, pg_sys::ForkNumber::MAIN_FORKNUM);
        pg_sys::table_close(opened, pg_sys::NoLock as pg_sys::LOCKMODE);
        pages
    };
    Some(Segment {
        table: table.to_u32(),
        rows: 0,
        file: file.to_u32(),
        pages,
        live_rows: 0.0,
        changes: changes(table),
    })
}

pub fn changes_since(then: &Segment) -> f64 {
    (changes(then.table.into()) - then.changes).max(0.0)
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

/// Whether transaction `a` began writing after `b`. Both are taken to be under 2^32 old.
pub fn is_later(a: u32, b: u32) -> bool {
    // SAFETY: only reads a counter.
    let next = unsafe { pg_sys::ReadNextFullTransactionId() }.value as u32;
    next.wrapping_sub(a) < next.wrapping_sub(b)
}

/// Whether ANALYZE has seen a column of the segment's table after the sample did.
fn is_analyzed_since(loaded: &Loaded, table: Oid) -> bool {
    let cache = pg_sys::SysCacheIdentifier::STATRELATTINH as c_int;
    let none = pg_sys::Datum::null();
    // SAFETY: that cache's first key is a relation, and each member has a tuple with a header.
    unsafe {
        let list = pg_sys::SearchSysCacheList(cache, 1, table.into(), none, none);
        let members = (*list).members.as_slice((*list).n_members as usize).iter();
        let writers: Vec<u32> = members
            .map(|row| (*(**row).tuple.t_data).t_choice.t_heap.t_xmin.into())
            .collect();
        pg_sys::ReleaseCatCacheList(list);
        writers
            .into_iter()
            .any(|writer| is_later(writer, loaded.taken_in))
    }
}

/// What sets a sample aside for every partition. Neither can arise without an invalidation.
pub fn lasting_fault(relation: Oid, header: &Header) -> Option<&'static str> {
    let has_lost_rows = || {
        let tables: FxHashSet<Oid> = inheritors(relation, pg_sys::NoLock as pg_sys::LOCKMODE)
            .into_iter()
            .collect();
        header
            .sources()
            .any(|table| !tables.contains(&table.into()))
    };
    // A detached partition's values are in the dictionaries, and may no longer be the user's to see.
    column_fault(relation, header).or_else(|| has_lost_rows().then_some("a partition was detached"))
}

fn column_fault(relation: Oid, header: &Header) -> Option<&'static str> {
    let differs = |then: &Layout| {
        current_layout(relation, then.number).is_some_and(|(now, _)| {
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
    tables_under(relation)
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
