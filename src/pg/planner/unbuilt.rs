//! The statistics objects that the planner leaves out, because ANALYZE has yet to build them.

use std::ffi::c_int;

use pgrx::pg_sys::{self, Oid};

use super::Relation;
use super::relation::RELATING_KINDS;
use crate::pg::node::Expr;
use crate::pg::{catalog, list, syscache};

/// `pg_statistic_ext`. The order of its columns differs between versions.
const CATALOG: u32 = 3381;

pub struct Unbuilt {
    pub columns: Vec<i16>,
    pub expressions: Vec<Expr>,
    /// It will tell how its keys go together.
    pub relates: bool,
}

impl Relation {
    pub fn unbuilt_statistics(self) -> Vec<Unbuilt> {
        let Some(table) = self.table() else {
            return Vec::new();
        };
        let unlocked = pg_sys::NoLock as pg_sys::LOCKMODE;
        // SAFETY: the planner has locked the table. The lists hold oids and StatisticExtInfos.
        unsafe {
            let table = pg_sys::table_open(table, unlocked);
            let all = list::cells::<pg_sys::ListCell>(pg_sys::RelationGetStatExtList(table));
            pg_sys::table_close(table, unlocked);
            let built = list::items::<pg_sys::StatisticExtInfo>(self.info().statlist);
            (all.iter().map(|cell| cell.oid_value))
                .filter(|object| built.iter().all(|known| (**known).statOid != *object))
                .filter_map(|object| self.definition(object))
                .collect()
        }
    }

    /// `None` if its target is 0, so that it is never built.
    fn definition(self, object: Oid) -> Option<Unbuilt> {
        let cache = pg_sys::SysCacheIdentifier::STATEXTOID as c_int;
        // SAFETY: the cache's key is an oid, and each field is read as its type before the row is
        // released. The expressions are prepared as in `get_relation_statistics()`.
        unsafe {
            let row = std::ptr::from_mut(pg_sys::SearchSysCache1(cache, object.into()).as_mut()?);
            let field = |name| {
                syscache::field(
                    cache,
                    row,
                    catalog::column_number(CATALOG.into(), name)? as u32,
                )
            };
            let items = |name| field(name).into_iter().flat_map(|a| syscache::items(a));
            let expressions = field("stxexprs").map(|tree| {
                let tree = pg_sys::stringToNode(pg_sys::text_to_cstring(tree.cast_mut_ptr()));
                pg_sys::ChangeVarNodes(tree.cast(), 1, self.info().relid as c_int, 0);
                Expr::all(tree.cast())
            });
            let unbuilt = Unbuilt {
                columns: (items("stxkeys"))
                    .map(|column| column.value() as i16)
                    .collect(),
                expressions: (expressions.into_iter().flatten().map(Expr::simplified)).collect(),
                relates: items("stxkind")
                    .any(|kind| RELATING_KINDS.contains(&(kind.value() as u8))),
            };
            let target = field("stxstattarget");
            pg_sys::ReleaseSysCache(row);
            (target.is_none_or(|target| target.value() != 0)).then_some(unbuilt)
        }
    }
}
