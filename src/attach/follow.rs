//! Keeps the stored names true whoever renames or drops an object, for our event triggers. It can
//! neither add an attachment nor move one to another object. Nothing is locked or written unless a
//! row is affected, so other DDL never waits.

use std::cell::RefCell;
use std::ffi::CStr;

use pgrx::pg_sys::Oid;
use rustc_hash::FxHashMap;

use super::stored::{Entries, Entry};
use crate::pg::catalog;

thread_local! {
    /// For each statement under way, the rows that it may rename and their objects.
    static AT_STAKE: RefCell<FxHashMap<usize, Vec<(Entry, Oid)>>> = RefCell::default();
}

/// A statement is about to rename or move objects of this name, or of any.
pub fn before_rename(statement: usize, name: Option<&CStr>) {
    let entries = Entries::find().map(|entries| entries.named(name));
    let named = entries
        .into_iter()
        .flatten()
        .filter(|entry| entry.name.is_some());
    let found: Vec<_> = named
        .filter_map(|entry| entry.object().map(|object| (entry, object)))
        .collect();
    AT_STAKE.with_borrow_mut(|all| match found.is_empty() {
        true => all.remove(&statement),
        false => all.insert(statement, found),
    });
}

pub fn after_rename(statement: usize) {
    let found = AT_STAKE.with_borrow_mut(|all| all.remove(&statement));
    let Some((found, entries)) = found.zip(Entries::find()) else {
        return;
    };
    for (then, object) in found {
        let name = || catalog::stored_name(object, then.role == "operator");
        if name() == then.name {
            continue;
        }
        // Taking a row waits for whoever else is changing it, and the name is read after that.
        for mut entry in entries.take(then.attachment, Some(&then.role)) {
            if entry.object().is_none() {
                entry.name = name().or(entry.name);
            }
            entries.insert(&entry);
        }
    }
}

/// A function or operator of this schema and name is gone. An attached type goes by its function.
pub fn dropped(schema: &CStr, name: &CStr) {
    let Some(entries) = Entries::find() else {
        return;
    };
    for entry in entries.named(Some(name)) {
        if entry.name.as_ref().is_some_and(|[own, _]| **own == *schema) && entry.object().is_none()
        {
            let is_needed = entry.is_target() || entry.role == "scalar";
            entries.take(entry.attachment, (!is_needed).then_some(&entry.role));
        }
    }
}
