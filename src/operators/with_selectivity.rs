//! `with_selectivity(predicate, factor)`, which declares a selectivity inside one query. `api/`
//! runs it, `clausesel/declared.rs` reads it, and `costsize/sizes.rs` unwraps it for the indexes.

use pgrx::pg_sys;

use crate::estimate::Selectivity;
use crate::guc::{SCOPE, Scope};
use crate::pg::call::{Call, Returned};
use crate::pg::catalog;
use crate::pg::error::{Code, Error};
use crate::pg::node::Expr;

pub fn is_call(expr: Expr) -> bool {
    expr.get::<pg_sys::FuncExpr>()
        .is_some_and(|call| catalog::our_symbol(call.funcid).as_deref() == Some("with_selectivity"))
}

fn constant_factor(argument: Expr) -> Option<f64> {
    argument.value()?.float()
}

/// The factor of a call, if it is known while planning.
pub fn factor_of(call: Expr, fold: impl FnOnce(Expr) -> Expr) -> Option<Selectivity> {
    let [_, factor] = call.pair().filter(|_| is_call(call))?;
    constant_factor(fold(factor))
        .filter(|factor| (0.0..=1.0).contains(factor))
        .map(Selectivity::new)
}

/// The predicate of a call whose factor needs no checking when it runs.
pub fn predicate_of(call: Expr) -> Option<Expr> {
    let [predicate, factor] = call.pair().filter(|_| is_call(call))?;
    constant_factor(factor).map(|_| predicate)
}

fn check(factor: f64) {
    if !(0.0..=1.0).contains(&factor) {
        let message = format!("factor must be from 0 to 1, not {factor}");
        Error::new(Code::ERRCODE_INVALID_PARAMETER_VALUE, message).raise();
    }
}

pub fn execute(call: &Call) -> Returned {
    let [predicate, factor] = call.arguments() else {
        return None.into();
    };
    if !factor.isnull {
        check(f64::from_bits(factor.value.value() as u64));
    }
    (!predicate.isnull)
        .then(|| predicate.value.value() != 0)
        .into()
}

/// The predicate alone, if the call declares nothing.
pub fn simplify(call: Expr) -> Option<Expr> {
    let [predicate, factor] = call.pair()?;
    constant_factor(factor).inspect(|factor| check(*factor));
    let declares_nothing = factor.constant() == Some(None)
        || (SCOPE.get() == Scope::Off && factor.constant().is_some());
    declares_nothing.then_some(predicate)
}
