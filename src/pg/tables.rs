//! Locks, sizes, children and columns of tables, which `sample_store/` needs as `analyze.c` does.

use std::ffi::{CStr, c_int};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, Oid};
use rustc_hash::FxHashSet;

use super::store::{Store, Written};
use super::{catalog, compat, syscache, text};
use crate::sample::Layout;

#[derive(Clone, Copy)]
#[repr(u32)]
pub enum Lock {
    None = pg_sys::NoLock,
    /// What a reader takes, which keeps a table from being dropped.
    Read = pg_sys::AccessShareLock,
    Write = pg_sys::RowExclusiveLock,
    Analyze = pg_sys::ShareUpdateExclusiveLock,
}

/// A column that has stored values.
pub struct Attribute {
    pub name: String,
    pub layout: Layout,
}

/// Held until the transaction ends.
pub fn lock(relation: Oid, lock: Lock) {
    // SAFETY: a lock by value, which is harmless if the table has gone.
    unsafe { pg_sys::LockRelationOid(relation, lock as pg_sys::LOCKMODE) };
}

pub fn try_to_lock(relation: Oid, lock: Lock) -> bool {
    // SAFETY: as above.
    unsafe { pg_sys::ConditionalLockRelationOid(relation, lock as pg_sys::LOCKMODE) }
}

/// Undoes one call of either.
pub fn unlock(relation: Oid, lock: Lock) {
    // SAFETY: as above. For a lock that is not held it only warns.
    unsafe { pg_sys::UnlockRelationOid(relation, lock as pg_sys::LOCKMODE) };
}

/// Raises the server's error in a read-only transaction.
pub fn check_may_write(what: &CStr) {
    // SAFETY: a C string.
    unsafe { pg_sys::PreventCommandIfReadOnly(what.as_ptr()) };
}

/// Every connection drops what it has cached of the table, and its plans for it, at commit.
pub fn invalidate(relation: Oid) {
    // SAFETY: only queues a message, and makes our own changes visible to us.
    unsafe {
        pg_sys::CacheInvalidateRelcacheByRelid(relation);
        pg_sys::CommandCounterIncrement();
    }
}

/// The relation and all its partitions or children, none of which is locked. Without locks,
/// `find_all_inheritors` fails on one that is dropped meanwhile. Another session's temporary child is
/// left out, as the planner leaves it out.
pub fn inheritors(relation: Oid) -> Vec<Oid> {
    // These are fixed in pg_inherits.h.
    let links = Store::new(Oid::from(2611), Oid::from(2187));
    const PARENT: i16 = 2;
    // SAFETY: catalog lookups by value.
    let is_anothers =
        |table| unsafe { pg_sys::isOtherTempNamespace(pg_sys::get_rel_namespace(table)) };
    let (mut all, mut seen, mut done) = (vec![relation], FxHashSet::default(), 0);
    while let Some(parent) = all.get(done).copied() {
        done += 1;
        if catalog::may_have_children(parent) {
            links.scan(&[(PARENT, Written::oid(parent))], |row| {
                let stays = row.number(c"inhdetachpending", pg_sys::BOOLOID) == Some(0);
                let child = row.oid(c"inhrelid", pg_sys::OIDOID);
                all.extend(
                    child.filter(|child| stays && !is_anothers(*child) && seen.insert(*child)),
                );
            });
        }
    }
    all
}

/// The tables that have the relation among their [`inheritors`], other than itself.
pub fn ancestors(relation: Oid) -> Vec<Oid> {
    let (links, mut all, mut done) = (
        Store::new(Oid::from(2611), Oid::from(2680)),
        vec![relation],
        0,
    );
    while let Some(child) = all.get(done).copied() {
        done += 1;
        links.scan(&[(1, Written::oid(child))], |row| {
            let parent = row.oid(c"inhparent", pg_sys::OIDOID);
            all.extend(parent.filter(|parent| !all.contains(parent)));
        });
    }
    all.split_off(1)
}

/// Opens a table for as long as `work` takes. `None` if it has no storage, or has gone.
pub(super) fn with_open<T>(table: Oid, work: impl FnOnce(pg_sys::Relation) -> T) -> Option<T> {
    lock(table, Lock::Read);
    let stored = catalog::relation_file(table).filter(|_| !catalog::is_unlogged_on_standby(table));
    // SAFETY: the table is there and locked.
    let result = stored.map(|_| unsafe {
        let opened = pg_sys::table_open(table, Lock::None as pg_sys::LOCKMODE);
        let result = work(opened);
        pg_sys::table_close(opened, Lock::None as pg_sys::LOCKMODE);
        result
    });
    unlock(table, Lock::Read);
    result
}

pub fn pages(table: Oid) -> Option<u32> {
    // SAFETY: the table has storage.
    with_open(table, |opened| unsafe {
        pg_sys::RelationGetNumberOfBlocksInFork(opened, pg_sys::ForkNumber::MAIN_FORKNUM)
    })
}

/// The average bytes in a row, from the statistics or else from the columns' types.
pub fn row_width(table: Oid) -> i32 {
    lock(table, Lock::Read);
    // SAFETY: a catalog lookup for a table that is locked.
    unsafe { pg_sys::get_relation_data_width(table, null_mut()) }
}

/// The bytes that a sample keeps of each value of a type, if that is fixed, and whether the type
/// is passed by value.
pub(super) fn stored_length(type_id: Oid) -> (Option<usize>, bool) {
    let (mut length, mut by_value) = (0, false);
    // SAFETY: a catalog lookup by value.
    unsafe { pg_sys::get_typlenbyval(type_id, &raw mut length, &raw mut by_value) };
    (
        if by_value {
            Some(size_of::<Datum>())
        } else {
            usize::try_from(length).ok()
        },
        by_value,
    )
}

fn layout_of(row: &pg_sys::FormData_pg_attribute) -> Layout {
    Layout {
        number: row.attnum,
        type_id: row.atttypid.to_u32(),
        collation: row.attcollation.to_u32(),
        length: stored_length(row.atttypid).0,
        sorted: false,
    }
}

/// The type and collation of each column in turn, from the relation cache. A dropped one has none.
pub fn column_types(relation: Oid) -> Vec<Option<[u32; 2]>> {
    lock(relation, Lock::Read);
    // SAFETY: the relation is locked, and its descriptor is read while it is open.
    let types = catalog::has_relation(relation).then(|| unsafe {
        let opened = pgrx::PgRelation::open(relation);
        let of = |column: &pg_sys::FormData_pg_attribute| {
            (!column.attisdropped).then(|| [column.atttypid, column.attcollation].map(Oid::to_u32))
        };
        opened.tuple_desc().iter().map(of).collect()
    });
    unlock(relation, Lock::Read);
    types.unwrap_or_default()
}

/// In the order of their numbers.
pub fn attributes(relation: Oid) -> Vec<Attribute> {
    /// A virtual generated column has no stored values.
    const VIRTUAL: u8 = b'v';
    let mut all = Vec::new();
    let read = |row: &pg_sys::FormData_pg_attribute| {
        all.extend(
            (row.attnum > 0 && !row.attisdropped && row.attgenerated as u8 != VIRTUAL).then(|| {
                Attribute {
                    name: text::from_server(text::name(&row.attname)),
                    layout: layout_of(row),
                }
            }),
        );
    };
    // SAFETY: that cache's first key is a relation, and its rows are pg_attribute's.
    unsafe { syscache::rows(pg_sys::SysCacheIdentifier::ATTNUM, relation.into(), read) };
    all.sort_by_key(|attribute| attribute.layout.number);
    all
}

/// A type's comparator is the owner's choice, so it must not run with a superuser's rights.
pub fn as_owner<T>(relation: Oid, work: impl FnOnce() -> T) -> T {
    struct Report;
    impl Drop for Report {
        fn drop(&mut self) {
            // SAFETY: it cannot fail.
            unsafe { pg_sys::pgstat_progress_end_command() };
        }
    }
    let (mut user, mut context) = (Oid::INVALID, 0);
    // SAFETY: this is what ANALYZE does. An error restores the user.
    unsafe {
        pg_sys::GetUserIdAndSecContext(&raw mut user, &raw mut context);
        pg_sys::SetUserIdAndSecContext(
            catalog::relation_owner(relation),
            context | pg_sys::SECURITY_RESTRICTED_OPERATION as c_int,
        );
        pg_sys::pgstat_progress_start_command(
            pg_sys::ProgressCommandType::PROGRESS_COMMAND_ANALYZE,
            relation,
        );
        let _report = Report;
        let level = pg_sys::NewGUCNestLevel();
        compat::restrict_search_path();
        let result = work();
        pg_sys::AtEOXact_GUC(false, level);
        pg_sys::SetUserIdAndSecContext(user, context);
        result
    }
}
