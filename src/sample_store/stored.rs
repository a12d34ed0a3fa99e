//! The two tables that samples are kept in, and the definitions in the first of them.

use pgrx::pg_sys::{self, Oid};

use crate::pg::error::{Code, Error};
use crate::pg::store::{Store, Written};

pub const SETTINGS: &std::ffi::CStr = c"selectivity_sampled";

pub const DATA: &std::ffi::CStr = c"selectivity_sample_data";

pub struct Definition {
    pub relation: Oid,
    pub rows: i32,
    /// `None` is every column that the table has at the time.
    pub columns: Option<Vec<String>>,
}

impl Definition {
    pub fn save(&self) {
        let settings = open(SETTINGS);
        settings.delete(self.relation);
        settings.insert(&[
            Written::Relation(self.relation),
            Written::Int(self.rows),
            Written::Names(self.columns.as_deref()),
        ]);
    }
}

pub fn open(name: &std::ffi::CStr) -> Store {
    Store::open(name).unwrap_or_else(|| {
        Error::new(
            Code::ERRCODE_UNDEFINED_TABLE,
            "pg_selectivity's tables for samples are missing",
        )
        .raise()
    })
}

pub fn definitions(only: Option<Oid>) -> Vec<Definition> {
    let mut found = Vec::new();
    Store::open(SETTINGS).inspect(|settings| {
        settings.scan(only, |row| {
            found.extend(
                row.number(c"relation", pg_sys::REGCLASSOID)
                    .map(|relation| Definition {
                        relation: Oid::from(relation as u32),
                        rows: row.number(c"sample_rows", pg_sys::INT4OID).unwrap_or(0) as i32,
                        columns: row.names(c"columns"),
                    }),
            );
        });
    });
    found
}
