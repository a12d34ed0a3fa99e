//! Reads some pages of a table with TABLESAMPLE, and keeps the rows that `sample_store/` picks.

use std::ffi::c_int;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, HeapTuple, Oid, TupleDesc};

use super::datum::Typed;
use super::memory::Arena;
use super::{catalog, text};

/// Rows at a time. A choice, which only bounds the memory.
const FETCH: i64 = 1000;

/// Copies of rows, in memory of their own.
pub struct Rows {
    memory: Arena,
    descriptor: TupleDesc,
    /// The first field is the row's table, and the last its address.
    kept: Vec<HeapTuple>,
}

/// A row that has just been read.
pub struct Offer {
    pub table: u32,
    /// The pages that have been begun so far.
    pub pages: i64,
    /// The memory of the rows that are kept.
    pub bytes: usize,
}

impl Rows {
    /// Reads that share of the pages, and reports its progress toward `expected` of them. `place`
    /// says whether to keep a row: after all the others, or in the place of one.
    pub fn read(
        relation: Oid,
        columns: &[&str],
        share: f64,
        expected: i64,
        mut place: impl FnMut(Offer) -> Option<usize>,
    ) -> Self {
        // The slots of pg_stat_progress_analyze.
        const PHASE: c_int = 0;
        const PAGES: c_int = 1;
        const PAGES_DONE: c_int = 2;
        let query = text::to_server(&query(relation, columns, share));
        let (memory, mut pages, mut page) = (Arena::new(), 0, None);
        // SAFETY: SPI's protocol. The query's first field is an oid, and its last a row's address.
        unsafe {
            pg_sys::pgstat_progress_update_param(PHASE, 1);
            pg_sys::pgstat_progress_update_param(PAGES, expected);
            pg_sys::SPI_connect();
            let options = pg_sys::CURSOR_OPT_NO_SCROLL as c_int;
            let (name, types, values, nulls) = (null_mut(), null_mut(), null_mut(), null_mut());
            let cursor = pg_sys::SPI_cursor_open_with_args(
                name,
                query.as_ptr(),
                0,
                types,
                values,
                nulls,
                false,
                options,
            );
            let descriptor = memory.within(|| pg_sys::CreateTupleDescCopy((*cursor).tupDesc));
            let mut own = Self {
                memory,
                descriptor,
                kept: Vec::new(),
            };
            loop {
                pg_sys::SPI_cursor_fetch(cursor, true, FETCH);
                let fetched = pg_sys::SPI_tuptable;
                let rows = std::slice::from_raw_parts((*fetched).vals, (*fetched).numvals as usize);
                for row in rows {
                    let table = own.datum(*row, 1).map_or(0, |table| table.value() as u32);
                    let address = own
                        .datum(*row, (*descriptor).natts)
                        .map(|tid| *tid.cast_mut_ptr::<[u16; 2]>());
                    pages += i64::from(page.replace((table, address)) != Some((table, address)));
                    if let Some(place) = place(Offer {
                        table,
                        pages,
                        bytes: own.memory.bytes(),
                    }) {
                        let copy = own.memory.within(|| pg_sys::heap_copytuple(*row));
                        match own.kept.get_mut(place) {
                            Some(old) => pg_sys::heap_freetuple(std::mem::replace(old, copy)),
                            None => own.kept.push(copy),
                        }
                    }
                }
                let is_last = rows.len() < FETCH as usize;
                pg_sys::SPI_freetuptable(fetched);
                if is_last {
                    break;
                }
                pg_sys::pgstat_progress_update_param(PAGES_DONE, pages.min(expected));
            }
            pg_sys::SPI_cursor_close(cursor);
            pg_sys::SPI_finish();
            own
        }
    }

    /// Reads one of the columns that were asked for, from the kept row in a given place.
    pub fn column<'a>(&'a self, column: usize) -> impl Fn(usize) -> Option<Typed<'a>> {
        let number = column as c_int + 2;
        // SAFETY: the rows have this descriptor, and the server checks the column's number.
        let type_id = catalog::base_type(unsafe { pg_sys::SPI_gettypeid(self.descriptor, number) });
        // SAFETY: a kept row, whose field has that type.
        move |place| unsafe { Some(Typed::new(self.datum(self.kept[place], number)?, type_id)) }
    }

    /// # Safety
    /// `row` is a row of the query.
    unsafe fn datum(&self, row: HeapTuple, number: c_int) -> Option<Datum> {
        let mut is_null = false;
        // SAFETY: the caller's promise.
        let value =
            unsafe { pg_sys::SPI_getbinval(row, self.descriptor, number, &raw mut is_null) };
        (!is_null).then_some(value)
    }
}

fn query(relation: Oid, columns: &[&str], share: f64) -> String {
    let (schema, name) = catalog::relation_name(relation).unwrap_or_default();
    let [schema, name] = [schema, name].map(|name| text::quote_identifier(&name));
    let columns: Vec<String> = columns
        .iter()
        .map(|name| text::quote_identifier(name))
        .collect();
    let (columns, percent) = (columns.join(", "), share * 100.0);
    format!(
        "SELECT tableoid, {columns}, ctid FROM {schema}.{name} TABLESAMPLE pg_catalog.system ({percent:e})"
    )
}
