//! Tells one plan of a statement from another, whatever their estimates and constants.

use std::ffi::{CStr, c_int};
use std::hash::{Hash, Hasher};

use pgrx::pg_sys::{self, NodeTag, PlannedStmt};
use rustc_hash::FxHasher;

use super::{Plan, describe};
use crate::pg::list;

/// A hash of the plan's nodes, tables and indexes. It is the same whichever partitions are pruned.
///
/// # Safety
/// The planner made it.
pub(in crate::pg) unsafe fn of(plan: *mut PlannedStmt) -> u32 {
    let mut hasher = FxHasher::default();
    // SAFETY: the plan is only read, and its tags give its nodes' types.
    unsafe {
        let entries = list::cells::<*mut pg_sys::RangeTblEntry>((*plan).rtable);
        let mut pending = describe::roots(&mut *plan);
        while let Some(place) = pending.pop() {
            let Some(node) = (*place).as_ref() else {
                continue;
            };
            let mut inputs = describe::inputs(*place);
            let index = match node.type_ {
                NodeTag::T_Append | NodeTag::T_MergeAppend => {
                    let parents = match node.type_ {
                        NodeTag::T_Append => (*(*place).cast::<pg_sys::Append>()).apprelids,
                        _ => (*(*place).cast::<pg_sys::MergeAppend>()).apprelids,
                    };
                    let is_table = |number: c_int| {
                        entries
                            .get(number as usize - 1)
                            .is_some_and(|own| (**own).rtekind == pg_sys::RTEKind::RTE_RELATION)
                    };
                    if list::members(parents).any(is_table) {
                        inputs.truncate(1);
                    }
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

impl Plan {
    pub fn shape(self) -> u32 {
        // SAFETY: the planner made it.
        unsafe { of(self.plan) }
    }
}
