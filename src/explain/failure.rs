//! Whether an expression can raise an error on some row, which `facts.rs` asks before statistics or
//! an index are advised for it.

use pgrx::pg_sys::{self, CoercionForm, NodeTag, Oid};

use crate::pg::catalog;
use crate::pg::node::Expr;
use crate::report::Failure;

/// Built-in functions that accept any value.
const TOTAL: [&str; 20] = [
    "array_length",
    "btrim",
    "cardinality",
    "char_length",
    "date",
    "jsonb_array_element",
    "jsonb_array_element_text",
    "jsonb_extract_path",
    "jsonb_extract_path_text",
    "jsonb_object_field",
    "jsonb_object_field_text",
    "jsonb_typeof",
    "left",
    "length",
    "lower",
    "ltrim",
    "right",
    "rtrim",
    "textcat",
    "upper",
];
/// Those that do so once the first argument is a constant, which names a unit.
const TOTAL_BY_UNIT: [&str; 3] = ["date_part", "date_trunc", "extract"];

pub fn of(expr: Expr) -> Failure {
    let mut worst = Failure::Never;
    expr.any(|node| {
        worst = worst.max(of_node(node));
        false
    });
    worst
}

fn of_node(node: Expr) -> Failure {
    use NodeTag as Tag;
    match node.tag() {
        Tag::T_Var
        | Tag::T_Const
        | Tag::T_RelabelType
        | Tag::T_CollateExpr
        | Tag::T_BoolExpr
        | Tag::T_NullTest
        | Tag::T_BooleanTest
        | Tag::T_CaseExpr
        | Tag::T_CaseTestExpr
        | Tag::T_CoalesceExpr
        | Tag::T_MinMaxExpr
        | Tag::T_FieldSelect
        | Tag::T_SubscriptingRef => Failure::Never,
        Tag::T_CoerceViaIO if node.type_id() == pg_sys::TEXTOID => Failure::Never,
        Tag::T_CoerceViaIO | Tag::T_CoerceToDomain => Failure::Likely,
        _ => {
            let mut failure = Failure::Possible;
            node.calls(|function| {
                failure = of_call(node, function);
                true
            });
            failure
        }
    }
}

fn of_call(node: Expr, function: Oid) -> Failure {
    if catalog::is_leakproof(function) {
        return Failure::Never;
    }
    if !catalog::is_built_in(function) {
        return Failure::Possible;
    }
    let (name, arguments) = (catalog::function_name(function), node.arguments());
    let is_constant = |argument: Option<&Expr>| argument.is_some_and(|a| a.is::<pg_sys::Const>());
    let casts_json = node
        .get::<pg_sys::FuncExpr>()
        .is_some_and(|call| call.funcformat == CoercionForm::COERCE_EXPLICIT_CAST)
        && arguments.iter().any(|a| a.type_id() == pg_sys::JSONBOID);
    let divides = ["div", "mod", "div_trunc"]
        .iter()
        .any(|end| name.ends_with(end));
    match name.as_str() {
        _ if divides && is_constant(arguments.last()) => Failure::Never,
        _ if divides || casts_json => Failure::Likely,
        name if TOTAL.contains(&name) => Failure::Never,
        name if TOTAL_BY_UNIT.contains(&name) && is_constant(arguments.first()) => Failure::Never,
        _ => Failure::Possible,
    }
}
