//! Numbers the placeholders of drivers and of plans, as `$1` and so on.

use std::collections::HashMap;
use std::ops::Range;

use super::{Trials, literals};
use crate::pg::statement::parse::{Edit, Source};
use crate::pg::statement::scan::{self, Kind, Token};

struct Mark {
    span: Range<usize>,
    meaning: Meaning,
}

#[derive(Clone, Copy, PartialEq)]
enum Meaning {
    /// `?` or `%s`: a parameter of its own.
    Next,
    /// The same parameter wherever it is spelled the same.
    Named,
    /// `??` or `%%`: a driver's escape for the one character.
    Doubled,
}

/// Takes all that looks like a placeholder for one, and then puts back each that stands where the
/// grammar allows no value: that is an operator, or the colon of a slice.
pub fn number(source: &Source, trials: &mut Trials) -> Option<Source> {
    let tokens = scan::tokens(source.text());
    let numbers = tokens.iter().map(|token| match token.kind {
        Kind::Parameter(number) => number,
        _ => 0,
    });
    let highest = numbers.max()?;
    let mut marks = marks(&tokens, source.bytes());
    while !marks.is_empty() {
        let numbered = source.edited(edits(&marks, source.bytes(), highest));
        let (numbered, stuck) = literals::cast(numbered, trials);
        let stuck = stuck.map(|offset| numbered.origin(offset));
        let is_stuck = |mark: &Mark| Some(source.origin(mark.span.start)) == stuck;
        match marks.iter().position(is_stuck) {
            Some(index) => marks.remove(index),
            None => return Some(numbered),
        };
        trials.spend_or_refuse();
    }
    None
}

fn edits(marks: &[Mark], bytes: &[u8], mut highest: usize) -> Vec<Edit> {
    let mut named = HashMap::new();
    let mut next = || {
        highest += 1;
        format!(" ${highest} ").into_bytes()
    };
    let edit = |mark: &Mark| {
        let written = &bytes[mark.span.clone()];
        let new = match mark.meaning {
            Meaning::Next => next(),
            Meaning::Named => named.entry(written).or_insert_with(&mut next).clone(),
            Meaning::Doubled => written[..1].to_vec(),
        };
        (mark.span.clone(), new)
    };
    marks.iter().map(edit).collect()
}

fn marks(tokens: &[Token], bytes: &[u8]) -> Vec<Mark> {
    let mut marks = Vec::new();
    for (index, token) in tokens.iter().enumerate() {
        let (before, rest) = tokens.split_at(index);
        if let Some(last) = last_of_named(before, rest) {
            marks.push(Mark {
                span: token.span.start..last.span.end,
                meaning: Meaning::Named,
            });
        } else if token.kind == Kind::Symbol {
            // The scanner reads `id=?` and `?||?` with one operator each.
            marks.extend(token.span.clone().filter_map(|start| {
                let (length, meaning) = in_operator(token, start, bytes)?;
                let span = start..start + length;
                Some(Mark { span, meaning })
            }));
        }
    }
    marks.dedup_by(|next, kept| next.span.start < kept.span.end);
    marks
}

/// The last token of `:name`, or of an InitPlan's output: `$0`, or `(InitPlan 1).col1`.
fn last_of_named<'a>(before: &[Token], rest: &'a [Token<'a>]) -> Option<&'a Token<'a>> {
    let opens_slice = matches!(before, [.., array, open] if open.is("[") && !array.is("array"));
    match rest {
        [zero, ..] if zero.kind == Kind::Parameter(0) => Some(zero),
        [colon, name, ..] if colon.is(":") && colon.span.end == name.span.start => {
            (!matches!(name.kind, Kind::Symbol | Kind::Unread) && !opens_slice).then_some(name)
        }
        [open, plan, _, close, dot, column, ..] if plan.is("initplan") => {
            (open.is("(") && close.is(")") && dot.is(".")).then_some(column)
        }
        _ => None,
    }
}

/// The length and meaning of `?`, `?1`, `%s`, `%(name)s` or an escape that starts in an operator.
fn in_operator(operator: &Token, start: usize, bytes: &[u8]) -> Option<(usize, Meaning)> {
    let is_word = |byte: &&u8| byte.is_ascii_alphanumeric() || **byte == b'_' || !byte.is_ascii();
    let word = |rest: &[u8]| rest.iter().take_while(is_word).count();
    match &bytes[start..] {
        [b'?', b'?', ..] | [b'%', b'%', ..] => {
            (!operator.is_operator()).then_some((2, Meaning::Doubled))
        }
        // Such as jsonb's `@?`.
        [b'?', ..] if start > operator.span.start && operator.is_operator() => None,
        [b'?', rest @ ..] => match rest.iter().take_while(|b| b.is_ascii_digit()).count() {
            0 => Some((1, Meaning::Next)),
            digits => Some((1 + digits, Meaning::Named)),
        },
        [b'%', b's', rest @ ..] if word(rest) == 0 => Some((2, Meaning::Next)),
        [b'%', b'(', rest @ ..] => {
            let name = word(rest);
            (rest[name..].starts_with(b")s")).then_some((name + 4, Meaning::Named))
        }
        _ => None,
    }
}
