//! Refuses statements that are nested too deeply. The server's own time and memory for one plan
//! grow with the square of the depth.

use std::ffi::c_void;

use pgrx::pg_sys::{self, Node, NodeTag};

use super::nested;
use crate::pg::compat;
use crate::pg::error::{Code, Error};
use crate::pg::node::Expr;

/// Both are choices. Each level of subqueries is planned anew with all that is inside it.
const DEEPEST_LOGIC: usize = 500;
const DEEPEST_SUBQUERY: u32 = 40;

/// # Safety
/// `query` is analysed.
pub unsafe fn check(query: *mut pg_sys::Query) {
    let refuse = |what: &str, limit: usize| -> ! {
        let message = format!("{what} are nested more than {limit} levels deep");
        Error::new(Code::ERRCODE_STATEMENT_TOO_COMPLEX, message)
            .hint("Explain a part at a time.")
            .raise()
    };
    // SAFETY: the caller's promise, and the guarded closure holds nothing to drop.
    let (top, too_deep) = unsafe {
        let walk = || has_deep_logic(query.cast(), std::ptr::null_mut());
        (Expr::of(query), pg_sys::ffi::pg_guard_ffi_boundary(walk))
    };
    if too_deep {
        refuse("AND, OR and NOT", DEEPEST_LOGIC);
    }
    let mut deepest = 0;
    nested::walk(top, |_, depth| deepest = depth.max(deepest));
    if deepest > DEEPEST_SUBQUERY {
        refuse("subqueries", DEEPEST_SUBQUERY as usize);
    }
}

unsafe extern "C-unwind" fn has_deep_logic(node: *mut Node, depth: *mut c_void) -> bool {
    // SAFETY: a node of an analysed query, or NULL. The context is only a number.
    unsafe {
        match node.as_ref().map(|node| node.type_) {
            None => false,
            Some(NodeTag::T_Query) => compat::walk_query(node, has_deep_logic, depth, 0),
            Some(NodeTag::T_BoolExpr) => {
                depth.addr() == DEEPEST_LOGIC
                    || compat::walk_children(node, has_deep_logic, depth.wrapping_byte_add(1))
            }
            Some(_) => compat::walk_children(node, has_deep_logic, depth),
        }
    }
}
