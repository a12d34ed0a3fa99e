//! Reads and writes the extension's own relations as the server does its catalogs, whoever the user
//! is. `attach/` and `sample_store/` use it.
//!
//! A scan sees the latest committed rows and our own, and takes no predicate lock. It may see both
//! versions of a row that is replaced while it runs, or neither. Whoever replaces one then sends an
//! invalidation.

mod row;

use std::cell::Cell;
use std::ffi::CStr;

use pgrx::pg_sys::{self, Datum, Oid};

pub use row::{Row, Written};

use super::error::{Code, Error};
use super::extension::Extension;
use super::tables::{self, Lock};
use super::{catalog, syscache};

#[derive(Clone, Copy)]
pub struct Store {
    table: Oid,
    /// Invalid if scans use none.
    index: Oid,
}

/// A column, by its number, and the value that it must have.
pub type Key<'a> = (i16, Written<'a>);

/// What to do when another transaction is in the way.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Patience {
    Wait,
    GiveUp,
}

/// Another transaction has locked or dropped the relation.
pub struct Busy;

thread_local! {
    static WAS_BUSY: Cell<bool> = const { Cell::new(false) };
}

/// Whether a scan has been given up since the last call.
pub fn take_was_busy() -> bool {
    WAS_BUSY.take()
}

fn ours(name: &CStr) -> Option<Oid> {
    // SAFETY: a catalog lookup by value.
    catalog::valid(unsafe { pg_sys::get_relname_relid(name.as_ptr(), Extension::get()?.schema) })
}

/// Whether a relation is one of the extension's.
pub fn is_ours(relation: Oid) -> bool {
    catalog::relation_name(relation).is_some_and(|(_, name)| {
        name.starts_with("selectivity_") && ours(&super::text::to_server(&name)) == Some(relation)
    })
}

/// Locks a relation that is still there.
fn lock(relation: Oid, lock: Lock, patience: Patience) -> Result<(), Busy> {
    match patience {
        Patience::Wait => tables::lock(relation, lock),
        Patience::GiveUp if tables::try_to_lock(relation, lock) => {}
        Patience::GiveUp => {
            WAS_BUSY.set(true);
            return Err(Busy);
        }
    }
    if !catalog::has_relation(relation) {
        tables::unlock(relation, lock);
        return Err(Busy);
    }
    Ok(())
}

/// Runs `work` while any relation is locked for reading.
pub fn with_lock<T>(
    relation: Oid,
    patience: Patience,
    work: impl FnOnce() -> T,
) -> Result<T, Busy> {
    lock(relation, Lock::Read, patience)?;
    let result = work();
    tables::unlock(relation, Lock::Read);
    Ok(result)
}

impl Store {
    pub fn open(name: &CStr) -> Option<Self> {
        let kinds = [pg_sys::RELKIND_RELATION, pg_sys::RELKIND_MATVIEW];
        let table = ours(name).filter(|table| kinds.contains(&catalog::relation_kind(*table)))?;
        Some(Self::new(table, Oid::INVALID))
    }

    pub(super) fn new(table: Oid, index: Oid) -> Self {
        Self { table, index }
    }

    /// Scans with keys use that index, if the relation has it.
    pub fn by(self, index: &CStr) -> Self {
        // SAFETY: a catalog lookup by value.
        let is_its = |index: &Oid| unsafe { pg_sys::IndexGetRelation(*index, true) } == self.table;
        Self::new(self.table, ours(index).filter(is_its).unwrap_or_default())
    }

    pub fn oid(self) -> Oid {
        self.table
    }

    /// Whether it is an ordinary table, as in release 0.1.0.
    pub fn is_table(self) -> bool {
        catalog::relation_kind(self.table) == pg_sys::RELKIND_RELATION
    }

    pub fn scan(self, keys: &[Key], read: impl FnMut(&Row)) {
        self.try_scan(keys, Patience::Wait, read)
            .unwrap_or_else(|Busy| gone());
    }

    /// It keeps no lock afterwards.
    pub fn try_scan(
        self,
        keys: &[Key],
        patience: Patience,
        mut read: impl FnMut(&Row),
    ) -> Result<(), Busy> {
        lock(self.table, Lock::Read, patience)?;
        let index = catalog::valid(self.index).filter(|_| !keys.is_empty());
        let outcome = index.map_or(Ok(()), |index| lock(index, Lock::Read, patience));
        if outcome.is_ok() {
            // SAFETY: the scan's protocol, with each key checked against its column's type. After
            // an error the resource owner ends it.
            unsafe {
                let table = pg_sys::table_open(self.table, Lock::None as pg_sys::LOCKMODE);
                let descriptor = (*table).rd_att;
                let mut keys: Vec<_> = (keys.iter())
                    .map(|(column, value)| {
                        self.check(value.fits(descriptor, *column));
                        syscache::key(
                            *column,
                            value.equality(),
                            value.datum().unwrap_or(Datum::null()),
                        )
                    })
                    .collect();
                let scan = pg_sys::systable_beginscan(
                    table,
                    index.unwrap_or_default(),
                    index.is_some(),
                    &raw mut pg_sys::SnapshotSelfData,
                    keys.len() as i32,
                    keys.as_mut_ptr(),
                );
                while let Some(tuple) = pg_sys::systable_getnext(scan).as_mut() {
                    read(&Row::new(tuple, descriptor));
                }
                pg_sys::systable_endscan(scan);
                pg_sys::table_close(table, Lock::None as pg_sys::LOCKMODE);
            }
            index.inspect(|index| tables::unlock(*index, Lock::Read));
        }
        tables::unlock(self.table, Lock::Read);
        outcome
    }

    fn check(self, is_as_expected: bool) {
        if !is_as_expected {
            let message = format!("{} has been altered", catalog::relation_label(self.table));
            Error::new(Code::ERRCODE_DATATYPE_MISMATCH, message).raise();
        }
    }

    fn change<T>(self, work: impl FnOnce(pg_sys::Relation) -> T) -> T {
        lock(self.table, Lock::Write, Patience::Wait).unwrap_or_else(|Busy| gone());
        // SAFETY: the lock is held until the transaction ends, as for any write.
        unsafe {
            let table = pg_sys::table_open(self.table, Lock::None as pg_sys::LOCKMODE);
            let result = work(table);
            pg_sys::table_close(table, Lock::None as pg_sys::LOCKMODE);
            pg_sys::CommandCounterIncrement();
            result
        }
    }

    /// Deletes the rows of which `pick` makes something, and returns that. A row that another
    /// transaction is deleting is waited for, and what that one put in its place is tried too.
    /// Without patience it is left to that transaction.
    pub fn take<T>(
        self,
        keys: &[Key],
        patience: Patience,
        pick: impl Fn(&Row) -> Option<T>,
    ) -> Vec<T> {
        let find = || {
            let mut found = Vec::new();
            self.scan(keys, |row| {
                found.extend(pick(row).map(|value| (row.address(), value)))
            });
            found
        };
        let (mut taken, wait) = (Vec::new(), patience == Patience::Wait);
        // The first look only tells whether to take the lock, without which rows can move.
        while !find().is_empty() {
            self.change(|table| {
                for (mut address, value) in find() {
                    let mut failure = pg_sys::TM_FailureData::default();
                    // SAFETY: the row is one of this relation's.
                    let outcome = unsafe {
                        let (command, none) =
                            (pg_sys::GetCurrentCommandId(true), std::ptr::null_mut());
                        pg_sys::heap_delete(
                            table,
                            &raw mut address,
                            command,
                            none,
                            wait,
                            &raw mut failure,
                            false,
                        )
                    };
                    taken.extend((outcome == pg_sys::TM_Result::TM_Ok).then_some(value));
                }
            });
            if !wait {
                break;
            }
        }
        // SAFETY: the caller is to see the catalog as any transaction that was waited for left it.
        unsafe { pg_sys::AcceptInvalidationMessages() };
        taken
    }

    pub fn insert(self, fields: &[Written]) {
        let datums: Vec<Option<Datum>> = fields.iter().map(Written::datum).collect();
        let mut nulls: Vec<bool> = datums.iter().map(Option::is_none).collect();
        let mut values: Vec<Datum> = datums
            .iter()
            .map(|field| field.unwrap_or(Datum::null()))
            .collect();
        // SAFETY: the fields are checked against the columns before a row is made of them.
        self.change(|table| unsafe {
            let descriptor = (*table).rd_att;
            let fits = |(field, column): (&Written, i16)| field.fits(descriptor, column);
            self.check(
                (*descriptor).natts as usize == fields.len() && fields.iter().zip(1..).all(fits),
            );
            let row = pg_sys::heap_form_tuple(descriptor, values.as_mut_ptr(), nulls.as_mut_ptr());
            pg_sys::CatalogTupleInsert(table, row);
        });
    }
}

fn gone() -> ! {
    let message = "pg_selectivity was updated or dropped during this command";
    Error::new(Code::ERRCODE_T_R_SERIALIZATION_FAILURE, message).raise()
}
