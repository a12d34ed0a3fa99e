//! The moment at which `set_base_rel_sizes` estimates the filter of a query's only table. No hook
//! comes before that, but the first estimator to want statistics calls `get_relation_stats_hook`.

use std::cell::OnceCell;
use std::ffi::c_int;

use pgrx::pg_sys::{self, PlannerInfo, RangeTblEntry, Var};

use super::{Planner, Relation};
use crate::pg::error::boundary;
use crate::pg::node::Expr;
use crate::pg::{list, lookups};

/// It is given the table, and the entry of that or of the partition whose statistics are wanted.
/// If it answers true, the estimator gets none.
pub type WhileSizing = fn(Relation, &RangeTblEntry) -> bool;

thread_local! {
    static SIZING: OnceCell<(WhileSizing, pg_sys::get_relation_stats_hook_type)> = const { OnceCell::new() };
}

/// Only the first call has any effect.
pub fn while_sizing(handler: WhileSizing) {
    unsafe extern "C-unwind" fn hook(
        root: *mut PlannerInfo,
        entry: *mut RangeTblEntry,
        column: pg_sys::AttrNumber,
        data: *mut pg_sys::VariableStatData,
    ) -> bool {
        let (handler, previous) = SIZING.with(|own| *own.get().expect("it is set before its hook"));
        // SAFETY: the planner's own arguments. This frame holds nothing to drop, so an error
        // may jump over it.
        unsafe {
            let table = Planner::new(root)
                .filter(|_| !lookups::is_skipped(root))
                .and_then(Planner::only_relation);
            let table = table.filter(|own| own.is_unsized() && own.table().is_some());
            previous.is_some_and(|previous| previous(root, entry, column, data))
                || table.is_some_and(|table| boundary(|| handler(table, &*entry)))
        }
    }
    // SAFETY: the backend has one thread, and the library is never unloaded.
    let install = || unsafe {
        (
            handler,
            (&raw mut pg_sys::get_relation_stats_hook).replace(Some(hook)),
        )
    };
    SIZING.with(|own| _ = own.get_or_init(install));
}

impl Relation {
    /// A partitioned table is so until the last of its partitions has its rows.
    pub fn is_unsized(self) -> bool {
        self.info().rows == 0.0 && self.info().pathlist.is_null()
    }

    /// Gives a partitioned table the mean widths of its partitions' rows, as `set_append_rel_size` does.
    pub fn weigh_widths(self) {
        // SAFETY: the list holds AppendRelInfos. Each relation has a target, whose expressions stand
        // in its parent's order, and a width for each column from `min_attr` to `max_attr`.
        unsafe {
            let targets = |own: Self| list::cells::<Expr>((*own.info().reltarget).exprs);
            let width_of = |own: Self, expr: &Expr| {
                let column = expr
                    .get::<Var>()
                    .filter(|column| column.varno == own.info().relid as c_int)?;
                Some(
                    own.info()
                        .attr_widths
                        .offset((column.varattno - own.info().min_attr).into()),
                )
            };
            let links = list::cells::<&pg_sys::AppendRelInfo>(self.planner.info().append_rel_list);
            let links = links
                .iter()
                .filter(|link| link.parent_relid == self.info().relid);
            let members = links.filter_map(|link| self.planner.relation(link.child_relid as c_int));
            let (mut rows, mut whole, mut each) = (0.0, 0.0, vec![0.0; targets(self).len()]);
            for member in members.filter(|own| !own.is_proven_empty()) {
                let weight = member.info().rows;
                rows += weight;
                whole += weight * f64::from((*member.info().reltarget).width);
                for (sum, expr) in each.iter_mut().zip(targets(member)) {
                    let known = width_of(member, expr)
                        .map(|width| *width)
                        .filter(|width| *width > 0);
                    let by_type =
                        || pg_sys::get_typavgwidth(expr.type_id(), pg_sys::exprTypmod(expr.raw()));
                    *sum += weight * f64::from(known.unwrap_or_else(by_type));
                }
            }
            if rows == 0.0 {
                return;
            }
            let mean = |sum: f64| (sum / rows).round_ties_even() as i32;
            (*self.info().reltarget).width = mean(whole);
            for (sum, expr) in each.into_iter().zip(targets(self)) {
                if let Some(width) = width_of(self, expr) {
                    *width = mean(sum);
                }
            }
        }
    }
}
