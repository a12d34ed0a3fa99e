//! Draws a uniform sample of a table's rows, and encodes its columns.
//!
//! As in ANALYZE, about as many pages are read as rows are wanted, and a reservoir picks among
//! their rows. So every row has the same chance, and few of those chosen share a page.
//!
//! `create` calls it, for a new sample and for a refresh.

use std::collections::HashMap;

use pgrx::pg_sys::{self, Oid};

use super::reservoir::{MOST_BYTES, Reservoir};
use super::stored::Definition;
use super::{dictionary, state};
use crate::pg::catalog;
use crate::pg::error::{Code, Error};
use crate::pg::tables::{self, Attribute, Lock};
use crate::sample::{Header, Segment};

pub struct Drawn {
    pub header: Header,
    /// The stored form of each of the header's columns.
    pub columns: Vec<Vec<u8>>,
}

pub fn draw(definition: &Definition) -> Drawn {
    let relation = definition.relation;
    let tables = tables::inheritors(relation, Lock::Read);
    check_kinds(relation, &tables);
    let attributes = attributes(definition);
    let mut segments: Vec<Segment> = tables.into_iter().filter_map(state::segment_now).collect();
    let pages: f64 = segments
        .iter()
        .map(|segment| f64::from(segment.pages))
        .sum();
    let share = (f64::from(definition.rows) / pages.max(1.0)).min(1.0);

    tables::as_owner(relation, || {
        let mut reservoir = Reservoir::fill(definition, &attributes, share, pages);
        let places: HashMap<u32, usize> = segments
            .iter()
            .map(|segment| segment.table)
            .zip(0..)
            .collect();
        // A partition that was attached just now is left for the next refresh.
        reservoir
            .rows
            .retain(|(table, _)| places.contains_key(table));
        fastrand::shuffle(&mut reservoir.rows);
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
            id: fastrand::u64(..1 << 53),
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
