//! Scans over a column's codes, for `model/auto/sampled.rs`, and the work on bits for `bitmap.rs`.
//! Each is written for the compiler to vectorise, and is compiled for any processor, for AVX2 and
//! for AVX-512. The best one is picked at run time.

use std::ops::Range;

use multiversion::multiversion;

use super::Connective;
use super::bitmap::{BLOCK_ROWS, Bitmap, Block, LANES};

/// For each row, 0 for NULL or else 1 + its value's place in the dictionary.
#[derive(Clone, Copy, Debug)]
pub enum Codes<'a> {
    Narrow(&'a [u8]),
    Medium(&'a [u16]),
    Wide(&'a [u32]),
}

macro_rules! range_scan {
    ($portable:ident, $tuned:ident, $code:ty) => {
        #[inline(always)]
        fn $portable(codes: &[$code], first: $code, last: $code) -> Vec<Block> {
            let (whole, tail) = codes.as_chunks::<BLOCK_ROWS>();
            let mut padded = [0; BLOCK_ROWS];
            padded[..tail.len()].copy_from_slice(tail);
            let mut blocks = vec![[0; LANES]; codes.len().div_ceil(BLOCK_ROWS)];
            for (index, block) in blocks.iter_mut().enumerate() {
                let codes = whole.get(index).unwrap_or(&padded);
                let mut lanes: [$code; LANES] = [0; LANES];
                for (lane, bits) in lanes.iter_mut().enumerate() {
                    for bit in 0..8 {
                        let inside = codes[bit * LANES + lane].wrapping_sub(first) <= last - first;
                        *bits |= <$code>::from(inside) << bit;
                    }
                }
                for (byte, bits) in block.iter_mut().zip(lanes) {
                    *byte = bits as u8;
                }
            }
            blocks
        }

        #[multiversion(targets("x86_64+avx512bw+avx512vl+avx512vpopcntdq", "x86_64+avx2"))]
        fn $tuned(codes: &[$code], first: $code, last: $code) -> Vec<Block> {
            $portable(codes, first, last)
        }
    };
}

range_scan!(scan_narrow, tuned_narrow, u8);
range_scan!(scan_medium, tuned_medium, u16);
range_scan!(scan_wide, tuned_wide, u32);

#[multiversion(targets("x86_64+avx512vpopcntdq+popcnt", "x86_64+avx2+popcnt"))]
pub fn count_both(a: &[u8], b: &[u8]) -> usize {
    let mut count = 0;
    for (a, b) in a.as_chunks().0.iter().zip(b.as_chunks().0) {
        count += (u64::from_ne_bytes(*a) & u64::from_ne_bytes(*b)).count_ones() as usize;
    }
    count
}

#[multiversion(targets("x86_64+avx512bw+avx512vl+avx512vpopcntdq", "x86_64+avx2"))]
pub fn merge(connective: Connective, into: &mut [u8], other: &[u8]) {
    let pairs = into.iter_mut().zip(other);
    match connective {
        Connective::And => pairs.for_each(|(byte, other)| *byte &= other),
        Connective::Or => pairs.for_each(|(byte, other)| *byte |= other),
    }
}

/// Whether each row comes right after the one before.
#[multiversion(targets("x86_64+avx2"))]
fn is_run(rows: &[u32]) -> bool {
    let [first, .., last] = *rows else {
        return true;
    };
    let steps = rows
        .iter()
        .zip(&rows[1..])
        .map(|(own, next)| next.wrapping_sub(*own));
    last.wrapping_sub(first) as usize == rows.len() - 1
        && steps.fold(0, |odd, step| odd | (step ^ 1)) == 0
}

impl Codes<'_> {
    pub fn rows(&self) -> usize {
        match self {
            Self::Narrow(codes) => codes.len(),
            Self::Medium(codes) => codes.len(),
            Self::Wide(codes) => codes.len(),
        }
    }

    /// Bytes for each code.
    fn width(&self) -> usize {
        match self {
            Self::Narrow(_) => 1,
            Self::Medium(_) => 2,
            Self::Wide(_) => 4,
        }
    }

    /// The codes of these rows.
    pub fn gather(&self, rows: &[u32]) -> Vec<u32> {
        fn of<T: Copy + Into<u32>>(codes: &[T], rows: &[u32]) -> Vec<u32> {
            match rows.first() {
                // As the rows of a table with no filter are.
                Some(first) if is_run(rows) => codes[*first as usize..][..rows.len()]
                    .iter()
                    .map(|code| (*code).into())
                    .collect(),
                _ => rows.iter().map(|row| codes[*row as usize].into()).collect(),
            }
        }
        match self {
            Self::Narrow(codes) => of(codes, rows),
            Self::Medium(codes) => of(codes, rows),
            Self::Wide(codes) => of(codes, rows),
        }
    }

    /// Which of `rows` have a code whose entry in the table is true.
    pub fn look_up(&self, rows: Range<usize>, table: &[bool]) -> Bitmap {
        let entry = |code: usize| u8::from(table[code.min(table.len() - 1)]);
        let found: Vec<u8> = match self {
            _ if table.is_empty() => return Bitmap::none(rows.len()),
            Self::Narrow(codes) => {
                let table: [u8; 1 << u8::BITS] = std::array::from_fn(entry);
                codes[rows]
                    .iter()
                    .map(|code| table[usize::from(*code)])
                    .collect()
            }
            Self::Medium(codes) => codes[rows]
                .iter()
                .map(|code| entry((*code).into()))
                .collect(),
            Self::Wide(codes) => codes[rows]
                .iter()
                .map(|code| entry(*code as usize))
                .collect(),
        };
        Codes::Narrow(&found).scan(0..found.len(), 1..2)
    }

    #[inline]
    pub fn get(&self, row: usize) -> usize {
        match self {
            Self::Narrow(codes) => codes[row].into(),
            Self::Medium(codes) => codes[row].into(),
            Self::Wide(codes) => codes[row] as usize,
        }
    }

    /// Which of `rows` have a code among `wanted`.
    pub fn scan(&self, rows: Range<usize>, wanted: Range<usize>) -> Bitmap {
        let (count, highest) = (rows.len(), u32::MAX as usize >> (32 - 8 * self.width()));
        if wanted.is_empty() || wanted.start > highest {
            return Bitmap::none(count);
        }
        let (first, last) = (wanted.start, (wanted.end - 1).min(highest));
        let blocks = match self {
            Self::Narrow(codes) => tuned_narrow(&codes[rows], first as u8, last as u8),
            Self::Medium(codes) => tuned_medium(&codes[rows], first as u16, last as u16),
            Self::Wide(codes) => tuned_wide(&codes[rows], first as u32, last as u32),
        };
        Bitmap::from_blocks(blocks, count)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tuned_and_the_portable_scans_agree_with_a_plain_loop() {
        let mut random = fastrand::Rng::with_seed(4);
        for round in 0..600 {
            let highest: u32 = [255, 65_535, 1 << 20][round % 3];
            let raw: Vec<u32> = (0..random.usize(..900))
                .map(|_| random.u32(..=highest))
                .chain([highest])
                .collect();
            let narrow: Vec<u8> = raw.iter().map(|code| *code as u8).collect();
            let medium: Vec<u16> = raw.iter().map(|code| *code as u16).collect();
            let codes = [
                Codes::Narrow(&narrow),
                Codes::Medium(&medium),
                Codes::Wide(&raw),
            ][round % 3];
            let first = random.u32(..=highest);
            let last = random.u32(first..=highest);
            let expected = Bitmap::from_fn(raw.len(), |row| (first..=last).contains(&raw[row]));
            let portable = match codes {
                Codes::Narrow(codes) => scan_narrow(codes, first as u8, last as u8),
                Codes::Medium(codes) => scan_medium(codes, first as u16, last as u16),
                Codes::Wide(codes) => scan_wide(codes, first, last),
            };
            let tuned = codes.scan(0..raw.len(), first as usize..last as usize + 1);
            for found in [Bitmap::from_blocks(portable, raw.len()), tuned] {
                assert_eq!(found.count(), expected.count());
                assert!(
                    raw.iter()
                        .enumerate()
                        .all(|(row, code)| found.has(row) == (first..=last).contains(code))
                );
            }
            let table: Vec<bool> = (0..=highest)
                .map(|code| (first..=last).contains(&code))
                .collect();
            let looked_up = codes.look_up(0..raw.len(), &table);
            assert!((0..raw.len()).all(|row| looked_up.has(row) == expected.has(row)));
            let last_row = raw.len() as u32 - 1;
            let (run, mut mixed): (Vec<u32>, Vec<u32>) =
                (last_row / 3..=last_row).map(|row| (row, row)).unzip();
            if let [_, between @ .., _] = &mut mixed[..] {
                random.shuffle(between);
            }
            for rows in [run, mixed] {
                assert!(
                    codes
                        .gather(&rows)
                        .into_iter()
                        .eq(rows.iter().map(|row| raw[*row as usize]))
                );
            }
            let (bits, start) = (expected.in_order(), random.usize(..raw.len()));
            let some = start..raw.len().min(start + random.usize(..200));
            assert_eq!(
                bits.count_in(some.clone()) as usize,
                some.filter(|row| expected.has(*row)).count()
            );
            assert!((0..raw.len()).all(|row| bits.has(row) == expected.has(row)));
            let passing = raw
                .iter()
                .filter(|code| (first..=last).contains(code))
                .count();
            assert_eq!(
                (expected.count(), expected.inverted().count()),
                (passing, raw.len() - passing)
            );
        }
    }
}
