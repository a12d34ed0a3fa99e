//! One bit for each sampled row. The scans in `kernels.rs` make the bitmaps, and `model/` combines
//! and counts them.

use std::cell::OnceCell;
use std::ops::Range;

use super::kernels;
use super::{Connective, Truth};

/// The bytes of one AVX2 vector.
pub(super) const LANES: usize = 32;
pub const BLOCK_ROWS: usize = LANES * 8;
/// Rows come in blocks of 256, and row `32 * b + n` of a block is bit `b` of its byte `n`. A scan
/// then fills 32 bytes at a time from 32 codes, and never has to gather bits across a vector.
pub(super) type Block = [u8; LANES];

#[derive(Clone, Debug)]
pub struct Bitmap {
    /// Bits past `rows` are zero.
    blocks: Vec<Block>,
    rows: usize,
    count: OnceCell<usize>,
}

impl Bitmap {
    /// Bits past `rows` are dropped.
    pub(super) fn from_blocks(mut blocks: Vec<Block>, rows: usize) -> Self {
        if let (Some(last), used @ 1..) = (blocks.last_mut(), rows % BLOCK_ROWS) {
            for (lane, byte) in last.iter_mut().enumerate() {
                *byte &= ((1_u16 << ((used + LANES - 1 - lane) / LANES)) - 1) as u8;
            }
        }
        Self {
            blocks,
            rows,
            count: OnceCell::new(),
        }
    }

    pub fn none(rows: usize) -> Self {
        Self::from_blocks(vec![[0; LANES]; rows.div_ceil(BLOCK_ROWS)], rows)
    }

    pub fn from_fn(rows: usize, mut is_set: impl FnMut(usize) -> bool) -> Self {
        let mut bitmap = Self::none(rows);
        for row in 0..rows {
            bitmap.blocks[row / BLOCK_ROWS][row % LANES] |=
                u8::from(is_set(row)) << (row / LANES % 8);
        }
        bitmap
    }

    #[inline]
    pub fn has(&self, row: usize) -> bool {
        self.blocks[row / BLOCK_ROWS][row % LANES] >> (row / LANES % 8) & 1 == 1
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    /// The set rows of one block of `BLOCK_ROWS`, or `None` past the last.
    pub fn set_in_block(&self, block: usize) -> Option<impl Iterator<Item = usize>> {
        let words = self.blocks.get(block)?.as_chunks().0.iter().enumerate();
        Some(words.flat_map(move |(index, bytes)| {
            let rest = |word: &u64| Some(word & (word - 1)).filter(|rest| *rest != 0);
            let first = Some(u64::from_le_bytes(*bytes)).filter(|word| *word != 0);
            std::iter::successors(first, rest).map(move |word| {
                let bit = word.trailing_zeros() as usize;
                block * BLOCK_ROWS + bit % 8 * LANES + index * 8 + bit / 8
            })
        }))
    }

    /// The same bits in the order of the rows.
    pub fn in_order(&self) -> RowBits {
        /// Multiplying by this gathers the lowest bit of each byte in the highest byte.
        const GATHER: u64 = 0x0102_0408_1020_4080;
        let mut bytes = vec![0; self.blocks.len() * LANES + size_of::<u64>()];
        for (block, bytes) in self.blocks.iter().zip(bytes.as_chunks_mut::<LANES>().0) {
            for (index, word) in block.as_chunks().0.iter().enumerate() {
                for bit in 0..8 {
                    let lowest = u64::from_le_bytes(*word) >> bit & 0x0101_0101_0101_0101;
                    bytes[bit * LANES / 8 + index] = (lowest.wrapping_mul(GATHER) >> 56) as u8;
                }
            }
        }
        RowBits(bytes)
    }

    pub fn count(&self) -> usize {
        *self.count.get_or_init(|| self.count_with(self))
    }

    pub fn count_with(&self, other: &Self) -> usize {
        kernels::count_both(self.blocks.as_flattened(), other.blocks.as_flattened())
    }

    pub fn merge(&mut self, connective: Connective, other: &Self) {
        self.count.take();
        kernels::merge(
            connective,
            self.blocks.as_flattened_mut(),
            other.blocks.as_flattened(),
        );
    }

    #[must_use]
    pub fn inverted(mut self) -> Self {
        self.blocks
            .as_flattened_mut()
            .iter_mut()
            .for_each(|byte| *byte = !*byte);
        Self::from_blocks(self.blocks, self.rows)
    }
}

/// A bitmap in which neighbouring rows can be counted at once. A word of zeros follows the last.
#[derive(Debug)]
pub struct RowBits(Vec<u8>);

impl RowBits {
    #[inline(always)]
    pub fn count_in(&self, rows: Range<usize>) -> u32 {
        /// The bits of a word that are left after any shift within its first byte.
        const AT_ONCE: usize = 56;
        let some = |start: usize, count: usize| {
            let word = self.0[start / 8..start / 8 + 8]
                .try_into()
                .expect("it is a word");
            (u64::from_le_bytes(word) >> (start % 8) & ((1 << count) - 1)).count_ones()
        };
        let (mut start, mut left, mut count) = (rows.start, rows.len(), 0);
        while left > AT_ONCE {
            count += some(start, AT_ONCE);
            (start, left) = (start + AT_ONCE, left - AT_ONCE);
        }
        count + some(start, left)
    }

    #[inline]
    pub fn has(&self, row: usize) -> bool {
        self.0[row / 8] >> (row % 8) & 1 == 1
    }
}

/// The rows for which a clause is true, and those for which it is NULL, if there are any.
#[derive(Clone, Debug)]
pub struct Marks {
    pub holds: Bitmap,
    pub unknown: Option<Bitmap>,
}

impl Marks {
    fn holds_or_unknown(&self) -> Bitmap {
        let mut rows = self.holds.clone();
        self.unknown
            .iter()
            .for_each(|unknown| rows.merge(Connective::Or, unknown));
        rows
    }

    #[must_use]
    pub fn under(self, truth: Truth) -> Self {
        let mut holds = if truth.inverts {
            self.holds_or_unknown().inverted()
        } else {
            self.holds
        };
        if let (Some(true), Some(unknown)) = (truth.on_null, &self.unknown) {
            holds.merge(Connective::Or, unknown);
        }
        Self {
            holds,
            unknown: self.unknown.filter(|_| truth.on_null.is_none()),
        }
    }

    /// AND and OR each act alike on the rows that are true and on those that are not false.
    pub fn combine(connective: Connective, parts: &[&Self]) -> Option<Self> {
        let (first, others) = parts.split_first()?;
        let mut holds = first.holds.clone();
        others
            .iter()
            .for_each(|part| holds.merge(connective, &part.holds));
        let unknown = parts.iter().any(|part| part.unknown.is_some()).then(|| {
            let mut unknown = first.holds_or_unknown();
            others
                .iter()
                .for_each(|part| unknown.merge(connective, &part.holds_or_unknown()));
            unknown.merge(Connective::And, &holds.clone().inverted());
            unknown
        });
        Some(Self { holds, unknown })
    }
}
