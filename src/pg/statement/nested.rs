//! Walks and edits trees that have subqueries in them, counting the levels as `rewriteManip.c`
//! does.

use std::ffi::{c_int, c_void};

use pgrx::pg_sys::{self, Node, NodeTag, Query};

use crate::pg::error::boundary;
use crate::pg::node::Expr;
use crate::pg::{compat, list, memory};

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

/// A value of the node's type, of which nothing is known.
pub fn opaque(node: Expr) -> Expr {
    Expr::new_slot(0, node.type_id(), node.collation())
}

/// Turns a node, in place, into stand-in parameter `number` of the same type.
///
/// # Safety
/// The node has [`levels_up`], or is a parameter or a field, in a tree that nothing else refers to.
pub unsafe fn overwrite(node: Expr, number: usize) {
    // SAFETY: the caller's promise.
    unsafe {
        let parameter = make_opaque(node);
        (*parameter).paramkind = pg_sys::ParamKind::PARAM_EXTERN;
        (*parameter).paramid = (FIRST_STAND_IN + number) as c_int;
    }
}

/// # Safety
/// As for [`overwrite`].
unsafe fn make_opaque(node: Expr) -> *mut pg_sys::Param {
    const { assert!(size_of::<pg_sys::Param>() <= size_of::<pg_sys::PlaceHolderVar>()) };
    const { assert!(size_of::<pg_sys::Param>() <= size_of::<pg_sys::FieldSelect>()) };
    let place = node.raw().cast::<pg_sys::Param>();
    // SAFETY: the caller's promise. The smallest of those nodes has room for a parameter.
    unsafe { place.write(opaque(node).raw().cast::<pg_sys::Param>().read()) };
    place
}

/// The column as its own query names it.
fn at_home(node: Expr) -> Option<Expr> {
    let copy = memory::allocate(pg_sys::Var {
        varlevelsup: 0,
        ..*node.get()?
    });
    // SAFETY: just allocated.
    unsafe { Expr::new(copy) }
}

/// The distinct columns of a condition's own query, with those that its subqueries use.
pub fn columns(condition: Expr) -> Vec<Expr> {
    let mut found: Vec<Expr> = Vec::new();
    walk(condition, |node, depth| {
        if node
            .get::<pg_sys::Var>()
            .is_some_and(|v| v.varlevelsup == depth)
        {
            let column = (depth > 0).then(|| at_home(node)).flatten().unwrap_or(node);
            if !found.iter().any(|seen| seen.same(column)) {
                found.push(column);
            }
        }
    });
    found
}

/// A copy of a subquery with other columns in place of those of the query around it. It is only
/// to be looked at, so whatever does not become a column is made opaque.
pub fn with_outer_columns(subquery: Expr, translate: impl Fn(Expr) -> Option<Expr>) -> Expr {
    let copy = subquery.copy();
    walk(copy, |node, depth| {
        let varlevelsup = depth + 1;
        if levels_up(node) != Some(varlevelsup) {
            return;
        }
        let other = at_home(node).and_then(&translate);
        // SAFETY: a node of our own copy, which is a column if it has a translation.
        unsafe {
            match other.as_ref().and_then(Expr::get::<pg_sys::Var>) {
                Some(other) => node.raw().cast::<pg_sys::Var>().write(pg_sys::Var {
                    varlevelsup,
                    ..*other
                }),
                None => _ = make_opaque(node),
            }
        }
    });
    copy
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

/// # Safety
/// `query` is an analysed query that outlives the result, and `index` counts from 1.
pub unsafe fn entry<'a>(query: *mut Query, index: c_int) -> Option<&'a pg_sys::RangeTblEntry> {
    // SAFETY: the caller's promise.
    unsafe {
        list::items::<pg_sys::RangeTblEntry>((*query).rtable)
            .get(usize::try_from(index - 1).ok()?)?
            .as_ref()
    }
}
