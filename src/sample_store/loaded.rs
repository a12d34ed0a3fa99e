//! The samples that this backend has looked at: each one's header, and the columns that
//! `sampled.rs` has asked for. One is kept until its table or a partition of it is invalidated.

use std::cell::{Cell, OnceCell, RefCell};
use std::io;
use std::ops::Range;
use std::rc::Rc;
use std::time::{Duration, Instant};

use pgrx::pg_sys::Oid;
use rustc_hash::FxHashMap;

use super::freshness::{self, Changes, Drift, Reason};
use super::pieces::{Pieces, Place, Stamp};
use super::shared::{self, Shared};
use crate::guc;
use crate::pg::datum::CachedValues;
use crate::pg::mapping::Mapping;
use crate::pg::store::{self, Busy, Patience};
use crate::pg::{cache, catalog, error, guard};
use crate::sample::{ColumnMap, Damage, Header, Layout, PlainColumn, Segment};

/// The server's counts of changed rows lag by about as long. It is `PGSTAT_MIN_INTERVAL`.
const RECOUNT_EVERY: Duration = Duration::from_secs(1);

/// How long no file is made after one could not be, as on a full disk. A choice.
const RETRY_AFTER: Duration = Duration::from_secs(10);

/// When a segment's changes were last counted, and how many there were.
type Counted = (Instant, Result<Changes, Reason>);

pub struct Loaded {
    pub place: Place,
    pub header: Header,
    pub stamp: Stamp,
    /// Some table has been truncated or rewritten, which rules out the sample taken as a whole.
    pub has_lost_file: bool,
    /// For each table, its segment and where that starts.
    segments: FxHashMap<u32, (usize, usize)>,
    counted: Vec<Cell<Option<Counted>>>,
    /// `None` is one that cannot be used.
    columns: RefCell<FxHashMap<i16, Option<Rc<CachedValues>>>>,
    damage: RefCell<Option<String>>,
    bytes: Cell<usize>,
    /// For a sample, the directions of links that start from it.
    links: OnceCell<Vec<Rc<Loaded>>>,
}

/// `None` is a table with no stored sample, and an error says why one cannot be read.
type Entry = Option<Result<Rc<Loaded>, String>>;

#[derive(Default)]
struct Samples {
    entries: FxHashMap<Oid, Entry>,
    /// For a table, the samples of others that have a segment of it.
    holders: FxHashMap<Oid, Vec<Oid>>,
    store: Oid,
}

thread_local! {
    static SAMPLES: RefCell<Samples> = RefCell::default();
    static FAILED_TO_WRITE: Cell<Option<Instant>> = const { Cell::new(None) };
}

fn forget_changed() {
    for relation in cache::take_changed_relations() {
        // The store is invalidated by its own vacuum too. Only its drop matters.
        if SAMPLES.with_borrow(|samples| samples.store) == relation {
            cache::watch(relation);
            if !catalog::has_relation(relation) {
                drop(SAMPLES.take());
            }
        }
        SAMPLES.with_borrow_mut(|samples| {
            let holders = samples.holders.remove(&relation).unwrap_or_default();
            for sampled in holders.into_iter().chain([relation]) {
                samples.entries.remove(&sampled);
            }
        });
    }
}

enum Failure {
    Busy,
    Damaged(Damage),
    File(io::Error),
}

impl From<Busy> for Failure {
    fn from(_: Busy) -> Self {
        Self::Busy
    }
}

impl From<Damage> for Failure {
    fn from(damage: Damage) -> Self {
        Self::Damaged(damage)
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::File(error)
    }
}

/// Reads from the store. The outer error is one that will pass. Damage gets a warning, once until
/// the sample changes.
fn read<T>(
    relation: Oid,
    work: impl FnOnce() -> Result<Option<T>, Failure>,
) -> Result<Result<Option<T>, String>, Busy> {
    let warn = |why: &str| {
        let name = catalog::relation_label(relation);
        error::warn(&format!("the sample of {name} is ignored, because {why}"));
    };
    let why = match guard::attempt(work) {
        Ok(Ok(found)) => return Ok(Ok(found)),
        Ok(Err(Failure::Busy)) => return Err(Busy),
        Ok(Err(Failure::File(error))) => {
            FAILED_TO_WRITE.set(Some(Instant::now()));
            warn(&format!("a temporary file could not be made: {error}"));
            return Err(Busy);
        }
        Ok(Err(Failure::Damaged(Damage::UnknownVersion(version)))) => {
            format!("its format {version} is unknown to this release")
        }
        Ok(Err(Failure::Damaged(Damage::Corrupt))) | Err(_) => "it is damaged".to_owned(),
    };
    warn(&why);
    Ok(Err(why))
}

impl Loaded {
    /// Without patience, a sample that cannot be read at once is none.
    pub fn of(relation: Oid, patience: Patience) -> Entry {
        forget_changed();
        if let Some(known) = SAMPLES.with_borrow(|samples| samples.entries.get(&relation).cloned())
        {
            return known;
        }
        cache::watch(relation);
        let found = match Pieces::find() {
            Some(pieces) => read(relation, || {
                Self::read(pieces, Place::sample(relation), patience)
            })
            .ok()?,
            None => Ok(None),
        };
        let entry = found.map(|loaded| loaded.map(Rc::new)).transpose();
        SAMPLES.with_borrow_mut(|samples| samples.entries.insert(relation, entry.clone()));
        entry
    }

    /// Those that were made for this very sample.
    pub fn links(&self, patience: Patience) -> &[Rc<Self>] {
        let load = || {
            let (pieces, mut all) = (Pieces::find().ok_or(Busy)?, Vec::new());
            for place in pieces.links(self.place.relation, patience)? {
                let found = read(place.relation, || Self::read(pieces, place, patience))?;
                let is_ours = |link: &Self| {
                    link.header
                        .reach
                        .as_ref()
                        .is_some_and(|reach| reach.source == self.header.id)
                };
                all.extend(found.ok().flatten().filter(is_ours).map(Rc::new));
            }
            Ok::<_, Busy>(all)
        };
        match self.links.get() {
            Some(known) => known,
            None => load().map_or(&[], |all| self.links.get_or_init(|| all)),
        }
    }

    fn read(pieces: Pieces, place: Place, patience: Patience) -> Result<Option<Self>, Failure> {
        cache::watch(pieces.oid());
        SAMPLES.with_borrow_mut(|samples| samples.store = pieces.oid());
        let Some((stamp, bytes)) = pieces.header(place, patience)? else {
            return Ok(None);
        };
        let header = Header::decode(&bytes)?;
        let relation = place.relation;
        let own = header
            .reach
            .as_ref()
            .map_or(relation, |reach| reach.table.into());
        let tables = header
            .segments
            .iter()
            .map(|segment| Oid::from(segment.table));
        for table in tables.chain([own]).filter(|table| *table != relation) {
            cache::watch(table);
            SAMPLES.with_borrow_mut(|samples| {
                let holders = samples.holders.entry(table).or_default();
                holders.extend((!holders.contains(&relation)).then_some(relation));
            });
        }
        let mut start = 0;
        let locate = |(index, segment): (usize, &Segment)| {
            start += segment.rows;
            (segment.table, (index, start - segment.rows))
        };
        // The other table of a link need not be one that the planner has locked.
        let fault = store::with_lock(own, patience, || freshness::lasting_fault(own, &header))?;
        Ok(Some(Self {
            place,
            links: OnceCell::new(),
            stamp,
            has_lost_file: (header.segments.iter())
                .any(|then| then.rows > 0 && freshness::is_rewritten(then)),
            segments: header.segments.iter().enumerate().map(locate).collect(),
            counted: vec![Cell::new(None); header.segments.len()],
            columns: RefCell::default(),
            damage: RefCell::new(fault.map(str::to_owned)),
            bytes: Cell::new(0),
            header,
        }))
    }

    pub fn damage(&self) -> Option<String> {
        self.damage.borrow().clone()
    }

    /// The rows and the drift of a table that has `pages` now, or why they no longer describe it.
    /// With `recount`, its changes are counted however recently they were.
    pub fn rows_of(
        &self,
        table: Oid,
        pages: u32,
        recount: bool,
    ) -> Result<(Range<usize>, Drift), Reason> {
        let Some(&(index, start)) = self.segments.get(&table.to_u32()) else {
            return (pages == 0)
                .then(Default::default)
                .ok_or("a partition was added");
        };
        let segment = &self.header.segments[index];
        let changes = || {
            let recent = self.counted[index].get();
            let recent = recent.filter(|(when, _)| !recount && when.elapsed() < RECOUNT_EVERY);
            let counted = recent.unwrap_or_else(|| {
                (
                    Instant::now(),
                    freshness::changes_since(segment, self.header.epoch),
                )
            });
            self.counted[index].set(Some(counted));
            counted.1
        };
        Ok((
            start..start + segment.rows,
            freshness::drift(segment, pages, changes)?,
        ))
    }

    pub fn column(&self, number: i16) -> Option<(Rc<CachedValues>, &Layout)> {
        let layout = self
            .header
            .columns
            .iter()
            .find(|layout| layout.number == number)?;
        if let Some(known) = self.columns.borrow().get(&number) {
            return Some((known.clone()?, layout));
        }
        let column = read(self.place.relation, || self.load(layout)).ok()?;
        let column = column.unwrap_or_else(|damage| {
            self.damage.replace(Some(damage));
            None
        });
        let limit = guc::sample_cache_bytes();
        let column = column.filter(|column| column.bytes() <= limit).map(Rc::new);
        let bytes = column.as_ref().map_or(0, |column| column.bytes());
        make_room(bytes, limit);
        self.bytes.set(self.bytes.get() + bytes);
        self.columns.borrow_mut().insert(number, column.clone());
        Some((column?, layout))
    }

    fn load(&self, layout: &Layout) -> Result<Option<CachedValues>, Failure> {
        let shared = Shared::new(self.place, self.header.id, layout.number);
        let file = match shared.open() {
            Some(file) => Some(file),
            None => self.share(&shared, layout)?,
        };
        let column = file.map(|file| CachedValues::of_sample(file, &self.header, layout));
        Ok(column.transpose()?)
    }

    /// Copies a column from the store to its file, in today's format, and checks all of it.
    fn share(&self, shared: &Shared, layout: &Layout) -> Result<Option<Mapping>, Failure> {
        if FAILED_TO_WRITE
            .get()
            .is_some_and(|when| when.elapsed() < RETRY_AFTER)
        {
            return Err(Failure::Busy);
        }
        let (pieces, mut draft) = (Pieces::find().ok_or(Busy)?, shared.draft()?);
        let mut old = Vec::new();
        let take = |start: usize, bytes: &[u8]| match self.header.format {
            1 => old.push((start, bytes.to_vec())),
            _ => draft.write(start, bytes),
        };
        if !pieces.column(
            self.place,
            layout.number,
            self.stamp,
            Patience::GiveUp,
            take,
        )? {
            return Ok(None);
        }
        if self.header.format == 1 {
            old.sort();
            let stored: Vec<u8> = old.into_iter().flat_map(|(_, bytes)| bytes).collect();
            let column = PlainColumn::from_format_1(&stored, self.header.id, layout)?;
            draft.write(0, &column.encode(self.header.id, layout));
        }
        let file = draft.map()?;
        ColumnMap::of(file.bytes(), &self.header, layout)?.verify(file.bytes())?;
        let file = draft.publish().unwrap_or(file);
        shared::sweep(|relation| {
            !matches!(
                pieces.header(Place::sample(relation), Patience::GiveUp),
                Ok(None)
            )
        });
        Ok(Some(file))
    }
}

/// Over the limit, every mapped column goes. Those in use are mapped again.
fn make_room(bytes: usize, limit: usize) {
    SAMPLES.with_borrow(|samples| {
        let own = || samples.entries.values().flatten().flatten();
        let all = || own().chain(own().flat_map(|sample| sample.links.get().into_iter().flatten()));
        if all().map(|loaded| loaded.bytes.get()).sum::<usize>() + bytes > limit {
            for loaded in all() {
                loaded.columns.borrow_mut().clear();
                loaded.bytes.set(0);
            }
        }
    });
}
