//! What an expression could do with a value that it is given. `program.rs` and `guards.rs` ask,
//! where the server has `statistic_proc_security_check`.

use pgrx::pg_sys::{self, CoercionForm, NodeTag, Oid};

use crate::pg::catalog::{self, Language};
use crate::pg::datum::{Typed, position};
use crate::pg::node::Expr;
use crate::query::clause;

/// Whether running it shows nothing of its inputs, by its effects or by what it goes on to call.
///
/// Only the nodes named here pass. The server's `contain_leaked_vars` will not do: it lets any
/// call through that has no column in its arguments, though a CASE can steer into that call.
pub fn is_leakproof(expr: Expr) -> bool {
    use NodeTag as Tag;
    let is_listed = |node: Expr| match node.tag() {
        Tag::T_Var
        | Tag::T_Const
        | Tag::T_Param
        | Tag::T_RelabelType
        | Tag::T_BoolExpr
        | Tag::T_NullTest
        | Tag::T_BooleanTest
        | Tag::T_CaseExpr
        | Tag::T_CaseTestExpr
        | Tag::T_CoalesceExpr => true,
        Tag::T_ArrayExpr => node
            .get::<pg_sys::ArrayExpr>()
            .is_some_and(|array| !array.multidims),
        Tag::T_FuncExpr | Tag::T_OpExpr | Tag::T_DistinctExpr | Tag::T_NullIfExpr => {
            !node.calls(|function| !catalog::is_leakproof(function))
        }
        Tag::T_ScalarArrayOpExpr => node.get::<pg_sys::ScalarArrayOpExpr>().is_some_and(|call| {
            let hash = catalog::valid(call.hashfuncid).filter(|hash| !catalog::is_built_in(*hash));
            hash.is_none_or(catalog::is_leakproof)
                && !node.calls(|function| !catalog::is_leakproof(function))
        }),
        _ => false,
    };
    !expr.any(|node| !is_listed(node))
}

/// Whether one part of it can decide what becomes of another, as in `CASE WHEN open THEN secret
/// END`. Values that no row has together would get past such a guard or mask.
pub fn is_conditional(expr: Expr) -> bool {
    use NodeTag::{T_CaseExpr, T_CoalesceExpr, T_NullIfExpr};
    expr.any(|node| {
        matches!(node.tag(), T_CaseExpr | T_CoalesceExpr | T_NullIfExpr)
            || node.connective().is_some()
    })
}

/// The harm in running code on a value that the query would not have given it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Risk {
    /// At worst it raises an error, which is swallowed.
    Harmless,
    /// A superuser gave it our estimator, which says that any value of a column may be tried.
    Attached,
    Unknown,
}

pub fn risk(expr: Expr) -> Risk {
    let mut worst = Risk::Harmless;
    expr.any(|node| {
        let is_users = |function: Oid| !catalog::is_built_in(function);
        if node.tag() == NodeTag::T_CoerceToDomain || node.calls(is_users) || amplifies(node) {
            let attached = is_vouched_for(node).then_some(Risk::Attached);
            worst = worst.max(attached.unwrap_or(Risk::Unknown));
        }
        worst == Risk::Unknown
    });
    worst
}

pub fn is_harmless(expr: Expr) -> bool {
    risk(expr) == Risk::Harmless
}

/// Attaching does not vouch for Python, Perl and the like, where nothing could end a loop.
fn is_vouched_for(node: Expr) -> bool {
    clause::is_ours(node) && !node.calls(|function| catalog::language(function) == Language::Other)
}

/// Whether the alarm can be relied on to end it, or it has been vouched for. SQL and PL/pgSQL look
/// for a cancel at every step; other code need never do so.
pub fn is_interruptible(expr: Expr) -> bool {
    let may_not_stop = |function: Oid| {
        !catalog::is_built_in(function)
            && matches!(
                catalog::language(function),
                Language::Compiled | Language::Other
            )
    };
    !expr.any(|node| (amplifies(node) || node.calls(may_not_stop)) && !is_vouched_for(node))
}

/// A built-in function's work is bounded by the size of its arguments, unless it makes a value of
/// any length from a number, as `factorial`, `repeat` and `^` do, or from a width in a format.
fn amplifies(node: Expr) -> bool {
    let formats = |function: Oid| {
        [pg_sys::F_FORMAT_TEXT, pg_sys::F_FORMAT_TEXT_ANY].contains(&function.to_u32())
    };
    // A `*` takes the width from an argument, of any type.
    let has_fixed_widths = |format: Expr| {
        format
            .value()
            .and_then(Typed::string)
            .is_some_and(|text| !text.contains(&b'*'))
    };
    if node.calls(formats) && !has_fixed_widths(node.arguments()[0]) {
        return true;
    }
    let is_call = node.get::<pg_sys::FuncExpr>().is_some_and(|call| {
        ![
            CoercionForm::COERCE_EXPLICIT_CAST,
            CoercionForm::COERCE_IMPLICIT_CAST,
        ]
        .contains(&call.funcformat)
    });
    let varying_number = |part: Expr| {
        part.constant().is_none() && {
            let type_id = catalog::base_type(part.type_id());
            position::is_number(type_id) || type_id == pg_sys::INT4ARRAYOID
        }
    };
    (is_call || node.calls(|function| function.to_u32() == pg_sys::F_NUMERIC_POWER))
        && node.arguments().into_iter().any(varying_number)
        && catalog::type_length(node.type_id()) < 0
}
