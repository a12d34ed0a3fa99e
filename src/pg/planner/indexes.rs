//! What a relation's indexes (`IndexOptInfo`) say about its clauses, as `indxpath.c` will find.

use std::ffi::c_int;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Oid};

use super::paths;
use super::relation::Relation;
use crate::pg::node::Expr;
use crate::pg::{catalog, list, memory};

/// One of a relation's indexes.
#[derive(Clone, Copy)]
pub struct IndexInfo {
    relation: Relation,
    info: *mut pg_sys::IndexOptInfo,
}

/// A restriction that a key of an index serves, and the conditions that the index is searched by.
pub struct Matched {
    pub key: usize,
    pub restriction: Expr,
    pub conditions: Vec<Expr>,
}

impl IndexInfo {
    /// The operator family of each key.
    pub fn families(&self) -> &[Oid] {
        // SAFETY: there is one for each key.
        unsafe {
            std::slice::from_raw_parts(self.info().opfamily, self.info().nkeycolumns as usize)
        }
    }

    /// The column of each key, which is 0 for an expression.
    fn columns(&self) -> &[c_int] {
        // SAFETY: there is one for each key.
        unsafe {
            std::slice::from_raw_parts(self.info().indexkeys, self.info().nkeycolumns as usize)
        }
    }

    /// For a partial index that the query implies: its predicate, and the restrictions left to
    /// test.
    pub fn implied_predicate(self) -> Option<(Vec<Expr>, Vec<Expr>)> {
        let index = self.info();
        // SAFETY: lists of the planner's nodes.
        (!index.indpred.is_null() && index.predOK)
            .then(|| unsafe { (Expr::all(index.indpred), Expr::all(index.indrestrictinfo)) })
    }

    /// Has `create_index_paths` match the relation's restrictions to this index alone.
    pub fn matched_restrictions(self) -> Vec<Matched> {
        let restrictions = self.relation.restrictions();
        // SAFETY: only a copy of the relation gets new paths. They and their clauses are the
        // planner's nodes.
        unsafe {
            let alone = memory::allocate(pg_sys::RelOptInfo {
                indexlist: list::of([self.info]),
                pathlist: null_mut(),
                partial_pathlist: null_mut(),
                ..*self.relation.info()
            });
            pg_sys::create_index_paths(self.relation.planner.raw(), alone);
            let read = |clause: *mut pg_sys::IndexClause| Matched {
                key: (*clause).indexcol as usize,
                restriction: Expr::of((*clause).rinfo),
                conditions: Expr::all((*clause).indexquals),
            };
            let scans = list::items((*alone).pathlist)
                .into_iter()
                .flat_map(|path| paths::index_paths(path));
            scans
                .map(|scan| {
                    list::items((*scan).indexclauses)
                        .into_iter()
                        .map(read)
                        .collect::<Vec<_>>()
                })
                .filter(|all| {
                    all.iter()
                        .all(|own| restrictions.contains(&own.restriction))
                })
                .max_by_key(Vec::len)
                .unwrap_or_default()
        }
    }

    pub fn info(&self) -> &pg_sys::IndexOptInfo {
        // SAFETY: it lasts as long as its relation.
        unsafe { &*self.info }
    }

    pub fn is_unique(self) -> bool {
        self.info().unique
    }

    /// Whether the operand is that key.
    fn has_key(self, key: usize, operand: Expr) -> bool {
        match (self.columns()[key], operand.get::<pg_sys::Var>()) {
            (number @ 1.., Some(column)) => {
                c_int::from(column.varattno) == number
                    && column.varno == self.relation.info().relid as c_int
            }
            (_, None) if operand.is::<pg_sys::Const>() => false,
            // SAFETY: the index has that key, and the operand is this query's.
            _ => unsafe { pg_sys::match_index_to_operand(operand.raw(), key as c_int, self.info) },
        }
    }

    /// Whether the operand has one value throughout a scan of the index.
    fn is_constant(self, operand: Expr) -> bool {
        let root = self.relation.planner.raw();
        // SAFETY: the operand is this query's.
        operand.is::<pg_sys::Const>()
            || unsafe { pg_sys::is_pseudo_constant_for_index(root, operand.raw(), self.info) }
    }

    /// A partitioned index has no count of its own.
    pub fn tuples(self) -> f64 {
        match self.relation.has_children() {
            true => self.relation.tuples(),
            false => self.info().tuples,
        }
    }

    /// Whether conditions on these keys narrow a scan. A B-tree needs its first.
    pub fn can_start_at(self, keys: &[usize]) -> bool {
        keys.contains(&0) || (!keys.is_empty() && self.info().relam != pg_sys::BTREE_AM_OID)
    }

    /// The key that can search for the clause, and the clause's operand that is that key. This is
    /// `match_clause_to_indexcol` for operators, functions and IS NULL.
    pub fn key_served(self, clause: Expr) -> Option<(usize, Expr)> {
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
                && (is_searchable() || !self.support_for(clause, own, key).is_empty())
        };
        let keys = 0..index.nkeycolumns as usize;
        let mut pairs = keys.flat_map(|key| (0..sides.len().min(2)).map(move |own| (key, own)));
        let (key, own) = pairs.find(|(key, own)| serves(*key, *own))?;
        Some((key, sides[own].without_relabel()))
    }

    /// What the index would be searched for in the place of a call. Whatever passes the call passes
    /// these too.
    pub fn implied_conditions(self, clause: Expr) -> Vec<Expr> {
        let keys = 0..self.info().nkeycolumns as usize;
        let arguments = clause.arguments().into_iter().enumerate();
        let places = arguments.flat_map(|own| keys.clone().map(move |key| (own, key)));
        // SAFETY: the index has that key, and the argument is checked to be it.
        let mut implied = places.filter_map(|((own, argument), key)| unsafe {
            pg_sys::match_index_to_operand(argument.raw(), key as c_int, self.info)
                .then(|| self.support_for(clause, own, key))
        });
        implied.find(|own| !own.is_empty()).unwrap_or_default()
    }

    /// The conditions that the call's support function makes for that key, as LIKE's does of a
    /// prefix. This is `get_index_clause_from_support`.
    ///
    /// # Safety
    /// Argument `own` of the clause is that key of the index.
    unsafe fn support_for(self, clause: Expr, own: usize, key: usize) -> Vec<Expr> {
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
            .map_or_else(Vec::new, |(funcid, support)| unsafe {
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
                let request = (&raw mut request).into();
                let answer = pg_sys::OidFunctionCall1Coll(support, pg_sys::InvalidOid, request);
                Expr::all(answer.cast_mut_ptr())
            })
    }
}

impl Expr {
    /// Whether it is a restriction that the planner has found to be an equality of that B-tree family.
    fn is_equality_in(self, family: Oid) -> bool {
        self.get::<pg_sys::RestrictInfo>()
            .is_some_and(|restriction| {
                // SAFETY: a list of oids.
                unsafe {
                    let families = list::cells::<pg_sys::ListCell>(restriction.mergeopfamilies);
                    families.iter().any(|cell| cell.oid_value == family)
                }
            })
    }
}

impl Relation {
    pub fn indexes(self) -> impl Iterator<Item = IndexInfo> {
        let nth = move |place: usize| {
            // SAFETY: the list holds IndexOptInfos. It is looked at anew for each one.
            unsafe { list::cells(self.info().indexlist) }
                .get(place)
                .copied()
        };
        (0..).map_while(nth).map(move |info| IndexInfo {
            relation: self,
            info,
        })
    }

    /// Those that are whole, or whose predicate the query implies.
    pub fn usable_indexes(self) -> Vec<IndexInfo> {
        self.indexes()
            .filter(|index| index.info().indpred.is_null() || index.info().predOK)
            .collect()
    }

    pub fn has_expression_statistics(self) -> bool {
        self.has_extended_statistics()
            || self.indexes().any(|index| !index.info().indexprs.is_null())
    }

    pub fn has_unique_index(self) -> bool {
        self.indexes().any(IndexInfo::is_unique)
    }

    /// Whether the clauses hold every key of some unique index to one value. `also_equals` names
    /// the equalities that are not in the index's family.
    pub fn is_unique_lookup(self, clauses: &[Expr], also_equals: impl Fn(Oid) -> bool) -> bool {
        let fixes = |index: IndexInfo, key: usize, given: Expr| {
            let clause = given.without_restriction();
            let (Some(call), Some([left, right])) = (clause.get::<pg_sys::OpExpr>(), clause.pair())
            else {
                return false;
            };
            let family = index.families()[key];
            let is_fixed =
                |[own, other]: [Expr; 2]| index.has_key(key, own) && index.is_constant(other);
            (is_fixed([left, right]) || is_fixed([right, left]))
                && (given.is_equality_in(family)
                    || catalog::family_strategy(call.opno, family) == pg_sys::BTEqualStrategyNumber
                    || also_equals(call.opno))
        };
        self.indexes().any(|index| {
            let info = index.info();
            info.unique
                && (info.indpred.is_null() || info.predOK)
                && (0..index.families().len())
                    .all(|key| clauses.iter().any(|clause| fixes(index, key, *clause)))
        })
    }

    /// Whether some index could serve the clauses, by the columns that they use.
    pub fn has_index_on(self, clauses: &[Expr]) -> bool {
        let is_key = |node: Expr| {
            let number = node
                .get::<pg_sys::Var>()
                .map(|column| c_int::from(column.varattno));
            number.is_some_and(|number| {
                self.indexes()
                    .any(|index| index.columns().contains(&number))
            })
        };
        let uses_key = |clause: &Expr| {
            let clause = clause.without_restriction();
            clause
                .column_and_constant()
                .map_or_else(|| clause.any(is_key), |[column, _]| is_key(column))
        };
        let is_special =
            |index: IndexInfo| !index.info().indexprs.is_null() || !index.info().indpred.is_null();
        !self.info().indexlist.is_null()
            && (self.indexes().any(is_special) || clauses.iter().any(uses_key))
    }

    /// Whether `key` is the first key of an index; with `complete`, of an ordered, whole one.
    pub fn leads_index(self, key: Expr, complete: bool) -> bool {
        // SAFETY: the list holds IndexOptInfos, each with at least one key.
        unsafe {
            let indexes = list::items::<pg_sys::IndexOptInfo>(self.info().indexlist);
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
