//! One column's row of pg_statistic, as `examine_variable` finds it, checked before `stats/` trusts
//! it.

use std::ffi::c_int;

use pgrx::pg_sys::{self, Oid};

use super::catalog;
use super::datum::{CachedValues, Typed};
use super::node::Expr;
use super::planner::{Planner, Relation};
use crate::estimate::{Common, Value, Weakness};

/// Which column's statistics.
pub type Key = (Oid, i16, bool);

/// The row's transaction and place, which differ after any ANALYZE or rollback, and its type.
pub type Version = (u32, [u16; 3], Oid);

/// Holds the statistics row until it is dropped.
pub struct VariableStats {
    planner: Planner,
    data: pg_sys::VariableStatData,
}

pub struct Lists {
    pub common: Vec<Common>,
    pub bounds: Vec<Value>,
    pub listed: CachedValues,
}

impl VariableStats {
    /// `relation` is the planner's `varRelid`: the only relation whose columns count, or 0.
    pub fn examine(planner: Planner, expr: Expr, relation: c_int) -> Self {
        let mut data = pg_sys::VariableStatData::default();
        // SAFETY: the expression belongs to the query that `planner` plans.
        unsafe { pg_sys::examine_variable(planner.raw(), expr.raw(), relation, &raw mut data) };
        Self { planner, data }
    }

    fn row(&self) -> Option<&pg_sys::FormData_pg_statistic> {
        // SAFETY: the tuple is NULL or a row of pg_statistic that we hold.
        unsafe {
            pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_statistic>(self.data.statsTuple)
                .as_ref()
        }
    }

    pub fn exists(&self) -> bool {
        self.row().is_some()
    }

    pub fn relation(&self) -> Option<Relation> {
        // SAFETY: NULL or a relation of this planner.
        unsafe { Relation::new(self.planner, self.data.rel) }
    }

    /// Whether the user may read every row of the column.
    pub fn is_readable(&self) -> bool {
        self.data.acl_ok || !self.exists()
    }

    pub fn is_unique(&self) -> bool {
        self.data.isunique
    }

    /// The null fraction and `stadistinct`.
    pub fn summary(&self) -> Option<Result<(f64, f64), Weakness>> {
        let row = self.row()?;
        let (nulls, distinct) = (f64::from(row.stanullfrac), f64::from(row.stadistinct));
        let sane = (0.0..=1.0).contains(&nulls) && distinct >= -1.0 && distinct.is_finite();
        Some(sane.then_some((nulls, distinct)).ok_or(Weakness::Corrupt))
    }

    /// Whether new rows are taken to get higher values, as in a serial key.
    pub fn ascends(&self) -> bool {
        /// A guess.
        const NEARLY_SORTED: f32 = 0.95;
        self.correlation()
            .is_some_and(|correlation| correlation >= NEARLY_SORTED)
    }

    /// How far the values rise with the rows' places in the table, from -1 to 1.
    fn correlation(&self) -> Option<f32> {
        self.row()?;
        let mut slot = pg_sys::AttStatsSlot::default();
        let (kind, flags) = (
            pg_sys::STATISTIC_KIND_CORRELATION as c_int,
            pg_sys::ATTSTATSSLOT_NUMBERS as c_int,
        );
        // SAFETY: the slot has as many numbers as it says.
        unsafe {
            let found = pg_sys::get_attstatsslot(
                &raw mut slot,
                self.data.statsTuple,
                kind,
                Oid::INVALID,
                flags,
            );
            let correlation = (found && slot.nnumbers > 0).then(|| *slot.numbers);
            pg_sys::free_attstatsslot(&raw mut slot);
            correlation
        }
    }

    /// Whether the average value is wider than every one listed. ANALYZE counts the width of
    /// values over 1 kB, and lists none of them.
    pub fn has_wider_than(&self, listed: &CachedValues) -> bool {
        let width = self.row().map_or(0, |row| row.stawidth);
        // SAFETY: a length of -1 means a varlena.
        let is_narrower = |datum: &pg_sys::Datum| unsafe { pg_sys::toast_raw_datum_size(*datum) } < width as usize;
        catalog::type_length(listed.type_id) == -1
            && width > 0
            && listed.datums.iter().all(is_narrower)
    }

    /// The statistics target in force for the column.
    pub fn target(&self) -> f64 {
        let own = (self.row()).and_then(|row| catalog::own_target(row.starelid, row.staattnum));
        // SAFETY: the backend has one thread.
        let default = unsafe { pg_sys::default_statistics_target };
        own.filter(|target| *target > 0)
            .map_or(default.into(), f64::from)
    }

    /// The collation that the lists were made under.
    pub fn collation(&self) -> Option<Oid> {
        catalog::valid(self.row()?.stacoll1)
    }

    /// `None` for a row that is not straight from the catalog, as that of a hook or of CREATE
    /// STATISTICS is not.
    pub fn identity(&self, type_id: Oid) -> Option<(Key, Version)> {
        let row = self.row()?;
        // SAFETY: there is a row, so there is a tuple with a header.
        let (place, table, writer) = unsafe {
            let tuple = &*self.data.statsTuple;
            (
                tuple.t_self,
                tuple.t_tableOid,
                (*tuple.t_data).t_choice.t_heap.t_xmin,
            )
        };
        let place = [place.ip_blkid.bi_hi, place.ip_blkid.bi_lo, place.ip_posid];
        (table == pg_sys::StatisticRelationId).then_some((
            (row.starelid, row.staattnum, row.stainherit),
            (writer.into(), place, type_id),
        ))
    }

    /// The common values and bounds, which must have the column's type.
    pub fn lists(&self, type_id: Oid) -> Result<Lists, Weakness> {
        let mut listed = CachedValues::new(type_id);
        let mut slot = |kind: u32, flags: u32| -> Result<(Vec<Value>, Vec<f64>), Weakness> {
            let mut slot = pg_sys::AttStatsSlot::default();
            let (tuple, kind, flags) = (self.data.statsTuple, kind as c_int, flags as c_int);
            // SAFETY: the slot's arrays are copied into the arena, and have the lengths that it
            // states. Its values are used only after their type has been checked.
            unsafe {
                let read =
                    || pg_sys::get_attstatsslot(&raw mut slot, tuple, kind, Oid::INVALID, flags);
                if !self.exists() || !listed.memory.within(read) || slot.nvalues == 0 {
                    return Ok(Default::default());
                }
                if !catalog::is_binary_coercible(slot.valuetype, type_id) {
                    return Err(Weakness::Corrupt);
                }
                let datums = std::slice::from_raw_parts(slot.values, slot.nvalues as usize);
                let numbers = (0..slot.nnumbers as usize).map(|i| f64::from(*slot.numbers.add(i)));
                let first = listed.datums.len();
                listed.datums.extend(datums);
                let handles = (first..listed.datums.len()).map(|place| listed.handle(place));
                Ok((handles.collect(), numbers.collect()))
            }
        };
        let both = pg_sys::ATTSTATSSLOT_VALUES | pg_sys::ATTSTATSSLOT_NUMBERS;
        let (common, frequencies) = slot(pg_sys::STATISTIC_KIND_MCV, both)?;
        let (bounds, _) = slot(
            pg_sys::STATISTIC_KIND_HISTOGRAM,
            pg_sys::ATTSTATSSLOT_VALUES,
        )?;
        if common.len() != frequencies.len() {
            return Err(Weakness::Corrupt);
        }
        let common = common.into_iter().zip(frequencies);
        Ok(Lists {
            common: common
                .map(|(value, frequency)| Common { value, frequency })
                .collect(),
            bounds,
            listed,
        })
    }

    /// The histogram's share up to `value` by the server, which looks the column's true minimum
    /// and maximum up in an index when the value is near either.
    pub fn live_share(&mut self, value: Typed) -> Option<f64> {
        let ordering = catalog::ordering(catalog::base_type(self.data.vartype))?;
        let at_most = catalog::family_member(
            ordering.family,
            ordering.declared,
            value.type_id(),
            pg_sys::BTLessEqualStrategyNumber,
        )?;
        let mut function = pg_sys::FmgrInfo::default();
        // SAFETY: the operator takes the column's and the value's types. The server checks that
        // it may see the statistics, and answers -1 if not.
        let share = unsafe {
            pg_sys::fmgr_info(catalog::operator_function(at_most), &raw mut function);
            pg_sys::ineq_histogram_selectivity(
                self.planner.raw(),
                &raw mut self.data,
                at_most,
                &raw mut function,
                false,
                true,
                Oid::INVALID,
                value.datum(),
                value.type_id(),
            )
        };
        (share >= 0.0).then_some(share)
    }
}

/// Gives a column statistics that have its number of distinct values, and no value.
pub(super) fn make_up(data: &mut pg_sys::VariableStatData, distinct: f64) {
    unsafe extern "C-unwind" fn free(tuple: pg_sys::HeapTuple) {
        // SAFETY: it is one allocation, and this frame holds nothing to drop.
        unsafe { super::error::boundary(|| pg_sys::pfree(tuple.cast())) };
    }
    #[repr(C)]
    #[derive(Default)]
    struct Made {
        tuple: pg_sys::HeapTupleData,
        header: pg_sys::HeapTupleHeaderData,
        aligned: [f64; 0],
        row: pg_sys::FormData_pg_statistic,
    }
    let start = std::mem::offset_of!(Made, header);
    let made = super::memory::allocate(Made::default());
    // SAFETY: just allocated. The columns that follow the fixed ones read as NULL, and no slot has a kind.
    unsafe {
        (*made).row.stadistinct = distinct as f32;
        (*made).header.t_hoff = (std::mem::offset_of!(Made, row) - start) as u8;
        (*made).header.t_infomask2 = pg_sys::Anum_pg_statistic_stacoll5 as u16;
        (*made).tuple.t_len = (size_of::<Made>() - start) as u32;
        (*made).tuple.t_data = &raw mut (*made).header;
    }
    (data.statsTuple, data.acl_ok) = (made.cast(), true);
    data.freefunc = Some(free);
}

impl Drop for VariableStats {
    fn drop(&mut self) {
        // During an error the resource owner releases the row.
        if let Some(release) = self.data.freefunc
            && self.exists()
            && !std::thread::panicking()
        {
            let tuple = self.data.statsTuple;
            // SAFETY: this is ReleaseVariableStats. The guarded closure holds nothing to drop.
            unsafe { pg_sys::ffi::pg_guard_ffi_boundary(|| release(tuple)) };
        }
    }
}
