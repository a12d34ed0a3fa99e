//! The few things that we change in the planner's state. `costsize/` and the `#` operators do.

use std::ffi::c_int;

use pgrx::pg_sys::{self, Oid};

use super::Planner;
use super::relation::Relation;
use crate::estimate::{Connective, Selectivity};
use crate::pg::list::{self, Few};
use crate::pg::node::Expr;
use crate::pg::{catalog, compat};

impl Expr {
    fn restriction(self) -> *mut pg_sys::RestrictInfo {
        assert!(self.is::<pg_sys::RestrictInfo>());
        self.raw().cast()
    }

    /// The planner asks no estimator about a restriction that has its selectivity.
    pub fn set_selectivity(self, selectivity: Selectivity) {
        // SAFETY: the field is the planner's cache for this very figure.
        unsafe { (*self.restriction()).norm_selec = selectivity.get() };
    }

    /// Has the planner estimate the restriction anew, if it needs to.
    pub fn forget_selectivity(self) {
        // SAFETY: as above.
        unsafe { (*self.restriction()).norm_selec = -1.0 };
    }

    /// Sets the selectivity of a condition of any join but an inner one.
    pub fn set_outer_selectivity(self, selectivity: Selectivity) {
        // SAFETY: as above.
        unsafe { (*self.restriction()).outer_selec = selectivity.get() };
    }

    /// For a restriction that is an OR, the same OR with a RestrictInfo on each of its leaves.
    pub fn restricted_or(self) -> Option<Self> {
        // SAFETY: NULL, or an expression of the same tree.
        unsafe { Self::new(self.get::<pg_sys::RestrictInfo>()?.orclause) }
    }

    /// What must be joined before a restriction can be tested. Nothing, for another node.
    pub fn required_relations(self) -> Few<c_int> {
        // SAFETY: a set of the restriction's.
        let members =
            |own: &pg_sys::RestrictInfo| unsafe { list::members(own.required_relids) }.collect();
        self.get().map(members).unwrap_or_default()
    }
}

impl Planner {
    /// A RestrictInfo for a condition that is not an AND.
    pub fn restriction(self, clause: Expr, security_level: pg_sys::Index) -> Expr {
        assert!(clause.connective() != Some(Connective::And));
        // SAFETY: just checked, and the condition is this query's.
        unsafe {
            Expr::of(compat::restriction(
                self.raw(),
                clause.raw(),
                security_level,
            ))
        }
    }

    /// The planner lets a foreign key override the conditions on its columns. `is_kept` is given
    /// the two relations of each.
    pub fn retain_foreign_keys(self, is_kept: impl Fn([pg_sys::Index; 2]) -> bool) {
        // SAFETY: the planner's list of ForeignKeyOptInfos, which nothing is walking.
        unsafe {
            let mut keys = list::items::<pg_sys::ForeignKeyOptInfo>(self.info().fkey_list);
            keys.retain(|key| is_kept([(**key).con_relid, (**key).ref_relid]));
            (*self.raw()).fkey_list = list::of(keys);
        }
    }

    /// A cached plan is then made anew once the oldest running transaction has changed.
    pub fn make_transient(self) {
        // SAFETY: the planner's state is valid, and the flag goes into the plan.
        unsafe { (*self.info().glob).transientPlan = true };
    }

    /// Whether `is_wanted` holds for the two relations of some foreign key.
    pub fn has_foreign_key(self, is_wanted: impl Fn([pg_sys::Index; 2]) -> bool) -> bool {
        // SAFETY: the planner's list of ForeignKeyOptInfos.
        unsafe {
            let keys = list::items::<pg_sys::ForeignKeyOptInfo>(self.info().fkey_list);
            keys.into_iter()
                .any(|key| is_wanted([(*key).con_relid, (*key).ref_relid]))
        }
    }

    /// Takes account of a function that the statement calls unseen: the plan is made anew when that
    /// changes, and is not parallel unless that may be.
    pub fn depend_on(self, function: Oid) {
        if catalog::is_built_in(function) {
            return;
        }
        // SAFETY: the planner's state is valid, and it reads these flags before it makes paths.
        unsafe {
            self.in_planner_context(|| {
                pg_sys::record_plan_function_dependency(self.raw(), function)
            });
            if !catalog::is_parallel_safe(function) {
                let global = &mut *self.info().glob;
                (global.parallelModeOK, global.parallelModeNeeded) = (false, false);
                global.maxParallelHazard = pg_sys::PROPARALLEL_UNSAFE as _;
                for relation in self.and_outer().flat_map(Self::relations) {
                    (*relation.raw()).consider_parallel = false;
                }
            }
        }
    }
}

impl Relation {
    /// Replaces its restrictions by others that mean the same.
    pub fn set_restrictions(self, restrictions: &[Expr]) {
        // SAFETY: each is checked. Every index has its own copy of the list, which is made anew.
        unsafe {
            (*self.raw()).baserestrictinfo =
                list::of(restrictions.iter().map(|node| node.restriction()));
            pg_sys::check_index_predicates(self.planner.raw(), self.raw());
        }
    }

    /// The rows before its filter.
    pub fn set_tuples(self, tuples: f64) {
        // SAFETY: the planner's relation, of which only a number changes.
        unsafe { (*self.raw()).tuples = tuples };
    }

    /// A partitioned table, or a UNION ALL, has the sum of its members' rows.
    pub fn set_rows(self, rows: f64) {
        let added = rows - self.info().rows;
        for member in self.and_parents() {
            let pg_sys::RelOptInfo {
                rows: before,
                tuples,
                ..
            } = *member.info();
            let own = if member == self {
                rows
            } else {
                (before + added).max(1.0)
            };
            let (info, rows) = (member.raw(), own);
            // SAFETY: the planner's relation, of which only numbers change.
            unsafe {
                (*info).rows = rows;
                // Before PostgreSQL 18 a parent's tuples are its rows.
                if member != self && tuples == before {
                    (*info).tuples = rows;
                }
            }
        }
    }
}
