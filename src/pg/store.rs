//! Reads and writes the extension's own tables as the server does its catalogs, whoever the user
//! is. `attach/` and `sample_store/` use it.

use std::ffi::{CStr, CString};
use std::ptr::null_mut;

use pgrx::FromDatum;
use pgrx::pg_sys::{self, Datum, Oid};

use super::cache::Single;
use super::datum::{self, parts};
use super::error::{Code, Error};
use super::memory::Arena;
use super::node::Expr;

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
            false => format!(
                "{}.{name}",
                text::quote_identifier(&catalog::schema_name(self.schema))
            ),
        }
    }
}

#[derive(Clone, Copy)]
pub struct Store(Oid);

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

/// A field of a new row.
pub enum Written<'a> {
    Oid(Oid),
    Relation(Oid),
    SmallInt(i16),
    Int(i32),
    Now,
    Bytes(&'a [u8]),
    Oids(Option<&'a [Oid]>),
    Names(Option<&'a [String]>),
}

impl Written<'_> {
    fn datum(&self) -> (Oid, Option<Datum>) {
        let array = |type_id: Oid, elements: Option<Vec<Datum>>| {
            // SAFETY: each arm below makes its elements for its array's type.
            let element =
                |datum| unsafe { Expr::new_constant(catalog::element_type(type_id), Some(datum)) };
            let constants =
                |datums: Vec<Datum>| datums.into_iter().map(element).collect::<Vec<_>>();
            (
                type_id,
                elements.and_then(|datums| {
                    Expr::new_array(type_id, &constants(datums))
                        .simplified()
                        .constant()?
                }),
            )
        };
        let name = |name: &String| datum::parse(pg_sys::NAMEOID, &text::to_server(name));
        match *self {
            Self::Oid(oid) => (pg_sys::OIDOID, Some(oid.into())),
            Self::Relation(oid) => (pg_sys::REGCLASSOID, Some(oid.into())),
            Self::SmallInt(number) => (pg_sys::INT2OID, Some(number.into())),
            Self::Int(number) => (pg_sys::INT4OID, Some(number.into())),
            // SAFETY: only reads the clock.
            Self::Now => (
                pg_sys::TIMESTAMPTZOID,
                Some(unsafe { pg_sys::GetCurrentTimestamp() }.into()),
            ),
            Self::Bytes(bytes) => (pg_sys::BYTEAOID, Some(text::datum(bytes))),
            Self::Oids(oids) => array(
                pg_sys::OIDARRAYOID,
                oids.map(|oids| oids.iter().map(|oid| (*oid).into()).collect()),
            ),
            Self::Names(names) => array(
                pg_sys::NAMEARRAYOID,
                names.map(|names| names.iter().map(name).collect()),
            ),
        }
    }
}

impl Store {
    fn change(self, work: impl FnOnce(&mut pg_sys::RelationData)) {
        // SAFETY: the lock is held until the transaction ends, as for any write.
        unsafe {
            let table = pg_sys::table_open(self.0, pg_sys::RowExclusiveLock as pg_sys::LOCKMODE);
            work(&mut *table);
            pg_sys::table_close(table, pg_sys::NoLock as pg_sys::LOCKMODE);
        }
    }

    /// Takes the lock that [`Self::delete`] needs, unless that would mean waiting.
    pub fn try_to_lock(self, first: Oid) -> bool {
        // SAFETY: the lock is on a name of our own making.
        unsafe {
            pg_sys::ConditionalLockDatabaseObject(
                self.0,
                first,
                0,
                pg_sys::ExclusiveLock as pg_sys::LOCKMODE,
            )
        }
    }

    /// Deletes the rows that have this first column, which nobody else can then change.
    pub fn delete(self, first: Oid) {
        self.delete_where(first, |_| true);
    }

    pub fn delete_where(self, first: Oid, is_wanted: impl Fn(&Row) -> bool) {
        // SAFETY: the lock is on a name of our own making, and each row is one of the table's.
        self.change(|table| unsafe {
            pg_sys::LockDatabaseObject(self.0, first, 0, pg_sys::ExclusiveLock as pg_sys::LOCKMODE);
            self.scan(Some(first), |row| {
                if is_wanted(row) {
                    pg_sys::CatalogTupleDelete(table, &raw mut (*row.tuple).t_self);
                }
            });
            pg_sys::CommandCounterIncrement();
        });
    }

    pub fn insert(self, fields: &[Written]) {
        let (types, fields): (Vec<Oid>, Vec<Option<Datum>>) =
            fields.iter().map(Written::datum).unzip();
        let mut nulls: Vec<bool> = fields.iter().map(Option::is_none).collect();
        let mut values: Vec<Datum> = fields
            .iter()
            .map(|field| field.unwrap_or(Datum::null()))
            .collect();
        // SAFETY: the fields are checked against the table's columns before a row is made of them.
        self.change(|table| unsafe {
            let columns = (1..=(*table.rd_att).natts)
                .map(|number| pg_sys::SPI_gettypeid(table.rd_att, number));
            if !columns.eq(types) {
                let message = format!("table {} has been altered", catalog::relation_label(self.0));
                Error::new(Code::ERRCODE_DATATYPE_MISMATCH, message).raise();
            }
            pg_sys::CatalogTupleInsert(
                table,
                pg_sys::heap_form_tuple(table.rd_att, values.as_mut_ptr(), nulls.as_mut_ptr()),
            );
        });
    }
}

impl Row {
    /// The transaction that wrote it.
    pub fn writer(&self) -> u32 {
        // SAFETY: a row of a table has a header.
        unsafe { (*(*self.tuple).t_data).t_choice.t_heap.t_xmin }.into()
    }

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

    /// A field of a type that is stored as an integer.
    pub fn number(&self, column: &CStr, type_id: Oid) -> Option<i64> {
        Some(self.field(column, type_id)?.value() as i64)
    }

    pub fn names(&self, column: &CStr) -> Option<Vec<String>> {
        // SAFETY: the field is an array of names.
        Some(unsafe { parts::names(self.field(column, pg_sys::NAMEARRAYOID)?) })
    }

    /// The length of a bytea, without fetching it.
    pub fn size(&self, column: &CStr) -> usize {
        // SAFETY: the field is a varlena.
        self.field(column, pg_sys::BYTEAOID).map_or(
            0,
            |bytes| unsafe { pg_sys::toast_raw_datum_size(bytes) } - pg_sys::VARHDRSZ,
        )
    }

    pub fn with_bytes<T>(&self, column: &CStr, read: impl FnOnce(StoredBytes) -> T) -> Option<T> {
        let (field, memory) = (self.field(column, pg_sys::BYTEAOID)?, Arena::new());
        // SAFETY: the field is a varlena, and `memory` outlives the use of its content.
        Some(read(StoredBytes(
            memory.within(|| unsafe { text::varlena(field) }),
        )))
    }

    pub fn uuid(&self, column: &CStr) -> Vec<u8> {
        let field = self.field(column, pg_sys::UUIDOID);
        // SAFETY: a uuid is 16 bytes.
        field.map_or_else(Vec::new, |uuid| unsafe {
            (*uuid.cast_mut_ptr::<[u8; 16]>()).to_vec()
        })
    }

    /// An array of `oid` or of one of its aliases.
    pub fn oids(&self, column: &CStr, array_type: Oid) -> Vec<Oid> {
        // SAFETY: the field has that type.
        let elements = self
            .field(column, array_type)
            .map(|array| unsafe { parts::present(array_type, array) });
        elements
            .into_iter()
            .flatten()
            .map(|datum| Oid::from(datum.value() as u32))
            .collect()
    }
}

/// The content of a field of one of our tables, which only we and superusers can write.
#[derive(Clone, Copy)]
pub struct StoredBytes<'a>(&'a [u8]);

impl<'a> StoredBytes<'a> {
    pub fn get(self) -> &'a [u8] {
        self.0
    }
}
