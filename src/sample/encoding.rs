//! The stored form of a sample: a header, and for each column a dictionary and its codes.
//! `sample_store/` encodes a sample when it draws one, and decodes it when it loads one.

use serde::{Deserialize, Serialize};

use super::Codes;

/// Every stored piece is this version, a CRC-32 of the rest, and then its content. Numbers are
/// little-endian. The header's content is JSON. A column's is the sample's id, its numbers of rows
/// and of values, the bytes for each code, each value's length, the values, the codes.
const FORMAT_VERSION: u32 = 1;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Damage {
    UnknownVersion(u32),
    Corrupt,
}

/// The rows that came from one table: the sampled one, or a partition or child of it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Segment {
    pub table: u32,
    /// How many there are. They follow those of the segment before.
    pub rows: usize,
    /// The table when they were taken.
    pub file: u32,
    pub pages: u32,
    pub live_rows: f64,
    /// The server's count of the rows ever updated or deleted.
    pub changes: f64,
}

/// How a column's values are laid out.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Layout {
    pub number: i16,
    pub type_id: u32,
    pub collation: u32,
    /// The length of each stored value, or `None` if it starts with a varlena's four-byte header.
    pub length: Option<usize>,
    pub sorted: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Header {
    /// Ties the columns to this header, in case a refresh comes between reading them.
    pub id: u64,
    pub segments: Vec<Segment>,
    pub columns: Vec<Layout>,
}

fn seal(content: &[u8]) -> Vec<u8> {
    [
        &FORMAT_VERSION.to_le_bytes()[..],
        &crc32fast::hash(content).to_le_bytes(),
        content,
    ]
    .concat()
}

struct Cursor<'a>(&'a [u8]);

impl<'a> Cursor<'a> {
    fn unseal(stored: &'a [u8]) -> Result<Self, Damage> {
        let mut cursor = Self(stored);
        match cursor.number()? as u32 {
            FORMAT_VERSION => {}
            other => return Err(Damage::UnknownVersion(other)),
        }
        let checksum = cursor.number()? as u32;
        require(checksum == crc32fast::hash(cursor.0)).map(|()| cursor)
    }

    fn take(&mut self, length: usize) -> Result<&'a [u8], Damage> {
        self.0.split_off(..length).ok_or(Damage::Corrupt)
    }

    fn numbers<const N: usize>(&mut self, count: usize) -> Result<&'a [[u8; N]], Damage> {
        Ok(self.take(count.saturating_mul(N))?.as_chunks().0)
    }

    fn number(&mut self) -> Result<usize, Damage> {
        Ok(u32::from_le_bytes(self.numbers(1)?[0]) as usize)
    }
}

fn require(holds: bool) -> Result<(), Damage> {
    holds.then_some(()).ok_or(Damage::Corrupt)
}

impl Header {
    /// The tables that rows came from.
    pub fn sources(&self) -> impl Iterator<Item = u32> {
        let filled = self.segments.iter().filter(|segment| segment.rows > 0);
        filled.map(|segment| segment.table)
    }

    pub fn rows(&self) -> usize {
        self.segments
            .iter()
            .fold(0, |sum, segment| sum.saturating_add(segment.rows))
    }

    pub fn encode(&self) -> Vec<u8> {
        seal(&serde_json::to_vec(self).expect("a header has only plain fields"))
    }

    pub fn decode(stored: &[u8]) -> Result<Self, Damage> {
        let header: Self =
            serde_json::from_slice(Cursor::unseal(stored)?.0).or(Err(Damage::Corrupt))?;
        require(u32::try_from(header.rows()).is_ok()).map(|()| header)
    }
}

#[derive(Debug, PartialEq, Eq)]
pub struct EncodedColumn<'a> {
    /// The distinct values, ascending if the layout says so.
    pub values: Vec<&'a [u8]>,
    pub codes: Codes,
}

impl<'a> EncodedColumn<'a> {
    pub fn encode(&self, id: u64) -> Vec<u8> {
        let mut content = id.to_le_bytes().to_vec();
        let counts = [self.codes.rows(), self.values.len(), self.codes.width()].into_iter();
        for number in counts.chain(self.values.iter().map(|value| value.len())) {
            content.extend((number as u32).to_le_bytes());
        }
        self.values.iter().for_each(|value| content.extend(*value));
        for row in 0..self.codes.rows() {
            content.extend(&(self.codes.get(row) as u32).to_le_bytes()[..self.codes.width()]);
        }
        seal(&content)
    }

    /// Every code is in the dictionary, and every value has the length that its layout says.
    /// `Ok(None)` is a column of another sample than the header's.
    pub fn decode(
        stored: &'a [u8],
        header: &Header,
        layout: &Layout,
    ) -> Result<Option<Self>, Damage> {
        let mut cursor = Cursor::unseal(stored)?;
        if u64::from_le_bytes(cursor.numbers(1)?[0]) != header.id {
            return Ok(None);
        }
        let [rows, count, width] = [cursor.number()?, cursor.number()?, cursor.number()?];
        let lengths = cursor
            .numbers::<4>(count)?
            .iter()
            .map(|length| u32::from_le_bytes(*length) as usize);
        let values = lengths
            .map(|length| cursor.take(length))
            .collect::<Result<Vec<_>, _>>()?;
        let fits = |value: &&[u8]| match (layout.length, value.first_chunk()) {
            (Some(length), _) => value.len() == length,
            // The two low bits are clear in a value that is neither compressed nor stored apart.
            (None, header) => header
                .is_some_and(|header| u32::from_le_bytes(*header) as usize == value.len() << 2),
        };
        let codes = match width {
            1 => Codes::Narrow(cursor.take(rows)?.to_vec()),
            2 => Codes::Medium(
                cursor
                    .numbers(rows)?
                    .iter()
                    .map(|code| u16::from_le_bytes(*code))
                    .collect(),
            ),
            4 => Codes::Wide(
                cursor
                    .numbers(rows)?
                    .iter()
                    .map(|code| u32::from_le_bytes(*code))
                    .collect(),
            ),
            _ => return Err(Damage::Corrupt),
        };
        let in_dictionary = codes.scan(0..rows, 0..count + 1).count() == rows;
        require(
            rows == header.rows()
                && cursor.0.is_empty()
                && in_dictionary
                && values.iter().all(fits),
        )?;
        Ok(Some(Self { values, codes }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn example() -> (Header, EncodedColumn<'static>) {
        let layout = Layout {
            number: 1,
            type_id: 25,
            collation: 100,
            length: None,
            sorted: true,
        };
        let segment = Segment {
            table: 16_400,
            rows: 3,
            file: 16_400,
            pages: 1,
            live_rows: 3.0,
            changes: 0.0,
        };
        let header = Header {
            id: 7,
            segments: vec![segment],
            columns: vec![layout],
        };
        let column = EncodedColumn {
            values: vec![b"\x14\0\0\0a", b"\x18\0\0\0bc"],
            codes: Codes::new(vec![2, 0, 1]),
        };
        (header, column)
    }

    /// Stored samples must open in every later release, so this test may never change.
    #[test]
    fn format_1_is_read() {
        let (header, column) = example();
        let version_1 = |content: &[u8]| {
            [
                &[1, 0, 0, 0],
                &crc32fast::hash(content).to_le_bytes(),
                content,
            ]
            .concat()
        };
        let json = br#"{"id":7,"segments":[{"table":16400,"rows":3,"file":16400,"pages":1,"live_rows":3.0,"changes":0.0}],
            "columns":[{"number":1,"type_id":25,"collation":100,"length":null,"sorted":true}]}"#;
        assert_eq!(Header::decode(&version_1(json)), Ok(header.clone()));
        let stored = version_1(b"\x07\0\0\0\0\0\0\0\x03\0\0\0\x02\0\0\0\x01\0\0\0\x05\0\0\0\x06\0\0\0\x14\0\0\0a\x18\0\0\0bc\x02\0\x01");
        assert_eq!(column.encode(7), stored);
        assert_eq!(
            EncodedColumn::decode(&stored, &header, &header.columns[0]),
            Ok(Some(column))
        );
    }

    #[test]
    fn fuzzed_bytes_are_refused_or_safe_to_use() {
        let (header, column) = example();
        let mut random = fastrand::Rng::with_seed(6);
        for round in 0..100_000 {
            let original = if round % 4 == 0 {
                header.encode()
            } else {
                column.encode(7)
            };
            let mut bytes = original.clone();
            for _ in 0..random.usize(1..4) {
                let place = random.usize(..bytes.len());
                match random.usize(..8) {
                    0 => bytes.truncate(place + 1),
                    1 => bytes.insert(place, random.u8(..)),
                    kind => bytes[place] = [0, 1, 2, 255, random.u8(..), random.u8(..)][kind - 2],
                }
            }
            let decode = |bytes: &[u8]| {
                let found = EncodedColumn::decode(bytes, &header, &header.columns[0]);
                if let Ok(Some(found)) = &found {
                    assert!((0..3).all(|row| found.codes.get(row) <= found.values.len()));
                    assert!(
                        found
                            .values
                            .iter()
                            .all(|value| usize::from(value[0]) == value.len() * 4)
                    );
                }
                (Header::decode(bytes).is_ok(), found.is_ok())
            };
            assert!(bytes == original || decode(&bytes) == (false, false));
            // With a good checksum, the damage reaches the checks behind it.
            decode(&seal(bytes.get(8..).unwrap_or_default()));
        }
    }
}
