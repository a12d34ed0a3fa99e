//! Makes of a statement's plan one that only finds its rows.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, CmdType, NodeTag, Oid, PlannedStmt};

use super::Plan;
use super::describe::{inputs, roots};
use crate::pg::error::{Code, Error};
use crate::pg::node::Expr;
use crate::pg::{compat, guard, list, memory};

/// Whether the executor counts on meeting this node, so that it may not be taken out of a plan.
fn is_wired(node: Expr) -> bool {
    use NodeTag::{T_Aggref, T_GroupingFunc, T_SubPlan, T_WindowFunc};
    matches!(
        node.tag(),
        T_Aggref | T_GroupingFunc | T_SubPlan | T_WindowFunc
    ) || node.returns_set()
}

/// Puts 1 in the place of each sequence's next value.
///
/// # Safety
/// `exprs` is NIL, or a list of expressions or of such lists.
unsafe fn stop_sequences(exprs: &mut *mut pg_sys::List) {
    let is_next = |node: Expr| {
        let is_call = |call: &pg_sys::FuncExpr| call.funcid.to_u32() == pg_sys::F_NEXTVAL;
        node.tag() == NodeTag::T_NextValueExpr
            || (node.get().is_some_and(is_call) && !node.any(is_wired))
    };
    // SAFETY: a list is a node.
    let all = unsafe { Expr::new(exprs.cast::<pg_sys::Node>()) };
    if let Some(all) = all.filter(|all| all.any(is_next)) {
        let one = |node: Expr| Expr::new_parsed(node.type_id(), c"1", Oid::INVALID);
        *exprs = all
            .rewrite(|node| is_next(node).then(|| one(node)))
            .raw()
            .cast();
    }
}

/// Puts nodes that do nothing in the place of those that write or lock rows. `writes` says that the
/// statement does, and `is_written` that this node's rows would be written, so that their volatile
/// values are not needed. False if a foreign table would be written to by its scan.
///
/// # Safety
/// `place` holds NULL, or a node of a plan that may be changed.
unsafe fn disarm(place: *mut *mut pg_sys::Plan, writes: bool, is_written: bool) -> bool {
    guard::checkpoint();
    // SAFETY: the tag gives each node's type. A Result passes on its input, as LockRows does.
    unsafe {
        let Some(node) = (*place).as_mut() else {
            return true;
        };
        let (tag, mut below) = (node.type_, is_written && node.type_ == NodeTag::T_Append);
        if tag == NodeTag::T_ForeignScan
            && (*(*place).cast::<pg_sys::ForeignScan>()).operation != CmdType::CMD_SELECT
        {
            return false;
        }
        for entry in list::items::<pg_sys::TargetEntry>(node.targetlist) {
            let value = Expr::of((*entry).expr);
            if is_written && value.is_volatile() && !value.any(is_wired) {
                (*entry).expr = Expr::new_null(value.type_id()).raw().cast();
            }
        }
        if writes {
            stop_sequences(&mut node.targetlist);
            if tag == NodeTag::T_ValuesScan {
                stop_sequences(&mut (*(*place).cast::<pg_sys::ValuesScan>()).values_lists);
            }
        }
        if [NodeTag::T_ModifyTable, NodeTag::T_LockRows].contains(&tag) {
            below = tag == NodeTag::T_ModifyTable;
            let plan = pg_sys::Plan {
                type_: NodeTag::T_Result,
                targetlist: if below { null_mut() } else { node.targetlist },
                ..*node
            };
            *place = memory::allocate(pg_sys::Result {
                plan,
                ..Default::default()
            })
            .cast();
        }
        inputs(*place)
            .into_iter()
            .all(|input| disarm(input, writes, below))
    }
}

impl Plan {
    /// A copy that only finds the rows.
    pub(super) fn reading_only(self) -> Result<*mut PlannedStmt, Error> {
        // SAFETY: the copy is ours, and its lists hold plans.
        unsafe {
            let copy = &mut *pg_sys::copyObjectImpl(self.plan.cast()).cast::<PlannedStmt>();
            let writes = copy.commandType != CmdType::CMD_SELECT;
            if copy.hasModifyingCTE
                || !roots(copy)
                    .into_iter()
                    .all(|place| disarm(place, writes, false))
            {
                let message = "it writes in a WITH query or to a foreign table";
                return Err(Error::new(Code::ERRCODE_FEATURE_NOT_SUPPORTED, message));
            }
            (copy.commandType, copy.hasReturning) = (CmdType::CMD_SELECT, false);
            (copy.resultRelations, copy.rowMarks) = (null_mut(), null_mut());
            compat::ask_only_to_read(copy);
            Ok(copy)
        }
    }
}
