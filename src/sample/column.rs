//! The stored form of a sampled column: its distinct values, and a code for each row. It is laid
//! out to be read in place, so that backends can share one copy.
//!
//! After the seal come the sample's id, the numbers of rows and of values, the bytes for each code,
//! and 1 if a code is NULL's. Then the codes; for a type of variable length, where each value starts;
//! and the values. Each of these parts, and each value, is padded to `ALIGNMENT`.

use std::ops::Range;

use super::seal::{Cursor, Damage, FORMAT, SEAL_BYTES, require, seal, unseal};
use super::{Codes, Header, Keys, Layout};

/// The strictest that a type can ask for.
const ALIGNMENT: usize = 8;
const CODES_START: usize = SEAL_BYTES + 24;

fn padded(length: usize) -> usize {
    length.next_multiple_of(ALIGNMENT)
}

/// A column that is yet to be encoded.
#[derive(Debug, PartialEq, Eq)]
pub struct PlainColumn<'a> {
    /// The distinct values, ascending if the layout says so.
    pub values: Vec<&'a [u8]>,
    pub codes: Vec<u32>,
}

impl<'a> PlainColumn<'a> {
    pub fn encode(&self, id: u64, layout: &Layout) -> Vec<u8> {
        let width = match self.values.len() {
            0..=0xff => 1,
            0x100..=0xffff => 2,
            _ => 4,
        };
        let pad = |content: &mut Vec<u8>| content.resize(padded(content.len()), 0);
        let mut content = id.to_le_bytes().to_vec();
        let has_nulls = self.codes.contains(&0).into();
        for number in [self.codes.len(), self.values.len(), width, has_nulls] {
            content.extend((number as u32).to_le_bytes());
        }
        for code in &self.codes {
            content.extend(&code.to_le_bytes()[..width]);
        }
        pad(&mut content);
        if layout.length.is_none() {
            let mut start = 0;
            for value in &self.values {
                content.extend((start as u32).to_le_bytes());
                start += padded(value.len());
            }
            pad(&mut content);
        }
        for value in &self.values {
            content.extend(*value);
            pad(&mut content);
        }
        seal(FORMAT, &content)
    }

    /// Reads format 1, which has no padding: the sample's id, the numbers of rows and of values,
    /// the bytes for each code, each value's length, the values, the codes.
    pub fn from_format_1(stored: &'a [u8], id: u64, layout: &Layout) -> Result<Self, Damage> {
        let (format, content) = unseal(stored)?;
        let mut cursor = Cursor(content);
        require(format == 1 && cursor.take(8)? == id.to_le_bytes())?;
        let [rows, count, width] = [cursor.number()?, cursor.number()?, cursor.number()?];
        require([1, 2, 4].contains(&width))?;
        let lengths = cursor.numbers::<4>(count)?.iter();
        let values = lengths
            .map(|length| cursor.take(u32::from_le_bytes(*length) as usize))
            .collect::<Result<Vec<_>, _>>()?;
        let code =
            |bytes: &[u8]| (bytes.iter().rev()).fold(0, |code, byte| code << 8 | u32::from(*byte));
        let codes: Vec<u32> = cursor.take(rows * width)?.chunks(width).map(code).collect();
        require(
            cursor.0.is_empty()
                && codes.iter().all(|code| *code as usize <= count)
                && (values.iter())
                    .all(|value| length_at(value, layout.length) == Some(value.len())),
        )?;
        Ok(Self { values, codes })
    }
}

/// The length of the value that the bytes begin with.
fn length_at(bytes: &[u8], fixed: Option<usize>) -> Option<usize> {
    fixed.or_else(|| {
        let header = u32::from_le_bytes(*bytes.first_chunk()?) as usize;
        // The two low bits are clear in a value that is neither compressed nor stored apart.
        Some(header >> 2).filter(|length| header & 3 == 0 && *length >= 4)
    })
}

/// Where the parts of a stored column lie. Its methods take those bytes, aligned in memory.
#[derive(Clone, Debug)]
pub struct ColumnMap {
    pub count: usize,
    pub has_nulls: bool,
    width: usize,
    length: Option<usize>,
    codes: Range<usize>,
    values_start: usize,
}

impl ColumnMap {
    /// Reads the first bytes alone.
    pub fn of(stored: &[u8], header: &Header, layout: &Layout) -> Result<Self, Damage> {
        let mut cursor = Cursor(stored);
        require(cursor.number()? == FORMAT as usize)?;
        cursor.number()?;
        require(cursor.take(8)? == header.id.to_le_bytes())?;
        let [rows, count, width] = [cursor.number()?, cursor.number()?, cursor.number()?];
        require(rows == header.rows_in(layout) && [1, 2, 4].contains(&width))?;
        let codes = CODES_START..CODES_START + rows * width;
        let starts = layout.length.map_or(padded(4 * count), |_| 0);
        let values_start = padded(codes.end) + starts;
        require(values_start <= stored.len())?;
        Ok(Self {
            count,
            has_nulls: cursor.number()? != 0,
            width,
            length: layout.length,
            codes,
            values_start,
        })
    }

    /// Reads all of it: the checksum is right, every code is in the dictionary, and every value is
    /// whole.
    pub fn verify(&self, stored: &[u8]) -> Result<(), Damage> {
        unseal(stored)?;
        let codes = self.codes(stored);
        let among = |wanted: Range<usize>| codes.scan(0..codes.rows(), wanted).count();
        require(
            among(0..self.count + 1) == codes.rows()
                && self.has_nulls == (among(0..1) > 0)
                && (0..self.count).all(|place| self.value(stored, place).is_some()),
        )
    }

    pub fn codes<'a>(&self, stored: &'a [u8]) -> Codes<'a> {
        let bytes = &stored[self.codes.clone()];
        match self.width {
            1 => Codes::Narrow(bytes),
            2 => Codes::Medium(bytemuck::cast_slice(bytes)),
            _ => Codes::Wide(bytemuck::cast_slice(bytes)),
        }
    }

    /// For the column of a link's keys.
    pub fn keys<'a>(&self, stored: &'a [u8]) -> Keys<'a> {
        Keys {
            codes: self.codes(stored),
            entries: bytemuck::cast_slice(&stored[self.values_start..]),
        }
    }

    /// All the values, if each is one word.
    pub fn words<'a>(&self, stored: &'a [u8]) -> Option<&'a [[u8; 8]]> {
        (self.length == Some(8))
            .then(|| stored[self.values_start..].as_chunks().0.get(..self.count))?
    }

    /// The value in that place of the dictionary. It is aligned for any type.
    pub fn value<'a>(&self, stored: &'a [u8], place: usize) -> Option<&'a [u8]> {
        (place < self.count).then_some(())?;
        let start = match self.length {
            Some(length) => place.checked_mul(padded(length))?,
            None => {
                let entry = &stored[padded(self.codes.end) + 4 * place..];
                u32::from_le_bytes(*entry.first_chunk()?) as usize
            }
        };
        let rest = stored[self.values_start..].get(start..)?;
        rest.get(..length_at(rest, self.length)?)
            .filter(|_| start.is_multiple_of(ALIGNMENT))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sample::{Epoch, Segment, Witness};

    fn example(format: u32) -> (Header, PlainColumn<'static>) {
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
            inserts: f64::from(format - 1) * 3.0,
            room: f64::from(format - 1) * 200.0,
            witnesses: Vec::from_iter((format > 1).then(|| Witness::from((0, 2, 740)))),
        };
        let header = Header {
            format,
            id: 7,
            epoch: (format > 1).then_some(Epoch([5, 0, 99])),
            segments: vec![segment],
            columns: vec![layout],
            reach: None,
        };
        let column = PlainColumn {
            values: vec![b"\x14\0\0\0a", b"\x18\0\0\0bc"],
            codes: vec![2, 0, 1],
        };
        (header, column)
    }

    fn piece(format: u8, content: &[u8]) -> Vec<u8> {
        let checksum = crc32fast::hash(content).to_le_bytes();
        [&[format, 0, 0, 0], &checksum, content].concat()
    }

    /// What the bytes hold, if they pass every check.
    fn read(stored: &[u8], header: &Header) -> Result<(Vec<Vec<u8>>, Vec<usize>), Damage> {
        let mut words = vec![0_u64; stored.len().div_ceil(8)];
        let aligned = &mut bytemuck::cast_slice_mut(&mut words)[..stored.len()];
        aligned.copy_from_slice(stored);
        let map = ColumnMap::of(aligned, header, &header.columns[0])?;
        map.verify(aligned)?;
        let value = |place| map.value(aligned, place).unwrap().to_vec();
        let code = |row| map.codes(aligned).get(row);
        Ok((
            (0..map.count).map(value).collect(),
            (0..header.rows()).map(code).collect(),
        ))
    }

    const COLUMN_1: &[u8] = b"\x07\0\0\0\0\0\0\0\x03\0\0\0\x02\0\0\0\x01\0\0\0\x05\0\0\0\x06\0\0\0\x14\0\0\0a\x18\0\0\0bc\x02\0\x01";

    /// Stored samples must open in every later release, so these bytes may never change.
    #[test]
    fn format_1_is_read() {
        let (header, column) = example(1);
        let json = br#"{"id":7,"segments":[{"table":16400,"rows":3,"file":16400,"pages":1,"live_rows":3.0,"changes":0.0}],
            "columns":[{"number":1,"type_id":25,"collation":100,"length":null,"sorted":true}]}"#;
        assert_eq!(Header::decode(&piece(1, json)), Ok(header.clone()));
        assert_eq!(
            PlainColumn::from_format_1(&piece(1, COLUMN_1), 7, &header.columns[0]),
            Ok(column)
        );
    }

    /// Nor may these.
    #[test]
    fn format_2_is_read() {
        let (header, column) = example(2);
        let json = br#"{"id":7,"epoch":[5,0,99],"segments":[{"table":16400,"rows":3,"file":16400,"pages":1,"live_rows":3.0,
            "changes":0.0,"inserts":3.0,"room":200.0,"witnesses":[[0,2,740]]}],"columns":[{"number":1,"type_id":25,"collation":100,"length":null,"sorted":true}]}"#;
        assert_eq!(Header::decode(&piece(2, json)), Ok(header.clone()));
        let parts: [&[u8]; 5] = [
            b"\x07\0\0\0\0\0\0\0\x03\0\0\0\x02\0\0\0\x01\0\0\0\x01\0\0\0",
            b"\x02\0\x01\0\0\0\0\0",
            b"\0\0\0\0\x08\0\0\0",
            b"\x14\0\0\0a\0\0\0",
            b"\x18\0\0\0bc\0\0",
        ];
        let stored = piece(2, &parts.concat());
        assert_eq!(column.encode(7, &header.columns[0]), stored);
        let values = column.values.iter().map(|value| value.to_vec()).collect();
        assert_eq!(read(&stored, &header), Ok((values, vec![2, 0, 1])));
    }

    #[test]
    fn every_width_of_code_and_a_fixed_length_come_back() {
        for count in [0_u32, 255, 256, 65_535, 65_536] {
            let (mut header, _) = example(2);
            header.segments[0].rows = count as usize + 1;
            header.columns[0].length = Some(3);
            let values: Vec<Vec<u8>> = (0..count).map(|n| n.to_le_bytes()[..3].to_vec()).collect();
            let column = PlainColumn {
                values: values.iter().map(Vec::as_slice).collect(),
                codes: (0..=count).collect(),
            };
            let found = read(&column.encode(7, &header.columns[0]), &header);
            assert!(found == Ok((values, (0..=count as usize).collect())));
        }
    }

    #[test]
    fn fuzzed_bytes_are_refused_or_safe_to_use() {
        let (header, column) = example(2);
        let layout = &header.columns[0];
        let originals = [
            header.encode(),
            column.encode(7, layout),
            piece(1, COLUMN_1),
        ];
        let is_accepted = |bytes: &[u8]| {
            let converted =
                PlainColumn::from_format_1(bytes, 7, layout).map(|old| old.encode(7, layout));
            let found = read(converted.as_deref().unwrap_or(bytes), &header);
            if let Ok((values, codes)) = &found {
                assert!(codes.iter().all(|code| *code <= values.len()));
                assert!(
                    values
                        .iter()
                        .all(|value| usize::from(value[0]) == value.len() * 4)
                );
            }
            Header::decode(bytes).is_ok() || found.is_ok()
        };
        let mut random = fastrand::Rng::with_seed(6);
        for original in originals.iter().cycle().take(100_000) {
            let mut bytes = original.clone();
            for _ in 0..random.usize(1..4) {
                let place = random.usize(..bytes.len());
                match random.usize(..8) {
                    0 => bytes.truncate(place + 1),
                    1 => bytes.insert(place, random.u8(..)),
                    kind => bytes[place] = [0, 1, 2, 255, random.u8(..), random.u8(..)][kind - 2],
                }
            }
            // The checksum does not cover the format, and a header is alike in both.
            assert!(bytes.get(1..) == original.get(1..) || !is_accepted(&bytes));
            // With a good checksum, the damage reaches the checks behind it.
            is_accepted(&piece(original[0], bytes.get(8..).unwrap_or_default()));
        }
    }
}
