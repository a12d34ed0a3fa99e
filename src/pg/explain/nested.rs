//! Walks and edits trees that have subqueries in them, counting the levels.

use std::ffi::{c_int, c_void};

use pgrx::pg_sys::{self, Node, NodeTag};

use crate::pg::compat;
use crate::pg::error::boundary;
use crate::pg::node::Expr;

/// Stand-ins get parameter numbers from here up, which no statement of a user's has.
pub const FIRST_STAND_IN: usize = 1_000_000;

/// Calls `each` on every node and range table entry, with the number of subqueries that it is
/// inside. If `top` is a query, its own parts are at depth 0.
pub fn walk(top: Expr, mut each: impl FnMut(Expr, u32)) {
    struct State<'a> {
        each: &'a mut dyn FnMut(Expr, u32),
        top: *mut Node,
        depth: u32,
    }
    unsafe extern "C-unwind" fn visit(node: *mut Node, context: *mut c_void) -> bool {
        let state = context.cast::<State>();
        // SAFETY: `context` is the state below, and this frame holds nothing to drop.
        unsafe {
            let Some(expr) = Expr::new(node) else {
                return false;
            };
            boundary(|| ((*state).each)(expr, (*state).depth));
            match expr.tag() {
                NodeTag::T_RangeTblEntry => false,
                NodeTag::T_Query => {
                    let step = u32::from(node != (*state).top);
                    (*state).depth += step;
                    compat::walk_query(
                        node,
                        visit,
                        context,
                        pg_sys::QTW_EXAMINE_RTES_BEFORE as c_int,
                    );
                    (*state).depth -= step;
                    false
                }
                _ => compat::walk_children(node, visit, context),
            }
        }
    }
    let mut state = State {
        each: &mut each,
        top: top.raw(),
        depth: 0,
    };
    let context = (&raw mut state).cast();
    // SAFETY: the guarded closure holds nothing to drop, and `state` outlives the walk.
    unsafe { pg_sys::ffi::pg_guard_ffi_boundary(|| visit(top.raw(), context)) };
}

/// For a column or an aggregate, how many levels up its query is.
pub fn levels_up(node: Expr) -> Option<u32> {
    (node.get::<pg_sys::Var>().map(|node| node.varlevelsup))
        .or_else(|| node.get::<pg_sys::Aggref>().map(|node| node.agglevelsup))
        .or_else(|| {
            node.get::<pg_sys::GroupingFunc>()
                .map(|node| node.agglevelsup)
        })
        .or_else(|| {
            node.get::<pg_sys::PlaceHolderVar>()
                .map(|node| node.phlevelsup)
        })
}

/// Turns a node, in place, into stand-in parameter `number` of the same type.
///
/// # Safety
/// The node has [`levels_up`], and is in a tree that nothing else refers to.
pub unsafe fn overwrite(node: Expr, number: usize) {
    const { assert!(size_of::<pg_sys::Param>() <= size_of::<pg_sys::PlaceHolderVar>()) };
    let slot = Expr::new_slot(FIRST_STAND_IN + number, node.type_id(), node.collation());
    // SAFETY: the caller's promise. The smallest of those nodes has room for a parameter.
    unsafe {
        node.raw().cast::<pg_sys::Param>().write(pg_sys::Param {
            paramkind: pg_sys::ParamKind::PARAM_EXTERN,
            ..slot.raw().cast::<pg_sys::Param>().read()
        });
    }
}

/// Whether the tree has a parameter whose value comes from outside the statement.
pub fn needs_parameters(top: Expr) -> bool {
    let mut found = false;
    walk(top, |node, _| {
        found |= node
            .get::<pg_sys::Param>()
            .is_some_and(|p| p.paramkind == pg_sys::ParamKind::PARAM_EXTERN);
    });
    found
}
