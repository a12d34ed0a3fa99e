//! Reads some of a table's pages, and keeps a uniform choice of their rows.

use std::collections::HashMap;
use std::ffi::c_int;
use std::ptr::null_mut;
use std::time::{Duration, Instant};

use pgrx::pg_sys::{self, Datum, HeapTuple, Oid, TupleDesc};

use super::Definition;
use super::draw::{Attribute, MOST_BYTES, too_large};
use crate::pg::memory::Arena;
use crate::pg::{catalog, error, text};

const FETCH: i64 = 1000;
const REPORT_EVERY: Duration = Duration::from_secs(5);

pub struct Reservoir {
    relation: Oid,
    wanted: usize,
    /// Of the pages, and their number.
    share: f64,
    pages: f64,
    pub random: fastrand::Rng,
    memory: Arena,
    descriptor: TupleDesc,
    /// Each row with the table that it came from, which is also its first field.
    pub rows: Vec<(u32, HeapTuple)>,
    pub seen: HashMap<u32, usize>,
}

impl Reservoir {
    pub fn new(definition: &Definition, share: f64, pages: f64) -> Self {
        Self {
            relation: definition.relation,
            wanted: definition.rows as usize,
            share,
            pages,
            random: fastrand::Rng::new(),
            memory: Arena::new(),
            descriptor: null_mut(),
            rows: Vec::new(),
            seen: HashMap::new(),
        }
    }

    fn query(&self, attributes: &[Attribute]) -> String {
        let (schema, name) = catalog::relation_name(self.relation).unwrap_or_default();
        let [schema, name] = [schema, name].map(|name| text::quote_identifier(&name));
        let columns: Vec<String> = attributes
            .iter()
            .map(|a| text::quote_identifier(&a.name))
            .collect();
        let percent = self.share * 100.0;
        format!(
            "SELECT tableoid, {}, ctid FROM {schema}.{name} TABLESAMPLE pg_catalog.system ({percent:e})",
            columns.join(", ")
        )
    }

    pub fn fill(&mut self, attributes: &[Attribute]) {
        // The slots of pg_stat_progress_analyze.
        const PHASE: c_int = 0;
        const PAGES: c_int = 1;
        const PAGES_DONE: c_int = 2;
        let query = text::to_server(&self.query(attributes));
        let expected = (self.pages * self.share).round();
        let (mut count, mut pages, mut page, mut reported) = (0, 0, None, Instant::now());
        // SAFETY: SPI's protocol. The query's first field is an oid, and its last a row's address.
        // What is kept is copied into our own memory.
        unsafe {
            pg_sys::pgstat_progress_update_param(PHASE, 1);
            pg_sys::pgstat_progress_update_param(PAGES, expected as i64);
            pg_sys::SPI_connect();
            let cursor = pg_sys::SPI_cursor_open_with_args(
                null_mut(),
                query.as_ptr(),
                0,
                null_mut(),
                null_mut(),
                null_mut(),
                false,
                pg_sys::CURSOR_OPT_NO_SCROLL as c_int,
            );
            self.descriptor = self
                .memory
                .within(|| pg_sys::CreateTupleDescCopy((*cursor).tupDesc));
            loop {
                pg_sys::SPI_cursor_fetch(cursor, true, FETCH);
                let fetched = pg_sys::SPI_tuptable;
                let rows = std::slice::from_raw_parts((*fetched).vals, (*fetched).numvals as usize);
                for row in rows {
                    let table = self.field(*row, 1).map_or(0, |table| table.value() as u32);
                    let address = self
                        .field(*row, (*self.descriptor).natts)
                        .map(|tid| *tid.cast_mut_ptr::<[u16; 2]>());
                    pages += i64::from(page.replace((table, address)) != Some((table, address)));
                    count += 1;
                    self.offer(table, *row, count);
                }
                let is_last = rows.len() < FETCH as usize;
                pg_sys::SPI_freetuptable(fetched);
                if is_last {
                    break;
                }
                pg_sys::pgstat_progress_update_param(PAGES_DONE, pages.min(expected as i64));
                if reported.elapsed() >= REPORT_EVERY {
                    reported = Instant::now();
                    let name = catalog::relation_label(self.relation);
                    error::notify(&format!(
                        "sampling {name}: read {pages} of about {expected} pages"
                    ));
                }
            }
            pg_sys::SPI_cursor_close(cursor);
            pg_sys::SPI_finish();
        }
    }

    /// # Safety
    /// `row` is a row of the query, and the `count`th so far.
    unsafe fn offer(&mut self, table: u32, row: HeapTuple, count: usize) {
        *self.seen.entry(table).or_default() += 1;
        let place = if count <= self.wanted {
            count - 1
        } else {
            self.random.usize(..count)
        };
        if place < self.wanted {
            // SAFETY: the caller's promise; the row that makes way is our own copy.
            unsafe {
                let copy = (table, self.memory.within(|| pg_sys::heap_copytuple(row)));
                match self.rows.get_mut(place) {
                    Some(old) => pg_sys::heap_freetuple(std::mem::replace(old, copy).1),
                    None => self.rows.push(copy),
                }
            }
            if self.memory.bytes() > 8 * MOST_BYTES {
                too_large();
            }
        }
    }

    /// # Safety
    /// `row` is a row of the query.
    pub unsafe fn field(&self, row: HeapTuple, number: c_int) -> Option<Datum> {
        let mut is_null = false;
        // SAFETY: the caller's promise.
        let value =
            unsafe { pg_sys::SPI_getbinval(row, self.descriptor, number, &raw mut is_null) };
        (!is_null).then_some(value)
    }
}
