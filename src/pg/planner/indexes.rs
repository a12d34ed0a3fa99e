//! What a relation's indexes say about its clauses.

use std::ffi::c_int;

use pgrx::pg_sys;

use super::Relation;
use crate::pg::catalog;
use crate::pg::node::{self, Expr};
use crate::pg::operator::{Kind, Operator};

/// One of a relation's indexes.
#[derive(Clone, Copy)]
pub struct Index {
    relation: Relation,
    info: *mut pg_sys::IndexOptInfo,
}

impl Index {
    fn info(&self) -> &pg_sys::IndexOptInfo {
        // SAFETY: it lasts as long as its relation.
        unsafe { &*self.info }
    }

    pub(in crate::pg) fn is_unique(self) -> bool {
        self.info().unique
    }

    /// A partitioned index has no count of its own.
    pub(in crate::pg) fn tuples(self) -> f64 {
        match self.relation.has_children() {
            true => self.relation.tuples(),
            false => self.info().tuples,
        }
    }

    /// Whether conditions on these keys narrow a scan. A B-tree needs its first.
    pub(in crate::pg) fn can_start_at(self, keys: &[usize]) -> bool {
        keys.contains(&0) || (!keys.is_empty() && self.info().relam != pg_sys::BTREE_AM_OID)
    }

    /// The key that can search for the clause, and the clause's operand that is that key. This is
    /// `match_clause_to_indexcol` for operators, functions and IS NULL.
    pub(in crate::pg) fn key_served(self, clause: Expr) -> Option<(usize, Expr)> {
        let (index, root) = (self.info(), self.relation.planner.raw());
        let sides = clause.arguments();
        // SAFETY: the index has a family and a collation for each key.
        let serves = |key: usize, own: usize| unsafe {
            let is_searchable = || match (clause.operator(), sides.get(1 - own)) {
                (Some((operator, collation)), Some(other)) => {
                    let oriented = if own == 0 {
                        operator
                    } else {
                        pg_sys::get_commutator(operator)
                    };
                    pg_sys::op_in_opfamily(oriented, *index.opfamily.add(key))
                        && clause.distinct().is_none()
                        && [pg_sys::InvalidOid, collation]
                            .contains(&*index.indexcollations.add(key))
                        && pg_sys::is_pseudo_constant_for_index(root, other.raw(), self.info)
                }
                _ => clause.is::<pg_sys::NullTest>() && index.amsearchnulls,
            };
            pg_sys::match_index_to_operand(sides[own].raw(), key as c_int, self.info)
                && (is_searchable() || self.has_support_for(clause, own, key))
        };
        let keys = 0..index.nkeycolumns as usize;
        let mut pairs = keys.flat_map(|key| (0..sides.len().min(2)).map(move |own| (key, own)));
        let (key, own) = pairs.find(|(key, own)| serves(*key, *own))?;
        Some((key, sides[own].without_relabel()))
    }

    /// Whether the call's support function makes conditions for that key, as LIKE's does of a
    /// prefix. This is `get_index_clause_from_support`.
    ///
    /// # Safety
    /// Argument `own` of the clause is that key of the index.
    unsafe fn has_support_for(self, clause: Expr, own: usize, key: usize) -> bool {
        let function = (clause.get::<pg_sys::FuncExpr>().map(|call| call.funcid)).or_else(|| {
            Some(catalog::operator_function(
                clause.get::<pg_sys::OpExpr>()?.opno,
            ))
        });
        let support = function
            .map(catalog::support_function)
            .and_then(catalog::valid);
        // SAFETY: the caller's promise. A support function answers with a list, or NULL.
        function
            .zip(support)
            .is_some_and(|(funcid, support)| unsafe {
                let mut request = pg_sys::SupportRequestIndexCondition {
                    type_: pg_sys::NodeTag::T_SupportRequestIndexCondition,
                    root: self.relation.planner.raw(),
                    funcid,
                    node: clause.raw(),
                    indexarg: own as c_int,
                    index: self.info,
                    indexcol: key as c_int,
                    opfamily: *self.info().opfamily.add(key),
                    indexcollation: *self.info().indexcollations.add(key),
                    lossy: true,
                };
                !pg_sys::OidFunctionCall1Coll(
                    support,
                    pg_sys::InvalidOid,
                    (&raw mut request).into(),
                )
                .is_null()
            })
    }
}

impl Relation {
    /// Those that are whole, or whose predicate the query implies.
    pub(in crate::pg) fn usable_indexes(self) -> Vec<Index> {
        // SAFETY: the list holds IndexOptInfos.
        let all = unsafe { node::items(self.info().indexlist) }.into_iter();
        let all = all.map(|info| Index {
            relation: self,
            info,
        });
        all.filter(|index| index.info().indpred.is_null() || index.info().predOK)
            .collect()
    }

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
                        && ((*index).indpred.is_null() || (*index).predOK)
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
