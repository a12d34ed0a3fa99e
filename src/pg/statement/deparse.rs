//! Expressions as SQL on one line, through the server's deparser.
//!
//! It can name the columns of only one table. So columns go in as numbered parameters, and their
//! names are put into the text that comes out.

use std::ffi::{CStr, CString};

use pgrx::pg_sys::{self, NodeTag, Oid};

use super::nested::{self, FIRST_STAND_IN};
use crate::pg::node::Expr;
use crate::pg::{guard, text};
use crate::report::one_line;

/// `name` is also told whether the column stands in a subquery. `known` names the stand-ins that
/// the expression has already.
pub fn deparse(
    expr: Expr,
    name: &dyn Fn(&pg_sys::Var, bool) -> String,
    known: &[String],
) -> String {
    // Only a plan can explain these, and the deparser would look for one without checking.
    let expr = expr
        .rewrite(|node| {
            matches!(
                node.tag(),
                NodeTag::T_SubPlan | NodeTag::T_AlternativeSubPlan
            )
            .then(|| nested::opaque(node))
        })
        .copy();
    let mut names = known.to_vec();
    nested::walk(expr, |node, depth| {
        let column = |node: Expr| {
            let variable = node
                .get::<pg_sys::Var>()
                .filter(|v| v.varlevelsup == depth)?;
            Some(name(variable, depth > 0))
        };
        let label = column(node).or_else(|| {
            // An anonymous record's fields have names only in the query that made it.
            let field = node.get::<pg_sys::FieldSelect>()?;
            // SAFETY: an expression of the same tree.
            let record = unsafe { Expr::new(field.arg) }
                .filter(|record| record.type_id() == pg_sys::RECORDOID)?;
            let stand_in = || {
                let number = record.get::<pg_sys::Param>()?.paramid as usize;
                known.get(number.checked_sub(FIRST_STAND_IN)?).cloned()
            };
            Some(format!(
                "({}).f{}",
                column(record).or_else(stand_in)?,
                field.fieldnum
            ))
        });
        let is_internal = |p: &pg_sys::Param| p.paramkind == pg_sys::ParamKind::PARAM_EXEC;
        let label = match label {
            Some(label) => label,
            None if node.is::<pg_sys::PlaceHolderVar>() => "(a column of an outer join)".to_owned(),
            None if node.get().is_some_and(is_internal) => "(a computed value)".to_owned(),
            None => return,
        };
        // SAFETY: one of the kinds of node that have room, in our own copy.
        unsafe { nested::overwrite(node, names.len()) };
        names.push(label);
    });
    // SAFETY: pg_get_expr takes a node tree as text, which needs no relation if it has no columns.
    let write = || unsafe {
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
    let sql = guard::attempt(write).ok().flatten();
    let named = |number: usize| names.get(number.checked_sub(FIRST_STAND_IN)?).cloned();
    one_line(
        &text::from_server(sql.as_deref().unwrap_or(c"(an expression)")),
        &named,
    )
}

/// A column of a range table entry, with the entry's name before it if `qualified`.
///
/// # Safety
/// The entry is one of an analysed query.
pub unsafe fn column_label(entry: &pg_sys::RangeTblEntry, number: i16, qualified: bool) -> String {
    let entry = std::ptr::from_ref(entry).cast_mut();
    // SAFETY: the caller's promise. Every entry has an `eref`, and the column's name is only read.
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
