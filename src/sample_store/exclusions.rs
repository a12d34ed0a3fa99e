//! The tables and columns of which no sample or link may hold values. One counts for the table's
//! partitions and for its parents too, whose samples have its rows.

use std::cell::LazyCell;

use pgrx::pg_sys::{INT2OID, Oid, REGCLASSOID};

use crate::pg::error::{Code, Error};
use crate::pg::store::{Patience, Row, Store, Written};
use crate::pg::{catalog, gates, tables};
use crate::sample::Layout;

/// In the place of a column's number.
pub(super) const WHOLE_TABLE: i16 = 0;

#[derive(Default)]
pub struct Excluded {
    pub is_whole: bool,
    pub columns: Vec<String>,
}

/// `None` until the extension is updated from 0.1.0.
fn store() -> Option<Store> {
    Store::open(c"selectivity_exclusion_settings")
}

pub(super) fn store_oid() -> Option<Oid> {
    store().map(Store::oid)
}

fn entry(row: &Row) -> Option<(Oid, i16)> {
    let column = row.number(c"column_number", INT2OID)?;
    Some((row.oid(c"relation", REGCLASSOID)?, column as i16))
}

/// The relation, and those that share rows with it.
pub(super) fn family(relation: Oid) -> Vec<Oid> {
    [tables::inheritors(relation), tables::ancestors(relation)].concat()
}

pub fn of(relation: Oid) -> Excluded {
    let (mut all, mut found) = (Vec::new(), Excluded::default());
    store().inspect(|store| store.scan(&[], |row| all.extend(entry(row))));
    let family = LazyCell::new(|| family(relation));
    for (table, column) in all.into_iter().filter(|own| family.contains(&own.0)) {
        match column {
            WHOLE_TABLE => found.is_whole = true,
            _ => found.columns.push(catalog::column_name(table, column)),
        }
    }
    found
}

pub(super) fn add(table: Oid, column: i16) {
    forget(table, Patience::Wait, |own| own == column);
    insert(Some(table), column, None);
}

fn insert(table: Option<Oid>, column: i16, awaited: Option<&[String]>) {
    let fields = [
        Written::Oid(REGCLASSOID, table),
        Written::SmallInt(column),
        Written::Names(awaited),
    ];
    store().inspect(|store| store.insert(&fields));
}

/// Keeps one for a materialized view that a restore has yet to create, under its schema and name, and
/// then any column's name.
pub fn add_awaited(name: &[String]) {
    insert(None, WHOLE_TABLE, Some(name));
}

/// The view has come. One whose column it lacks covers the whole view.
pub(super) fn take_up_awaited(view: Oid, name: &[String]) {
    let pick = |row: &Row| row.names(c"awaited").filter(|own| own.starts_with(name));
    for awaited in store()
        .map(|store| store.take(&[], Patience::GiveUp, pick))
        .unwrap_or_default()
    {
        let column = awaited
            .get(name.len())
            .and_then(|own| catalog::column_number(view, own));
        add(view, column.unwrap_or(WHOLE_TABLE));
    }
}

/// Raises an error unless these columns of the table may be stored. An exclusion that comes later waits
/// for this transaction, and then deletes them.
pub(super) fn admit(table: Oid, columns: &[Layout]) {
    if !gates::try_to_pass(table) {
        let message = format!(
            "an exclusion of {} is under way",
            catalog::relation_label(table)
        );
        Error::new(Code::ERRCODE_OBJECT_IN_USE, message).raise();
    }
    let names = columns
        .iter()
        .filter(|own| own.number > 0)
        .map(|own| catalog::column_name(table, own.number));
    of(table).check(table, &names.collect::<Vec<_>>());
}

/// Returns how many went.
pub(super) fn forget(table: Oid, patience: Patience, is_gone: impl Fn(i16) -> bool) -> usize {
    let key = [(1, Written::Oid(REGCLASSOID, Some(table)))];
    let pick = |row: &Row| entry(row).filter(|own| is_gone(own.1));
    store().map_or(0, |store| store.take(&key, patience, pick).len())
}

impl Excluded {
    /// Whether it leaves none of these columns.
    pub fn covers(&self, columns: &[String]) -> bool {
        self.is_whole || columns.iter().all(|name| self.columns.contains(name))
    }

    /// Raises an error if the table is excluded, or one of these columns.
    pub(super) fn check(&self, relation: Oid, columns: &[String]) {
        let table = catalog::relation_label(relation);
        let what = match columns.iter().find(|name| self.columns.contains(name)) {
            _ if self.is_whole => table,
            Some(name) => format!("column \"{name}\" of {table}"),
            None => return,
        };
        Error::new(
            Code::ERRCODE_INVALID_PARAMETER_VALUE,
            format!("{what} is excluded from sampling"),
        )
        .hint("See selectivity_exclusions, and undo it with selectivity_include().")
        .raise()
    }
}
