//! What a link knows of each sampled row of one table: how many rows of the other match it, and
//! which of those are stored. It is kept as one more column of the stored rows, with a value for
//! each key and a code for each sampled row.

use std::ops::Range;

use super::Codes;

/// That column's number.
pub const KEYS: i16 = -2;

/// The stored matches of one key take up to eight bits to count.
pub const MOST_KNOWN: usize = u8::MAX as usize;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Matches {
    /// The rows of the other table that have the key.
    pub degree: f32,
    /// A uniform choice of them, as places among the stored rows.
    pub known: Range<usize>,
}

impl Matches {
    pub fn encode(&self) -> [u8; 8] {
        let known = (self.known.start << 8 | self.known.len()) as u32;
        bytemuck::cast([self.degree.to_bits(), known])
    }
}

#[derive(Clone, Copy)]
pub struct Keys<'a> {
    /// 0 is a row with no match.
    pub codes: Codes<'a>,
    /// With none, each row has one match at most, and its code is 1 + the place of that.
    pub entries: &'a [[u32; 2]],
}

impl Keys<'_> {
    #[inline]
    pub fn matches(&self, code: u32) -> Matches {
        if self.entries.is_empty() && code > 0 {
            return Matches {
                degree: 1.0,
                known: code as usize - 1..code as usize,
            };
        }
        self.entry(code).unwrap_or_default()
    }

    #[inline(always)]
    pub(super) fn entry(&self, code: u32) -> Option<Matches> {
        let [degree, known] = self.entries.get((code as usize).wrapping_sub(1))?;
        let start = (known >> 8) as usize;
        Some(Matches {
            degree: f32::from_bits(*degree),
            known: start..start + (known & 0xff) as usize,
        })
    }
}
