//! The `#` operators, each of which stands for the plain operator of its operands' types.
//!
//! Their arguments are declared `(anyelement, anycompatible)`, which lets the parser pass any two
//! types through unchanged. An untyped literal or parameter arrives as `selectivity_literal`.
//! The plain operator is then resolved by the parser's own rules, so the casts are the same too.
//!
//! `api/` runs them, and an estimate unwraps them first.

mod resolve;
mod support;

use pgrx::pg_sys;

pub use resolve::Template;
pub use support::{note_use, support};

use super::meaning::{Kind, Operator};
use crate::pg::call::{Call, Returned};
use crate::pg::node::Expr;
use crate::pg::{catalog, datum, guard};

/// Runs the plain operator on the call's two arguments.
pub fn execute(call: &Call, kind: Kind) -> Returned {
    call.delegate(|types, collation| Template::new(kind, call.function(), types, collation).call)
}

/// The plain form of a call of a `#` operator, alone or over an array. `None` for anything else.
pub fn unwrap(call: Expr) -> Option<Expr> {
    let (oid, collation) = call.operator()?;
    let operator = Operator::get(oid)?;
    let kind = operator.wrapper?;
    let [left, right] = call.pair()?;
    if !call.is::<pg_sys::ScalarArrayOpExpr>() {
        let types = [left, right].map(Expr::type_id);
        return Some(Template::new(kind, operator.function, types, collation).apply([left, right]));
    }
    let types = [left.type_id(), catalog::element_type(right.type_id())];
    let template = Template::new(kind, operator.function, types, collation);
    let [plain_left, element] = template.call.pair()?;
    let array_type = catalog::valid(catalog::array_type(element.type_id()))?;
    let left = template.fill(plain_left, [left, right]);
    // A cast of a whole array is not folded for types such as dates, whose input is only stable.
    let array = match right.constant().and_then(|_| datum::elements(right)) {
        Some(given) if array_type != right.type_id() => {
            let cast = |value: Expr| template.fill(element, [left, value]);
            Expr::new_array(array_type, &given.into_iter().map(cast).collect::<Vec<_>>())
                .simplified()
        }
        _ => right.cast(array_type),
    };
    let arguments = [left, array];
    Some(call.with_operator(template.operator.oid, arguments))
}

/// The expression with every `#` operator in it replaced by the plain one.
pub fn unwrap_all(expr: Expr) -> Expr {
    let is_wrapper = |node: Expr| {
        let operator = node.operator().and_then(|(oid, _)| Operator::get(oid));
        operator.is_some_and(|operator| operator.wrapper.is_some())
    };
    if !expr.any(is_wrapper) {
        return expr;
    }
    guard::checkpoint();
    expr.rewrite(|node| {
        let inner = is_wrapper(node).then(|| node.pair())??.map(unwrap_all);
        unwrap(node.with_operator(node.operator()?.0, inner))
    })
}
