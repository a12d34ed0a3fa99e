//! Reads a LIKE pattern for `condition.rs`, as the server's `like_fixed_prefix` does.

use pgrx::pg_sys;

use crate::estimate::Pattern;
use crate::pg::datum::Values;
use crate::pg::text;
use crate::stats::TypeScale;

/// Reads a LIKE pattern up to its first unescaped wildcard.
pub fn read(source: &[u8], scale: Option<&TypeScale>, values: &Values) -> Pattern {
    let mut prefix = Vec::new();
    let mut literals: Option<usize> = None;
    let mut characters = text::characters(source);
    while let Some(character) = characters.next() {
        let literal = match character {
            b"%" | b"_" => None,
            b"\\" => characters.next(),
            _ => Some(character),
        };
        match (literal, &mut literals) {
            (Some(character), None) => prefix.extend(character),
            (Some(_), Some(count)) => *count += 1,
            (None, seen) => _ = seen.get_or_insert(0),
        }
    }
    if literals.is_some() && prefix.is_empty() {
        return Pattern::Unanchored;
    }
    let Some(scale) = scale.filter(|scale| scale.is_string() && scale.admit(pg_sys::TEXTOID))
    else {
        return Pattern::Unknown;
    };
    let low = values.add_text(&prefix);
    literals.map_or(Pattern::Exact(low), |literals| Pattern::Prefix {
        low,
        high: values.add_text(&scale.alphabet().highest_with_prefix(&prefix)),
        literals,
    })
}
