//! Makes the text that `explain/` is given parse: a byte-order mark, and the parameters of
//! pg_stat_statements, which puts `$1` even where the grammar wants a literal.

use std::ffi::{CStr, CString};

use crate::pg::statement::parse::{self, Syntax};
use crate::pg::text;

const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();
const LONG_TYPE_NAMES: [&str; 6] = [
    "timestamp with time zone",
    "timestamp without time zone",
    "time with time zone",
    "time without time zone",
    "double precision",
    "character varying",
];

/// Returns the text unchanged if a repair would not get the parser any further.
pub fn tidy(source: &CStr, syntax: Syntax) -> CString {
    let marked = text::from_server(source).starts_with('\u{feff}');
    let bytes = source.to_bytes();
    let mut text = bytes
        .strip_prefix(BYTE_ORDER_MARK)
        .filter(|_| marked)
        .unwrap_or(bytes)
        .to_vec();
    let owned = |text: &[u8]| CString::new(text).unwrap_or_default();
    let fault = |text: &[u8]| parse::fault(&owned(text), syntax);
    let mut stuck = text.contains(&b'$').then(|| fault(&text)).flatten();
    while let Some(offset) = stuck
        && let Some((repaired, end)) = repair(&text, offset)
    {
        stuck = fault(&repaired);
        if stuck.is_some_and(|offset| offset < end) {
            break;
        }
        text = repaired;
    }
    owned(&text)
}

/// Rewrites around the parameter at `offset`, and says where the rewritten part ends.
fn repair(text: &[u8], offset: usize) -> Option<(Vec<u8>, usize)> {
    let digits = text
        .get(offset..)?
        .strip_prefix(b"$")?
        .iter()
        .take_while(|b| b.is_ascii_digit());
    let (parameter, after) = text[offset..].split_at(1 + digits.count());
    let before = text[..offset].trim_ascii_end();
    let ends_with = |text: &[u8], word: &str| {
        let start = text.len().checked_sub(word.len())?;
        text[start..]
            .eq_ignore_ascii_case(word.as_bytes())
            .then_some(start)
    };
    let (head, tail) = match before.strip_suffix(b"(") {
        Some(call) => {
            let start = ends_with(call.trim_ascii_end(), "extract")?;
            let (from, rest) = after.trim_ascii_start().split_at_checked(4)?;
            ends_with(from, "from")?;
            (
                [&text[..start], b"pg_catalog.extract(", parameter, b","].concat(),
                rest,
            )
        }
        None => {
            let is_word = |byte: &&u8| byte.is_ascii_alphanumeric() || b"_.".contains(byte);
            let word = before.len() - before.iter().rev().take_while(is_word).count();
            let start = LONG_TYPE_NAMES
                .iter()
                .find_map(|name| ends_with(before, name))
                .unwrap_or(word);
            (
                [&text[..start], parameter, b"::", &before[start..]].concat(),
                after,
            )
        }
    };
    (parameter.len() > 1).then(|| ([&head, tail].concat(), head.len()))
}
