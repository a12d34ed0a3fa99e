//! Reads pages of a table as `acquire_sample_rows` does, whatever the transaction's snapshot and
//! with no predicate lock, and keeps the rows that `sample_store/` picks.

use std::ffi::c_int;
use std::ptr::{null, null_mut};

use pgrx::pg_sys::ffi::pg_guard_ffi_boundary as guarded;
use pgrx::pg_sys::{self, HeapTuple, Oid, TupleDesc, TupleTableSlot};

use super::datum::Typed;
use super::memory::Arena;
use super::{catalog, compat, guard, tables};
use crate::sample::Witness;

/// Copies of some columns of rows, in memory of their own.
pub struct Rows {
    memory: Arena,
    types: Vec<Oid>,
    descriptor: TupleDesc,
    kept: Vec<HeapTuple>,
    /// A ring of buffers, so that reading evicts little.
    ring: pg_sys::BufferAccessStrategy,
}

/// Shows in `pg_stat_progress_analyze` that so many pages of so many have been read.
pub fn report_progress(done: usize, total: usize) {
    // The first three slots are the phase, the pages and those done.
    for (slot, value) in (0..).zip([1, total, done]) {
        // SAFETY: that view has those slots.
        unsafe { pg_sys::pgstat_progress_update_param(slot, value as i64) };
    }
}

impl Rows {
    pub fn new(types: &[Oid]) -> Self {
        let memory = Arena::new();
        // SAFETY: each of the descriptor's columns is filled in.
        let (descriptor, ring) = memory.within(|| unsafe {
            let descriptor = pg_sys::CreateTemplateTupleDesc(types.len() as c_int);
            for (type_id, number) in types.iter().zip(1..) {
                pg_sys::TupleDescInitEntry(descriptor, number, null(), *type_id, -1, 0);
            }
            let bulk = pg_sys::BufferAccessStrategyType::BAS_BULKREAD;
            (descriptor, pg_sys::GetAccessStrategy(bulk))
        });
        Self {
            memory,
            types: types.to_vec(),
            descriptor,
            kept: Vec::new(),
            ring,
        }
    }

    pub fn bytes(&self) -> usize {
        self.memory.bytes()
    }

    /// Reads those columns on those pages. For each row, `place` says whether to keep it: after all
    /// the others, or in the place of one. It runs while the page is locked. Returns the pages that a
    /// heap would need for just these rows.
    pub fn read(
        &mut self,
        table: Oid,
        columns: &[i16],
        pages: &[u32],
        mut place: impl FnMut(Option<Witness>) -> Option<usize>,
    ) -> f64 {
        // SAFETY: the protocol of ANALYZE, on a table whose columns are checked against ours.
        tables::with_open(table, |table| unsafe {
            self.check(table, columns);
            let (methods, slot) = (
                &*(*table).rd_tableam,
                pg_sys::table_slot_create(table, null_mut()),
            );
            let oldest = pg_sys::GetOldestNonRemovableTransactionId(table);
            let (begin, end) = methods
                .scan_begin
                .zip(methods.scan_end)
                .expect("a method has both");
            let next = methods.scan_analyze_next_tuple.expect("a method has it");
            let kind = pg_sys::ScanOptions::SO_TYPE_ANALYZE;
            let scan = guarded(|| begin(table, null_mut(), 0, null_mut(), null_mut(), kind));
            let (mut live, mut dead, mut bytes) = (0.0, 0.0, 0);
            compat::analyze_pages(scan, pages, self.ring, || {
                while guarded(|| next(scan, oldest, &raw mut live, &raw mut dead, slot)) {
                    // A row is padded, and has a pointer on its page.
                    bytes += heap_row(slot)
                        .map_or(0, |row| u64::from(row.t_len.next_multiple_of(8) + 4));
                    if let Some(place) = place(witness(slot)) {
                        self.keep(place, slot, columns);
                    }
                }
                guard::check_for_interrupts();
            });
            pg_sys::ExecDropSingleTupleTableSlot(slot);
            guarded(|| end(scan));
            let options = (*table).rd_options.cast::<pg_sys::StdRdOptions>();
            let fill = options
                .as_ref()
                .filter(|_| bytes > 0)
                .map_or(100, |options| options.fillfactor);
            bytes as f64 / (f64::from(pg_sys::BLCKSZ) * f64::from(fill) / 100.0)
        })
        .unwrap_or(0.0)
    }

    /// # Safety
    /// The table is open.
    pub(super) unsafe fn check(&self, table: pg_sys::Relation, columns: &[i16]) {
        // SAFETY: the caller's promise.
        unsafe {
            let type_of =
                |descriptor, number: i16| pg_sys::SPI_gettypeid(descriptor, number.into());
            let ours = (1..=(*self.descriptor).natts)
                .map(|number| type_of(self.descriptor, number as i16));
            assert!(
                ours.eq(columns
                    .iter()
                    .map(|number| type_of((*table).rd_att, *number)))
            );
            assert!(columns.iter().all(|number| *number > 0));
        }
    }

    pub fn count(&self) -> usize {
        self.kept.len()
    }

    fn put(&mut self, place: usize, row: HeapTuple) {
        match self.kept.get_mut(place) {
            // SAFETY: nothing else refers to a kept row while this is borrowed.
            Some(old) => unsafe { pg_sys::heap_freetuple(std::mem::replace(old, row)) },
            None => self.kept.push(row),
        }
    }

    /// Keeps a row of others that have the same types: after all of ours, or in the place of one.
    pub fn adopt(&mut self, place: usize, others: &Self, row: usize) {
        assert!(self.types == others.types);
        // SAFETY: a kept row.
        let copy = self
            .memory
            .within(|| unsafe { pg_sys::heap_copytuple(others.kept[row]) });
        self.put(place, copy);
    }

    /// # Safety
    /// The slot holds a row, whose `columns` have our types.
    pub(super) unsafe fn keep(&mut self, place: usize, slot: *mut TupleTableSlot, columns: &[i16]) {
        // SAFETY: the caller's promise.
        unsafe {
            let last = columns.iter().copied().max().unwrap_or(0);
            if (*slot).tts_nvalid < last {
                pg_sys::slot_getsomeattrs_int(slot, last.into());
            }
            let field = |number: &i16| {
                let index = *number as usize - 1;
                (
                    *(*slot).tts_values.add(index),
                    *(*slot).tts_isnull.add(index),
                )
            };
            let (mut values, mut nulls): (Vec<_>, Vec<_>) = columns.iter().map(field).unzip();
            let form = || {
                pg_sys::heap_form_tuple(self.descriptor, values.as_mut_ptr(), nulls.as_mut_ptr())
            };
            let copy = self.memory.within(form);
            self.put(place, copy);
        }
    }

    /// Reads one of the columns that were asked for, from the kept row in a given place.
    pub fn column<'a>(&'a self, column: usize) -> impl Fn(usize) -> Option<Typed<'a>> {
        let number = column as c_int + 1;
        // SAFETY: the rows have this descriptor, and the server checks the column's number.
        let type_id = catalog::base_type(unsafe { pg_sys::SPI_gettypeid(self.descriptor, number) });
        // SAFETY: a kept row, whose field has that type.
        move |place| unsafe {
            let mut is_null = false;
            let value =
                pg_sys::SPI_getbinval(self.kept[place], self.descriptor, number, &raw mut is_null);
            (!is_null).then(|| Typed::new(value, type_id))
        }
    }
}

/// `None` unless the row is in a heap.
///
/// # Safety
/// The slot holds a row, and goes on doing so.
unsafe fn heap_row<'a>(slot: *mut TupleTableSlot) -> Option<&'a pg_sys::HeapTupleData> {
    // SAFETY: the slot's methods tell its kind.
    unsafe {
        ((*slot).tts_ops == &raw const pg_sys::TTSOpsBufferHeapTuple).then_some(())?;
        (*slot.cast::<pg_sys::HeapTupleTableSlot>()).tuple.as_ref()
    }
}

/// # Safety
/// The slot holds a row.
pub(super) unsafe fn witness(slot: *mut TupleTableSlot) -> Option<Witness> {
    // SAFETY: the caller's promise.
    unsafe {
        let tuple = heap_row(slot)?;
        let (page, item) = pgrx::itemptr::item_pointer_get_both(tuple.t_self);
        let writer = (*tuple.t_data).t_choice.t_heap.t_xmin.into();
        Some(Witness { page, item, writer })
    }
}

/// How many of these rows are as they were, for the latest committed state and our own changes.
pub fn surviving(table: Oid, witnesses: &[Witness]) -> Option<usize> {
    let pages = tables::pages(table)?;
    // SAFETY: each address is within the table, and the server checks the rest.
    tables::with_open(table, |table| unsafe {
        let fetch = (*(*table).rd_tableam)
            .tuple_fetch_row_version
            .expect("a method has it");
        let slot = pg_sys::table_slot_create(table, null_mut());
        let is_there = |then: &&Witness| {
            guard::check_for_interrupts();
            let mut address = pg_sys::ItemPointerData::default();
            pgrx::itemptr::item_pointer_set_all(&mut address, then.page, then.item);
            let latest = &raw mut pg_sys::SnapshotSelfData;
            then.page < pages
                && guarded(|| fetch(table, &raw mut address, latest, slot))
                && witness(slot) == Some(**then)
        };
        let count = witnesses.iter().filter(is_there).count();
        pg_sys::ExecDropSingleTupleTableSlot(slot);
        count
    })
}
