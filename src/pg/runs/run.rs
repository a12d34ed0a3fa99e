//! One run of a statement, at its end: its time, the shape of its plan, and its nodes' rows.

use std::collections::HashMap;
use std::ffi::CStr;
use std::hash::{Hash, Hasher};
use std::time::Duration;

use pgrx::pg_sys::{self, NodeTag, QueryDesc};
use rustc_hash::FxHasher;

use crate::pg::statement::describe::{self, Described};
use crate::pg::{compat, list};
use crate::report::plan::Count;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    Finished,
    /// It was asked for its first rows only.
    Stopped,
    /// By the user or a timeout. An error is being reported, so the server may not be called.
    Cancelled,
}

pub struct Run {
    query: *mut QueryDesc,
    pub milliseconds: f64,
    pub is_counted: bool,
    pub ending: Ending,
}

impl Run {
    /// # Safety
    /// `query` has been run, with counts if `is_counted`, and outlives the result.
    pub(super) unsafe fn new(
        query: *mut QueryDesc,
        time: Duration,
        is_counted: bool,
        ending: Ending,
    ) -> Self {
        Self {
            query,
            milliseconds: time.as_secs_f64() * 1e3,
            is_counted,
            ending,
        }
    }

    pub fn id(&self) -> i64 {
        // SAFETY: the constructor's promise.
        compat::query_id(unsafe { (*(*self.query).plannedstmt).queryId })
    }

    /// A hash of the plan's nodes, tables and indexes. It is the same whichever partitions are pruned.
    pub fn shape(&self) -> u32 {
        let mut hasher = FxHasher::default();
        // SAFETY: the plan is only read, and its tags give its nodes' types.
        unsafe {
            let plan = (*self.query).plannedstmt;
            let entries = list::cells::<*mut pg_sys::RangeTblEntry>((*plan).rtable);
            let mut pending = describe::roots(&mut *plan);
            while let Some(place) = pending.pop() {
                let Some(node) = (*place).as_ref() else {
                    continue;
                };
                let mut inputs = describe::inputs(*place);
                let index = match node.type_ {
                    NodeTag::T_Append | NodeTag::T_MergeAppend => {
                        inputs.truncate(1);
                        pending.extend(inputs);
                        continue;
                    }
                    NodeTag::T_SeqScan => Some(pg_sys::Oid::INVALID),
                    NodeTag::T_IndexScan => Some((*(*place).cast::<pg_sys::IndexScan>()).indexid),
                    NodeTag::T_IndexOnlyScan => {
                        Some((*(*place).cast::<pg_sys::IndexOnlyScan>()).indexid)
                    }
                    NodeTag::T_BitmapIndexScan => {
                        Some((*(*place).cast::<pg_sys::BitmapIndexScan>()).indexid)
                    }
                    _ => None,
                };
                (node.type_ as u32).hash(&mut hasher);
                if let Some(index) = index {
                    let entry = entries[(*(*place).cast::<pg_sys::Scan>()).scanrelid as usize - 1];
                    CStr::from_ptr((*(*entry).eref).aliasname).hash(&mut hasher);
                    (*plan)
                        .appendRelations
                        .is_null()
                        .then_some(index)
                        .hash(&mut hasher);
                }
                pending.extend(inputs);
            }
        }
        hasher.finish() as u32
    }

    /// Those of the nodes that have run, if they were counted.
    pub fn counts(&self) -> Vec<Count> {
        // SAFETY: the constructor's promise. A loop that is under way is not in the totals yet.
        unsafe {
            let count = |state: *mut pg_sys::PlanState| {
                let counted = (*state).instrument.as_ref()?;
                let loops = counted.nloops + f64::from(u8::from(counted.running));
                let is_ordered = [NodeTag::T_IndexScanState, NodeTag::T_IndexOnlyScanState]
                    .contains(&(*state).type_);
                (loops > 0.0).then(|| Count {
                    rows: (*(*state).plan).plan_rows,
                    actual_rows: (counted.ntuples + counted.tuplecount) / loops,
                    loops,
                    skipped_in_order: if is_ordered {
                        counted.nfiltered1 / loops
                    } else {
                        0.0
                    },
                })
            };
            describe::states((*self.query).planstate)
                .into_iter()
                .filter_map(count)
                .collect()
        }
    }

    /// As EXPLAIN ANALYZE would. `None` unless the rows were counted and the run ended well.
    pub fn describe(&self) -> Option<Described> {
        (self.is_counted && self.ending != Ending::Cancelled).then(|| {
            // SAFETY: the constructor's promise.
            let mut described = unsafe { describe::print(self.query, true, &HashMap::new()) };
            described.endings.is_stopped = self.ending == Ending::Stopped;
            described
        })
    }
}
