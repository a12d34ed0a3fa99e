//! Parameters where the grammar wants a literal, as pg_stat_statements prints `interval $1` and
//! `extract($2 FROM day)`, or a list, as drivers take `IN %s`.

use super::Trials;
use crate::pg::statement::parse::{self, Edit, Source};
use crate::pg::statement::scan::{self, Kind, Token};

/// The types that have literals in the standard, the longer names first.
const TYPE_NAMES: [&str; 11] = [
    "timestamp with time zone",
    "timestamp without time zone",
    "time with time zone",
    "time without time zone",
    "double precision",
    "character varying",
    "timestamptz",
    "timestamp",
    "interval",
    "date",
    "time",
];

/// Also returns the byte at which the grammar still gives up.
pub fn cast(mut source: Source, trials: &mut Trials) -> (Source, Option<usize>) {
    let mut stuck = parse::fault(&source, trials.syntax);
    while let Some(offset) = stuck
        && let Some(edits) = repair(&source, offset)
    {
        trials.spend_or_refuse();
        let repaired = source.edited(edits);
        let next = parse::fault(&repaired, trials.syntax);
        if next.is_some_and(|next| repaired.origin(next) <= source.origin(offset)) {
            break;
        }
        (source, stuck) = (repaired, next);
    }
    (source, stuck)
}

/// Rewrites around the parameter at `offset`.
fn repair(source: &Source, offset: usize) -> Option<Vec<Edit>> {
    let tokens = scan::tokens(source.text());
    let index = tokens.iter().position(|token| token.span.start == offset)?;
    let (before, parameter) = (&tokens[..index], &tokens[index]);
    matches!(parameter.kind, Kind::Parameter(_)).then_some(())?;
    if let ([.., call, open], Some(from)) = (before, tokens.get(index + 1))
        && call.is("extract")
        && open.is("(")
        && from.is("from")
    {
        return Some(vec![
            (call.span.clone(), b"pg_catalog.extract".to_vec()),
            (from.span.clone(), b",".to_vec()),
        ]);
    }
    let list = match before {
        [.., not, word] if not.is("not") && word.is("in") => Some((not, " <> ALL (")),
        [.., word] if word.is("in") => Some((word, " = ANY (")),
        _ => None,
    };
    if let Some((first, test)) = list {
        let end = parameter.span.end;
        return Some(vec![
            (first.span.start..offset, test.into()),
            (end..end, b")".to_vec()),
        ]);
    }
    // After any other word, a `?` or a `%s` may be an operator.
    let is_certain = || source.written(&parameter.span).starts_with('$');
    let name = standard_type(before).or_else(|| any_name(before).filter(|_| is_certain()))?;
    let start = name.span.start;
    Some(vec![
        (start..start, [b" ", parameter.text, b"::"].concat()),
        (parameter.span.clone(), b" ".to_vec()),
    ])
}

/// The first token of the type name that the tokens end with.
fn standard_type<'a>(tokens: &'a [Token<'a>]) -> Option<&'a Token<'a>> {
    TYPE_NAMES.iter().find_map(|name| {
        let words = name.split(' ');
        let end = &tokens[tokens.len().checked_sub(words.clone().count())?..];
        let spelled = end.iter().zip(words).all(|(token, word)| token.is(word));
        spelled.then_some(&end[0])
    })
}

fn any_name<'a>(tokens: &'a [Token<'a>]) -> Option<&'a Token<'a>> {
    match tokens {
        [.., schema, dot, _] if dot.is(".") => Some(schema),
        _ => tokens.last(),
    }
    .filter(|token| matches!(token.kind, Kind::Word | Kind::QuotedName))
}
