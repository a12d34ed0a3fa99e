//! Takes, stores and loads samples. `api/` and the hook after ANALYZE change them, and an estimate
//! reads one through `Sampled`.

mod dictionary;
mod draw;
pub mod follow;
mod loaded;
mod reservoir;
mod sampled;
mod state;
mod stored;

use pgrx::pg_sys::Oid;

pub use sampled::Sampled;
pub use state::state;
pub use stored::Definition;

use crate::pg::error::{self, Code, Error};
use crate::pg::store::Written;
use crate::pg::tables::{self, Lock};
use crate::pg::{catalog, compat, guard};
use stored::{DATA, SETTINGS, definitions};

/// A choice, which bounds the time that a scan of the sample takes.
pub const MOST_ROWS: i32 = 1_000_000;

pub fn exists(relation: Oid) -> bool {
    loaded::Loaded::of(relation).is_some()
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
    tables::check_may_write(c"a change to a sample");
    tables::lock(relation, Lock::Analyze);
    catalog::relation_name(relation).unwrap_or_else(|| missing());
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
    let (data, key) = (stored::open(DATA), || Written::Oid(relation));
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
    tables::invalidate(relation);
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
    stored::open(SETTINGS).delete(relation);
    stored::open(DATA).delete(relation);
    tables::invalidate(relation);
    format!("dropped the sample of {name}")
}

/// Takes the locks that sampling needs, unless that would mean waiting.
fn try_to_lock(relation: Oid) -> bool {
    tables::try_to_lock(relation, Lock::Analyze)
        && tables::inheritors(relation, Lock::None)
            .into_iter()
            .all(|table| tables::try_to_lock(table, Lock::Read))
        && stored::open(DATA).try_to_lock(relation)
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
