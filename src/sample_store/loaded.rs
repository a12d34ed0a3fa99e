//! Each backend's copy of the samples, of which it loads only the columns that `sampled.rs` asks
//! for.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::rc::Rc;
use std::time::{Duration, Instant};

use pgrx::pg_sys::{self, Oid};
use rustc_hash::FxHashMap;

use super::state::{self, Drift};
use super::stored::DATA;
use crate::estimate::Value;
use crate::guc;
use crate::pg::cache::{self, Single};
use crate::pg::datum::CachedValues;
use crate::pg::store::{Row, Store, StoredBytes};
use crate::pg::{catalog, error, guard, tables};
use crate::sample::{Codes, Damage, Header, Layout, Segment};

/// The server's counts of changed rows lag by about as long. It is `PGSTAT_MIN_INTERVAL`.
const RECOUNT_EVERY: Duration = Duration::from_secs(1);

pub struct LoadedColumn {
    pub listed: Rc<CachedValues>,
    pub values: Rc<[Value]>,
    pub codes: Rc<Codes>,
    pub has_nulls: bool,
    pub layout: Layout,
}

pub struct Loaded {
    relation: Oid,
    pub header: Header,
    /// The transaction that stored it.
    pub taken_in: u32,
    /// For each table, its segment and where that starts.
    segments: FxHashMap<u32, (usize, usize)>,
    /// When each segment's changes were last counted, and how many there were.
    counted: Vec<Cell<Option<(Instant, f64)>>>,
    columns: RefCell<FxHashMap<i16, Option<Rc<LoadedColumn>>>>,
    damage: RefCell<Option<String>>,
    bytes: Cell<usize>,
}

/// `None` is a table with no stored sample, and an error says why one cannot be read.
type Entry = Option<Result<Rc<Loaded>, String>>;

thread_local! {
    static SAMPLES: Single<Rc<RefCell<FxHashMap<Oid, Entry>>>> = const { Single::new() };

}

fn samples() -> Rc<RefCell<FxHashMap<Oid, Entry>>> {
    let samples = SAMPLES.with(|cache| cache.get(Rc::default));
    for relation in cache::take_changed_relations() {
        match relation {
            Oid::INVALID => samples.borrow_mut().clear(),
            _ => samples.borrow_mut().retain(|sampled, entry| {
                let is_part =
                    |loaded: &Rc<Loaded>| loaded.segments.contains_key(&relation.to_u32());
                *sampled != relation && !entry.iter().flatten().any(is_part)
            }),
        }
    }
    samples
}

/// Reads one stored piece of a sample. Damage gets a warning, once until the sample changes.
fn read<T>(
    relation: Oid,
    number: i16,
    decode: impl Fn(StoredBytes, &Row) -> Result<T, Damage>,
) -> Option<Result<T, String>> {
    let fetch = || {
        let mut found = None;
        Store::open(DATA)?.scan(Some(relation), |row| {
            if row
                .number(c"column_number", pg_sys::INT2OID)
                .map(|n| n as i16)
                == Some(number)
            {
                found = row.with_bytes(c"content", |stored| decode(stored, row));
            }
        });
        found
    };
    let found = guard::attempt(fetch).unwrap_or(Some(Err(Damage::Corrupt)));
    Some(found?.map_err(|damage| {
        let why = match damage {
            Damage::UnknownVersion(version) => {
                format!("its format {version} is unknown to this release")
            }
            Damage::Corrupt => "it is damaged".to_owned(),
        };
        error::warn(&format!(
            "the sample of {} is ignored, because {why}",
            catalog::relation_label(relation)
        ));
        why
    }))
}

impl Loaded {
    pub fn of(relation: Oid) -> Entry {
        let samples = samples();
        if let Some(known) = samples.borrow().get(&relation) {
            return known.clone();
        }
        let entry = read(relation, 0, |stored, row| {
            Ok((Header::decode(stored.get())?, row.writer()))
        })
        .map(|found| found.map(|(header, writer)| Rc::new(Self::new(relation, header, writer))));
        samples.borrow_mut().insert(relation, entry.clone());
        entry
    }

    fn new(relation: Oid, header: Header, taken_in: u32) -> Self {
        let mut start = 0;
        let place = |(index, segment): (usize, &Segment)| {
            start += segment.rows;
            (segment.table, (index, start - segment.rows))
        };
        Self {
            relation,
            taken_in,
            segments: header.segments.iter().enumerate().map(place).collect(),
            counted: vec![Cell::new(None); header.segments.len()],
            columns: RefCell::default(),
            damage: RefCell::new(state::lasting_fault(relation, &header).map(str::to_owned)),
            bytes: Cell::new(0),
            header,
        }
    }

    pub fn damage(&self) -> Option<String> {
        self.damage.borrow().clone()
    }

    /// The rows of one table and its drift, unless they no longer describe it. With `recount`, the
    /// server's counts of changed rows are read however recently they were.
    pub fn rows_of(&self, table: Oid, pages: u32, recount: bool) -> Option<(Range<usize>, Drift)> {
        let (index, start) = *self.segments.get(&table.to_u32())?;
        let segment = &self.header.segments[index];
        let recent = self.counted[index]
            .get()
            .filter(|(when, _)| !recount && when.elapsed() < RECOUNT_EVERY);
        let counted = recent.unwrap_or_else(|| (Instant::now(), state::changes_since(segment)));
        self.counted[index].set(Some(counted));
        let drift = state::drift(segment, pages, counted.1).ok()?;
        Some((start..start + segment.rows, drift))
    }

    pub fn column(&self, number: i16) -> Option<Rc<LoadedColumn>> {
        if let Some(known) = self.columns.borrow().get(&number) {
            return known.clone();
        }
        let column = self.load(number).map(Rc::new);
        let bytes = column.as_ref().map_or(0, |c| {
            c.listed.bytes() + size_of_val(&*c.values) + c.codes.rows() * c.codes.width()
        });
        let limit = guc::sample_cache_bytes();
        let column = column.filter(|_| bytes <= limit);
        self.make_room(bytes, limit);
        self.bytes
            .set(self.bytes.get() + column.as_ref().map_or(0, |_| bytes));
        self.columns.borrow_mut().insert(number, column.clone());
        column
    }

    /// Over the limit, every loaded column goes. Those in use are loaded again.
    fn make_room(&self, bytes: usize, limit: usize) {
        let samples = samples();
        let samples = samples.borrow();
        let all = || samples.values().flatten().flatten();
        if all().map(|loaded| loaded.bytes.get()).sum::<usize>() + bytes > limit {
            for loaded in all() {
                loaded.columns.borrow_mut().clear();
                loaded.bytes.set(0);
            }
        }
    }

    fn load(&self, number: i16) -> Option<LoadedColumn> {
        let layout = self
            .header
            .columns
            .iter()
            .find(|layout| layout.number == number)?;
        let now = tables::current_layout(self.relation, number)?;
        if (Layout {
            sorted: layout.sorted,
            ..now
        }) != *layout
        {
            return None;
        }
        let unpack = |stored: StoredBytes, _: &Row| {
            let Some((listed, codes)) = CachedValues::decode(stored, &self.header, layout)? else {
                return Ok(None);
            };
            Ok(Some(LoadedColumn {
                values: (0..listed.count())
                    .map(|place| listed.handle(place))
                    .collect(),
                listed: Rc::new(listed),
                has_nulls: codes.scan(0..codes.rows(), 0..1).count() > 0,
                codes: Rc::new(codes),
                layout: layout.clone(),
            }))
        };
        read(self.relation, number, unpack)?.unwrap_or_else(|damage| {
            self.damage.replace(Some(damage));
            None
        })
    }
}
