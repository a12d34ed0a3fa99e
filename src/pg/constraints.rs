//! A table's primary and foreign keys, from `pg_constraint`.

use pgrx::pg_sys::{CHAROID, OIDOID, Oid};

use super::catalog;
use super::store::{Row, Store, Written};

// These are fixed in pg_constraint.h.
const CATALOG: u32 = 2606;
const PRIMARY: u8 = b'p';
const FOREIGN: u8 = b'f';

/// Reads the constraints of one kind that have the table in that column. The copies of a foreign key
/// for partitions are left out.
fn each(column: &str, table: Oid, kind: u8, mut read: impl FnMut(&Row)) {
    let all = Oid::from(CATALOG);
    let number = catalog::column_number(all, column).expect("pg_constraint has it");
    Store::new(all, Oid::INVALID).scan(&[(number, Written::oid(table))], |row| {
        let is_own = kind == PRIMARY || row.oid(c"conparentid", OIDOID) == Some(Oid::INVALID);
        if is_own && row.number(c"contype", CHAROID) == Some(kind.into()) {
            read(row);
        }
    });
}

pub fn primary_key(table: Oid) -> Option<Vec<i16>> {
    let mut found = None;
    each("conrelid", table, PRIMARY, |row| {
        found = Some(row.column_numbers(c"conkey"))
    });
    found
}

/// Those from and to the table: the two tables, and the columns of each.
pub fn foreign_keys(table: Oid) -> Vec<([Oid; 2], [Vec<i16>; 2])> {
    let mut found = Vec::new();
    for column in ["conrelid", "confrelid"] {
        each(column, table, FOREIGN, |row| {
            let tables =
                [c"conrelid", c"confrelid"].map(|end| row.oid(end, OIDOID).unwrap_or_default());
            found.push((
                tables,
                [c"conkey", c"confkey"].map(|end| row.column_numbers(end)),
            ));
        });
    }
    found
}
