//! Names the causes of errors in pasted text that the server's message does not show.

use crate::pg::error::{Code, Error};
use crate::pg::statement::parse::{self, Source, Syntax};
use crate::pg::statement::scan::{self, Kind, Token};
use crate::pg::text;

pub fn cause(source: &Source, error: &Error, syntax: Syntax) -> Option<String> {
    let offset = source.offset(error)?;
    let tokens = scan::tokens(source.text());
    let is_syntax = error.is(Code::ERRCODE_SYNTAX_ERROR);
    let is_qualifier = |pair: &[Token]| pair[0].span.start == offset && pair[1].is(".");
    let misuse = || {
        match syntax {
        Syntax::Statement if is_syntax && parse::is_predicate(source) => {
            Some("This is a condition. Give it to explain_selectivity, with its table.")
        }
        Syntax::Statement => None,
        Syntax::Predicate(_) if is_syntax && parse::is_statement(source) => {
            Some("This is a whole statement. Give it to explain_query_selectivity.")
        }
        Syntax::Predicate(_) if is_syntax && tokens.iter().any(|token| token.is("subplan")) => {
            Some("A plan does not show a SubPlan's text. Write the subquery in its place.")
        }
        Syntax::Predicate(_) => (error.is(Code::ERRCODE_UNDEFINED_TABLE)
            && tokens.windows(2).any(is_qualifier))
        .then_some(
            "A predicate is on one relation, and names it in one way. For a join, give the statement to explain_query_selectivity.",
        ),
    }
    };
    odd_character(source, &tokens).or_else(|| misuse().map(str::to_owned))
}

/// Text from a web page, a word processor or a terminal holds characters that only look like SQL.
fn odd_character(source: &Source, tokens: &[Token]) -> Option<String> {
    let unquoted = |token: &&Token| !matches!(token.kind, Kind::Literal | Kind::QuotedName);
    tokens.iter().filter(unquoted).find_map(|token| {
        let decoded = text::from_server(&std::ffi::CString::new(token.text).ok()?);
        let mut characters = decoded.chars().enumerate();
        let (index, what) = characters.find_map(|(index, c)| Some((index, describe(c)?)))?;
        let place = source.place(token.span.start) + index;
        Some(format!("Character {place} is {what}."))
    })
}

fn describe(c: char) -> Option<String> {
    let (what, cure) = match c {
        '\u{2018}'..='\u{201b}' => ("curly quote", "where SQL needs a straight one (')"),
        '\u{201c}'..='\u{201f}' => (
            "curly quote",
            "where SQL needs a straight one: \" for a name, ' for a string",
        ),
        '\u{2010}'..='\u{2015}' | '\u{2212}' => ("dash", "where SQL needs a hyphen (-)"),
        _ if c.is_ascii_whitespace() => return None,
        _ if c.is_whitespace()
            || c.is_control()
            || matches!(c, '\u{200b}'..='\u{200f}' | '\u{feff}') =>
        {
            ("invisible", "which SQL does not take for a space")
        }
        _ => return None,
    };
    Some(format!("the {what} U+{:04X}, {cure}", u32::from(c)))
}
