//! Finds this extension in `pg_extension`.

use pgrx::pg_sys::{self, Oid};

use super::cache::Single;
use super::{catalog, syscache, text};

/// The extension in this database.
#[derive(Clone, Copy)]
pub struct Extension {
    pub schema: Oid,
    pub owner: Oid,
}

thread_local! {
    static EXTENSION: Single<Option<Extension>> = const { Single::new() };
}

impl Extension {
    /// `None` where the library is loaded but the extension has not been created.
    pub fn get() -> Option<Self> {
        EXTENSION.with(|cache| cache.get(Self::load))
    }

    pub fn load() -> Option<Self> {
        let mut found = None;
        let read = |row: &pg_sys::FormData_pg_extension| {
            if text::name(&row.extname) == c"pg_selectivity" {
                found = Some(Self {
                    schema: row.extnamespace,
                    owner: row.extowner,
                });
            }
        };
        // SAFETY: the row type of that catalog.
        unsafe { syscache::scan(pg_sys::ExtensionRelationId, read) };
        found
    }

    /// One of our objects, as SQL must name it under the current search path.
    pub fn qualified(self, name: &str) -> String {
        // SAFETY: the result is a list of oids.
        let visible =
            unsafe { pg_sys::list_member_oid(pg_sys::fetch_search_path(true), self.schema) };
        match visible {
            true => name.to_owned(),
            false => format!("{}.{name}", self.quoted_schema()),
        }
    }

    pub fn quoted_schema(self) -> String {
        text::quote_identifier(&catalog::schema_name(self.schema))
    }
}
