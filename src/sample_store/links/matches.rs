//! Finds the rows of a table that match a sample's keys: how many for each key, and a uniform choice
//! of them. Keys are told apart by their 64-bit hashes.
//!
//! An index is asked for each key where that reads less than the table has. A key with many matches
//! is left to a scan, which reads all of a modest table and a random part of a huge one.

use pgrx::pg_sys::Oid;
use rustc_hash::FxHashMap;

use crate::pg::datum::Typed;
use crate::pg::datum::hasher::Hasher;
use crate::pg::index::Index;
use crate::pg::rows::Rows;
use crate::pg::tables::Attribute;
use crate::pg::{catalog, guard};
use crate::sample::{MOST_KNOWN, Segment};
use crate::sample_store::reservoir::{self, BATCH, Chosen, Progress};

/// The pages that a scan reads at most, which is what ANALYZE reads by default.
const MOST_PAGES: f64 = 30_000.0;
/// The lookups that are made at most, and the rows that they may fetch if each key gets `FEW`. Choices.
const MOST_LOOKUPS: usize = 1_000_000;
const MOST_FETCHED: usize = 300_000;
/// The matches of a key that are kept at least, until it is known how many there is room for.
const FEW: usize = 8;
/// A lookup is taken to cost as much as scanning this many pages, as `random_page_cost` does.
const LOOKUP_PAGES: f64 = 4.0;

pub fn hash<'a>(
    hashers: &[Hasher],
    values: impl Iterator<Item = Option<Typed<'a>>>,
) -> Option<u64> {
    hashers
        .iter()
        .zip(values)
        .try_fold(1, |seed, (hasher, value)| Some(hasher.hash(value?, seed)))
}

pub struct Wanted<'a> {
    /// The key's columns in the table, and how their values are hashed.
    pub columns: Vec<i16>,
    pub hashers: Vec<Hasher>,
    /// For each key's hash its number, and for each number its values.
    pub numbers: FxHashMap<u64, usize>,
    pub values: Vec<Vec<Typed<'a>>>,
    /// The matches that may be stored in all.
    pub room: usize,
}

#[derive(Default)]
pub struct Tally {
    pub degree: f64,
    pub chosen: Vec<Chosen>,
    seen: usize,
    is_settled: bool,
}

pub struct Found {
    pub kept: Rows,
    pub tallies: Vec<Tally>,
    /// Every key that has a match has a degree.
    pub is_exact: bool,
}

struct Search<'a> {
    relation: Oid,
    wanted: &'a Wanted<'a>,
    attributes: &'a [Attribute],
    types: Vec<Oid>,
    /// The places of the key's columns among the attributes.
    fields: Vec<usize>,
    most_kept: usize,
    found: Found,
}

impl Search<'_> {
    /// The attributes' numbers in a partition.
    fn columns_in(&self, segment: &Segment) -> Vec<i16> {
        let number =
            |attribute: &Attribute| catalog::column_number(segment.table.into(), &attribute.name);
        self.attributes.iter().filter_map(number).collect()
    }

    /// Counts a row as `weight` matches of a key, and keeps it by the rule of a reservoir.
    fn add(&mut self, key: usize, weight: f64, from: (&Rows, usize), segment: usize) {
        let (tally, next) = (&mut self.found.tallies[key], self.found.kept.count());
        tally.seen += 1;
        tally.degree += weight;
        if tally.chosen.len() < self.most_kept {
            tally.chosen.push(Chosen {
                segment,
                place: next,
                witness: None,
            });
            self.found.kept.adopt(next, from.0, from.1);
        } else if let Some(old) = tally.chosen.get_mut(fastrand::usize(..tally.seen)) {
            *old = Chosen { segment, ..*old };
            self.found.kept.adopt(old.place, from.0, from.1);
        }
    }

    fn indexes(&self, segments: &[Segment]) -> Option<Vec<(usize, Index, Vec<i16>)>> {
        let types = self
            .wanted
            .values
            .first()?
            .iter()
            .map(|value| value.type_id());
        let index = |(number, segment): (usize, &Segment)| {
            let columns = self.columns_in(segment);
            let key: Vec<(i16, Oid)> = self
                .fields
                .iter()
                .map(|field| columns[*field])
                .zip(types.clone())
                .collect();
            Some((number, Index::find(segment.table.into(), &key)?, columns))
        };
        segments
            .iter()
            .enumerate()
            .filter(|(_, segment)| segment.pages > 0)
            .map(index)
            .collect()
    }

    /// Settles the keys that have fewer matches than it returns.
    fn look_up(&mut self, indexes: &[(usize, Index, Vec<i16>)]) -> usize {
        let keys = self.wanted.values.len();
        let (most, mut progress) = (
            (MOST_FETCHED / keys).max(FEW) + 1,
            Progress::new(self.relation, keys, "keys"),
        );
        for key in 0..keys {
            guard::in_own_memory(|| {
                let (mut rows, mut all) = (Rows::new(&self.types), Vec::new());
                for (segment, index, columns) in indexes {
                    index.fetch(
                        &self.wanted.values[key],
                        most - all.len(),
                        columns,
                        &mut rows,
                    );
                    all.resize(rows.count(), *segment);
                }
                self.found.tallies[key].is_settled = all.len() < most;
                for (row, segment) in all.iter().enumerate().filter(|_| all.len() < most) {
                    self.add(key, 1.0, (&rows, row), *segment);
                }
            });
            reservoir::check_memory(&self.found.kept);
            progress.add(1);
        }
        most
    }

    fn scan(&mut self, segments: &[Segment], share: f64) {
        let picks: Vec<Vec<u32>> = segments
            .iter()
            .map(|segment| reservoir::pick_pages(segment.pages, share))
            .collect();
        let mut progress = Progress::new(self.relation, picks.iter().map(Vec::len).sum(), "pages");
        for (number, (segment, picks)) in segments.iter().zip(picks).enumerate() {
            let columns = self.columns_in(segment);
            for batch in picks.chunks(BATCH) {
                // A page is locked while it is read, so the hash functions run afterwards.
                guard::in_own_memory(|| {
                    let mut rows = Rows::new(&self.types);
                    rows.read(segment.table.into(), &columns, batch, |_| Some(usize::MAX));
                    let fields: Vec<_> = self
                        .fields
                        .iter()
                        .map(|field| rows.column(*field))
                        .collect();
                    for row in 0..rows.count() {
                        let hash =
                            hash(&self.wanted.hashers, fields.iter().map(|field| field(row)));
                        let key = hash.and_then(|hash| self.wanted.numbers.get(&hash).copied());
                        if let Some(key) = key.filter(|key| !self.found.tallies[*key].is_settled) {
                            self.add(key, share.recip(), (&rows, row), number);
                        }
                    }
                });
                reservoir::check_memory(&self.found.kept);
                progress.add(batch.len());
            }
        }
    }
}

/// The attributes include the key's columns.
pub fn find(
    relation: Oid,
    wanted: &Wanted,
    attributes: &[Attribute],
    segments: &[Segment],
) -> Found {
    let keys = wanted.values.len();
    let types: Vec<Oid> = attributes
        .iter()
        .map(|attribute| attribute.layout.type_id.into())
        .collect();
    let field = |column: &i16| {
        attributes
            .iter()
            .position(|own| own.layout.number == *column)
    };
    let mut search = Search {
        relation,
        wanted,
        attributes,
        fields: wanted
            .columns
            .iter()
            .map(field)
            .collect::<Option<_>>()
            .expect("they were checked"),
        most_kept: (FEW * wanted.room / keys.max(1)).clamp(1, MOST_KNOWN),
        found: Found {
            kept: Rows::new(&types),
            tallies: (0..keys).map(|_| Tally::default()).collect(),
            is_exact: true,
        },
        types,
    };
    let pages: f64 = segments
        .iter()
        .map(|segment| f64::from(segment.pages))
        .sum();
    let lookups = keys * segments.len();
    let is_worthwhile =
        lookups <= MOST_LOOKUPS && (pages > MOST_PAGES || lookups as f64 * LOOKUP_PAGES < pages);
    let indexes = is_worthwhile.then(|| search.indexes(segments)).flatten();
    let least = indexes
        .as_ref()
        .map_or(0, |indexes| search.look_up(indexes));
    if search.found.tallies.iter().any(|tally| !tally.is_settled) {
        search.scan(segments, (MOST_PAGES / pages.max(1.0)).min(1.0));
        search.found.is_exact = pages <= MOST_PAGES || indexes.is_some();
    }
    for tally in search
        .found
        .tallies
        .iter_mut()
        .filter(|tally| !tally.is_settled)
    {
        tally.degree = tally.degree.max(least as f64);
    }
    search.found
}
