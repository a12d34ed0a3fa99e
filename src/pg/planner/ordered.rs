//! The index scans that give a relation's rows in the order that the query wants.

use pgrx::pg_sys::{self, NodeTag, Oid, Path};

use super::{NewPaths, Relation};
use crate::pg::node::Expr;
use crate::pg::{compat, list};

pub struct OrderedScan {
    /// The first key of the order.
    pub column: Expr,
    pub family: Oid,
    pub collation: Oid,
    pub is_descending: bool,
    pub nulls_first: bool,
    /// The restrictions that the index tests, or that hold for all its entries.
    pub bounds: Vec<Expr>,
}

impl Relation {
    /// Whether it is a table whose partitions are in the order of a column of `member`, one of them.
    pub fn is_ranged_by(self, member: Self, column: Expr) -> bool {
        // SAFETY: NULL, or the scheme of a partitioned table, which has a list for each key.
        let keys = unsafe {
            let scheme = self
                .info()
                .part_scheme
                .as_ref()
                .filter(|own| own.strategy as u8 != b'h');
            scheme
                .map(|_| Expr::all(*self.info().partexprs))
                .unwrap_or_default()
        };
        let mut own = keys
            .into_iter()
            .filter_map(|key| member.translate_from(self, key));
        own.any(|key| key.without_relabel().same(column))
    }
}

impl NewPaths {
    /// `delay` gives the share of each scan that comes before its first row.
    pub fn delay_ordered_scans(&self, delay: impl Fn(&OrderedScan) -> Option<f64>) {
        let (relation, info) = (self.relation(), *self.relation().info());
        // SAFETY: the lists hold these nodes, and the tag gives a path's type. The paths are in the
        // order of their total costs, which stay.
        unsafe {
            let wanted = list::items::<pg_sys::PathKey>(relation.planner().info().query_pathkeys);
            let Some(key) = wanted.first().copied() else {
                return;
            };
            let is_ordered = |path: &*mut Path| {
                (**path).type_ == NodeTag::T_IndexPath
                    && (**path).param_info.is_null()
                    && list::items((**path).pathkeys).first() == Some(&key)
            };
            let all = [info.pathlist, info.partial_pathlist]
                .into_iter()
                .flat_map(|own| list::items::<Path>(own));
            for path in all.filter(is_ordered) {
                let (scan, class) = (&*path.cast::<pg_sys::IndexPath>(), &*(*key).pk_eclass);
                let index = &*scan.indexinfo;
                let mut columns = Expr::all(index.indextlist)
                    .into_iter()
                    .flat_map(Expr::arguments);
                let is_key = |column: &Expr| {
                    let (expr, members) = (column.raw().cast(), info.relids);
                    !pg_sys::find_ec_member_matching_expr((*key).pk_eclass, expr, members).is_null()
                };
                let Some(column) = columns
                    .find(is_key)
                    .filter(|_| scan.indexorderbys.is_null())
                else {
                    continue;
                };
                let (tested, left) = (
                    list::items::<pg_sys::IndexClause>(scan.indexclauses),
                    Expr::all(index.indrestrictinfo),
                );
                let is_bound = |own: &Expr| {
                    !left.contains(own)
                        || tested
                            .iter()
                            .any(|clause| (**clause).rinfo == own.raw().cast())
                };
                let found = delay(&OrderedScan {
                    column,
                    family: (*key).pk_opfamily,
                    collation: class.ec_collation,
                    is_descending: compat::is_descending(&*key),
                    nulls_first: (*key).pk_nulls_first,
                    bounds: relation.filter().into_iter().filter(is_bound).collect(),
                });
                (*path).startup_cost +=
                    found.unwrap_or(0.0) * ((*path).total_cost - (*path).startup_cost);
            }
        }
    }
}
