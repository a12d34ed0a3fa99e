//! Keeps samples true to drops and renames, for our event triggers. SQL would miss rows newer than
//! its snapshot.
//!
//! Each function checks the catalog for itself, so a call with untrue arguments changes nothing.

use pgrx::pg_sys::{self, Oid};

use super::stored::{self, DATA, SETTINGS, definitions};
use crate::pg::store::Row;
use crate::pg::{catalog, tables};

/// Its own sample goes, and so do the values of any other that holds rows of it.
pub fn table_dropped(table: Oid) {
    if catalog::relation_name(table).is_some() {
        return;
    }
    let (data, mut holders) = (stored::open(DATA), Vec::new());
    if !definitions(Some(table)).is_empty() {
        stored::open(SETTINGS).delete(table);
        data.delete(table);
    }
    data.scan(None, |row| {
        if row.oids(c"sources", pg_sys::OIDARRAYOID).contains(&table) {
            holders.extend(row.number(c"relation", pg_sys::OIDOID));
        }
    });
    for holder in holders.into_iter().map(|oid| Oid::from(oid as u32)) {
        data.delete(holder);
        if catalog::relation_name(holder).is_some() {
            tables::invalidate(holder);
        }
    }
}

pub fn column_dropped(table: Oid, number: i16) {
    let is_gone = number > 0 && tables::current_layout(table, number).is_none();
    let Some(mut definition) = definitions(Some(table)).pop().filter(|_| is_gone) else {
        return;
    };
    if let Some(names) = &mut definition.columns
        && names.iter().any(|name| !catalog::has_column(table, name))
    {
        names.retain(|name| catalog::has_column(table, name));
        if names.is_empty() {
            stored::open(SETTINGS).delete(table);
            return stored::open(DATA).delete(table);
        }
        definition.save();
    }
    let is_its = |row: &Row| row.number(c"column_number", pg_sys::INT2OID) == Some(number.into());
    stored::open(DATA).delete_where(table, is_its);
}

/// The server tells only the new name, and not the children that it reached. A list with a name
/// that its table has lost is one of theirs.
pub fn column_renamed(new: &str) {
    for mut definition in definitions(None) {
        let table = definition.relation;
        if let Some(names) = &mut definition.columns
            && catalog::has_column(table, new)
            && names.iter().all(|name| name != new)
            && let Some(old) = names
                .iter_mut()
                .find(|name| !catalog::has_column(table, name))
        {
            *old = new.to_owned();
            definition.save();
        }
    }
}
