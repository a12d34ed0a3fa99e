//! The tables and columns of which no sample or link may hold values. One counts for the table's
//! partitions and for its parents too, whose samples have its rows.

use pgrx::pg_sys::{INT2OID, Oid, REGCLASSOID};

use crate::pg::error::{Code, Error};
use crate::pg::store::{Patience, Row, Store, Written};
use crate::pg::{catalog, tables};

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

/// Whoever samples holds a writer's lock on this relation. So whoever keeps writers out of it knows that
/// no values are on their way into the store.
pub(super) fn gate() -> Option<Oid> {
    store().map(Store::oid)
}

fn entry(row: &Row) -> Option<(Oid, i16)> {
    let column = row.number(c"column_number", INT2OID)?;
    Some((row.oid(c"relation", REGCLASSOID)?, column as i16))
}

/// Whether one of the two is the other, or has it among its partitions or children.
pub(super) fn share_rows(a: Oid, b: Oid) -> bool {
    tables::inheritors(a).contains(&b) || tables::inheritors(b).contains(&a)
}

pub fn of(relation: Oid) -> Excluded {
    let (mut all, mut found) = (Vec::new(), Excluded::default());
    store().inspect(|store| store.scan(&[], |row| all.extend(entry(row))));
    for (table, column) in all.into_iter().filter(|own| share_rows(own.0, relation)) {
        match column {
            WHOLE_TABLE => found.is_whole = true,
            _ => found.columns.push(catalog::column_name(table, column)),
        }
    }
    found
}

pub(super) fn add(table: Oid, column: i16) {
    forget(table, Patience::Wait, |own| own == column);
    let fields = [
        Written::Oid(REGCLASSOID, Some(table)),
        Written::SmallInt(column),
    ];
    store().inspect(|store| store.insert(&fields));
}

/// Returns how many went.
pub(super) fn forget(table: Oid, patience: Patience, is_gone: impl Fn(i16) -> bool) -> usize {
    let key = [(1, Written::Oid(REGCLASSOID, Some(table)))];
    let pick = |row: &Row| entry(row).filter(|own| is_gone(own.1));
    store().map_or(0, |store| store.take(&key, patience, pick).len())
}

impl Excluded {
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
