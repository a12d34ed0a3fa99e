//! What the server has counted of the changes to a table (`pgstat.c`), and when they were made.

use std::ffi::c_int;

use pgrx::pg_sys::PgStat_FetchConsistency::{
    PGSTAT_FETCH_CONSISTENCY_NONE, PGSTAT_FETCH_CONSISTENCY_SNAPSHOT,
};
use pgrx::pg_sys::{self, Oid};

use super::catalog;
use crate::sample::Epoch;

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

/// Reads counts as they are now, and not as the transaction first saw them. `None` where nothing is
/// counted, or where that would disturb the user's snapshot of them.
fn current<T>(read: impl FnOnce() -> T) -> Option<T> {
    struct Restore(c_int);
    impl Drop for Restore {
        fn drop(&mut self) {
            // SAFETY: the backend has one thread.
            unsafe { pg_sys::pgstat_fetch_consistency = self.0 };
        }
    }
    // SAFETY: as above.
    unsafe {
        let before = Restore(pg_sys::pgstat_fetch_consistency);
        let is_frozen = before.0 == PGSTAT_FETCH_CONSISTENCY_SNAPSHOT as c_int;
        pg_sys::pgstat_fetch_consistency = PGSTAT_FETCH_CONSISTENCY_NONE as c_int;
        (pg_sys::pgstat_track_counts && !is_frozen && !pg_sys::RecoveryInProgress()).then(read)
    }
}

/// A copy of a database has another oid, a reset is dated in the database's entry, and a crash,
/// a failover and pg_upgrade date the shared entries anew.
pub fn epoch() -> Option<Epoch> {
    // SAFETY: each result is NULL or an entry.
    current(|| unsafe {
        let database = pg_sys::pgstat_fetch_stat_dbentry(catalog::database()).as_ref();
        Epoch([
            catalog::database().to_u32().into(),
            database.map_or(0, |entry| entry.stat_reset_timestamp),
            (*pg_sys::pgstat_fetch_stat_bgwriter()).stat_reset_timestamp,
        ])
    })
}

/// The rows ever updated or deleted, with those of ours that the server has yet to be told of.
pub fn changes(table: Oid) -> Option<f64> {
    let functions = [
        pg_sys::F_PG_STAT_GET_TUPLES_UPDATED,
        pg_sys::F_PG_STAT_GET_TUPLES_DELETED,
        pg_sys::F_PG_STAT_GET_XACT_TUPLES_UPDATED,
        pg_sys::F_PG_STAT_GET_XACT_TUPLES_DELETED,
    ];
    // SAFETY: they are such functions.
    current(|| unsafe { counted(&functions, table) })
}

/// The same for the rows ever inserted.
pub fn inserts(table: Oid) -> Option<f64> {
    let functions = [
        pg_sys::F_PG_STAT_GET_TUPLES_INSERTED,
        pg_sys::F_PG_STAT_GET_XACT_TUPLES_INSERTED,
    ];
    // SAFETY: they are such functions.
    current(|| unsafe { counted(&functions, table) })
}

pub fn changes_since_analyze(table: Oid) -> f64 {
    // SAFETY: it is such a function.
    unsafe { counted(&[pg_sys::F_PG_STAT_GET_MOD_SINCE_ANALYZE], table) }
}

/// The time, and the transaction that is writing.
pub fn now() -> (i64, u32) {
    // SAFETY: the first reads the clock, and the second fails where nothing may be written.
    unsafe {
        (
            pg_sys::GetCurrentTimestamp(),
            pg_sys::GetCurrentTransactionId().into(),
        )
    }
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

/// In microseconds, as a timestamptz.
pub fn clock() -> i64 {
    // SAFETY: it reads the clock.
    unsafe { pg_sys::GetCurrentTimestamp() }
}

/// The same, when the client's statement arrived. It costs no reading of the clock.
pub fn statement_time() -> i64 {
    unsafe extern "C" {
        /// It cannot fail, so it needs no guard.
        fn GetCurrentStatementStartTimestamp() -> i64;
    }
    // SAFETY: it reads a variable.
    unsafe { GetCurrentStatementStartTimestamp() }
}
