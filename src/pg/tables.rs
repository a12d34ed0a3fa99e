//! Locks, sizes, columns and counters of tables, which `sample_store/` needs as `analyze.c` does.

use std::ffi::{CStr, c_int};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, Oid};

use super::{catalog, compat, guard, syscache, text};
use crate::sample::Layout;

unsafe extern "C-unwind" {
    fn find_all_inheritors(
        parent: Oid,
        lock: pg_sys::LOCKMODE,
        parents: *mut *mut pg_sys::List,
    ) -> *mut pg_sys::List;
}

#[derive(Clone, Copy)]
#[repr(u32)]
pub enum Lock {
    None = pg_sys::NoLock,
    /// What a reader takes, which keeps a table from being dropped.
    Read = pg_sys::AccessShareLock,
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

/// The relation and all its partitions or children.
pub fn inheritors(relation: Oid, lock: Lock) -> Vec<Oid> {
    // SAFETY: the result is a list of oids. The guarded closure holds nothing to drop.
    unsafe {
        let list = &*pg_sys::ffi::pg_guard_ffi_boundary(|| {
            find_all_inheritors(relation, lock as pg_sys::LOCKMODE, std::ptr::null_mut())
        });
        std::slice::from_raw_parts(list.elements, list.length as usize)
            .iter()
            .map(|cell| cell.oid_value)
            .collect()
    }
}

/// `None` if it has no storage. It stays locked until the transaction ends.
pub fn pages(table: Oid) -> Option<u32> {
    catalog::relation_file(table)?;
    // SAFETY: the table has storage.
    unsafe {
        let opened = pg_sys::table_open(table, Lock::Read as pg_sys::LOCKMODE);
        let pages =
            pg_sys::RelationGetNumberOfBlocksInFork(opened, pg_sys::ForkNumber::MAIN_FORKNUM);
        pg_sys::table_close(opened, Lock::None as pg_sys::LOCKMODE);
        Some(pages)
    }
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

/// The column's layout now. `None` once it is dropped.
pub fn current_layout(relation: Oid, number: i16) -> Option<Layout> {
    // SAFETY: that cache's keys are a relation and a column, and its rows are pg_attribute's.
    unsafe {
        let tuple = pg_sys::SearchSysCache2(
            pg_sys::SysCacheIdentifier::ATTNUM as c_int,
            relation.into(),
            number.into(),
        );
        let row = pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_attribute>(tuple).as_ref()?;
        let found = (!row.attisdropped).then(|| layout_of(row));
        pg_sys::ReleaseSysCache(tuple);
        found
    }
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

/// The sum of some of the server's counts, given their `pg_stat_get_` functions.
///
/// # Safety
/// Each takes a table's oid and returns a bigint.
unsafe fn counted(functions: &[u32], table: Oid) -> f64 {
    // SAFETY: the caller's promise.
    let count = |function: &u32| unsafe {
        pg_sys::OidFunctionCall1Coll((*function).into(), Oid::INVALID, table.into())
    };
    functions
        .iter()
        .map(|function| count(function).value() as i64 as f64)
        .sum()
}

/// The rows ever updated or deleted, with those of ours that the server has yet to be told of.
pub fn changes(table: Oid) -> f64 {
    let functions = [
        pg_sys::F_PG_STAT_GET_TUPLES_UPDATED,
        pg_sys::F_PG_STAT_GET_TUPLES_DELETED,
        pg_sys::F_PG_STAT_GET_XACT_TUPLES_UPDATED,
        pg_sys::F_PG_STAT_GET_XACT_TUPLES_DELETED,
    ];
    // SAFETY: they are such functions.
    unsafe { counted(&functions, table) }
}

pub fn changes_since_analyze(table: Oid) -> f64 {
    // SAFETY: it is such a function.
    unsafe { counted(&[pg_sys::F_PG_STAT_GET_MOD_SINCE_ANALYZE], table) }
}

/// Whether transaction `a` began writing after `b`. Both are taken to be under 2^32 old.
pub fn is_later(a: u32, b: u32) -> bool {
    // SAFETY: only reads a counter.
    let next = unsafe { pg_sys::ReadNextFullTransactionId() }.value as u32;
    next.wrapping_sub(a) < next.wrapping_sub(b)
}

/// The transaction that wrote each column's statistics.
pub fn analyzed_in(table: Oid) -> Vec<u32> {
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
    }
}

/// A type's comparator is the owner's choice, so it must not run with a superuser's rights.
/// Row security that would hide rows from the owner is an error, not a smaller sample.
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
        let result = guard::with_setting(c"row_security", c"off", || {
            compat::restrict_search_path();
            work()
        });
        pg_sys::SetUserIdAndSecContext(user, context);
        result
    }
}
