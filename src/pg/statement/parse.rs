//! Parses a user's predicate as one expression, with the server's parser.

use std::ffi::{CStr, CString};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Node, Oid, RawParseMode};

use crate::pg::error::{Code, Error, amending};
use crate::pg::{catalog, guard, list, memory, text};

/// The analysed `SELECT FROM relation WHERE predicate`. Errors point into the predicate.
pub(super) fn select_where(relation: Oid, source: &CStr) -> *mut pg_sys::Query {
    let Some((schema, name)) = catalog::relation_name(relation) else {
        let message = format!("relation with OID {} does not exist", relation.to_u32());
        Error::new(Code::ERRCODE_UNDEFINED_TABLE, message).raise();
    };
    let analyse = || {
        // SAFETY: the statement is built from raw parse nodes, as the grammar would build it.
        unsafe {
            let copy = |name: &str| pg_sys::pstrdup(text::to_server(name).as_ptr());
            let select = memory::allocate(pg_sys::SelectStmt {
                type_: pg_sys::NodeTag::T_SelectStmt,
                fromClause: list::of([pg_sys::makeRangeVar(copy(&schema), copy(&name), -1)]),
                whereClause: expression(source),
                ..Default::default()
            });
            let statement = memory::allocate(pg_sys::RawStmt {
                type_: pg_sys::NodeTag::T_RawStmt,
                stmt: select.cast(),
                ..Default::default()
            });
            analyze(statement, source)
        }
    };
    amending(analyse, |error| point_into(error, source))
}

/// Text from a web page or a terminal can hold characters that its error does not show.
fn point_into(error: Error, source: &CStr) -> Error {
    let is_invisible = |c: char| {
        !c.is_ascii_whitespace()
            && (c.is_whitespace() || c.is_control() || ('\u{200b}'..='\u{200f}').contains(&c))
    };
    let found = text::from_server(source)
        .chars()
        .zip(1..)
        .find(|(c, _)| is_invisible(*c));
    match found.filter(|_| error.position().is_some()) {
        Some((c, place)) => error.hint(format!(
            "Character {place} is the invisible U+{:04X}, which SQL does not take for a space.",
            u32::from(c)
        )),
        None => error,
    }
    .within(source)
}

/// # Safety
/// `statement` is a raw parse tree of `source`.
unsafe fn analyze(statement: *mut pg_sys::RawStmt, source: &CStr) -> *mut pg_sys::Query {
    let (mut types, mut count) = (null_mut(), 0);
    // SAFETY: the caller's promise. The parser works out each parameter's type.
    unsafe {
        pg_sys::parse_analyze_varparams(
            statement,
            source.as_ptr(),
            &raw mut types,
            &raw mut count,
            null_mut(),
        )
    }
}

/// One analysed statement that has a plan.
pub(super) fn query(source: &CStr) -> *mut pg_sys::Query {
    use pg_sys::NodeTag::{T_DeleteStmt, T_InsertStmt, T_MergeStmt, T_SelectStmt, T_UpdateStmt};
    let refuse = |what: String| -> ! {
        Error::new(
            Code::ERRCODE_FEATURE_NOT_SUPPORTED,
            format!("cannot explain {what}"),
        )
        .hint("Give one SELECT, INSERT, UPDATE, DELETE or MERGE, with no EXPLAIN before it.")
        .raise()
    };
    // SAFETY: each raw statement has a node, which analysis turns into a query.
    let analyse = || unsafe {
        let statement = match statements(source, Syntax::Statement)[..] {
            [] => Error::new(Code::ERRCODE_SYNTAX_ERROR, "query is empty").raise(),
            [only] => only,
            _ => refuse("several statements".to_owned()),
        };
        let tag = text::read(pg_sys::GetCommandTagName(pg_sys::CreateCommandTag(
            (*statement).stmt,
        )));
        if ![
            T_SelectStmt,
            T_InsertStmt,
            T_UpdateStmt,
            T_DeleteStmt,
            T_MergeStmt,
        ]
        .contains(&(*(*statement).stmt).type_)
        {
            refuse(format!("the utility statement {tag}"));
        }
        let query = analyze(statement, source);
        if (*query).commandType == pg_sys::CmdType::CMD_UTILITY {
            refuse("the utility statement SELECT INTO".to_owned());
        }
        query
    };
    amending(analyse, |error| point_into(error, source))
}

/// What a text is parsed as.
#[derive(Clone, Copy)]
#[repr(u32)]
pub enum Syntax {
    Statement = RawParseMode::RAW_PARSE_DEFAULT,
    Expression = RawParseMode::RAW_PARSE_PLPGSQL_EXPR,
}

/// The byte at which the grammar gives up, if it does.
pub fn fault(source: &CStr, syntax: Syntax) -> Option<usize> {
    let error = guard::attempt(|| statements(source, syntax)).err()?;
    Some(text::offset_of(source.to_bytes(), error.position()?))
}

fn statements(source: &CStr, syntax: Syntax) -> Vec<*mut pg_sys::RawStmt> {
    // SAFETY: the parser returns a list of RawStmts.
    unsafe {
        list::items(pg_sys::raw_parser(
            source.as_ptr(),
            syntax as RawParseMode::Type,
        ))
    }
    .into_vec()
}

fn syntax_error(message: &str, position: usize) -> Error {
    Error::new(Code::ERRCODE_SYNTAX_ERROR, message)
        .hint("Give only what would follow WHERE.")
        .at(position)
}

/// The parser's mode for an expression takes a select list and the clauses of a SELECT, which
/// is how a leading WHERE gets through. It stops at a semicolon, wherever one is a token.
fn parse_up_to_semicolon(source: &CStr) -> *mut pg_sys::RawStmt {
    let parse = |source: &CStr| statements(source, Syntax::Expression)[0];
    let error = match guard::attempt(|| parse(source)) {
        Ok(statement) => return statement,
        Err(error) => error,
    };
    let bytes = source.to_bytes();
    let position = error.position().unwrap_or(0);
    let offset = text::offset_of(bytes, position);
    if position == 0 || bytes.get(offset) != Some(&b';') {
        error.raise();
    }
    let [head, tail] =
        [&bytes[..offset], &bytes[offset..]].map(|part| CString::new(part).unwrap_or_default());
    let statement = parse(&head);
    let nothing_follows = guard::attempt(|| statements(&tail, Syntax::Statement).is_empty());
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
        let targets = list::items::<pg_sys::ResTarget>(select.targetList);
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
            let parse = || statements(&enclosed, Syntax::Expression);
            if let Err(error) = guard::attempt(parse) {
                let position = error.position().unwrap_or(1) - 1;
                error.at(position).raise();
            }
            refuse("an alias", only.val)
        }
    }
}
