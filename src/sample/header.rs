//! The piece of a stored sample that says where its rows came from and what its columns are. Its
//! content is JSON.

use serde::{Deserialize, Serialize};

use super::KEYS;
use super::seal::{Damage, require, seal, unseal};

/// One version of a sampled row. While it is there, the row has been neither updated nor deleted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(from = "(u32, u16, u32)", into = "(u32, u16, u32)")]
pub struct Witness {
    pub page: u32,
    pub item: u16,
    /// The transaction that wrote it, since another row may take its place.
    pub writer: u32,
}

impl From<(u32, u16, u32)> for Witness {
    fn from((page, item, writer): (u32, u16, u32)) -> Self {
        Self { page, item, writer }
    }
}

impl From<Witness> for (u32, u16, u32) {
    fn from(witness: Witness) -> Self {
        (witness.page, witness.item, witness.writer)
    }
}

/// Stands for a time during which the server's counts of changed rows never start anew.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Epoch(pub [i64; 3]);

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
    /// Its count of the rows ever inserted, and how many more the pages had room for. Format 1 has 0.
    #[serde(default)]
    pub inserts: f64,
    #[serde(default)]
    pub room: f64,
    /// Format 1 has none, and nor does a table that is no heap.
    #[serde(default)]
    pub witnesses: Vec<Witness>,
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

/// One direction of a link. Its stored rows are those of `table` that match another table's sample.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Reach {
    /// That sample's id and rows.
    pub source: u64,
    pub source_rows: usize,
    pub table: u32,
    /// The id of that table's own sample. The direction is in use for as long as both samples are.
    pub target: u64,
    /// That sample has every row, and serves as the stored ones.
    pub is_borrowed: bool,
    /// Each column of the key: its number in the sampled table, and in this one.
    pub key: Vec<[i16; 2]>,
    /// Every match was seen, so a degree of 0 means none.
    pub is_exact: bool,
    /// Over the sampled rows: their mean degree, the highest, and the share that have a match.
    pub mean_degree: f64,
    pub most_degree: f64,
    pub matched: f64,
    /// The mean of the squared degrees, and that of a row's degree times the rows of its own table that
    /// have its key. Summed over the table, the second is the other direction's sum of squares.
    pub mean_square: f64,
    pub back_square: f64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Header {
    /// That of all the sample's pieces.
    #[serde(skip)]
    pub format: u32,
    /// Random. It tells this sample's columns from those of any other.
    pub id: u64,
    /// That of the segments' `changes`. Format 1 has none.
    #[serde(default)]
    pub epoch: Option<Epoch>,
    pub segments: Vec<Segment>,
    pub columns: Vec<Layout>,
    /// With this the rows are no sample of their table, and do not follow the segments' order.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reach: Option<Reach>,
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

    /// The codes that a column has.
    pub fn rows_in(&self, layout: &Layout) -> usize {
        let reach = self.reach.as_ref().filter(|_| layout.number == KEYS);
        reach.map_or_else(|| self.rows(), |reach| reach.source_rows)
    }

    pub fn encode(&self) -> Vec<u8> {
        let json = serde_json::to_vec(self).expect("a header has only plain fields");
        seal(self.format, &json)
    }

    pub fn decode(stored: &[u8]) -> Result<Self, Damage> {
        let (format, json) = unseal(stored)?;
        let header: Self = serde_json::from_slice(json).or(Err(Damage::Corrupt))?;
        require(u32::try_from(header.rows()).is_ok()).map(|()| Self { format, ..header })
    }
}
