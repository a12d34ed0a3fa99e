//! Expressions as SQL on one line, through the server's deparser.
//!
//! It can name the columns of only one table. So columns go in as numbered parameters, and their
//! names are put into the text that comes out.

use std::ffi::{CStr, CString};

use pgrx::pg_sys::{self, Oid};

use super::nested::{self, FIRST_STAND_IN};
use crate::pg::node::Expr;
use crate::pg::text;
use crate::report::one_line;

/// `name` is also told whether the column stands in a subquery. `known` names the stand-ins that
/// the expression has already.
pub fn deparse(
    expr: Expr,
    name: &dyn Fn(&pg_sys::Var, bool) -> String,
    known: &[String],
) -> String {
    let expr = expr.copy();
    let mut names = known.to_vec();
    nested::walk(expr, |node, depth| {
        let label = match node.get::<pg_sys::Var>() {
            Some(variable) if variable.varlevelsup == depth => name(variable, depth > 0),
            _ if node.is::<pg_sys::PlaceHolderVar>() => "(a column of an outer join)".to_owned(),
            _ => return,
        };
        // SAFETY: a column in our own copy.
        unsafe { nested::overwrite(node, names.len()) };
        names.push(label);
    });
    // SAFETY: pg_get_expr takes a node tree as text, which needs no relation if it has no columns.
    let sql = unsafe {
        let tree = CStr::from_ptr(pg_sys::nodeToString(expr.raw().cast()));
        let arguments = [
            text::datum(tree.to_bytes()),
            Oid::INVALID.to_u32().into(),
            true.into(),
        ]
        .map(Some);
        let sql = pgrx::direct_function_call_as_datum(pg_sys::pg_get_expr_ext, &arguments);
        sql.and_then(|sql| CString::new(text::varlena(sql)).ok())
    };
    let named = |number: usize| names.get(number.checked_sub(FIRST_STAND_IN)?).cloned();
    one_line(&text::from_server(&sql.unwrap_or_default()), &named)
}

/// A column of a range table entry, with the entry's name before it if `qualified`.
pub fn column_label(entry: &pg_sys::RangeTblEntry, number: i16, qualified: bool) -> String {
    let entry = std::ptr::from_ref(entry).cast_mut();
    // SAFETY: every entry has an `eref`, and the column's name is only read.
    let (table, column) = unsafe {
        (
            text::read((*(*entry).eref).aliasname),
            text::read(pg_sys::get_rte_attribute_name(entry, number)),
        )
    };
    let [quoted_table, quoted_column] = [&table, &column].map(|name| text::quote_identifier(name));
    match number {
        0 => format!("{quoted_table}.*"),
        // The server's own names for entries, such as that of GROUP BY, start with a star.
        _ if qualified && !table.starts_with('*') => format!("{quoted_table}.{quoted_column}"),
        _ => quoted_column,
    }
}
