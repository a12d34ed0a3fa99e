//! An expression with open slots, ready for the server's executor.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum};

use super::node::Expr;

/// Everything it points to lives in the memory context that it was made in.
#[derive(Clone, Copy)]
pub struct Compiled {
    state: *mut pg_sys::ExprState,
    context: *mut pg_sys::ExprContext,
    slots: usize,
}

impl Compiled {
    /// Raises an error if the user may not execute one of the expression's functions.
    ///
    /// # Safety
    /// `expr` has no columns or subqueries, and no parameters but `slots` made by
    /// [`Expr::new_slot`].
    pub unsafe fn new(expr: Expr, slots: usize) -> Self {
        // SAFETY: the caller's promise, which is what an expression outside a plan needs.
        unsafe {
            pg_sys::fix_opfuncids(expr.raw());
            let state = pg_sys::ExecInitExpr(expr.raw().cast(), null_mut());
            let context = pg_sys::CreateStandaloneExprContext();
            let size = slots.max(1) * size_of::<pg_sys::ParamExecData>();
            (*context).ecxt_param_exec_vals = pg_sys::palloc0(size).cast();
            Self {
                state,
                context,
                slots,
            }
        }
    }

    /// Evaluates in the current memory context.
    ///
    /// # Safety
    /// Each value has its slot's type, and the expression's memory context still exists.
    pub unsafe fn evaluate(self, values: impl Iterator<Item = Option<Datum>>) -> Option<Datum> {
        // SAFETY: the caller's promise. The guarded closure holds nothing to drop.
        unsafe {
            for (index, value) in values.take(self.slots).enumerate() {
                let slot = &mut *(*self.context).ecxt_param_exec_vals.add(index);
                slot.isnull = value.is_none();
                slot.value = value.unwrap_or(Datum::null());
            }
            let evaluate = (*self.state).evalfunc?;
            let mut is_null = false;
            let result = pg_sys::ffi::pg_guard_ffi_boundary(|| {
                evaluate(self.state, self.context, &raw mut is_null)
            });
            (!is_null).then_some(result)
        }
    }

    /// # Safety
    /// As for [`Self::evaluate`], and the expression is boolean.
    pub unsafe fn run(self, values: impl Iterator<Item = Option<Datum>>) -> Option<bool> {
        // SAFETY: the caller's promise.
        unsafe { self.evaluate(values) }.map(|result| result.value() != 0)
    }

    /// # Safety
    /// As for [`Self::evaluate`], and the expression is a float8 with one slot.
    pub unsafe fn number(self, value: Datum) -> Option<f64> {
        // SAFETY: the caller's promise.
        let result = unsafe { self.evaluate([Some(value)].into_iter()) };
        result.map(|result| f64::from_bits(result.value() as u64))
    }
}
