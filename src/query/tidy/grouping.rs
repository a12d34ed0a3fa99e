//! Makes an expression equal to its copy in GROUP BY or ORDER BY again. pg_stat_statements puts a
//! parameter in only one of the two, and a driver puts another in each.

use super::{Attempt, Trials};
use crate::pg::error::Code;
use crate::pg::guard;
use crate::pg::statement::parse::{Edit, Source};
use crate::pg::statement::scan::{self, Kind, Token};
use crate::pg::statement::trial::Failure;

/// Tries each other place that has the token at which the error points.
pub fn align(source: &Source, failure: &Failure, trials: &mut Trials) -> Option<Attempt> {
    let error = &failure.error;
    let applies =
        error.is(Code::ERRCODE_GROUPING_ERROR) || error.is(Code::ERRCODE_INVALID_COLUMN_REFERENCE);
    let offset = source.offset(error).filter(|_| applies)?;
    let tokens = scan::tokens(source.text());
    let here = tokens.iter().position(|token| token.span.start == offset)?;
    for there in (0..tokens.len()).rev().filter(|there| *there != here) {
        guard::check_for_interrupts();
        let edits = equalizing(&tokens, here, there);
        if edits.is_empty() {
            continue;
        }
        let attempt = trials.run(source.edited(edits))?;
        // The server checks HAVING after ORDER BY, so the next error may lie earlier in the text.
        let has_moved = |next: &Failure| {
            let place = attempt.source.offset(&next.error);
            next.reached.len() > failure.reached.len()
                || (next.error.is(Code::ERRCODE_GROUPING_ERROR)
                    && place.map(|at| attempt.source.origin(at)) != Some(source.origin(offset)))
        };
        if attempt.is_past(source, failure) || attempt.failure.as_ref().is_some_and(has_moved) {
            return Some(attempt);
        }
    }
    None
}

/// Replaces the parameters in which the runs of tokens around two places differ.
fn equalizing(tokens: &[Token], here: usize, there: usize) -> Vec<Edit> {
    let is_parameter = |token: &Token| matches!(token.kind, Kind::Parameter(_));
    let is_value = |token: &Token| {
        is_parameter(token)
            || token.kind == Kind::Literal
            || ["true", "false", "null"].iter().any(|word| token.is(word))
    };
    let agree = |(a, b): &(&Token, &Token)| {
        a.text.eq_ignore_ascii_case(b.text)
            || (is_value(a) && is_value(b) && (is_parameter(a) || is_parameter(b)))
    };
    if !agree(&(&tokens[here], &tokens[there])) {
        return Vec::new();
    }
    let before = tokens[..here]
        .iter()
        .rev()
        .zip(tokens[..there].iter().rev());
    let after = tokens[here..].iter().zip(&tokens[there..]);
    let pairs = before.take_while(agree).chain(after.take_while(agree));
    let mut edits: Vec<Edit> = pairs
        .filter(|(a, b)| a.text != b.text && (is_parameter(a) || is_parameter(b)))
        .map(|(a, b)| if is_parameter(a) { (a, b) } else { (b, a) })
        .map(|(old, new)| (old.span.clone(), [b" ", new.text, b" "].concat()))
        .collect();
    edits.sort_by_key(|(span, _)| span.start);
    edits.dedup_by_key(|(span, _)| span.start);
    edits
}
