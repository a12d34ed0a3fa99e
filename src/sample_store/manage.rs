//! Creates, refreshes and drops samples, for their tables' owners.

use pgrx::pg_sys::{self, Oid};

use super::pieces::{Pieces, Place};
use super::settings::{Definition, Settings, Shape};
use super::{draw, exclusions, follow, links, locks};
use crate::pg::error::{self, Code, Error};
use crate::pg::hooks::Analyzed;
use crate::pg::store::Patience;
use crate::pg::tables::{self, Lock};
use crate::pg::{catalog, compat, guard};

/// A choice, which bounds the time that a scan of the sample takes.
const MOST_ROWS: i32 = 1_000_000;

/// How often a refresh of all samples starts again for a busy table. A choice, so that it ends even
/// if some table is always busy.
const MOST_WAITS: usize = 10;

pub(super) fn check_exists(relation: Oid) {
    if !catalog::has_relation(relation) {
        let message = format!("relation with OID {} does not exist", relation.to_u32());
        Error::new(Code::ERRCODE_UNDEFINED_TABLE, message).raise();
    }
}

/// Raises an error unless the caller may change the table's sample.
pub(super) fn check_owner(relation: Oid) {
    check_exists(relation);
    if !compat::owns_relation(relation) {
        let message = format!("must be owner of {}", catalog::relation_label(relation));
        Error::new(Code::ERRCODE_INSUFFICIENT_PRIVILEGE, message).raise();
    }
    tables::check_may_write(c"a change to a sample");
}

pub fn check_rows(shape: &Shape) {
    if !(1..=MOST_ROWS).contains(&shape.rows) {
        let message = format!(
            "sample_rows must be from 1 to {MOST_ROWS}, not {}",
            shape.rows
        );
        Error::new(Code::ERRCODE_INVALID_PARAMETER_VALUE, message).raise();
    }
}

/// Raises an error for a name that the table lacks.
pub(super) fn column_numbers(table: Oid, names: &[String]) -> Vec<i16> {
    let number = |name: &String| {
        catalog::column_number(table, name).unwrap_or_else(|| {
            let message = format!(
                "column \"{name}\" of relation {} does not exist",
                catalog::relation_label(table)
            );
            Error::new(Code::ERRCODE_UNDEFINED_COLUMN, message).raise()
        })
    };
    names.iter().map(number).collect()
}

fn is_callers(relation: Oid) -> bool {
    catalog::has_relation(relation) && compat::owns_relation(relation)
}

pub fn create(definition: &Definition) -> String {
    check_rows(&definition.shape);
    check_owner(definition.relation);
    locks::lock_all(&[definition.relation], usize::MAX);
    check_owner(definition.relation);
    let listed = definition.shape.columns.as_deref().unwrap_or_default();
    exclusions::of(definition.relation).check(definition.relation, listed);
    take_with_links(definition)
}

pub(super) fn take_with_links(definition: &Definition) -> String {
    let links = links::wanted_at(definition.relation);
    let done = take(definition);
    links::refresh(&links);
    done
}

/// Draws and stores the sample of a table that is locked. Its links lose their values.
fn take(definition: &Definition) -> String {
    let relation = definition.relation;
    check_rows(&definition.shape);
    guard::in_own_memory(|| {
        let drawn = draw::draw(definition);
        Settings::open().save(definition);
        follow::forget_links(relation);
        let bytes = drawn.store(Place::sample(relation), Patience::Wait);
        format!(
            "sampled {} rows and {} columns of {}, in {} kB",
            drawn.header.rows(),
            drawn.columns.len(),
            catalog::relation_label(relation),
            bytes.div_ceil(1024)
        )
    })
}

pub fn remove(relation: Oid) -> String {
    check_owner(relation);
    tables::lock(relation, Lock::Analyze);
    check_owner(relation);
    let name = catalog::relation_label(relation);
    if !Settings::open().remove(relation) {
        Error::new(
            Code::ERRCODE_UNDEFINED_OBJECT,
            format!("{name} has no sample"),
        )
        .raise();
    }
    follow::forget_sample(relation);
    format!("dropped the sample of {name}")
}

fn complain(relation: Oid, why: &str) {
    let name = catalog::relation_label(relation);
    error::warn(&format!("could not refresh the sample of {name}: {why}"));
}

/// Takes anew the samples of tables that are locked, and then their links. A failure keeps the old one.
fn refresh(relations: &[Oid]) -> Vec<String> {
    let links: Vec<_> = relations
        .iter()
        .flat_map(|relation| links::wanted_at(*relation))
        .collect();
    let again = |relation: &Oid| {
        // The sample may have been dropped or redefined before we had the lock.
        let outcome = guard::attempt(|| {
            let definition = Settings::open().get(*relation);
            definition
                .filter(|own| !own.is_excluded())
                .as_ref()
                .map(take)
        });
        outcome
            .inspect_err(|error| complain(*relation, &error.message()))
            .ok()?
    };
    let done = relations.iter().filter_map(again).collect();
    links::refresh(&links);
    done
}

/// All the tables stay locked until the transaction ends.
pub fn refresh_all() -> Vec<String> {
    let all = Settings::open()
        .all()
        .into_iter()
        .map(|definition| definition.relation);
    let mut relations: Vec<Oid> = all.filter(|relation| is_callers(*relation)).collect();
    if !relations.is_empty() {
        tables::check_may_write(c"a change to a sample");
    }
    let busy = locks::lock_all(&relations, MOST_WAITS);
    for relation in &busy {
        complain(*relation, "the table is locked");
    }
    relations.retain(|relation| !busy.contains(relation));
    if !relations.is_empty() {
        follow::forget_orphans();
    }
    refresh(&relations)
}

/// Runs `work` if the stores can be written at once. ANALYZE has its tables locked, and must not
/// wait for them.
fn if_stores_are_free<T>(work: impl FnOnce(Settings) -> T) -> Option<T> {
    let (settings, pieces) = Settings::find().zip(Pieces::find())?;
    let mut locked = vec![settings.oid(), pieces.oid()];
    locked.retain(|store| tables::try_to_lock(*store, Lock::Write));
    let result = (locked.len() == 2).then(|| work(settings));
    locked
        .iter()
        .for_each(|store| tables::unlock(*store, Lock::Write));
    if result.is_none() {
        error::warn("no sample was refreshed, because pg_selectivity's store is locked");
    }
    result
}

pub fn refresh_analyzed(analyzed: &Analyzed) {
    let with_partitions = |relation: &Oid| match catalog::relation_kind(*relation) {
        pg_sys::RELKIND_PARTITIONED_TABLE => tables::inheritors(*relation),
        _ => vec![*relation],
    };
    let sampled = if_stores_are_free(|settings| match &analyzed.relations {
        Some(named) => (named.iter().flat_map(with_partitions))
            .filter_map(|own| settings.get(own))
            .collect(),
        None => settings.all(),
    });
    let most_waits = if analyzed.skip_locked { 0 } else { usize::MAX };
    for Definition { relation, .. } in sampled.unwrap_or_default() {
        analyzed.step(|| {
            let is_allowed = catalog::has_relation(relation) && compat::may_analyze(relation);
            if is_allowed && locks::lock_all(&[relation], most_waits).is_empty() {
                if_stores_are_free(|_| refresh(&[relation]));
            }
        });
    }
}
