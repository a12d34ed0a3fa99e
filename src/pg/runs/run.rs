//! One run of a statement, at its end: its time, the shape of its plan, and its nodes' rows.

use std::collections::HashMap;

use pgrx::pg_sys::{self, NodeTag, QueryDesc};

use super::Open;
use crate::pg::compat;
use crate::pg::statement::describe::{self, Described};
use crate::pg::statement::shape;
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
    pub role: pg_sys::Oid,
    pub milliseconds: f64,
    pub is_counted: bool,
    pub ending: Ending,
}

impl Run {
    /// # Safety
    /// Its query has been run, with counts if `is_counted`, and outlives the result.
    pub(super) unsafe fn new(open: Open, ending: Ending) -> Self {
        let Open {
            query,
            role,
            is_counted,
            ..
        } = open;
        Self {
            query,
            role,
            milliseconds: open.time.as_secs_f64() * 1e3,
            is_counted,
            ending,
        }
    }

    pub fn id(&self) -> i64 {
        // SAFETY: the constructor's promise.
        compat::query_id(unsafe { (*(*self.query).plannedstmt).queryId })
    }

    pub fn shape(&self) -> u32 {
        // SAFETY: the constructor's promise.
        unsafe { shape::of((*self.query).plannedstmt) }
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
            let mut described = unsafe {
                describe::print(
                    self.query,
                    true,
                    &*(*self.query).plannedstmt,
                    &HashMap::new(),
                )
            };
            described.endings.is_stopped = self.ending == Ending::Stopped;
            described
        })
    }
}
