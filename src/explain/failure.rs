//! Whether an expression can raise an error on some row, which `facts.rs` asks before statistics or
//! an index are advised for it.

use pgrx::pg_sys::{self, CoercionForm, NodeTag, Oid};

use crate::pg::catalog::{self, Language};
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
            let mut worst = None;
            node.calls(|function| {
                worst = worst.max(Some(of_call(node, function)));
                false
            });
            worst.unwrap_or(Failure::Possible)
        }
    }
}

fn of_call(node: Expr, function: Oid) -> Failure {
    let is_built_in = catalog::is_built_in(function);
    // Any other language looks names up as it runs, whatever the function is marked as.
    let is_compiled = matches!(catalog::language(function), Language::Compiled);
    if catalog::is_leakproof(function) && (is_built_in || is_compiled) {
        return Failure::Never;
    }
    if !is_built_in {
        return match is_arithmetic(function) {
            true => Failure::Possible,
            false => Failure::UserCode,
        };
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

/// Whether a PL/pgSQL function only adds, subtracts and multiplies its numbers. Then it looks no
/// name up, and fails only where the same formula would.
fn is_arithmetic(function: Oid) -> bool {
    use pg_sys::{FLOAT4OID, FLOAT8OID, INT2OID, INT4OID, INT8OID, NUMERICOID};
    let numbers = [INT2OID, INT4OID, INT8OID, FLOAT4OID, FLOAT8OID, NUMERICOID];
    let (arguments, result) = catalog::signature(function);
    matches!(catalog::language(function), Language::Plpgsql)
        && (arguments.iter().chain([&result])).all(|type_id| numbers.contains(type_id))
        && catalog::function_source(function).is_some_and(|(body, names)| {
            let body = body.to_ascii_lowercase();
            let is_operand = |term: &str| {
                let term = term.trim_start_matches(|c: char| c == '(' || c.is_whitespace());
                let term = term.trim_end_matches(|c: char| c == ')' || c.is_whitespace());
                term.trim_start_matches('$').parse::<u64>().is_ok()
                    || names.iter().any(|name| name == term && !name.is_empty())
            };
            returned(&body).is_some_and(|formula| formula.split(['+', '-', '*']).all(is_operand))
        })
}

/// What stands between `begin return` and `; end`, if the body has nothing else.
fn returned(body: &str) -> Option<&str> {
    let inside = body.trim().trim_end_matches(';').strip_prefix("begin")?;
    let statement = inside.strip_suffix("end")?.trim();
    statement.strip_prefix("return")?.strip_suffix(';')
}
