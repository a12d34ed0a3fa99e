//! Has the parser and the planner make or change calls, as they would in a statement: `make_op`,
//! `coerce_to_target_type` and `inline_function`. The `#` operators and attaching use it.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Oid};

use super::Expr;
use crate::pg::error::{Code, Error};
use crate::pg::{catalog, guard, list, text};

impl Expr {
    /// An explicit cast, or the expression itself if it has that type.
    pub fn cast(self, to: Oid) -> Self {
        // SAFETY: the parser's state is optional; with no way to cast, the result is NULL.
        let cast = unsafe {
            Self::new(pg_sys::coerce_to_target_type(
                null_mut(),
                self.raw(),
                self.type_id(),
                to,
                -1,
                pg_sys::CoercionContext::COERCION_EXPLICIT,
                pg_sys::CoercionForm::COERCE_IMPLICIT_CAST,
                -1,
            ))
        };
        cast.unwrap_or_else(|| {
            let [from, to] = [self.type_id(), to].map(catalog::type_label);
            let message = format!("cannot cast type {from} to {to}");
            Error::new(Code::ERRCODE_CANNOT_COERCE, message).raise()
        })
    }

    /// The call that the parser makes of an operator with this name, which may be qualified.
    pub fn new_parsed_operator(name: &[&str], [left, right]: [Self; 2]) -> Self {
        // SAFETY: the name is a list of strings, and the operands are expressions. The parser
        // raises its usual error if there is no such operator.
        unsafe {
            let part =
                |part: &&str| pg_sys::makeString(pg_sys::pstrdup(text::to_server(part).as_ptr()));
            let name = list::of(name.iter().map(part));
            let state = pg_sys::make_parsestate(null_mut());
            (*state).p_expr_kind = pg_sys::ParseExprKind::EXPR_KIND_WHERE;
            Self::of(pg_sys::make_op(
                state,
                name,
                left.raw(),
                right.raw(),
                null_mut(),
                -1,
            ))
        }
    }

    /// A copy with the collations that the parser would work out. It must have no subquery.
    pub fn with_collations(self) -> Self {
        let copy = self.copy();
        // SAFETY: the copy is ours alone.
        unsafe { pg_sys::assign_expr_collations(pg_sys::make_parsestate(null_mut()), copy.raw()) };
        copy
    }
}

/// Whether the planner would replace a call of the function, on columns, by its body.
pub fn is_inlined(function: Oid) -> bool {
    if catalog::language(function) != catalog::Language::Sql {
        return false;
    }
    let simplify = || {
        let concrete = |type_id: Oid| match type_id {
            pg_sys::ANYARRAYOID | pg_sys::ANYCOMPATIBLEARRAYOID => pg_sys::INT4ARRAYOID,
            pg_sys::ANYRANGEOID | pg_sys::ANYCOMPATIBLERANGEOID => pg_sys::INT4RANGEOID,
            _ if catalog::is_pseudo_type(type_id) => pg_sys::INT4OID,
            _ => type_id,
        };
        let (types, result) = catalog::signature(function);
        let slot =
            |(index, type_id)| Expr::new_slot(index, type_id, catalog::type_collation(type_id));
        let slots: Vec<Expr> = types
            .into_iter()
            .map(concrete)
            .enumerate()
            .map(slot)
            .collect();
        // SAFETY: the slots have the function's own types, and no values.
        let call =
            unsafe { Expr::new_call(function, result, &slots, pg_sys::DEFAULT_COLLATION_OID) }
                .simplified();
        call.get::<pg_sys::FuncExpr>()
            .is_none_or(|call| call.funcid != function)
    };
    guard::read_only(simplify).unwrap_or(false)
}
