//! `with_selectivity(predicate, factor)`, which declares a factor inside one query.

use pgrx::pg_sys::{self, Datum, NodeTag};

use super::call::{Call, Returned};
use super::error::{Code, Error};
use super::node::Expr;
use super::settings::{SCOPE, Scope};
use super::{catalog, plan};
use crate::estimate::Selectivity;

pub fn is_call(expr: Expr) -> bool {
    expr.get::<pg_sys::FuncExpr>()
        .is_some_and(|call| catalog::our_symbol(call.funcid).as_deref() == Some("with_selectivity"))
}

fn constant_factor(argument: Expr) -> Option<f64> {
    let datum = argument
        .constant()
        .filter(|_| argument.type_id() == pg_sys::FLOAT8OID)??;
    Some(f64::from_bits(datum.value() as u64))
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

pub fn support(call: &Call) -> Returned {
    let request = call.arguments().first().map_or(Datum::null(), |a| a.value);
    // SAFETY: only the planner can pass `internal`; it passes a node, whose tag gives its type.
    let simplified = unsafe {
        let node = request
            .cast_mut_ptr::<pg_sys::SupportRequestSimplify>()
            .as_ref();
        match node.filter(|node| node.type_ == NodeTag::T_SupportRequestSimplify) {
            Some(node) => Expr::of(node.fcall),
            None => return plan::support(call),
        }
    };
    let bare = simplified.pair().and_then(|[predicate, factor]| {
        constant_factor(factor).inspect(|factor| check(*factor));
        let declares_nothing = factor.constant() == Some(None)
            || (SCOPE.get() == Scope::Off && factor.constant().is_some());
        declares_nothing.then_some(predicate)
    });
    Returned(Some(
        bare.map_or(Datum::null(), |predicate| predicate.raw().into()),
    ))
}
