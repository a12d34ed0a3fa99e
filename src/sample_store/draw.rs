//! Draws a uniform sample of a table's rows, and encodes its columns.
//!
//! As in ANALYZE, about as many pages are read as rows are wanted, and a reservoir picks among
//! their rows. So every row has the same chance, and few of those chosen share a page.
//!
//! `manage.rs` calls it, for a new sample and for a refresh.

use pgrx::pg_sys::{self, Oid};

use super::reservoir::{MOST_BYTES, Reservoir};
use super::settings::Definition;
use super::{dictionary, freshness};
use crate::pg::error::{Code, Error};
use crate::pg::tables::{self, Attribute, Lock};
use crate::pg::{catalog, counters};
use crate::sample::{FORMAT, Header, Segment};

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

pub fn draw(definition: &Definition) -> Drawn {
    let relation = definition.relation;
    let mut tables = tables::inheritors(relation);
    // Only one that was attached a moment ago is not locked yet.
    tables
        .iter()
        .for_each(|table| tables::lock(*table, Lock::Read));
    tables.retain(|table| catalog::has_relation(*table));
    check_kinds(relation, &tables);
    let attributes = attributes(definition);
    let epoch = counters::epoch();
    let mut segments: Vec<Segment> = tables.into_iter().filter_map(segment_now).collect();

    tables::as_owner(relation, || {
        if catalog::hides_rows(relation) {
            let name = catalog::relation_label(relation);
            let message = format!("row-level security hides rows of {name} from its owner");
            Error::new(Code::ERRCODE_INSUFFICIENT_PRIVILEGE, message).raise();
        }
        let mut reservoir = Reservoir::fill(definition, &attributes, &mut segments);
        fastrand::shuffle(&mut reservoir.rows);
        reservoir.rows.sort_by_key(|row| row.segment);
        let parts = segments.len();
        for rows in reservoir.rows.chunk_by(|a, b| a.segment == b.segment) {
            let (segment, all) = (&mut segments[rows[0].segment], rows.iter());
            segment.rows = rows.len();
            segment.witnesses = freshness::pick_witnesses(
                all.filter_map(|row| row.witness).collect(),
                reservoir.rows.len(),
                parts,
            );
        }

        let mut header = Header {
            format: FORMAT,
            id: fastrand::u64(..1 << 53),
            epoch,
            segments,
            columns: Vec::new(),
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
