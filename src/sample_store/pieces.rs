//! Keeps the bytes of samples and links in `selectivity_sample_data`. A piece is a header or a column.
//!
//! A piece is cut into rows that fit a page, since `pg_read_all_data` could read it in a TOAST
//! table. Until the extension is updated from 0.1.0, it is one row of an ordinary table.

use pgrx::pg_sys::{self, INT2OID, INT4OID, OIDARRAYOID, OIDOID, Oid, TIMESTAMPTZOID, XIDOID};
use rustc_hash::FxHashMap;

use super::settings::missing;
use crate::pg::store::{Busy, Key, Patience, Row, Store, Written};
use crate::pg::{counters, guard};

/// A column's piece has the column's number.
const HEADER: i16 = 0;
/// A row with no content, by which a sample is found from another table that it has rows of.
const SOURCE: i16 = -1;

const START_COLUMN: i16 = 6;
const SOURCE_COLUMN: i16 = 9;
const LINK_COLUMN: i16 = 10;

/// It leaves room for the other fields, and for the slack that the free space map allows a page.
const ROW_BYTES: usize = pg_sys::BLCKSZ as usize - 320;

/// The random bytes that a row's content begins with. SQL can compare any two values byte by byte,
/// with `*<`, and would otherwise find a sample's values by bisection with its own samples.
const SALT_BYTES: usize = 16;

/// Hands over a row's part of its piece.
fn with_part<T>(row: &Row, read: impl FnOnce(&[u8]) -> T) -> Option<T> {
    let salt = row.number(c"start", INT4OID).map_or(0, |_| SALT_BYTES);
    row.with_bytes(c"content", |bytes| {
        read(bytes.get(salt..).unwrap_or_default())
    })
}

/// When a sample was taken, and in which transaction. All its rows have the same.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stamp {
    pub taken: i64,
    pub taken_in: u32,
}

impl Stamp {
    pub fn now() -> Self {
        let (taken, taken_in) = counters::now();
        Self { taken, taken_in }
    }

    fn of(row: &Row) -> Self {
        Self {
            taken: row.number(c"taken", TIMESTAMPTZOID).unwrap_or(0),
            taken_in: row
                .number(c"taken_in", XIDOID)
                .map_or_else(|| row.writer(), |xid| xid as u32),
        }
    }
}

/// That of the whole piece.
fn length(row: &Row) -> usize {
    let stated = row.number(c"length", INT4OID);
    stated.map_or_else(|| row.size(c"content"), |length| length as usize)
}

fn start(row: &Row) -> usize {
    row.number(c"start", INT4OID).unwrap_or(0) as usize
}

/// What pieces belong to: a table's sample, or one direction of a link from that sample.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Place {
    pub relation: Oid,
    /// 0 is the sample.
    pub link: i32,
}

impl Place {
    pub fn sample(relation: Oid) -> Self {
        Self { relation, link: 0 }
    }

    fn of(row: &Row) -> Self {
        Self {
            relation: row.oid(c"relation", OIDOID).unwrap_or_default(),
            link: row.number(c"link", INT4OID).unwrap_or(0) as i32,
        }
    }
}

#[derive(Clone, Copy)]
pub struct Pieces(Store);

impl Pieces {
    pub fn find() -> Option<Self> {
        let store = Store::open(c"selectivity_sample_data")?;
        Some(Self(store.by(match store.is_table() {
            true => c"selectivity_sample_data_pkey",
            false => c"selectivity_sample_data_key",
        })))
    }

    pub fn open() -> Self {
        Self::find().unwrap_or_else(|| missing())
    }

    pub fn of_release_1(table: Store) -> Self {
        Self(table)
    }

    pub fn oid(self) -> Oid {
        self.0.oid()
    }

    /// Release 0.1.0 has nowhere to keep them.
    pub fn has_room_for_links(self) -> bool {
        !self.0.is_table()
    }

    fn keys(self, place: Place, number: Option<i16>) -> Vec<Key<'static>> {
        let link = self
            .has_room_for_links()
            .then_some((LINK_COLUMN, Written::Int(place.link)));
        let number = number.map(|number| (2, Written::SmallInt(number)));
        [(1, Written::oid(place.relation))]
            .into_iter()
            .chain(link)
            .chain(number)
            .collect()
    }

    /// The links from a table's sample.
    pub fn links(self, relation: Oid, patience: Patience) -> Result<Vec<Place>, Busy> {
        let (keys, mut found) = (
            [(1, Written::oid(relation)), (2, Written::SmallInt(HEADER))],
            Vec::new(),
        );
        if self.has_room_for_links() {
            self.0
                .try_scan(&keys, patience, |row| found.push(Place::of(row)))?;
        }
        found.retain(|place| place.link != 0);
        found.dedup();
        Ok(found)
    }

    /// The tables that any stored link starts from, or has rows of.
    pub fn linked_tables(self) -> Vec<Oid> {
        let mut found = Vec::new();
        if self.has_room_for_links() {
            self.0.scan(&[(2, Written::SmallInt(SOURCE))], |row| {
                if Place::of(row).link != 0 {
                    found.extend(
                        [c"relation", c"source"]
                            .into_iter()
                            .filter_map(|end| row.oid(end, OIDOID)),
                    );
                }
            });
        }
        found
    }

    /// The header of the table's newest sample, if it is whole.
    pub fn header(
        self,
        place: Place,
        patience: Patience,
    ) -> Result<Option<(Stamp, Vec<u8>)>, Busy> {
        let mut parts = Vec::new();
        self.0
            .try_scan(&self.keys(place, Some(HEADER)), patience, |row| {
                let bytes = with_part(row, <[u8]>::to_vec).unwrap_or_default();
                parts.push((Stamp::of(row), start(row), length(row), bytes));
            })?;
        parts.sort();
        let whole = parts.last().and_then(|&(stamp, _, length, _)| {
            let own = parts.iter().filter(|part| part.0 == stamp);
            let bytes = own.map(|part| &part.3[..]).collect::<Vec<_>>().concat();
            (bytes.len() == length).then_some((stamp, bytes))
        });
        Ok(whole)
    }

    /// Hands over a column of that sample, a part and its start at a time. Returns whether all of
    /// it was there, which it is not after a drop or during a refresh.
    pub fn column(
        self,
        place: Place,
        number: i16,
        stamp: Stamp,
        patience: Patience,
        mut take: impl FnMut(usize, &[u8]),
    ) -> Result<bool, Busy> {
        let (mut found, mut expected) = (0, None);
        // Release 0.1.0 stamped each piece with its own time.
        let is_table = self.0.is_table();
        let is_its = |own: Stamp| own == stamp || (is_table && own.taken_in == stamp.taken_in);
        self.0
            .try_scan(&self.keys(place, Some(number)), patience, |row| {
                if is_its(Stamp::of(row)) {
                    expected = Some(length(row));
                    with_part(row, |bytes| {
                        found += bytes.len();
                        take(start(row), bytes);
                    });
                }
            })?;
        Ok(expected == Some(found))
    }

    pub fn has(self, place: Place, column: i16) -> bool {
        let mut is_found = false;
        self.0
            .scan(&self.keys(place, Some(column)), |_| is_found = true);
        is_found
    }

    /// The bytes of a sample.
    pub fn bytes(self, place: Place) -> usize {
        let mut keys = self.keys(place, None);
        keys.extend((!self.0.is_table()).then_some((START_COLUMN, Written::Int(0))));
        let mut bytes = 0;
        self.0.scan(&keys, |row| bytes += length(row));
        bytes
    }

    /// What has rows of the table, other than its own sample.
    pub fn holders(self, table: Oid) -> Vec<Place> {
        let mut found = Vec::new();
        let mut note = |row: &Row| found.push(Place::of(row));
        match self.0.is_table() {
            true => self.0.scan(&[], |row| {
                if row.oids(c"sources", OIDARRAYOID).contains(&table) {
                    note(row);
                }
            }),
            false => (self.0.by(c"selectivity_sample_data_source"))
                .scan(&[(SOURCE_COLUMN, Written::oid(table))], note),
        }
        found.retain(|holder| *holder != Place::sample(table));
        found
    }

    /// `sources` are the tables that rows came from.
    pub fn write_header(self, place: Place, stamp: Stamp, sources: &[Oid], bytes: &[u8]) {
        self.write(place, HEADER, stamp, Some(sources), None, bytes);
        if !self.0.is_table() {
            for source in sources
                .iter()
                .filter(|source| Place::sample(**source) != place)
            {
                self.write(place, SOURCE, stamp, None, Some(*source), &[]);
            }
        }
    }

    pub fn write_column(self, place: Place, number: i16, stamp: Stamp, bytes: &[u8]) {
        self.write(place, number, stamp, None, None, bytes);
    }

    fn write(
        self,
        place: Place,
        number: i16,
        stamp: Stamp,
        sources: Option<&[Oid]>,
        source: Option<Oid>,
        bytes: &[u8],
    ) {
        let (step, salt, columns) = match self.0.is_table() {
            true => (bytes.len().max(1), 0, 5),
            false => (ROW_BYTES, SALT_BYTES, 10),
        };
        for start in (0..bytes.len().max(1)).step_by(step) {
            let part = &bytes[start..bytes.len().min(start + step)];
            let content = [&fastrand::u128(..).to_le_bytes()[..salt], part].concat();
            let fields = [
                Written::oid(place.relation),
                Written::SmallInt(number),
                Written::Oids(OIDARRAYOID, sources.filter(|_| start == 0)),
                Written::Moment(stamp.taken),
                Written::Bytes(&content),
                Written::Int(start as i32),
                Written::Int(bytes.len() as i32),
                Written::Oid(XIDOID, Some(stamp.taken_in.into())),
                Written::Oid(OIDOID, source),
                Written::Int(place.link),
            ];
            guard::in_own_memory(|| self.0.insert(&fields[..columns]));
            guard::check_for_interrupts();
        }
    }

    /// Deletes a sample, or one column of it. Returns whether there was any.
    pub fn delete(self, place: Place, number: Option<i16>, patience: Patience) -> bool {
        !self
            .0
            .take(&self.keys(place, number), patience, |_| Some(()))
            .is_empty()
    }

    /// Copies the pieces of release 0.1.0 that `is_wanted`, byte for byte.
    pub fn copy_from(self, old: Self, is_wanted: impl Fn(Oid) -> bool) {
        let mut stamps = FxHashMap::default();
        old.0.scan(&[], |row| {
            if row.number(c"column_number", INT2OID) == Some(HEADER.into()) {
                stamps.extend(
                    row.oid(c"relation", OIDOID)
                        .map(|relation| (relation, Stamp::of(row))),
                );
            }
        });
        stamps.retain(|relation, _| is_wanted(*relation));
        old.0.scan(&[], |row| {
            let relation = row.oid(c"relation", OIDOID).unwrap_or_default();
            let number = row.number(c"column_number", INT2OID).unwrap_or(0) as i16;
            let Some(&stamp) = stamps.get(&relation) else {
                return;
            };
            row.with_bytes(c"content", |bytes| match number {
                HEADER => self.write_header(
                    Place::sample(relation),
                    stamp,
                    &row.oids(c"sources", OIDARRAYOID),
                    bytes,
                ),
                _ => self.write_column(Place::sample(relation), number, stamp, bytes),
            });
        });
    }
}
