//! The rows in which attachments are kept: one for each object that an attachment refers to.
//! Objects are stored by name, because pg_upgrade gives functions and operators new OIDs.

use std::ffi::{CStr, CString};

use pgrx::pg_sys::{Oid, REGTYPEARRAYOID};

use crate::pg::store::{Busy, Key, Patience, Row, Store, Written};
use crate::pg::{cache, catalog};

#[derive(Clone, PartialEq)]
pub struct Entry {
    pub attachment: [u8; 16],
    /// The target (operator, function, type), what it had before (restrict, join, support), or a
    /// function that was given with it (estimator, scalar).
    pub role: String,
    /// The schema and the name. A type has neither, and is its own argument.
    pub name: Option<[CString; 2]>,
    pub arguments: Vec<Oid>,
    pub kind: Option<String>,
    pub constant: Option<f64>,
}

impl Entry {
    pub fn of(row: &Row) -> Self {
        Self {
            attachment: row.uuid(c"attachment").unwrap_or_default(),
            role: row.text(c"role").unwrap_or_default(),
            name: row.name(c"schema").zip(row.name(c"name")).map(Into::into),
            arguments: row.oids(c"arguments", REGTYPEARRAYOID),
            kind: row.text(c"kind"),
            constant: row.float(c"constant"),
        }
    }

    pub fn is_target(&self) -> bool {
        ["operator", "function", "type"].contains(&self.role.as_str())
    }

    /// The object that it names. The user's privileges on its schema play no part.
    pub fn object(&self) -> Option<Oid> {
        if self.role == "type" {
            return self
                .arguments
                .first()
                .copied()
                .filter(|oid| catalog::type_home(*oid).is_some());
        }
        let [schema, name] = self.name.as_ref()?;
        let schema = catalog::schema_named(schema)?;
        match self.arguments[..] {
            [left, right] if self.role == "operator" => {
                catalog::operator_named(schema, name, [left, right])
            }
            _ if self.role == "operator" => None,
            _ => catalog::function_named(schema, name, &self.arguments),
        }
    }

    fn part(&self, index: usize) -> Option<&CStr> {
        self.name.as_ref().map(|name| name[index].as_c_str())
    }
}

#[derive(Clone, Copy)]
pub struct Entries(Store);

impl Entries {
    /// Until the extension is updated from 0.1.0, they are in a table, which SQL writes.
    pub fn find() -> Option<Self> {
        let old = Store::open(c"selectivity_attached");
        old.or_else(|| Store::open(c"selectivity_attachment_store"))
            .map(Self)
    }

    pub fn of_release_1(table: Store) -> Self {
        Self(table)
    }

    pub fn oid(self) -> Oid {
        self.0.oid()
    }

    pub fn all(self, patience: Patience) -> Result<Vec<Entry>, Busy> {
        let mut found = Vec::new();
        self.0
            .try_scan(&[], patience, |row| found.push(Entry::of(row)))?;
        Ok(found)
    }

    /// Those with this name, in any schema. `None` is all.
    pub fn named(self, name: Option<&CStr>) -> Vec<Entry> {
        let key: Option<Key> = name.map(|name| (4, Written::Name(Some(name))));
        let (store, mut found) = (self.0.by(c"selectivity_attachment_store_name"), Vec::new());
        store.scan(key.as_slice(), |row| found.push(Entry::of(row)));
        found
    }

    /// Deletes an attachment, or its row for one role.
    pub fn take(self, attachment: [u8; 16], role: Option<&str>) -> Vec<Entry> {
        let pick = |row: &Row| {
            Some(Entry::of(row)).filter(|entry| role.is_none_or(|role| entry.role == role))
        };
        let store = self.0.by(c"selectivity_attachment_store_key");
        let taken = store.take(&[(1, Written::Uuid(attachment))], Patience::Wait, pick);
        if !taken.is_empty() {
            cache::invalidate_everywhere();
        }
        taken
    }

    pub fn insert(self, entry: &Entry) {
        self.0.insert(&[
            Written::Uuid(entry.attachment),
            Written::Text(Some(&entry.role)),
            Written::Name(entry.part(0)),
            Written::Name(entry.part(1)),
            Written::Oids(REGTYPEARRAYOID, Some(&entry.arguments)),
            Written::Text(entry.kind.as_deref()),
            Written::Float(entry.constant),
        ]);
        cache::invalidate_everywhere();
    }

    /// Replaces the attachment's row for that role. A target has one attachment, so any other goes.
    pub fn save(self, entry: &Entry) {
        let is_rival = |other: &Entry| {
            other.attachment != entry.attachment
                && (&other.role, &other.name, &other.arguments)
                    == (&entry.role, &entry.name, &entry.arguments)
        };
        if entry.is_target() {
            for rival in self.named(entry.part(1)).into_iter().filter(is_rival) {
                self.take(rival.attachment, None);
            }
        }
        self.take(entry.attachment, Some(&entry.role));
        self.insert(entry);
    }
}
