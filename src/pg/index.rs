//! Looks rows up in a B-tree, as `rows.rs` reads them: the latest ones, with no predicate lock.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Oid};

use super::datum::Typed;
use super::rows::Rows;
use super::tables::{self, Lock};
use super::{catalog, compat, guard, list};

/// One of the leading columns of an index.
struct Part {
    /// Which of the key's columns it is, and the type of the values that it is given.
    place: usize,
    given: Oid,
    /// The type that the comparison declares for those.
    declared: Oid,
    comparison: Oid,
    collation: Oid,
}

pub struct Index {
    table: Oid,
    oid: Oid,
    parts: Vec<Part>,
}

/// # Safety
/// `index` is open.
unsafe fn parts(index: &pg_sys::RelationData, key: &[(i16, Oid)]) -> Vec<Part> {
    // SAFETY: an index has these arrays, with an entry for each of its keys.
    unsafe {
        let row = &*index.rd_index;
        let is_whole =
            pg_sys::RelationGetIndexPredicate(std::ptr::from_ref(index).cast_mut()).is_null();
        let is_usable = (*index.rd_rel).relam == pg_sys::BTREE_AM_OID && row.indisvalid && is_whole;
        let columns = row.indkey.values.as_slice(if is_usable {
            row.indnkeyatts as usize
        } else {
            0
        });
        let part = |(at, column): (usize, &i16)| {
            let place = key.iter().position(|own| own.0 == *column)?;
            let (family, own, given) = (
                *index.rd_opfamily.add(at),
                *index.rd_opcintype.add(at),
                key[place].1,
            );
            (catalog::ordering(given)?.family == family).then_some(())?;
            let declared = if catalog::is_binary_coercible(given, own) {
                own
            } else {
                given
            };
            let operator =
                catalog::family_member(family, own, declared, pg_sys::BTEqualStrategyNumber)?;
            let (comparison, collation) = (
                catalog::operator_function(operator),
                *index.rd_indcollation.add(at),
            );
            (collation == Oid::INVALID || catalog::is_deterministic(collation)).then_some(Part {
                place,
                given,
                declared,
                comparison,
                collation,
            })
        };
        columns.iter().enumerate().map_while(part).collect()
    }
}

impl Index {
    /// One that begins with all of the key, which is its columns and the types of their values. It
    /// stays locked.
    pub fn find(table: Oid, key: &[(i16, Oid)]) -> Option<Self> {
        // SAFETY: the result is a list of oids.
        let all = tables::with_open(table, |table| unsafe {
            let cells = list::cells::<pg_sys::ListCell>(pg_sys::RelationGetIndexList(table));
            cells.iter().map(|cell| cell.oid_value).collect::<Vec<_>>()
        })?;
        let mut free = all
            .into_iter()
            .filter(|oid| tables::try_to_lock(*oid, Lock::Read) && catalog::has_relation(*oid));
        free.find_map(|oid| {
            // SAFETY: the index is there and locked.
            let parts = unsafe { parts(&pgrx::PgRelation::open(oid), key) };
            (0..key.len())
                .all(|place| parts.iter().any(|part| part.place == place))
                .then_some(Self { table, oid, parts })
        })
    }

    /// Adds to `rows` those columns of at most so many rows that have the key.
    pub fn fetch(&self, key: &[Typed], most: usize, columns: &[i16], rows: &mut Rows) {
        let end = rows.count() + most;
        // SAFETY: an index scan's protocol, with each value checked against its comparison.
        tables::with_open(self.table, |table| unsafe {
            rows.check(table, columns);
            let scan_key = |(part, number): (&Part, i16)| {
                assert!(key[part.place].type_id() == part.given);
                let (mut own, equal) = (
                    pg_sys::ScanKeyData::default(),
                    pg_sys::BTEqualStrategyNumber as u16,
                );
                let value = key[part.place].datum();
                pg_sys::ScanKeyEntryInitialize(
                    &raw mut own,
                    0,
                    number,
                    equal,
                    part.declared,
                    part.collation,
                    part.comparison,
                    value,
                );
                own
            };
            let mut keys: Vec<_> = self.parts.iter().zip(1..).map(scan_key).collect();
            let index = pg_sys::index_open(self.oid, Lock::None as pg_sys::LOCKMODE);
            let scan = compat::begin_index_scan(
                table,
                index,
                &raw mut pg_sys::SnapshotSelfData,
                keys.len(),
            );
            pg_sys::index_rescan(scan, keys.as_mut_ptr(), keys.len() as i32, null_mut(), 0);
            let slot = pg_sys::table_slot_create(table, null_mut());
            while rows.count() < end
                && pg_sys::index_getnext_slot(
                    scan,
                    pg_sys::ScanDirection::ForwardScanDirection,
                    slot,
                )
            {
                guard::check_for_interrupts();
                rows.keep(usize::MAX, slot, columns);
            }
            pg_sys::ExecDropSingleTupleTableSlot(slot);
            pg_sys::index_endscan(scan);
            pg_sys::index_close(index, Lock::None as pg_sys::LOCKMODE);
        });
    }
}
