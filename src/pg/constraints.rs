//! A table's primary and foreign keys, from `pg_constraint`.

use pgrx::pg_sys::{CHAROID, OIDOID, Oid};

use super::catalog;
use super::store::{Row, Store, Written};

// These are fixed in pg_constraint.h and pg_trigger.h: each catalog, its index by table, and that column.
const CONSTRAINTS: (u32, u32, &str) = (2606, 2665, "conrelid");
const TRIGGERS: (u32, u32, &str) = (2620, 2701, "tgrelid");
const PRIMARY: u8 = b'p';
const FOREIGN: u8 = b'f';

fn scan((all, index, column): (u32, u32, &str), table: Oid, read: impl FnMut(&Row)) {
    let number = catalog::column_number(all.into(), column).expect("the catalog has it");
    Store::new(all.into(), index.into()).scan(&[(number, Written::oid(table))], read);
}

/// Reads the table's constraints of one kind. The copies of a foreign key for partitions are left out.
fn each(table: Oid, kind: u8, mut read: impl FnMut(&Row)) {
    scan(CONSTRAINTS, table, |row| {
        let is_own = kind == PRIMARY || row.oid(c"conparentid", OIDOID) == Some(Oid::INVALID);
        if is_own && row.number(c"contype", CHAROID) == Some(kind.into()) {
            read(row);
        }
    });
}

pub fn primary_key(table: Oid) -> Option<Vec<i16>> {
    let mut found = None;
    each(table, PRIMARY, |row| {
        found = Some(row.column_numbers(c"conkey"))
    });
    found
}

/// Those from and to the table: the two tables, and the columns of each.
pub fn foreign_keys(table: Oid) -> Vec<([Oid; 2], [Vec<i16>; 2])> {
    // No index finds the keys that refer to a table, but each has put triggers on it.
    let (mut referring, mut found) = (vec![table], Vec::new());
    scan(TRIGGERS, table, |row| {
        referring.extend(row.oid(c"tgconstrrelid", OIDOID).and_then(catalog::valid))
    });
    referring.sort_unstable_by_key(|own| own.to_u32());
    referring.dedup();
    for own in referring {
        each(own, FOREIGN, |row| {
            let tables = [own, row.oid(c"confrelid", OIDOID).unwrap_or_default()];
            let columns = [c"conkey", c"confkey"].map(|end| row.column_numbers(end));
            found.extend(tables.contains(&table).then_some((tables, columns)));
        });
    }
    found
}
