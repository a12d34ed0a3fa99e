//! A number line for strings under any collation.
//!
//! A string is read as a fraction whose digits are the letters of the column's alphabet. Each
//! digit is found by comparing under the collation, so a greater string never gets a lesser
//! position, whatever the collation ignores or reorders.
//!
//! `scale.rs` uses it where the server has `convert_string_to_scalar`, which goes by bytes.

use std::cell::OnceCell;
use std::collections::BTreeSet;

use pgrx::pg_sys::Oid;

use crate::estimate::Span;
use crate::pg::text;

/// More letters than this would cost comparisons and add no precision. A guess.
const MOST_LETTERS: usize = 256;
/// Digits past this no longer change a selectivity. It is under one row in 10 billion.
const PRECISION: f64 = 1e-10;
/// How many times the last letter follows a prefix in the highest string that starts with it.
/// The number is a guess.
const PADDING: usize = 7;

pub struct Alphabet {
    /// Ascending, with one letter for those that differ only in case or accent.
    letters: Vec<Vec<u8>>,
    /// For each place in a string, the classes of character that were seen there.
    classes: Vec<u8>,
    /// For each set of classes, the letters that are of those.
    of_classes: [OnceCell<Vec<usize>>; CLASS_SETS],
    last: Vec<u8>,
    collation: Oid,
}

const DIGIT: u8 = 1;
const UPPER: u8 = 2;
const LOWER: u8 = 4;
const OTHER: u8 = 8;
const CLASS_SETS: usize = 16;
const ANY: u8 = DIGIT | UPPER | LOWER | OTHER;

fn class(character: &[u8]) -> u8 {
    match character {
        [b'0'..=b'9'] => DIGIT,
        [b'A'..=b'Z'] => UPPER,
        [b'a'..=b'z'] => LOWER,
        _ => OTHER,
    }
}

impl Alphabet {
    /// The characters of `known`. One digit or ASCII letter brings in the rest of its kind.
    pub fn new<'a>(known: impl Iterator<Item = &'a [u8]>, collation: Oid) -> Self {
        let mut ascii = [false; 128];
        let mut others = BTreeSet::new();
        let mut classes: Vec<u8> = Vec::new();
        for (place, character) in known.flat_map(|string| text::characters(string).enumerate()) {
            classes.resize(classes.len().max(place + 1), 0);
            classes[place] |= class(character);
            match character {
                [byte] if byte.is_ascii() => ascii[usize::from(*byte)] = true,
                _ if others.len() < MOST_LETTERS => _ = others.insert(character),
                _ => {}
            }
        }
        let nothing_known = others.is_empty() && !ascii.contains(&true);
        for class in [b'0'..=b'9', b'A'..=b'Z', b'a'..=b'z'] {
            let class = &mut ascii[usize::from(*class.start())..=usize::from(*class.end())];
            class.fill(nothing_known || class.contains(&true));
        }
        let ascii = (1..128_u8).filter(|byte| ascii[usize::from(*byte)]);
        let others = others.into_iter().map(<[u8]>::to_vec);
        let mut letters: Vec<Vec<u8>> = ascii.map(|byte| vec![byte]).chain(others).collect();
        letters.sort_by(|a, b| text::collate(a, b, collation));
        let last = letters.last().cloned().unwrap_or_default();
        let before = letters.len();
        letters.dedup_by(|next, kept| {
            let (kept, next) = ([kept, &b"z"[..]].concat(), [next, &b"a"[..]].concat());
            text::collate(&kept, &next, collation).is_gt()
        });
        if letters.len() < before {
            for seen in classes.iter_mut().filter(|seen| **seen != DIGIT) {
                *seen |= UPPER | LOWER;
            }
        }
        Self {
            letters,
            classes,
            of_classes: Default::default(),
            last,
            collation,
        }
    }

    pub fn highest_with_prefix(&self, prefix: &[u8]) -> Vec<u8> {
        [prefix, &self.last.repeat(PADDING)].concat()
    }

    pub fn span(&self, value: &[u8], low: &[u8], high: &[u8]) -> Span {
        if value == low && low == high {
            return Span {
                offset: 0.0,
                width: 0.0,
            };
        }
        let pairs = text::characters(low).zip(text::characters(high));
        let shared = pairs.take_while(|(a, b)| a == b).map(|(a, _)| a.len());
        let prefix = &low[..shared.sum()];
        let origin = self.position(low, prefix);
        Span {
            offset: self.position(value, prefix) - origin,
            width: self.position(high, prefix) - origin,
        }
    }

    fn position(&self, string: &[u8], prefix: &[u8]) -> f64 {
        /// Room for the digits that `PRECISION` usually takes.
        const ROOM: usize = 32;
        let mut spelled = Vec::with_capacity(prefix.len() + ROOM);
        spelled.extend(prefix);
        let (mut position, mut weight) = (0.0, 1.0);
        let mut place = text::characters(prefix).count();
        while weight > PRECISION {
            // Leaving out what never stands here keeps codes such as `N123AB` evenly spread.
            let seen = self.classes.get(place).copied().unwrap_or(ANY);
            let letters = self.of_classes[usize::from(seen)].get_or_init(|| {
                let is_seen = |index: &usize| class(&self.letters[*index]) & seen != 0;
                (0..self.letters.len()).filter(is_seen).collect()
            });
            let length = spelled.len();
            let reached = letters.partition_point(|letter| {
                spelled.truncate(length);
                spelled.extend(&self.letters[*letter]);
                text::collate(&spelled, string, self.collation).is_le()
            });
            let Some(digit) = reached.checked_sub(1) else {
                break;
            };
            spelled.truncate(length);
            spelled.extend(&self.letters[letters[digit]]);
            place += 1;
            weight /= letters.len().max(2) as f64;
            position += digit as f64 * weight;
        }
        position
    }
}

/// The string with one letter or digit changed for another of its kind, in each place in turn.
pub fn respelled(string: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    /// A longer string is changed at so many places, evenly spaced from its end. A guess.
    const MOST_PLACES: usize = 48;
    // No server encoding has an ASCII byte inside a longer character.
    let places: Vec<usize> = (0..string.len())
        .filter(|place| string[*place].is_ascii_alphanumeric())
        .collect();
    let step = places.len().div_ceil(MOST_PLACES).max(1);
    places.into_iter().rev().step_by(step).map(|place| {
        let mut other = string.to_vec();
        other[place] = match string[place] {
            last @ (b'9' | b'Z' | b'z') => last - 1,
            byte => byte + 1,
        };
        other
    })
}

/// The same for bytea, whose alphabet is every byte.
pub fn byte_span(value: &[u8], low: &[u8], high: &[u8]) -> Span {
    let shared = low.iter().zip(high).take_while(|(a, b)| a == b).count();
    let position = |bytes: &[u8]| {
        let digits = bytes.iter().skip(shared).take(6).rev();
        digits.fold(0.0, |sum, byte| (sum + f64::from(*byte)) / 256.0)
    };
    Span {
        offset: position(value) - position(low),
        width: position(high) - position(low),
    }
}
