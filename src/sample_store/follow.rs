//! Keeps samples true to drops, detaches and renames, for our event triggers.
//!
//! Each function checks the catalog for itself, so a call with untrue arguments changes nothing.

use pgrx::pg_sys::{self, Oid};

use super::pieces::Pieces;
use super::settings::{Definition, Settings};
use super::shared;
use crate::pg::store::Patience;
use crate::pg::{catalog, tables};

/// Deletes a sample's values, or those of one column, from the store and from the shared files.
pub(super) fn forget_values(relation: Oid, column: Option<i16>, patience: Patience) {
    if Pieces::open().delete(relation, column, patience) {
        shared::remove(relation);
        if catalog::has_relation(relation) {
            tables::invalidate(relation);
        }
    }
}

/// The values of one partition cannot be picked out of the dictionaries, so all go. The server need
/// not have locked the holder, and whoever is in our way is deleting them too.
fn forget_holder(holder: Oid) {
    forget_values(holder, None, Patience::GiveUp);
}

/// Its own sample goes, and so do the values of any other that holds rows of it.
pub fn table_dropped(table: Oid) {
    if catalog::has_relation(table) {
        return;
    }
    if Settings::open().remove(table) {
        forget_values(table, None, Patience::Wait);
    }
    Pieces::open()
        .holders(table)
        .into_iter()
        .for_each(forget_holder);
}

/// The table, with its own partitions, has left a parent.
pub fn table_detached(table: Oid) {
    let (pieces, mut judged) = (Pieces::open(), Vec::new());
    for part in tables::inheritors(table) {
        for holder in pieces.holders(part) {
            if !judged.contains(&holder) {
                judged.push(holder);
                if !tables::inheritors(holder).contains(&part) {
                    forget_holder(holder);
                }
            }
        }
    }
}

pub fn column_dropped(table: Oid, number: i16) {
    let is_gone = number > 0 && tables::column_types(table).get(number as usize - 1) == Some(&None);
    let settings = Settings::open();
    let Some(mut definition) = settings.get(table).filter(|_| is_gone) else {
        return;
    };
    if let Some(names) = &mut definition.shape.columns
        && names.iter().any(|name| !catalog::has_column(table, name))
    {
        names.retain(|name| catalog::has_column(table, name));
        if names.is_empty() {
            settings.remove(table);
            return forget_values(table, None, Patience::Wait);
        }
        settings.save(&definition);
    }
    forget_values(table, Some(number), Patience::Wait);
}

/// A column of `relation`, or of any table if that is not known, now has this name. A list with a
/// name that its table has lost is that of a table that the rename reached.
pub fn column_renamed(relation: Option<Oid>, new: &str) {
    let settings = Settings::open();
    // A type's rename reaches the tables of that type.
    let is_table =
        |relation: &Oid| catalog::relation_kind(*relation) != pg_sys::RELKIND_COMPOSITE_TYPE;
    let reached: Vec<Definition> = match relation.filter(is_table).map(tables::inheritors) {
        Some(tables) => tables
            .into_iter()
            .filter_map(|table| settings.get(table))
            .collect(),
        None => settings.all(),
    };
    for mut definition in reached {
        let table = definition.relation;
        if let Some(names) = &mut definition.shape.columns
            && catalog::has_column(table, new)
            && names.iter().all(|name| name != new)
            && let Some(old) = names
                .iter_mut()
                .find(|name| !catalog::has_column(table, name))
        {
            *old = new.to_owned();
            settings.save(&definition);
        }
    }
}
