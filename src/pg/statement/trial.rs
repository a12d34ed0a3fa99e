//! Analyses a text only to see how far the server gets with it.

use std::cell::{Cell, RefCell};
use std::ffi::c_int;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, ColumnRef, Node, Oid, ParamRef, ParseState};

use super::parse::{self, Source, Syntax};
use crate::pg::error::Error;
use crate::pg::guard;
use crate::pg::node::Expr;

// `parse_param.h`, which pgrx leaves out.
unsafe extern "C-unwind" {
    fn setup_parse_variable_parameters(
        state: *mut ParseState,
        types: *mut *mut Oid,
        count: *mut c_int,
    );
    fn check_variable_parameters(state: *mut ParseState, query: *mut pg_sys::Query);
}

thread_local! {
    static REACHED: RefCell<Vec<Option<usize>>> = const { RefCell::new(Vec::new()) };
    static COLUMN_TYPES: RefCell<Vec<Oid>> = const { RefCell::new(Vec::new()) };
    static SERVERS_HOOK: Cell<pg_sys::ParseParamRefHook> = const { Cell::new(None) };
}

pub struct Failure {
    /// Its position is in the source's text, and not the user's.
    pub error: Error,
    /// Each column (`None`) and parameter that analysis came to, in its order.
    pub reached: Vec<Option<usize>>,
    /// The types that the parameters had by then.
    pub types: Vec<Oid>,
    /// The types of the columns that it came to, in its order.
    pub column_types: Vec<Oid>,
}

unsafe extern "C-unwind" fn note_column(_: *mut ParseState, _: *mut ColumnRef) -> *mut Node {
    REACHED.with_borrow_mut(|reached| reached.push(None));
    null_mut()
}

unsafe extern "C-unwind" fn note_type(
    _: *mut ParseState,
    _: *mut ColumnRef,
    found: *mut Node,
) -> *mut Node {
    // SAFETY: what the parser made of the column, or NULL.
    let found = unsafe { Expr::new(found) };
    if let Some(column) = found.as_ref().and_then(Expr::get::<pg_sys::Var>) {
        COLUMN_TYPES.with_borrow_mut(|types| types.push(column.vartype));
    }
    null_mut()
}

unsafe extern "C-unwind" fn note_parameter(
    state: *mut ParseState,
    parameter: *mut ParamRef,
) -> *mut Node {
    // SAFETY: the parser's own arguments. This frame holds nothing to drop, so an error may jump
    // over it.
    unsafe {
        REACHED.with_borrow_mut(|reached| reached.push(Some((*parameter).number as usize)));
        match SERVERS_HOOK.get() {
            Some(hook) => hook(state, parameter),
            None => null_mut(),
        }
    }
}

/// This is `parse_analyze_varparams` with our hooks, and without those of other extensions.
pub fn failure(source: &Source, syntax: Syntax) -> Option<Failure> {
    guard::in_own_memory(|| {
        let (mut types, mut count) = parse::parameter_types(source);
        // SAFETY: the statement is a raw parse tree of the text. `types` and `count` outlive the
        // parser's state, and the guarded closure holds nothing to drop.
        let analyse = || unsafe {
            let statement = parse::raw(source, syntax);
            let state = pg_sys::make_parsestate(null_mut());
            (*state).p_sourcetext = source.text().as_ptr();
            let (types, count) = (&raw mut types, &raw mut count);
            setup_parse_variable_parameters(state, types, count);
            SERVERS_HOOK.set((*state).p_paramref_hook.replace(note_parameter));
            (*state).p_pre_columnref_hook = Some(note_column);
            (*state).p_post_columnref_hook = Some(note_type);
            let query = pg_sys::transformTopLevelStmt(state, statement);
            pg_sys::ffi::pg_guard_ffi_boundary(|| check_variable_parameters(state, query));
            pg_sys::free_parsestate(state);
        };
        REACHED.take();
        COLUMN_TYPES.take();
        let outcome = guard::read_only(analyse);
        let (reached, column_types) = (REACHED.take(), COLUMN_TYPES.take());
        outcome.err().map(|error| Failure {
            error,
            reached,
            column_types,
            // SAFETY: the server keeps `count` types there, in memory that is still ours.
            types: (0..count as usize)
                .map(|index| unsafe { *types.add(index) })
                .collect(),
        })
    })
}
