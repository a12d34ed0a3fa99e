//! Finds types for the parameters that the server cannot infer. pg_stat_statements prints `$1` for
//! a number too, whose type the statement may have depended on.

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use pgrx::pg_sys::{self, Oid};

use super::{Attempt, Trials};
use crate::pg::error::Code;
use crate::pg::statement::parse::Source;
use crate::pg::statement::scan::{self, Kind};
use crate::pg::statement::trial::Failure;

const TYPE_ERRORS: [Code; 6] = [
    Code::ERRCODE_UNDEFINED_FUNCTION,
    Code::ERRCODE_AMBIGUOUS_FUNCTION,
    Code::ERRCODE_DATATYPE_MISMATCH,
    Code::ERRCODE_AMBIGUOUS_PARAMETER,
    Code::ERRCODE_INDETERMINATE_DATATYPE,
    Code::ERRCODE_CANNOT_COERCE,
];

/// The types of literals first, and then those that drivers often bind.
const GUESSES: [Oid; 10] = [
    pg_sys::INT4OID,
    pg_sys::NUMERICOID,
    pg_sys::TEXTOID,
    pg_sys::BOOLOID,
    pg_sys::INTERVALOID,
    pg_sys::TIMESTAMPTZOID,
    pg_sys::JSONBOID,
    pg_sys::INT8ARRAYOID,
    pg_sys::TEXTARRAYOID,
    pg_sys::UUIDARRAYOID,
];

/// Then the types of this many columns before the error. A choice.
const MOST_COLUMNS: usize = 4;

/// Every set of this many parameters before an error is tried as integers. A choice.
const MOST_TOGETHER: usize = 6;

/// Gives parameters a type with which analysis gets past its error, trying the latest first.
/// Failing that, leaves a hint that names the parameter on which the error depends.
pub fn infer(source: &mut Source, failure: &Failure, trials: &mut Trials) -> Option<Attempt> {
    let error = &failure.error;
    TYPE_ERRORS.into_iter().find(|code| error.is(*code))?;
    // As in `$1 IS NULL OR id = $1`, where only the second use tells.
    if error.is(Code::ERRCODE_AMBIGUOUS_PARAMETER) && source.types != failure.types {
        let mut typed = source.clone();
        typed.types.clone_from(&failure.types);
        let attempt = trials.run(typed)?;
        if attempt.is_past(source, failure) {
            return Some(attempt);
        }
    }
    let uncast = uncast(source);
    let mut seen = HashSet::new();
    let is_new = |number: &usize| {
        (1..=failure.types.len()).contains(number)
            && uncast.contains_key(number)
            && seen.insert(*number)
    };
    let reached = failure.reached.iter().rev().flatten().copied();
    let suspects: Vec<usize> = reached.filter(is_new).collect();
    let mut guesses = GUESSES.to_vec();
    for column in failure.column_types.iter().rev().take(MOST_COLUMNS) {
        if !guesses.contains(column) {
            guesses.push(*column);
        }
    }
    let alone = |number: &usize| {
        let guesses = guesses.iter().copied().chain([failure.types[number - 1]]);
        let number = *number;
        guesses.map(move |guess| (vec![number], guess))
    };
    // A comparison of rows fails in the same way until each of its numbers has a type.
    let (near, far) = suspects.split_at(MOST_TOGETHER.min(suspects.len()));
    let together = (1..1_u32 << near.len())
        .filter(|set| set.count_ones() > 1)
        .map(|set| {
            let members = (0..near.len()).filter(|index| set >> index & 1 == 1);
            (members.map(|index| near[index]).collect(), pg_sys::INT4OID)
        });
    let changes = (near.iter().flat_map(alone).chain(together)).chain(far.iter().flat_map(alone));
    // An error further right may be one that the guess itself causes, in an operand. So that is
    // settled for only if no near parameter takes analysis to another column or parameter.
    let mut moved = None;
    for (numbers, guess) in changes {
        if moved.is_some() && !near.contains(&numbers[0]) {
            break;
        }
        let mut typed = source.clone();
        typed.hint = None;
        typed.types.resize(failure.types.len(), Oid::INVALID);
        for number in &numbers {
            typed.types[number - 1] = guess;
        }
        let Some(attempt) = trials.run(typed) else {
            break;
        };
        let goes_on = |own: &Failure| own.reached.len() > failure.reached.len();
        if attempt.failure.as_ref().is_none_or(goes_on) {
            return Some(attempt);
        }
        if attempt.is_past(source, failure) {
            moved.get_or_insert(attempt);
            continue;
        }
        let depends = |other: Failure| {
            other.error.position() == error.position() && other.error.message() != error.message()
        };
        if source.hint.is_none() && attempt.failure.is_some_and(depends) {
            source.hint = Some(hint(source, &uncast[&numbers[0]]));
        }
    }
    moved
}

/// Where each parameter first stands without a cast.
fn uncast(source: &Source) -> HashMap<usize, Range<usize>> {
    let tokens = scan::tokens(source.text());
    let is_cast = |index: usize| tokens.get(index + 1).is_some_and(|next| next.is("::"));
    let places = tokens.iter().enumerate().rev();
    places
        .filter_map(|(index, token)| match token.kind {
            Kind::Parameter(number) if !is_cast(index) => Some((number, token.span.clone())),
            _ => None,
        })
        .collect()
}

fn hint(source: &Source, parameter: &Range<usize>) -> String {
    let (name, place) = (source.written(parameter), source.place(parameter.start));
    format!(
        "The type of {name} at character {place} is unknown. Write its value, or a cast such as {name}::int."
    )
}
