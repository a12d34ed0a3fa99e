//! Parses a user's statement, or their predicate as one expression, with the server's parser.

use std::ffi::{CStr, CString, c_int};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Node, NodeTag, Oid, RawParseMode};

use super::depth;
pub use super::source::{Edit, Source};
use crate::pg::error::{Code, Error, amending};
use crate::pg::{catalog, guard, list, memory, text};

/// What a text is parsed as.
#[derive(Clone, Copy)]
pub enum Syntax {
    Statement,
    /// A condition on that relation.
    Predicate(Oid),
}

const STATEMENTS: RawParseMode::Type = RawParseMode::RAW_PARSE_DEFAULT;
const EXPRESSION: RawParseMode::Type = RawParseMode::RAW_PARSE_PLPGSQL_EXPR;

/// The analysed `SELECT FROM relation WHERE predicate`.
pub(super) fn select_where(relation: Oid, source: &Source) -> *mut pg_sys::Query {
    analyze(source, Syntax::Predicate(relation))
}

/// One analysed statement that has a plan. An EXPLAIN before it is ignored.
pub(super) fn query(source: &Source) -> *mut pg_sys::Query {
    analyze(source, Syntax::Statement)
}

/// Errors point into the user's text.
fn analyze(source: &Source, syntax: Syntax) -> *mut pg_sys::Query {
    // SAFETY: the statement is a raw parse tree of the text. The parser works out the type of
    // each parameter that has none.
    let analyse = || unsafe {
        let (mut types, mut count) = parameter_types(source);
        let query = pg_sys::parse_analyze_varparams(
            raw(source, syntax),
            source.text().as_ptr(),
            &raw mut types,
            &raw mut count,
            null_mut(),
        );
        if (*query).commandType == pg_sys::CmdType::CMD_UTILITY {
            refuse("the utility statement SELECT INTO");
        }
        depth::check(query);
        query
    };
    amending(analyse, |error| source.blame(error))
}

/// An array that the server may enlarge, and its length.
pub(super) fn parameter_types(source: &Source) -> (*mut Oid, c_int) {
    let types = &source.types[..];
    // SAFETY: the new memory has room for them.
    unsafe {
        let copy = pg_sys::palloc(size_of_val(types)).cast::<Oid>();
        copy.copy_from_nonoverlapping(types.as_ptr(), types.len());
        (copy, types.len() as c_int)
    }
}

pub(super) fn raw(source: &Source, syntax: Syntax) -> *mut pg_sys::RawStmt {
    match syntax {
        Syntax::Statement => plannable(source.text()),
        Syntax::Predicate(relation) => selection(relation, source),
    }
}

fn selection(relation: Oid, source: &Source) -> *mut pg_sys::RawStmt {
    let Some((schema, name)) = catalog::relation_name(relation) else {
        let message = format!("relation with OID {} does not exist", relation.to_u32());
        Error::new(Code::ERRCODE_UNDEFINED_TABLE, message).raise();
    };
    // SAFETY: the statement is built from raw parse nodes, as the grammar would build it.
    unsafe {
        let copy = |name: &str| pg_sys::pstrdup(text::to_server(name).as_ptr());
        let table = pg_sys::makeRangeVar(copy(&schema), copy(&name), -1);
        if let Some(alias) = &source.alias {
            (*table).alias = pg_sys::makeAlias(alias.as_ptr(), null_mut());
        }
        let select = memory::allocate(pg_sys::SelectStmt {
            type_: NodeTag::T_SelectStmt,
            fromClause: list::of([table]),
            whereClause: expression(source.text()),
            ..Default::default()
        });
        memory::allocate(pg_sys::RawStmt {
            type_: NodeTag::T_RawStmt,
            stmt: select.cast(),
            ..Default::default()
        })
    }
}

fn refuse(what: &str) -> ! {
    let message = format!("cannot explain {what}");
    Error::new(Code::ERRCODE_FEATURE_NOT_SUPPORTED, message)
        .hint("Give one SELECT, INSERT, UPDATE, DELETE or MERGE.")
        .raise()
}

/// # Safety
/// `statement` is the node of a raw statement.
pub(super) unsafe fn without_explain(statement: *mut Node) -> *mut Node {
    // SAFETY: the caller's promise.
    unsafe {
        match (*statement).type_ {
            NodeTag::T_ExplainStmt => (*statement.cast::<pg_sys::ExplainStmt>()).query,
            _ => statement,
        }
    }
}

fn plannable(source: &CStr) -> *mut pg_sys::RawStmt {
    use NodeTag::{T_DeleteStmt, T_InsertStmt, T_MergeStmt, T_SelectStmt, T_UpdateStmt};
    let statement = match statements(source, STATEMENTS)[..] {
        [] => Error::new(Code::ERRCODE_SYNTAX_ERROR, "query is empty").raise(),
        [only] => only,
        _ => refuse("several statements"),
    };
    // SAFETY: each raw statement has a node.
    unsafe {
        let node = &mut (*statement).stmt;
        *node = without_explain(*node);
        match (**node).type_ {
            T_SelectStmt | T_InsertStmt | T_UpdateStmt | T_DeleteStmt | T_MergeStmt => statement,
            _ => {
                let tag = text::read(pg_sys::GetCommandTagName(pg_sys::CreateCommandTag(*node)));
                refuse(&format!("the utility statement {tag}"))
            }
        }
    }
}

/// The byte at which the grammar gives up, if it does.
pub fn fault(source: &Source, syntax: Syntax) -> Option<usize> {
    let parse = || guard::attempt(|| raw(source, syntax)).err();
    source.offset(&guard::in_own_memory(parse)?)
}

pub fn is_statement(source: &Source) -> bool {
    guard::attempt(|| plannable(source.text())).is_ok()
}

pub fn is_predicate(source: &Source) -> bool {
    guard::attempt(|| expression(source.text())).is_ok()
}

fn statements(source: &CStr, mode: RawParseMode::Type) -> Vec<*mut pg_sys::RawStmt> {
    // SAFETY: the parser returns a list of RawStmts.
    unsafe { list::items(pg_sys::raw_parser(source.as_ptr(), mode)) }.into_vec()
}

fn syntax_error(message: &str, position: usize) -> Error {
    Error::new(Code::ERRCODE_SYNTAX_ERROR, message)
        .hint("Give only what would follow WHERE.")
        .at(position)
}

/// The parser's mode for an expression takes a select list and the clauses of a SELECT, which
/// is how a leading WHERE gets through. It stops at a semicolon, wherever one is a token.
fn parse_up_to_semicolon(source: &CStr) -> *mut pg_sys::RawStmt {
    let parse = |source: &CStr| statements(source, EXPRESSION)[0];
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
    let nothing_follows = guard::attempt(|| statements(&tail, STATEMENTS).is_empty());
    if !matches!(nothing_follows, Ok(true)) {
        syntax_error("predicate is followed by a second statement", position).raise();
    }
    statement
}

pub(super) fn expression(source: &CStr) -> *mut Node {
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
            let parse = || statements(&enclosed, EXPRESSION);
            if let Err(error) = guard::attempt(parse) {
                let position = error.position().unwrap_or(1) - 1;
                error.at(position).raise();
            }
            refuse("an alias", only.val)
        }
    }
}
