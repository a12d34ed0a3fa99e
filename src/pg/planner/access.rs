//! What the user may see of a relation's values, for `stats/` and `clausesel/`.

use std::ffi::c_int;

use pgrx::pg_sys;

use super::Planner;
use super::relation::Relation;
use crate::pg::{catalog, list};

impl Planner {
    fn has_barrier(self) -> bool {
        // SAFETY: a query that is being planned has its parse tree.
        unsafe {
            let entries = list::items::<pg_sys::RangeTblEntry>((*self.info().parse).rtable);
            entries.into_iter().any(|entry| (*entry).security_barrier)
        }
    }
}

impl Relation {
    /// The restrictions of a lower level than this come from its row security policies.
    pub fn security_levels(self) -> usize {
        let levels = self
            .entry()
            .map_or(std::ptr::null_mut(), |entry| entry.securityQuals);
        // SAFETY: a list with an item for each level.
        unsafe { list::items::<pg_sys::List>(levels) }.len()
    }

    /// Whether it may be inside a security-barrier view. The server checks privileges there as the
    /// view's owner, yet brings in the user's conditions: the leakproof ones, or all of them if
    /// the view is a UNION ALL.
    pub fn may_be_behind_barrier(self) -> bool {
        self.and_parents().any(Self::is_security_barrier)
            || self.planner.and_outer().skip(1).any(Planner::has_barrier)
    }

    /// The server's test for statistics (`all_rows_selectable`), which behind a view goes by the
    /// privileges of the view's owner. `None` is every column.
    pub fn may_read_all_rows(self, column: Option<i16>) -> bool {
        let member = c_int::from(column.unwrap_or(0)) - pg_sys::FirstLowInvalidHeapAttributeNumber;
        // SAFETY: a table of this query, and a set of column numbers or none.
        self.table().is_some()
            && unsafe {
                let columns =
                    column.map_or(std::ptr::null_mut(), |_| pg_sys::bms_make_singleton(member));
                pg_sys::all_rows_selectable(self.planner.raw(), self.info().relid, columns)
            }
    }

    /// Whether any function may be shown the column's values: the user could read it in every row
    /// of the table itself, by their own privileges, and no barrier stands in between.
    pub fn is_open(self, column: Option<i16>) -> bool {
        let named = self.named();
        let by_own_right = || {
            let column = column.and_then(|own| self.planner.column_in_parent(self, named, own));
            named
                .table()
                .is_some_and(|table| catalog::may_read(table, column))
        };
        self.may_read_all_rows(column)
            && !self.may_be_behind_barrier()
            && (named.info().userid == pg_sys::InvalidOid || by_own_right())
    }
}
