//! Draws a uniform sample of a table's rows, and encodes its columns.
//!
//! As in ANALYZE, about as many pages are read as rows are wanted, and a reservoir picks among
//! their rows. So every row has the same chance, and few of those chosen share a page.

use std::collections::HashMap;
use std::ffi::c_int;

use pgrx::pg_sys::{self, Oid};

use super::reservoir::Reservoir;
use super::{Definition, dictionary, state};
use crate::pg::error::{Code, Error};
use crate::pg::{catalog, compat, guard, text};
use crate::sample::{Header, Layout, Segment};

pub const MOST_BYTES: usize = 64 << 20;

pub struct Drawn {
    pub header: Header,
    /// The stored form of each of the header's columns.
    pub columns: Vec<Vec<u8>>,
}

pub struct Attribute {
    pub name: String,
    pub layout: Layout,
    pub by_value: bool,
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
    let share = (f64::from(definition.rows) / pages.max(1.0)).min(1.0);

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
    struct Report;
    impl Drop for Report {
        fn drop(&mut self) {
            // SAFETY: it cannot fail.
            unsafe { pg_sys::pgstat_progress_end_command() };
        }
    }
    let (mut user, mut context) = (Oid::INVALID, 0);
    // SAFETY: this is what ANALYZE does. An error restores the user.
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
        let _report = Report;
        let result = guard::with_setting(c"row_security", c"off", || {
            compat::restrict_search_path();
            work()
        });
        pg_sys::SetUserIdAndSecContext(user, context);
        result
    }
}

pub fn too_large() -> ! {
    let message = format!("the sample would be larger than {} MB", MOST_BYTES >> 20);
    Error::new(Code::ERRCODE_PROGRAM_LIMIT_EXCEEDED, message)
        .hint("Ask for fewer rows, or name only the columns that queries filter on.")
        .raise()
}
