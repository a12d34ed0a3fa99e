//! Reads the extension's own tables from inside the planner, whoever the user is.

use std::ffi::{CStr, CString};
use std::ptr::null_mut;

use pgrx::FromDatum;
use pgrx::pg_sys::{self, Datum, Oid};

use super::cache::Cache;
use super::node::Expr;
use super::{catalog, read, text};

/// The extension in this database.
#[derive(Clone, Copy)]
pub struct Extension {
    pub schema: Oid,
    pub owner: Oid,
}

thread_local! {
    static EXTENSION: Cache<(), Option<Extension>> = Cache::default();
}

impl Extension {
    /// `None` where the library is loaded but the extension has not been created.
    pub fn get() -> Option<Self> {
        EXTENSION.with(|cache| cache.get((), Self::load))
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
        unsafe { catalog::scan(pg_sys::ExtensionRelationId, read) };
        found
    }

    /// One of our objects, as SQL must name it under the current search path.
    pub fn qualified(self, name: &str) -> String {
        // SAFETY: the result is a list of oids.
        let visible =
            unsafe { pg_sys::list_member_oid(pg_sys::fetch_search_path(true), self.schema) };
        match visible {
            true => name.to_owned(),
            false => format!(
                "{}.{name}",
                text::quote_identifier(&catalog::schema_name(self.schema))
            ),
        }
    }
}

#[derive(Clone, Copy)]
pub struct Store(pub Oid);

pub struct Row {
    tuple: pg_sys::HeapTuple,
    descriptor: pg_sys::TupleDesc,
}

impl Store {
    pub fn open(name: &CStr) -> Option<Self> {
        // SAFETY: a catalog lookup by value.
        let table = unsafe { pg_sys::get_relname_relid(name.as_ptr(), Extension::get()?.schema) };
        let table = catalog::valid(table)?;
        (catalog::relation_kind(table) == pg_sys::RELKIND_RELATION).then_some(Self(table))
    }

    /// Reads the latest committed rows and our own, as the server reads a catalog. `first` picks
    /// rows by the first column, which must then be an oid that leads the primary key.
    pub fn scan(self, first: Option<Oid>, mut read: impl FnMut(&Row)) {
        let lock = pg_sys::AccessShareLock as pg_sys::LOCKMODE;
        // SAFETY: the scan's protocol. After an error the resource owner ends it.
        unsafe {
            let Some(table) = pg_sys::try_table_open(self.0, lock).as_mut() else {
                return;
            };
            let mut key = pg_sys::ScanKeyData::default();
            let mut index = Oid::INVALID;
            if let Some(first) = first {
                let equal = pg_sys::BTEqualStrategyNumber as u16;
                pg_sys::ScanKeyInit(&raw mut key, 1, equal, pg_sys::F_OIDEQ.into(), first.into());
                pg_sys::list_free(pg_sys::RelationGetIndexList(table));
                index = table.rd_pkindex;
            }
            let (indexed, keys) = (index != Oid::INVALID, first.is_some().into());
            let scan =
                pg_sys::systable_beginscan(table, index, indexed, null_mut(), keys, &raw mut key);
            while let Some(tuple) = pg_sys::systable_getnext(scan).as_mut() {
                read(&Row {
                    tuple,
                    descriptor: table.rd_att,
                });
            }
            pg_sys::systable_endscan(scan);
            pg_sys::table_close(table, lock);
        }
    }
}

impl Row {
    /// `None` if the column is NULL, or is not there with that type.
    fn field(&self, column: &CStr, type_id: Oid) -> Option<Datum> {
        // SAFETY: the tuple has this descriptor, and the column's number is checked.
        unsafe {
            let number = pg_sys::SPI_fnumber(self.descriptor, column.as_ptr());
            if number <= 0 || pg_sys::SPI_gettypeid(self.descriptor, number) != type_id {
                return None;
            }
            let mut is_null = false;
            let value =
                pg_sys::SPI_getbinval(self.tuple, self.descriptor, number, &raw mut is_null);
            (!is_null).then_some(value)
        }
    }

    pub fn text(&self, column: &CStr) -> Option<String> {
        // SAFETY: the field is text.
        let bytes = unsafe { text::varlena(self.field(column, pg_sys::TEXTOID)?) };
        Some(text::from_server(&CString::new(bytes).ok()?))
    }

    pub fn name(&self, column: &CStr) -> Option<CString> {
        let name = self.field(column, pg_sys::NAMEOID)?;
        // SAFETY: the field is a name.
        Some(text::name(unsafe { &*name.cast_mut_ptr() }).to_owned())
    }

    pub fn float(&self, column: &CStr) -> Option<f64> {
        // SAFETY: the field is a float8.
        unsafe { f64::from_datum(self.field(column, pg_sys::FLOAT8OID)?, false) }
    }

    pub fn uuid(&self, column: &CStr) -> Vec<u8> {
        let field = self.field(column, pg_sys::UUIDOID);
        // SAFETY: a uuid is 16 bytes.
        field.map_or_else(Vec::new, |uuid| unsafe {
            (*uuid.cast_mut_ptr::<[u8; 16]>()).to_vec()
        })
    }

    pub fn types(&self, column: &CStr) -> Vec<Oid> {
        let array = self.field(column, pg_sys::REGTYPEARRAYOID);
        let elements = read::elements(Expr::new_constant(pg_sys::REGTYPEARRAYOID, array));
        let datums = elements
            .into_iter()
            .flatten()
            .filter_map(|element| element.constant()?);
        datums
            .map(|datum| Oid::from(datum.value() as u32))
            .collect()
    }
}
