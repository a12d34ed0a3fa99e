//! Parses a user's predicate as one expression, with the server's parser.

use std::ffi::{CStr, CString};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Node, Oid, RawParseMode};

use crate::pg::error::{Code, Error, amending};
use crate::pg::node;
use crate::pg::{catalog, guard, text};

const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

/// The analysed `SELECT FROM relation WHERE predicate`. Errors point into the predicate.
pub fn select_where(relation: Oid, predicate: &CStr) -> *mut pg_sys::Query {
    let Some((schema, name)) = catalog::relation_name(relation) else {
        let message = format!("relation with OID {} does not exist", relation.to_u32());
        Error::new(Code::ERRCODE_UNDEFINED_TABLE, message).raise();
    };
    let source = without_byte_order_mark(predicate);
    let analyse = || {
        let (mut types, mut count) = (null_mut(), 0);
        // SAFETY: the statement is built from raw parse nodes, as the grammar would build it.
        unsafe {
            let copy = |name: &str| pg_sys::pstrdup(text::to_server(name).as_ptr());
            let select = node::allocate(pg_sys::SelectStmt {
                type_: pg_sys::NodeTag::T_SelectStmt,
                fromClause: node::list([pg_sys::makeRangeVar(copy(&schema), copy(&name), -1)]),
                whereClause: expression(&source),
                ..Default::default()
            });
            let statement = node::allocate(pg_sys::RawStmt {
                type_: pg_sys::NodeTag::T_RawStmt,
                stmt: select.cast(),
                ..Default::default()
            });
            let (types, count) = (&raw mut types, &raw mut count);
            pg_sys::parse_analyze_varparams(statement, source.as_ptr(), types, count, null_mut())
        }
    };
    amending(analyse, |error| error.within(&source))
}

pub fn without_byte_order_mark(source: &CStr) -> CString {
    let marked = text::from_server(source).starts_with('\u{feff}');
    let bytes = source.to_bytes();
    let bare = bytes.strip_prefix(BYTE_ORDER_MARK).filter(|_| marked);
    CString::new(bare.unwrap_or(bytes)).unwrap_or_default()
}

pub fn statements(source: &CStr, mode: RawParseMode::Type) -> Vec<*mut pg_sys::RawStmt> {
    // SAFETY: the parser returns a list of RawStmts.
    unsafe { node::items(pg_sys::raw_parser(source.as_ptr(), mode)) }
}

fn syntax_error(message: &str, position: usize) -> Error {
    Error::new(Code::ERRCODE_SYNTAX_ERROR, message)
        .hint("Give only what would follow WHERE.")
        .at(position)
}

/// The parser's mode for an expression takes a select list and the clauses of a SELECT, which
/// is how a leading WHERE gets through. It stops at a semicolon, wherever one is a token.
fn parse_up_to_semicolon(source: &CStr) -> *mut pg_sys::RawStmt {
    let parse = |source: &CStr| statements(source, RawParseMode::RAW_PARSE_PLPGSQL_EXPR)[0];
    let error = match guard::attempt(|| parse(source)) {
        Ok(statement) => return statement,
        Err(error) => error,
    };
    let bytes = source.to_bytes();
    let position = error.position().unwrap_or(0);
    let before = text::characters(bytes).take(position.saturating_sub(1));
    let offset: usize = before.map(<[u8]>::len).sum();
    if position == 0 || bytes.get(offset) != Some(&b';') {
        error.raise();
    }
    let [head, tail] =
        [&bytes[..offset], &bytes[offset..]].map(|part| CString::new(part).unwrap_or_default());
    let statement = parse(&head);
    let nothing_follows =
        guard::attempt(|| statements(&tail, RawParseMode::RAW_PARSE_DEFAULT).is_empty());
    if !matches!(nothing_follows, Ok(true)) {
        syntax_error("predicate is followed by a second statement", position).raise();
    }
    statement
}

fn expression(source: &CStr) -> *mut Node {
    // SAFETY: in this mode the statement is a SelectStmt, whose target list holds ResTargets.
    let (select, targets) = unsafe {
        let select = &*(*parse_up_to_semicolon(source))
            .stmt
            .cast::<pg_sys::SelectStmt>();
        let targets = node::items::<pg_sys::ResTarget>(select.targetList);
        (
            select,
            targets
                .into_iter()
                .map(|target| *target)
                .collect::<Vec<_>>(),
        )
    };
    let refuse = |what: &str, node: *mut Node| -> ! {
        // SAFETY: NULL or a raw parse node.
        let offset = usize::try_from(unsafe { pg_sys::exprLocation(node) }).unwrap_or(0);
        let before = source.to_bytes().get(..offset).unwrap_or_default();
        let message = format!("predicate must be one expression, without {what}");
        syntax_error(&message, text::characters(before).count() + 1).raise()
    };
    let clauses: [(&str, *mut Node); 9] = [
        ("DISTINCT", select.distinctClause.cast()),
        ("FROM", select.fromClause.cast()),
        ("GROUP BY", select.groupClause.cast()),
        ("HAVING", select.havingClause),
        ("WINDOW", select.windowClause.cast()),
        ("ORDER BY", select.sortClause.cast()),
        ("LIMIT", select.limitCount),
        ("OFFSET", select.limitOffset),
        ("a locking clause", select.lockingClause.cast()),
    ];
    if let Some((what, node)) = clauses.into_iter().find(|(_, node)| !node.is_null()) {
        refuse(what, node);
    }
    match (&targets[..], select.whereClause) {
        ([], condition) if condition.is_null() => syntax_error("predicate is empty", 0).raise(),
        ([], condition) => condition,
        ([_, second, ..], _) => refuse("a comma", second.val),
        ([_], condition) if !condition.is_null() => refuse("WHERE in the middle", condition),
        ([only], _) if only.name.is_null() => only.val,
        ([only], _) => {
            // The grammar took a stray word for a column alias. In parentheses it cannot.
            let enclosed = [b"(", source.to_bytes(), b"\n)"].concat();
            let enclosed = CString::new(enclosed).unwrap_or_default();
            let parse = || statements(&enclosed, RawParseMode::RAW_PARSE_PLPGSQL_EXPR);
            if let Err(error) = guard::attempt(parse) {
                let position = error.position().unwrap_or(1) - 1;
                error.at(position).raise();
            }
            refuse("an alias", only.val)
        }
    }
}
