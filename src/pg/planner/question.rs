//! Calls the estimator of an operator or a function, as the server's `restriction_selectivity`,
//! `join_selectivity` and `function_selectivity` do.

use std::ffi::c_int;

use pgrx::pg_sys::{self, Oid};

use super::Planner;
use super::join::JoinCall;
use crate::estimate::Selectivity;
use crate::pg::node::Expr;
use crate::pg::{catalog, memory};

/// Where the selectivity of a clause is wanted.
#[derive(Clone, Copy)]
pub struct Question {
    pub planner: Planner,
    /// The planner's `varRelid`: the one relation whose columns vary, or 0 for all.
    pub relation: c_int,
    pub join: Option<JoinCall>,
}

impl Question {
    /// The planner's own selectivity for a condition, which it caches if that is a RestrictInfo.
    pub fn ask_planner(self, condition: Expr) -> Selectivity {
        let none = (pg_sys::JoinType::JOIN_INNER, std::ptr::null_mut());
        let ((kind, special), root) = (self.join.map_or(none, JoinCall::raw), self.planner.raw());
        // SAFETY: the condition and the join are this query's.
        Selectivity::new(unsafe {
            pg_sys::clause_selectivity(root, condition.raw(), self.relation, kind, special)
        })
    }

    /// `None` unless `call` is one call of an operator, and the function is the kind of estimator
    /// needed here.
    pub fn ask(self, estimator: Oid, call: Expr) -> Option<Selectivity> {
        use pg_sys::{FLOAT8OID, INT2OID, INT4OID, INTERNALOID as INTERNAL, OIDOID};
        let (operator, collation) = call
            .operator()
            .filter(|_| !call.is::<pg_sys::ScalarArrayOpExpr>())?;
        let takes = |types: &[Oid]| catalog::has_signature(estimator, types, FLOAT8OID);
        let (root, operator, list) = (
            self.planner.raw().into(),
            operator.into(),
            call.argument_list().into(),
        );
        let for_joins = [INTERNAL, OIDOID, INTERNAL, INT2OID, INTERNAL];
        // SAFETY: the signature is checked. An old join estimator ignores its fifth argument.
        let answer = unsafe {
            match self.join.map(JoinCall::raw) {
                Some((kind, special)) if takes(&for_joins) || takes(&for_joins[..4]) => {
                    pg_sys::OidFunctionCall5Coll(
                        estimator,
                        collation,
                        root,
                        operator,
                        list,
                        (kind as i16).into(),
                        special.into(),
                    )
                }
                None if takes(&[INTERNAL, OIDOID, INTERNAL, INT4OID]) => {
                    pg_sys::OidFunctionCall4Coll(
                        estimator,
                        collation,
                        root,
                        operator,
                        list,
                        self.relation.into(),
                    )
                }
                _ => return None,
            }
        };
        Some(Selectivity::new(f64::from_bits(answer.value() as u64)))
    }

    /// `None` unless `call` is a function's, and its support function has an answer.
    pub fn ask_support(self, support: Oid, call: Expr) -> Option<Selectivity> {
        let call = call
            .get::<pg_sys::FuncExpr>()
            .filter(|_| catalog::is_support_function(support))?;
        let (jointype, sjinfo) = self.join.map_or(
            (pg_sys::JoinType::JOIN_INNER, std::ptr::null_mut()),
            JoinCall::raw,
        );
        let request = memory::allocate(pg_sys::SupportRequestSelectivity {
            type_: pg_sys::NodeTag::T_SupportRequestSelectivity,
            root: self.planner.raw(),
            funcid: call.funcid,
            args: call.args,
            inputcollid: call.inputcollid,
            is_join: self.join.is_some(),
            varRelid: self.relation,
            jointype,
            sjinfo,
            selectivity: -1.0,
        });
        // SAFETY: a support function answers by filling the request in and returning it.
        unsafe {
            let answer = pg_sys::OidFunctionCall1Coll(support, Oid::INVALID, request.into());
            (answer.cast_mut_ptr() == request).then(|| Selectivity::new((*request).selectivity))
        }
    }
}
