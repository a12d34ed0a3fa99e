//! What the background worker does to samples and links. No step waits for a table: each raises
//! `lock_not_available` instead.

use pgrx::pg_sys::Oid;

use super::links::{self, Link, Links, Origin};
use super::pieces::{Pieces, Place};
use super::settings::{Definition, Settings, Shape};
use super::{exclusions, follow, locks, manage, state};
use crate::pg::error::{Code, Error};
use crate::pg::{catalog, gates};

/// Whether the extension is here, in a release that has room for all this.
pub fn is_possible() -> bool {
    exclusions::store_oid().is_some()
}

pub fn lock(tables: &[Oid]) {
    if !exclusions::store_oid().is_some_and(gates::try_to_pass)
        || !locks::lock_all(tables, 0).is_empty()
        || !tables.iter().copied().all(catalog::has_relation)
    {
        Error::new(Code::ERRCODE_LOCK_NOT_AVAILABLE, "a table is busy").raise();
    }
}

pub fn samples() -> Vec<Definition> {
    let mut all = Settings::open().all();
    all.retain(|own| catalog::has_relation(own.relation));
    all
}

pub fn has_sample(table: Oid) -> bool {
    Settings::open().get(table).is_some()
}

pub fn is_excluded(table: Oid) -> bool {
    Settings::open()
        .get(table)
        .is_some_and(|own| own.is_excluded())
}

fn is_automatic(table: Oid) -> bool {
    Settings::open()
        .get(table)
        .is_some_and(|own| own.shape.is_automatic)
}

pub fn holds_excluded(table: Oid) -> bool {
    let excluded = exclusions::of(table);
    let is_stored = |name: &String| {
        catalog::column_number(table, name)
            .is_some_and(|number| Pieces::open().has(Place::sample(table), number))
    };
    (excluded.is_whole && sample_bytes(table) > 0) || excluded.columns.iter().any(is_stored)
}

/// Whether a sample is to be taken anew.
pub fn is_due(table: Oid) -> bool {
    !is_excluded(table)
        && state(table, false)
            .is_some_and(|state| state.is_ageing || state.lacks_columns || state.reason().is_some())
}

/// Takes the sample of a table that is locked, and makes its links. One that it has keeps its settings.
pub fn sample(relation: Oid, rows: i32) {
    let shape = Shape {
        is_automatic: true,
        ..Shape::manual(rows)
    };
    let known = Settings::open().get(relation);
    manage::take_with_links(&known.unwrap_or(Definition { relation, shape }));
}

/// For tables that are locked and sampled.
pub fn link(link: &Link) {
    if !links::is_dropped(link) {
        links::create(link, Origin::Learned);
    }
}

/// Whether the link is there only because of the worker.
pub fn is_automatic_link(link: &Link, origin: Origin) -> bool {
    origin == Origin::Learned
        || (origin == Origin::ForeignKey && link.tables().into_iter().any(is_automatic))
}

pub fn sample_bytes(table: Oid) -> usize {
    Pieces::open().bytes(Place::sample(table))
}

/// The bytes of the automatic samples of these tables, and of the automatic links at them.
pub fn bytes_at(tables: &[Oid]) -> usize {
    let mut bytes = 0;
    for (place, table) in tables
        .iter()
        .enumerate()
        .filter(|own| !tables[..own.0].contains(own.1))
    {
        let mut own = Links::find()
            .map(|links| links.of(*table))
            .unwrap_or_default();
        own.retain(|(link, origin)| {
            !link
                .tables()
                .iter()
                .any(|end| tables[..place].contains(end))
                && is_automatic_link(link, *origin)
        });
        bytes += own
            .iter()
            .map(|(link, _)| links::bytes(link))
            .sum::<usize>();
        bytes += if is_automatic(*table) {
            sample_bytes(*table)
        } else {
            0
        };
    }
    bytes
}

/// The same for the whole database.
pub fn bytes() -> usize {
    bytes_at(&samples().iter().map(|own| own.relation).collect::<Vec<_>>())
}

/// Drops it with the worker's links at it, unless someone has made it theirs.
pub fn drop_sample(table: Oid) {
    if is_automatic(table) {
        let links = Links::find().map(|links| links.of(table));
        links.iter().flatten().for_each(|(link, _)| drop_link(link));
        Settings::open().remove(table);
        follow::forget_sample(table);
    }
}

pub fn drop_link(link: &Link) {
    if links::origin(link) == Some(Origin::Learned) {
        links::forget(link);
    }
}

/// Waits until the worker has no step under way, and keeps it from any until the transaction ends. The gate
/// is that of one of our own relations.
pub fn hold_worker() {
    exclusions::store_oid().into_iter().for_each(gates::close);
}

/// Drops all that the worker has made, after that. Returns how many samples went.
pub fn drop_all() -> usize {
    links::all().iter().for_each(|(link, _)| drop_link(link));
    let mut own = samples();
    own.retain(|own| own.shape.is_automatic);
    own.iter().for_each(|own| drop_sample(own.relation));
    own.len()
}
