//! Remembers the statements that only fetch one row by a unique key. They are the most common of all, and
//! need no estimate and no watching, so the hooks step aside for them.

use std::ptr::null_mut;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicPtr};

use pgrx::pg_sys::{self, PlannerInfo, Query};

use super::node::Expr;
use super::planner::Relation;
use super::{catalog, compat, list};

/// A `queryid` has one place among so many. A choice.
const PLACES: usize = 64;

static KNOWN: [AtomicI64; PLACES] = [const { AtomicI64::new(0) }; PLACES];
/// The query that is being planned, if it is known to be one, and if it has the form of one.
static SKIPPED: AtomicPtr<Query> = AtomicPtr::new(null_mut());
static CANDIDATE: AtomicPtr<Query> = AtomicPtr::new(null_mut());

#[inline]
pub(super) fn is_known(id: i64) -> bool {
    id != 0 && KNOWN[id as usize % PLACES].load(Relaxed) == id
}

/// Any change to any relation may have taken an index away.
pub(super) fn forget_all() {
    KNOWN.iter().for_each(|own| own.store(0, Relaxed));
}

/// Each planning starts with this. Returns whether it is to be skipped.
///
/// # Safety
/// `query` is about to be planned.
#[inline]
pub(super) unsafe fn begin(query: *mut Query, may_skip: bool) -> bool {
    // SAFETY: the caller's promise.
    unsafe {
        // A rule's actions have the id of the statement that fired them.
        let is_original = (*query).querySource == pg_sys::QuerySource::QSRC_ORIGINAL;
        let may_skip = may_skip && is_original && !(*query).hasRowSecurity;
        let is_skipped = may_skip && is_known(compat::query_id((*query).queryId));
        let only_if = |holds: bool| if holds { query } else { null_mut() };
        SKIPPED.store(only_if(is_skipped), Relaxed);
        CANDIDATE.store(
            only_if(may_skip && !is_skipped && has_the_form(&*query)),
            Relaxed,
        );
        is_skipped
    }
}

/// One table, and only built-in comparisons of columns with values, so no other values can change its shape.
///
/// # Safety
/// It is an analysed query.
unsafe fn has_the_form(query: &Query) -> bool {
    let is_plain = |clause: Expr| {
        let operands = clause.pair().map(|both| both.map(Expr::without_relabel));
        clause
            .get::<pg_sys::OpExpr>()
            .is_some_and(|call| catalog::is_built_in(call.opno))
            && operands.is_some_and(|[a, b]| {
                a.is::<pg_sys::Var>() && (b.is::<pg_sys::Const>() || b.is::<pg_sys::Param>())
            })
    };
    // SAFETY: the caller's promise.
    unsafe {
        matches!(list::cells::<&pg_sys::RangeTblEntry>(query.rtable), [only] if only.rtekind == pg_sys::RTEKind::RTE_RELATION)
            && !(query.hasSubLinks || query.hasAggs || query.hasWindowFuncs || query.hasTargetSRFs)
            && [query.cteList, query.groupClause, query.distinctClause]
                .iter()
                .all(|own| own.is_null())
            && query.limitCount.is_null()
            && query
                .jointree
                .as_ref()
                .and_then(|from| Expr::new(from.quals))
                .is_some_and(|all| match all.connective() {
                    Some(crate::estimate::Connective::And) => {
                        all.arguments().into_iter().all(is_plain)
                    }
                    _ => is_plain(all),
                })
    }
}

/// # Safety
/// `root` is the planner's.
#[inline]
pub(super) unsafe fn is_skipped(root: *mut PlannerInfo) -> bool {
    // SAFETY: the caller's promise.
    unsafe { !root.is_null() && (*root).parse == SKIPPED.load(Relaxed) && !(*root).parse.is_null() }
}

/// The table's filter holds every key of a unique index to one value. With a partial index, that may be
/// true only of these values.
pub fn note(relation: Relation) {
    let planner = relation.planner();
    if planner.info().parse == CANDIDATE.load(Relaxed)
        && relation.indexes().all(|own| own.info().indpred.is_null())
    {
        let id = planner.statement_id();
        KNOWN[id as usize % PLACES].store(id, Relaxed);
    }
}
