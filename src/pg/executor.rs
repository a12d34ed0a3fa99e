//! Evaluates an expression outside any plan, as `evaluate_expr` does, but with open slots so that
//! it is compiled once. Estimates run clauses with it, and a `#` operator the plain one.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, NodeTag, Oid};

use super::catalog;
use super::datum::{Typed, Values};
use super::error::{Code, Error};
use super::list::Few;
use super::memory::Arena;
use super::node::Expr;
use super::sandbox;
use crate::estimate::{Value, Verdict};

/// The memory for some evaluations. It is made before their subtransaction and dropped after it,
/// since a rollback may still look at what failed code left there.
pub struct Executor<'a> {
    values: &'a Values,
    state: Arena,
    scratch: Arena,
}

pub struct Compiled<'a> {
    executor: &'a Executor<'a>,
    state: State,
    slots: Few<Oid>,
    result: Oid,
}

/// Everything it points to lives in the memory context that it was made in.
#[derive(Clone, Copy)]
pub(super) struct State {
    expr: *mut pg_sys::ExprState,
    context: *mut pg_sys::ExprContext,
}

/// The type of each slot, or an invalid one for a slot that is not used. Panics if anything else is
/// open, such as a column or a subquery.
pub(super) fn slot_types(expr: Expr, slots: usize) -> Few<Oid> {
    use NodeTag as Tag;
    let mut types = Few::from_elem(Oid::INVALID, slots);
    let is_open = expr.any(|node| match node.get::<pg_sys::Param>() {
        Some(slot) if slot.paramkind == pg_sys::ParamKind::PARAM_EXEC => {
            let own = catalog::base_type(slot.paramtype);
            ![Oid::INVALID, own]
                .contains(&std::mem::replace(&mut types[slot.paramid as usize], own))
        }
        _ => matches!(
            node.tag(),
            Tag::T_Param
                | Tag::T_Var
                | Tag::T_SubLink
                | Tag::T_SubPlan
                | Tag::T_Aggref
                | Tag::T_GroupingFunc
                | Tag::T_WindowFunc
        ),
    });
    assert!(!is_open, "the expression needs a plan");
    types
}

pub(super) fn fits(given: Oid, slot: Oid) -> bool {
    slot == Oid::INVALID || catalog::can_stand_for(given, slot)
}

impl State {
    /// Raises an error if the user may not execute one of the expression's functions.
    ///
    /// # Safety
    /// [`slot_types`] has passed the expression.
    pub unsafe fn new(expr: Expr, slots: usize) -> Self {
        // SAFETY: the caller's promise, which is what an expression outside a plan needs.
        unsafe {
            pg_sys::fix_opfuncids(expr.raw());
            let expr = pg_sys::ExecInitExpr(expr.raw().cast(), null_mut());
            let context = pg_sys::CreateStandaloneExprContext();
            let size = slots.max(1) * size_of::<pg_sys::ParamExecData>();
            (*context).ecxt_param_exec_vals = pg_sys::palloc0(size).cast();
            Self { expr, context }
        }
    }

    /// Evaluates in the current memory context.
    ///
    /// # Safety
    /// There is a value of its type for each slot, and the state's memory context still exists.
    pub unsafe fn evaluate(self, values: impl Iterator<Item = Option<Datum>>) -> Option<Datum> {
        // SAFETY: the caller's promise. The guarded closure holds nothing to drop.
        unsafe {
            for (index, value) in values.enumerate() {
                let slot = &mut *(*self.context).ecxt_param_exec_vals.add(index);
                slot.isnull = value.is_none();
                slot.value = value.unwrap_or(Datum::null());
            }
            let evaluate = (*self.expr).evalfunc?;
            let mut is_null = false;
            let result = pg_sys::ffi::pg_guard_ffi_boundary(|| {
                evaluate(self.expr, self.context, &raw mut is_null)
            });
            (!is_null).then_some(result)
        }
    }
}

impl<'a> Executor<'a> {
    pub fn new(values: &'a Values) -> Self {
        Self {
            values,
            state: Arena::new(),
            scratch: Arena::new(),
        }
    }

    /// `expr` has that many slots made by [`Expr::new_slot`], and nothing else open.
    pub fn compile(&self, expr: Expr, slots: usize) -> Compiled<'_> {
        Compiled {
            executor: self,
            slots: slot_types(expr, slots),
            // SAFETY: just checked.
            state: self.state.within(|| unsafe { State::new(expr, slots) }),
            result: catalog::base_type(expr.type_id()),
        }
    }
}

/// Each takes a value for each slot, in which `None` is NULL, and panics if one has another type.
impl Compiled<'_> {
    /// Appends the verdict on each of some rows. Between two, it lets the sandbox stop it.
    pub fn test_each(&self, rows: &[Option<Value>], verdicts: &mut Vec<Verdict>) {
        // Without pgrx's guard, since one is around the whole loop.
        unsafe extern "C-unwind" {
            fn MemoryContextReset(context: pg_sys::MemoryContext);
        }
        let (width, scratch, state) = (self.slots.len(), &self.executor.scratch, self.state);
        let unset = pg_sys::ParamExecData {
            isnull: true,
            ..Default::default()
        };
        let mut given = vec![unset; rows.len()];
        for (own, row) in given.chunks_exact_mut(width).zip(rows.chunks_exact(width)) {
            for ((own, value), slot) in own.iter_mut().zip(row).zip(&self.slots) {
                if let Some(value) = value {
                    (own.value, own.isnull) = (self.datum(*value, *slot), false);
                }
            }
        }
        let first = verdicts.len();
        verdicts.resize(first + rows.len() / width, Verdict::Null);
        let mut left = given.chunks_exact_mut(width).zip(&mut verdicts[first..]);
        let memory = scratch.context();
        while left.len() > 0 {
            sandbox::stop_if_due();
            // SAFETY: the values are checked, and each row stands in for the state's own slots while it
            // is evaluated. A result is read before its memory is reused. The guarded closure holds
            // nothing to drop.
            scratch.within(|| unsafe {
                let (context, slots) = (state.context, (*state.context).ecxt_param_exec_vals);
                pg_sys::ffi::pg_guard_ffi_boundary(|| {
                    for (row, verdict) in left.by_ref() {
                        (*context).ecxt_param_exec_vals = row.as_mut_ptr();
                        let mut is_null = true;
                        let result = (*state.expr)
                            .evalfunc
                            .map(|evaluate| evaluate(state.expr, context, &raw mut is_null));
                        *verdict = result
                            .filter(|_| !is_null)
                            .map(|own| own.value() != 0)
                            .into();
                        if !(*memory).isReset || !(*memory).firstchild.is_null() {
                            MemoryContextReset(memory);
                        }
                        if sandbox::may_be_due() {
                            break;
                        }
                    }
                });
                (*context).ecxt_param_exec_vals = slots;
            });
        }
    }

    #[inline]
    fn datum(&self, value: Value, slot: Oid) -> Datum {
        let value = self.executor.values.get(value);
        assert!(
            value.type_id() == slot || fits(value.type_id(), slot),
            "a value does not fit its slot"
        );
        value.datum()
    }

    pub fn number(&self, value: Value) -> Option<f64> {
        self.evaluate(&[Some(value)], |result| result.float())?
    }

    pub fn value(&self, row: &[Option<Value>]) -> Option<Value> {
        /// The results are all kept. A choice.
        const MOST_BYTES: usize = 16 << 20;
        if self.executor.values.bytes() > MOST_BYTES {
            Error::new(
                Code::ERRCODE_PROGRAM_LIMIT_EXCEEDED,
                "its results are too large to keep",
            )
            .raise();
        }
        self.evaluate(row, |result| {
            self.executor.values.add_image(&result.image())
        })
    }

    fn evaluate<T>(&self, row: &[Option<Value>], read: impl FnOnce(Typed) -> T) -> Option<T> {
        assert_eq!(row.len(), self.slots.len());
        let datums = row
            .iter()
            .zip(&self.slots)
            .map(|(value, slot)| Some(self.datum((*value)?, *slot)));
        let scratch = &self.executor.scratch;
        // SAFETY: the values are checked, and the result is read before its memory is reused.
        unsafe {
            let result = scratch
                .within(|| Some(read(Typed::new(self.state.evaluate(datums)?, self.result))));
            scratch.reset();
            result
        }
    }
}
