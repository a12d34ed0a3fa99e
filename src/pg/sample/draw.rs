//! Draws a uniform sample of a table's rows, and encodes its columns.
//!
//! As in ANALYZE, about as many pages are read as rows are wanted, and a reservoir picks among
//! their rows. So every row has the same chance, and few of those chosen share a page.

use std::collections::HashMap;
use std::ffi::c_int;
use std::ptr::null_mut;
use std::rc::Rc;
use std::time::{Duration, Instant};

use pgrx::pg_sys::{self, Datum, HeapTuple, Oid, TupleDesc};

use super::{Definition, state};
use crate::estimate::Scale;
use crate::pg::column::{Budget, TypeScale, Values};
use crate::pg::error::{self, Code, Error};
use crate::pg::memory::Arena;
use crate::pg::{catalog, guard, text};
use crate::sample::{Codes, EncodedColumn, Header, Layout, Segment};

pub const MOST_BYTES: usize = 64 << 20;
const FETCH: i64 = 1000;
const REPORT_EVERY: Duration = Duration::from_secs(5);

pub struct Drawn {
    pub header: Header,
    /// The stored form of each of the header's columns.
    pub columns: Vec<Vec<u8>>,
}

struct Attribute {
    name: String,
    layout: Layout,
    by_value: bool,
}

pub fn draw(definition: &Definition) -> Drawn {
    let relation = definition.relation;
    let tables = state::tables_under(relation);
    check_kinds(relation, &tables);
    let attributes = attributes(definition);
    let mut segments: Vec<Segment> = tables.into_iter().filter_map(state::segment_now).collect();
    let pages: f64 = segments
        .iter()
        .map(|segment| f64::from(segment.pages))
        .sum();
    let share = (f64::from(definition.rows) / pages).min(1.0);

    as_owner(relation, || {
        let mut reservoir = Reservoir::new(definition, share, pages);
        reservoir.fill(&attributes);
        let places: HashMap<u32, usize> = segments
            .iter()
            .map(|segment| segment.table)
            .zip(0..)
            .collect();
        // A partition that was attached just now is left for the next refresh.
        reservoir
            .rows
            .retain(|(table, _)| places.contains_key(table));
        reservoir.random.shuffle(&mut reservoir.rows);
        reservoir.rows.sort_by_key(|(table, _)| places[table]);
        reservoir
            .rows
            .iter()
            .for_each(|(table, _)| segments[places[table]].rows += 1);
        for segment in &mut segments {
            segment.live_rows = reservoir
                .seen
                .get(&segment.table)
                .map_or(0.0, |rows| *rows as f64 / share);
        }

        let mut header = Header {
            id: reservoir.random.u64(..1 << 53),
            segments,
            columns: Vec::new(),
        };
        let mut columns: Vec<Vec<u8>> = Vec::new();
        for (mut attribute, field) in attributes.into_iter().zip(2..) {
            let room = MOST_BYTES.saturating_sub(columns.iter().map(Vec::len).sum());
            columns.push(reservoir.encode(&mut attribute, field, header.id, room));
            header.columns.push(attribute.layout);
        }
        Drawn { header, columns }
    })
}

fn check_kinds(relation: Oid, tables: &[Oid]) {
    let kinds = [
        pg_sys::RELKIND_RELATION,
        pg_sys::RELKIND_PARTITIONED_TABLE,
        pg_sys::RELKIND_MATVIEW,
    ];
    let unfit = |table: &&Oid| {
        !kinds.contains(&catalog::relation_kind(**table))
            || catalog::is_built_in(**table)
            || catalog::is_temporary(**table)
    };
    if let Some(table) = tables.iter().find(unfit) {
        Error::new(
            Code::ERRCODE_WRONG_OBJECT_TYPE,
            format!("cannot sample {}", catalog::relation_label(relation)),
        )
        .detail(format!(
            "{} is not a permanent, local table or materialized view of a user's.",
            catalog::relation_label(*table)
        ))
        .raise();
    }
}

fn attributes(definition: &Definition) -> Vec<Attribute> {
    /// A virtual generated column has no stored values.
    const VIRTUAL: u8 = b'v';
    let mut all = Vec::new();
    let read = |row: &pg_sys::FormData_pg_attribute| {
        all.extend(
            (row.attnum > 0 && !row.attisdropped && row.attgenerated as u8 != VIRTUAL).then(|| {
                Attribute {
                    name: text::from_server(text::name(&row.attname)),
                    layout: state::layout_of(row),
                    by_value: row.attbyval,
                }
            }),
        );
    };
    // SAFETY: that cache's first key is a relation, and its rows are pg_attribute's.
    unsafe {
        catalog::rows(
            pg_sys::SysCacheIdentifier::ATTNUM,
            definition.relation.into(),
            read,
        )
    };
    all.sort_by_key(|attribute| attribute.layout.number);
    if let Some(wanted) = &definition.columns {
        if let Some(name) = wanted
            .iter()
            .find(|name| all.iter().all(|attribute| attribute.name != **name))
        {
            let message = format!(
                "column \"{name}\" of relation {} does not exist",
                catalog::relation_label(definition.relation)
            );
            Error::new(Code::ERRCODE_UNDEFINED_COLUMN, message).raise();
        }
        all.retain(|attribute| wanted.contains(&attribute.name));
    }
    if all.is_empty() {
        Error::new(
            Code::ERRCODE_INVALID_PARAMETER_VALUE,
            "a sample needs at least one column",
        )
        .raise();
    }
    all
}

/// A type's comparator is the owner's choice, so it must not run with a superuser's rights.
/// Row security that would hide rows from the owner is an error, not a smaller sample.
fn as_owner<T>(relation: Oid, work: impl FnOnce() -> T) -> T {
    let (mut user, mut context) = (Oid::INVALID, 0);
    // SAFETY: this is what ANALYZE does. An error restores the user and ends the progress report.
    unsafe {
        pg_sys::GetUserIdAndSecContext(&raw mut user, &raw mut context);
        pg_sys::SetUserIdAndSecContext(
            catalog::relation_owner(relation),
            context | pg_sys::SECURITY_RESTRICTED_OPERATION as c_int,
        );
        pg_sys::pgstat_progress_start_command(
            pg_sys::ProgressCommandType::PROGRESS_COMMAND_ANALYZE,
            relation,
        );
        let result = guard::with_setting(c"row_security", c"off", work);
        pg_sys::pgstat_progress_end_command();
        pg_sys::SetUserIdAndSecContext(user, context);
        result
    }
}

struct Reservoir {
    relation: Oid,
    wanted: usize,
    /// Of the pages, and their number.
    share: f64,
    pages: f64,
    random: fastrand::Rng,
    memory: Arena,
    descriptor: TupleDesc,
    /// Each row with the table that it came from, which is also its first field.
    rows: Vec<(u32, HeapTuple)>,
    seen: HashMap<u32, usize>,
}

impl Reservoir {
    fn new(definition: &Definition, share: f64, pages: f64) -> Self {
        Self {
            relation: definition.relation,
            wanted: definition.rows as usize,
            share,
            pages,
            random: fastrand::Rng::new(),
            memory: Arena::new(),
            descriptor: null_mut(),
            rows: Vec::new(),
            seen: HashMap::new(),
        }
    }

    fn query(&self, attributes: &[Attribute]) -> String {
        let (schema, name) = catalog::relation_name(self.relation).unwrap_or_default();
        let [schema, name] = [schema, name].map(|name| text::quote_identifier(&name));
        let columns: Vec<String> = attributes
            .iter()
            .map(|a| text::quote_identifier(&a.name))
            .collect();
        let percent = self.share * 100.0;
        format!(
            "SELECT tableoid, {}, ctid FROM {schema}.{name} TABLESAMPLE pg_catalog.system ({percent:e})",
            columns.join(", ")
        )
    }

    fn fill(&mut self, attributes: &[Attribute]) {
        // The slots of pg_stat_progress_analyze.
        const PHASE: c_int = 0;
        const PAGES: c_int = 1;
        const PAGES_DONE: c_int = 2;
        let query = text::to_server(&self.query(attributes));
        let expected = (self.pages * self.share).round();
        let (mut count, mut pages, mut page, mut reported) = (0, 0, None, Instant::now());
        // SAFETY: SPI's protocol. The query's first field is an oid, and its last a row's address.
        // What is kept is copied into our own memory.
        unsafe {
            pg_sys::pgstat_progress_update_param(PHASE, 1);
            pg_sys::pgstat_progress_update_param(PAGES, expected as i64);
            pg_sys::SPI_connect();
            let cursor = pg_sys::SPI_cursor_open_with_args(
                null_mut(),
                query.as_ptr(),
                0,
                null_mut(),
                null_mut(),
                null_mut(),
                false,
                pg_sys::CURSOR_OPT_NO_SCROLL as c_int,
            );
            self.descriptor = self
                .memory
                .within(|| pg_sys::CreateTupleDescCopy((*cursor).tupDesc));
            loop {
                pg_sys::SPI_cursor_fetch(cursor, true, FETCH);
                let fetched = pg_sys::SPI_tuptable;
                let rows = std::slice::from_raw_parts((*fetched).vals, (*fetched).numvals as usize);
                for row in rows {
                    let table = self.field(*row, 1).map_or(0, |table| table.value() as u32);
                    let address = self
                        .field(*row, (*self.descriptor).natts)
                        .map(|tid| *tid.cast_mut_ptr::<[u16; 2]>());
                    pages += i64::from(page.replace((table, address)) != Some((table, address)));
                    count += 1;
                    self.offer(table, *row, count);
                }
                let is_last = rows.len() < FETCH as usize;
                pg_sys::SPI_freetuptable(fetched);
                if is_last {
                    break;
                }
                pg_sys::pgstat_progress_update_param(PAGES_DONE, pages.min(expected as i64));
                if reported.elapsed() >= REPORT_EVERY {
                    reported = Instant::now();
                    let name = catalog::relation_label(self.relation);
                    error::notify(&format!(
                        "sampling {name}: read {pages} of about {expected} pages"
                    ));
                }
            }
            pg_sys::SPI_cursor_close(cursor);
            pg_sys::SPI_finish();
        }
    }

    /// # Safety
    /// `row` is a row of the query, and the `count`th so far.
    unsafe fn offer(&mut self, table: u32, row: HeapTuple, count: usize) {
        *self.seen.entry(table).or_default() += 1;
        let place = if count <= self.wanted {
            count - 1
        } else {
            self.random.usize(..count)
        };
        if place < self.wanted {
            // SAFETY: the caller's promise; the row that makes way is our own copy.
            unsafe {
                let copy = (table, self.memory.within(|| pg_sys::heap_copytuple(row)));
                match self.rows.get_mut(place) {
                    Some(old) => pg_sys::heap_freetuple(std::mem::replace(old, copy).1),
                    None => self.rows.push(copy),
                }
            }
            if self.memory.bytes() > 8 * MOST_BYTES {
                too_large();
            }
        }
    }

    /// # Safety
    /// `row` is a row of the query.
    unsafe fn field(&self, row: HeapTuple, number: c_int) -> Option<Datum> {
        let mut is_null = false;
        // SAFETY: the caller's promise.
        let value =
            unsafe { pg_sys::SPI_getbinval(row, self.descriptor, number, &raw mut is_null) };
        (!is_null).then_some(value)
    }

    /// A column's stored form. Values are the same only if their bytes are, so none is altered.
    fn encode(&self, attribute: &mut Attribute, field: c_int, id: u64, room: usize) -> Vec<u8> {
        let (values, layout) = (Rc::new(Values::new()), &mut attribute.layout);
        let type_id = catalog::base_type(layout.type_id.into());
        let mut places: HashMap<Vec<u8>, u32> = HashMap::new();
        let (mut handles, mut bytes) = (Vec::new(), 0);
        let mut codes: Vec<u32> = Vec::with_capacity(self.rows.len());
        for (_, row) in &self.rows {
            guard::check_for_interrupts();
            // SAFETY: the field has the attribute's type, whose length says how to read it. What
            // is detoasted goes into the arena of `values`, and the rest stays in the row.
            let found = unsafe {
                self.field(*row, field).map(|datum| match layout.length {
                    _ if attribute.by_value => (datum, datum.value().to_le_bytes().to_vec()),
                    Some(length) => (
                        datum,
                        std::slice::from_raw_parts(datum.cast_mut_ptr(), length).to_vec(),
                    ),
                    None => {
                        let flat = values
                            .arena
                            .within(|| pg_sys::pg_detoast_datum_copy(datum.cast_mut_ptr()));
                        let content =
                            std::slice::from_raw_parts(flat.cast::<u8>(), pgrx::varsize_4b(flat))
                                .to_vec();
                        if places.contains_key(&content) {
                            pg_sys::pfree(flat.cast());
                        }
                        (flat.into(), content)
                    }
                })
            };
            codes.push(found.map_or(0, |(datum, content)| {
                let length = content.len();
                *places.entry(content).or_insert_with(|| {
                    bytes += length;
                    // SAFETY: the first of its kind, which was not freed above.
                    handles.push(unsafe { values.add(datum, type_id) });
                    handles.len() as u32
                })
            }));
            if bytes > room {
                too_large();
            }
        }

        let mut entries: Vec<(&[u8], u32)> = places
            .iter()
            .map(|(content, code)| (content.as_slice(), *code))
            .collect();
        entries.sort_by_key(|(_, code)| *code);
        let unlimited = Rc::new(Budget::new(f64::INFINITY));
        let scale = TypeScale::new(
            type_id,
            layout.collation.into(),
            false,
            values.clone(),
            unlimited,
        );
        if let Some(scale) = &scale {
            entries.sort_by(|a, b| {
                scale.compare(handles[a.1 as usize - 1], handles[b.1 as usize - 1])
            });
        }
        layout.sorted = scale.is_some();
        let mut renumbered = vec![0; entries.len() + 1];
        entries
            .iter()
            .zip(1..)
            .for_each(|((_, old), new)| renumbered[*old as usize] = new);
        let column = EncodedColumn {
            values: entries.iter().map(|(content, _)| *content).collect(),
            codes: Codes::new(
                codes
                    .into_iter()
                    .map(|code| renumbered[code as usize])
                    .collect(),
            ),
        };
        Some(column.encode(id))
            .filter(|stored| stored.len() <= room)
            .unwrap_or_else(|| too_large())
    }
}

fn too_large() -> ! {
    let message = format!("the sample would be larger than {} MB", MOST_BYTES >> 20);
    Error::new(Code::ERRCODE_PROGRAM_LIMIT_EXCEEDED, message)
        .hint("Ask for fewer rows, or name only the columns that queries filter on.")
        .raise()
}
