//! What a relation's indexes say about its clauses.

use std::ffi::c_int;

use pgrx::pg_sys;

use super::Relation;
use crate::pg::catalog;
use crate::pg::node::{self, Expr};
use crate::pg::operator::{Kind, Operator};

impl Relation {
    pub(in crate::pg) fn has_expression_statistics(self) -> bool {
        // SAFETY: the list holds IndexOptInfos.
        self.has_extended_statistics()
            || unsafe {
                let indexes = node::items::<pg_sys::IndexOptInfo>(self.info().indexlist);
                indexes
                    .into_iter()
                    .any(|index| !(*index).indexprs.is_null())
            }
    }

    pub(in crate::pg) fn has_unique_index(self) -> bool {
        // SAFETY: the list holds IndexOptInfos.
        unsafe {
            node::items::<pg_sys::IndexOptInfo>(self.info().indexlist)
                .into_iter()
                .any(|index| (*index).unique)
        }
    }

    /// Whether the clauses hold every key of some unique index to one value.
    pub(in crate::pg) fn is_unique_lookup(self, clauses: &[Expr]) -> bool {
        // SAFETY: the list holds IndexOptInfos, with a family for each key.
        unsafe {
            let fixes = |index: *mut pg_sys::IndexOptInfo, key: c_int, clause: Expr| {
                let clause = clause.without_restriction();
                let (Some(call), Some([left, right])) =
                    (clause.get::<pg_sys::OpExpr>(), clause.pair())
                else {
                    return false;
                };
                let sides = [[left, right], [right, left]].into_iter();
                let mut sides =
                    sides.filter(|[own, _]| pg_sys::match_index_to_operand(own.raw(), key, index));
                sides.any(|[_, other]| {
                    pg_sys::is_pseudo_constant_for_index(self.planner.raw(), other.raw(), index)
                }) && (catalog::family_strategy(call.opno, *(*index).opfamily.add(key as usize))
                    == pg_sys::BTEqualStrategyNumber
                    || Operator::get(call.opno)
                        .is_some_and(|operator| operator.wrapper == Some(Kind::Eq)))
            };
            node::items::<pg_sys::IndexOptInfo>(self.info().indexlist)
                .into_iter()
                .any(|index| {
                    (*index).unique
                        && (*index).indpred.is_null()
                        && (0..(*index).nkeycolumns)
                            .all(|key| clauses.iter().any(|clause| fixes(index, key, *clause)))
                })
        }
    }

    /// Whether some index could serve the clauses, by the columns that they use.
    pub(in crate::pg) fn has_index_on(self, clauses: &[Expr]) -> bool {
        // SAFETY: the list holds IndexOptInfos, each with a column number for each key.
        unsafe {
            let indexes = node::items::<pg_sys::IndexOptInfo>(self.info().indexlist);
            indexes.into_iter().any(|index| {
                let index = &*index;
                let keys = std::slice::from_raw_parts(index.indexkeys, index.nkeycolumns as usize);
                let is_key = |node: Expr| {
                    node.get::<pg_sys::Var>()
                        .is_some_and(|column| keys.contains(&column.varattno.into()))
                };
                let uses_key = |clause: &Expr| {
                    let clause = clause.without_restriction();
                    clause
                        .column_and_constant()
                        .map_or_else(|| clause.any(is_key), |[column, _]| is_key(column))
                };
                !index.indexprs.is_null()
                    || !index.indpred.is_null()
                    || clauses.iter().any(uses_key)
            })
        }
    }

    /// Whether `key` is the first key of an index; with `complete`, of an ordered, whole one.
    pub(in crate::pg) fn leads_index(self, key: Expr, complete: bool) -> bool {
        // SAFETY: the list holds IndexOptInfos, each with at least one key.
        unsafe {
            let indexes = node::items::<pg_sys::IndexOptInfo>(self.info().indexlist);
            indexes.into_iter().any(|index| {
                let whole = (*index).indpred.is_null() && (*index).relam == pg_sys::BTREE_AM_OID;
                let first = *(*index).indexkeys;
                let differs = |column: &pg_sys::Var| c_int::from(column.varattno) != first;
                (whole || !complete)
                    && !key.get().is_some_and(differs)
                    && pg_sys::match_index_to_operand(key.raw(), 0, index)
            })
        }
    }
}
