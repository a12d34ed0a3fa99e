//! What every stored piece of a sample begins with: its format, and a CRC-32 of the rest. Numbers
//! are little-endian.

/// The format that is written. Every earlier one is read too.
pub const FORMAT: u32 = 2;

/// The bytes before a piece's content.
pub(super) const SEAL_BYTES: usize = 8;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Damage {
    UnknownVersion(u32),
    Corrupt,
}

pub(super) fn require(holds: bool) -> Result<(), Damage> {
    holds.then_some(()).ok_or(Damage::Corrupt)
}

pub(super) fn seal(format: u32, content: &[u8]) -> Vec<u8> {
    let checksum = crc32fast::hash(content);
    [&format.to_le_bytes()[..], &checksum.to_le_bytes(), content].concat()
}

/// A piece's format and content.
pub(super) fn unseal(stored: &[u8]) -> Result<(u32, &[u8]), Damage> {
    let mut cursor = Cursor(stored);
    let format = cursor.number()? as u32;
    if !(1..=FORMAT).contains(&format) {
        return Err(Damage::UnknownVersion(format));
    }
    let checksum = cursor.number()? as u32;
    require(checksum == crc32fast::hash(cursor.0)).map(|()| (format, cursor.0))
}

/// The bytes that are still to be read.
pub(super) struct Cursor<'a>(pub &'a [u8]);

impl<'a> Cursor<'a> {
    pub fn take(&mut self, length: usize) -> Result<&'a [u8], Damage> {
        self.0.split_off(..length).ok_or(Damage::Corrupt)
    }

    pub fn numbers<const N: usize>(&mut self, count: usize) -> Result<&'a [[u8; N]], Damage> {
        Ok(self.take(count.saturating_mul(N))?.as_chunks().0)
    }

    pub fn number(&mut self) -> Result<usize, Damage> {
        Ok(u32::from_le_bytes(self.numbers(1)?[0]) as usize)
    }
}
