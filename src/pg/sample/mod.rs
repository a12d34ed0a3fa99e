//! Taking, storing and reading samples.

mod analyze_hook;
mod dictionary;
mod draw;
mod evidence;
pub mod follow;
mod loaded;
mod reservoir;
mod state;

use pgrx::pg_sys::{self, Oid};

pub use analyze_hook::install_hook;
pub use evidence::Sampled;
pub use loaded::watch_tables;
pub use state::state;

use super::error::{self, Code, Error};
use super::store::{Store, Written};
use super::{catalog, compat, guard};

pub const MOST_ROWS: i32 = 1_000_000;
const SETTINGS: &std::ffi::CStr = c"selectivity_sampled";
const DATA: &std::ffi::CStr = c"selectivity_sample_data";

pub struct Definition {
    pub relation: Oid,
    pub rows: i32,
    /// `None` is every column that the table has at the time.
    pub columns: Option<Vec<String>>,
}

impl Definition {
    fn save(&self) {
        let settings = store(SETTINGS);
        settings.delete(self.relation);
        settings.insert(&[
            Written::Relation(self.relation),
            Written::Int(self.rows),
            Written::Names(self.columns.as_deref()),
        ]);
    }
}

pub fn exists(relation: Oid) -> bool {
    loaded::Loaded::of(relation).is_some()
}

fn store(name: &std::ffi::CStr) -> Store {
    Store::open(name).unwrap_or_else(|| {
        Error::new(
            Code::ERRCODE_UNDEFINED_TABLE,
            "pg_selectivity's tables for samples are missing",
        )
        .raise()
    })
}

/// Checks that the caller may change the table's sample, and keeps others from doing so too.
fn lock(relation: Oid) {
    let missing = || -> ! {
        let message = format!("relation with OID {} does not exist", relation.to_u32());
        Error::new(Code::ERRCODE_UNDEFINED_TABLE, message).raise()
    };
    catalog::relation_name(relation).unwrap_or_else(|| missing());
    if !compat::owns_relation(relation) {
        let message = format!("must be owner of {}", catalog::relation_label(relation));
        Error::new(Code::ERRCODE_INSUFFICIENT_PRIVILEGE, message).raise();
    }
    // SAFETY: the first raises an error in a read-only transaction, and the lock is ANALYZE's.
    unsafe {
        pg_sys::PreventCommandIfReadOnly(c"a change to a sample".as_ptr());
        pg_sys::LockRelationOid(
            relation,
            pg_sys::ShareUpdateExclusiveLock as pg_sys::LOCKMODE,
        );
    }
    catalog::relation_name(relation).unwrap_or_else(|| missing());
}

/// Every connection drops its copy of the sample, and its plans for the table, at commit.
fn announce(relation: Oid) {
    // SAFETY: only queues a message, and makes our own changes visible to us.
    unsafe {
        pg_sys::CacheInvalidateRelcacheByRelid(relation);
        pg_sys::CommandCounterIncrement();
    }
}

pub fn create(definition: &Definition) -> String {
    let relation = definition.relation;
    if !(1..=MOST_ROWS).contains(&definition.rows) {
        let message = format!(
            "sample_rows must be from 1 to {MOST_ROWS}, not {}",
            definition.rows
        );
        Error::new(Code::ERRCODE_INVALID_PARAMETER_VALUE, message).raise();
    }
    lock(relation);
    let drawn = draw::draw(definition);
    definition.save();
    let (data, key) = (store(DATA), || Written::Oid(relation));
    data.delete(relation);
    let sources: Vec<Oid> = drawn.header.sources().map(Oid::from).collect();
    let header = drawn.header.encode();
    data.insert(&[
        key(),
        Written::SmallInt(0),
        Written::Oids(Some(&sources)),
        Written::Now,
        Written::Bytes(&header),
    ]);
    for (layout, content) in drawn.header.columns.iter().zip(&drawn.columns) {
        data.insert(&[
            key(),
            Written::SmallInt(layout.number),
            Written::Oids(None),
            Written::Now,
            Written::Bytes(content),
        ]);
    }
    announce(relation);
    let bytes = header.len() + drawn.columns.iter().map(Vec::len).sum::<usize>();
    let (name, rows, columns) = (
        catalog::relation_label(relation),
        drawn.header.rows(),
        drawn.columns.len(),
    );
    format!(
        "sampled {rows} rows and {columns} columns of {name}, in {} kB",
        bytes.div_ceil(1024)
    )
}

pub fn remove(relation: Oid) -> String {
    lock(relation);
    let name = catalog::relation_label(relation);
    if definitions(Some(relation)).is_empty() {
        Error::new(
            Code::ERRCODE_UNDEFINED_OBJECT,
            format!("{name} has no sample"),
        )
        .raise();
    }
    store(SETTINGS).delete(relation);
    store(DATA).delete(relation);
    announce(relation);
    format!("dropped the sample of {name}")
}

fn definitions(only: Option<Oid>) -> Vec<Definition> {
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

/// Takes the locks that sampling needs, unless that would mean waiting.
fn try_to_lock(relation: Oid) -> bool {
    // SAFETY: a lock by value, which is harmless if the table has gone.
    let take = |table: Oid, mode: u32| unsafe {
        pg_sys::ConditionalLockRelationOid(table, mode as pg_sys::LOCKMODE)
    };
    take(relation, pg_sys::ShareUpdateExclusiveLock)
        && state::inheritors(relation, pg_sys::NoLock as pg_sys::LOCKMODE)
            .into_iter()
            .all(|table| take(table, pg_sys::AccessShareLock))
        && store(DATA).try_to_lock(relation)
}

/// Takes anew the caller's samples, or that of one table. A failure keeps the old sample.
pub fn refresh(only: Option<Oid>, skip_locked: bool) -> Vec<String> {
    let mut relations: Vec<Oid> = definitions(only)
        .iter()
        .map(|definition| definition.relation)
        .collect();
    relations.retain(|relation| {
        catalog::relation_name(*relation).is_some()
            && compat::owns_relation(*relation)
            && (!skip_locked || try_to_lock(*relation))
    });
    relations.sort_by_key(|relation| relation.to_u32());
    let refresh_one = |relation: Oid| {
        let outcome = guard::attempt(|| {
            // The sample may be dropped or redefined until we have the lock.
            lock(relation);
            definitions(Some(relation)).first().map(create)
        });
        let name = catalog::relation_label(relation);
        let complain = |error: &Error| {
            error::warn(&format!(
                "could not refresh the sample of {name}: {}",
                error.message()
            ))
        };
        outcome.inspect_err(complain).ok()?
    };
    relations.into_iter().filter_map(refresh_one).collect()
}
