//! Draws a uniform sample of a table's rows, and encodes its columns.
//!
//! As in ANALYZE, about as many pages are read as rows are wanted, and a reservoir picks among
//! their rows. So every row has the same chance, and few of those chosen share a page.
//!
//! `manage.rs` calls it, for a new sample and for a refresh.

use std::cell::Cell;

use pgrx::pg_sys::{self, Oid};

use super::pieces::{Pieces, Place, Stamp};
use super::reservoir::{MOST_BYTES, Reservoir};
use super::settings::Definition;
use super::{dictionary, exclusions, freshness, shared};
use crate::pg::error::{Code, Error};
use crate::pg::store::Patience;
use crate::pg::tables::{self, Attribute, Lock};
use crate::pg::{catalog, counters};
use crate::sample::{FORMAT, Header, Segment};

thread_local! {
    static LISTENER: Cell<fn()> = const { Cell::new(|| ()) };
}

/// `listener` hears of each sample and link that this backend stores, before it commits.
pub fn on_store(listener: fn()) {
    LISTENER.set(listener);
}

pub struct Drawn {
    pub header: Header,
    /// The stored form of each of the header's columns.
    pub columns: Vec<Vec<u8>>,
}

/// Raises an error if such a sample cannot be taken.
pub fn check(definition: &Definition) {
    check_kinds(definition.relation, &[definition.relation]);
    attributes(definition);
}

/// A segment with no rows yet, for a table as it is now. `None` if it has no storage.
fn segment_now(table: Oid) -> Option<Segment> {
    Some(Segment {
        table: table.to_u32(),
        rows: 0,
        file: catalog::relation_file(table)?.to_u32(),
        pages: tables::pages(table)?,
        live_rows: 0.0,
        changes: counters::changes(table).unwrap_or(0.0),
        inserts: counters::inserts(table).unwrap_or(0.0),
        room: 0.0,
        witnesses: Vec::new(),
    })
}

/// It is small enough for any reader of JSON.
pub fn new_id() -> u64 {
    fastrand::u64(..1 << 53)
}

pub fn draw(definition: &Definition) -> Drawn {
    draw_with(
        definition,
        |attributes, segments| Reservoir::fill(definition, attributes, segments),
        true,
    )
}

/// Encodes the rows that `read` picks of the table, as its owner. With `is_sample` they are put in
/// random order within each segment.
pub fn draw_with(
    definition: &Definition,
    read: impl FnOnce(&[Attribute], &mut [Segment]) -> Reservoir,
    is_sample: bool,
) -> Drawn {
    let relation = definition.relation;
    let mut tables = tables::inheritors(relation);
    // Only one that was attached a moment ago is not locked yet.
    tables
        .iter()
        .for_each(|table| tables::lock(*table, Lock::Read));
    tables.retain(|table| catalog::has_relation(*table));
    check_kinds(relation, &tables);

    let (mut attributes, excluded) = (attributes(definition), exclusions::of(relation));
    let names: Vec<String> = attributes.iter().map(|own| own.name.clone()).collect();
    excluded.check(relation, if excluded.covers(&names) { &names } else { &[] });
    attributes.retain(|own| !excluded.columns.contains(&own.name));
    let epoch = counters::epoch();
    let mut segments: Vec<Segment> = tables.into_iter().filter_map(segment_now).collect();

    tables::as_owner(relation, || {
        if catalog::hides_rows(relation) {
            let name = catalog::relation_label(relation);
            let message = format!("row-level security hides rows of {name} from its owner");
            Error::new(Code::ERRCODE_INSUFFICIENT_PRIVILEGE, message).raise();
        }
        let mut reservoir = read(&attributes, &mut segments);
        if is_sample {
            fastrand::shuffle(&mut reservoir.rows);
            reservoir.rows.sort_by_key(|row| row.segment);
        }
        for row in &reservoir.rows {
            segments[row.segment].rows += 1;
            segments[row.segment].witnesses.extend(row.witness);
        }
        let parts = segments.len();
        for Segment { witnesses, .. } in &mut segments {
            *witnesses =
                freshness::pick_witnesses(std::mem::take(witnesses), reservoir.rows.len(), parts);
        }

        let mut header = Header {
            format: FORMAT,
            id: new_id(),
            epoch,
            segments,
            columns: Vec::new(),
            reach: None,
        };
        let mut columns: Vec<Vec<u8>> = Vec::new();
        for (mut attribute, field) in attributes.into_iter().zip(0..) {
            let room = MOST_BYTES.saturating_sub(columns.iter().map(Vec::len).sum());
            columns.push(dictionary::encode(
                &reservoir,
                &mut attribute,
                field,
                header.id,
                room,
            ));
            header.columns.push(attribute.layout);
        }
        Drawn { header, columns }
    })
}

impl Drawn {
    /// Stores it in the place of what was there, and returns its bytes.
    pub fn store(&self, place: Place, patience: Patience) -> usize {
        let table = self
            .header
            .reach
            .as_ref()
            .map_or(place.relation, |reach| reach.table.into());
        exclusions::admit(table, &self.header.columns);
        let (header, pieces, stamp) = (self.header.encode(), Pieces::open(), Stamp::now());
        pieces.delete(place, None, patience);
        shared::remove(place.relation);
        let other = self.header.reach.iter().map(|reach| reach.table);
        let mut sources: Vec<Oid> = other.chain(self.header.sources()).map(Oid::from).collect();
        sources.dedup();
        pieces.write_header(place, stamp, &sources, &header);
        for (layout, content) in self.header.columns.iter().zip(&self.columns) {
            pieces.write_column(place, layout.number, stamp, content);
        }
        tables::invalidate(place.relation);
        LISTENER.get()();
        header.len() + self.columns.iter().map(Vec::len).sum::<usize>()
    }
}

pub fn can_be_sampled(table: Oid) -> bool {
    let kinds = [
        pg_sys::RELKIND_RELATION,
        pg_sys::RELKIND_PARTITIONED_TABLE,
        pg_sys::RELKIND_MATVIEW,
    ];
    kinds.contains(&catalog::relation_kind(table))
        && !catalog::is_built_in(table)
        && !catalog::is_temporary(table)
}

pub(super) fn check_kinds(relation: Oid, tables: &[Oid]) {
    if let Some(table) = tables.iter().find(|table| !can_be_sampled(**table)) {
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
    let mut all = tables::attributes(definition.relation);

    if let Some(wanted) = &definition.shape.columns {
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
