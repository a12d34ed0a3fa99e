//! Reads catalog rows, as `syscache.h` and `systable_beginscan` do, for the typed lookups in
//! `catalog/` and `tables.rs`.

use std::ffi::c_int;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, Oid};

/// Reads from a catalog row found by its oid.
///
/// # Safety
/// `T` is the row type of `cache`, whose only key is an oid.
pub unsafe fn row<T, R>(
    cache: pg_sys::SysCacheIdentifier::Type,
    key: Oid,
    read: impl FnOnce(&T) -> R,
) -> Option<R> {
    // SAFETY: the caller's promise. After an error the resource owner releases the row.
    unsafe {
        let tuple = pg_sys::SearchSysCache1(cache as c_int, key.into());
        let result = read(pg_sys::heap_tuple_get_struct::<T>(tuple).as_ref()?);
        pg_sys::ReleaseSysCache(tuple);
        Some(result)
    }
}

/// Reads every row whose first key is `key`.
///
/// # Safety
/// `T` is the row type of `cache`, which has several keys, the first of `key`'s type.
pub unsafe fn rows<T>(
    cache: pg_sys::SysCacheIdentifier::Type,
    key: pg_sys::Datum,
    mut read: impl FnMut(&T),
) {
    let none = pg_sys::Datum::null();
    // SAFETY: the caller's promise. After an error the resource owner releases the list.
    unsafe {
        let list = pg_sys::SearchSysCacheList(cache as c_int, 1, key, none, none);
        for member in (*list).members.as_slice((*list).n_members as usize) {
            read(&*pg_sys::heap_tuple_get_struct::<T>(
                &raw mut (**member).tuple,
            ));
        }
        pg_sys::ReleaseCatCacheList(list);
    }
}

/// Calls `read` on every row of a catalog.
///
/// # Safety
/// `T` is the catalog's row type.
pub unsafe fn scan<T>(catalog: Oid, mut read: impl FnMut(&T)) {
    let lock = pg_sys::AccessShareLock as pg_sys::LOCKMODE;
    // SAFETY: the caller's promise. After an error the resource owner closes the scan.
    unsafe {
        let table = pg_sys::table_open(catalog, lock);
        let scan =
            pg_sys::systable_beginscan(table, Oid::INVALID, false, null_mut(), 0, null_mut());
        while let Some(row) =
            pg_sys::heap_tuple_get_struct::<T>(pg_sys::systable_getnext(scan)).as_ref()
        {
            read(row);
        }
        pg_sys::systable_endscan(scan);
        pg_sys::table_close(table, lock);
    }
}

/// A field of a row, unless it is NULL. It may point into the row.
///
/// # Safety
/// `row` is held from `cache`, and has that field.
pub unsafe fn field(cache: c_int, row: pg_sys::HeapTuple, number: u32) -> Option<Datum> {
    let mut null = false;
    // SAFETY: the caller's promise.
    let value = unsafe { pg_sys::SysCacheGetAttr(cache, row, number as i16, &raw mut null) };
    (!null).then_some(value)
}

/// The items of an array in a catalog row. They may point into it.
///
/// # Safety
/// `array` is an array with no NULLs.
pub unsafe fn items(array: Datum) -> Vec<Datum> {
    let (mut item, mut null, mut items) = (Datum::null(), false, Vec::new());
    // SAFETY: the caller's promise.
    unsafe {
        let array = pg_sys::pg_detoast_datum(array.cast_mut_ptr());
        let iterator = pg_sys::array_create_iterator(array.cast(), 0, null_mut());
        while pg_sys::array_iterate(iterator, &raw mut item, &raw mut null) {
            items.push(item);
        }
    }
    items
}

/// A scan key that compares a column with `value` by that function.
pub fn key(column: i16, equality: u32, value: Datum) -> pg_sys::ScanKeyData {
    let (mut key, equal) = (
        pg_sys::ScanKeyData::default(),
        pg_sys::BTEqualStrategyNumber as u16,
    );
    // SAFETY: it only fills in the key.
    unsafe { pg_sys::ScanKeyInit(&raw mut key, column, equal, equality.into(), value) };
    key
}

/// The oid in the first column of the row that has these keys.
///
/// # Safety
/// They are the keys of `cache`.
pub unsafe fn oid(cache: pg_sys::SysCacheIdentifier::Type, keys: &[Datum]) -> Option<Oid> {
    let [a, b, c, d] = [0, 1, 2, 3].map(|place| keys.get(place).copied().unwrap_or(Datum::null()));
    // SAFETY: the caller's promise.
    Some(unsafe { pg_sys::GetSysCacheOid(cache as c_int, 1, a, b, c, d) })
        .filter(|oid| *oid != Oid::INVALID)
}
