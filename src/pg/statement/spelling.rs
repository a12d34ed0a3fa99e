//! How a predicate spells its columns, before any name is looked up.

use std::ffi::c_void;
use std::ptr::without_provenance_mut;

use pgrx::pg_sys::{self, Node, NodeTag};

use super::parse::{self, Source};
use crate::pg::{compat, guard, list};

#[derive(Clone, Copy, PartialEq)]
pub enum Within {
    Whole,
    /// One operand of AND, OR or NOT.
    Clause,
}

/// Whether it has both a bare column and a qualified one. Those of subqueries do not count.
pub fn is_mixed(predicate: &Source, within: Within) -> bool {
    // SAFETY: all are raw parse nodes, and the guarded closure holds nothing to drop.
    let search = || unsafe {
        let mut pending = vec![parse::expression(predicate.text())];
        while let Some(node) = pending.pop() {
            let has = |qualified: bool| {
                let wanted = without_provenance_mut(qualified.into());
                pg_sys::ffi::pg_guard_ffi_boundary(|| has_column(node, wanted))
            };
            if within == Within::Clause && (*node).type_ == NodeTag::T_BoolExpr {
                pending.extend(list::items((*node.cast::<pg_sys::BoolExpr>()).args));
            } else if has(false) && has(true) {
                return true;
            }
        }
        false
    };
    guard::in_own_memory(|| guard::attempt(search).unwrap_or(false))
}

unsafe extern "C-unwind" fn has_column(node: *mut Node, qualified: *mut c_void) -> bool {
    // SAFETY: a raw parse node, or NULL. The context is only a flag.
    unsafe {
        match node.as_ref().map(|node| node.type_) {
            None | Some(NodeTag::T_SelectStmt) => false,
            Some(NodeTag::T_ColumnRef) => {
                let names = (*(*node.cast::<pg_sys::ColumnRef>()).fields).length;
                (names > 1) != qualified.is_null()
            }
            Some(_) => compat::walk_raw(node, has_column, qualified),
        }
    }
}
