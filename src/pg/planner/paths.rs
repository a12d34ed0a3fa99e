//! A relation's paths, at the point where `set_rel_pathlist_hook` or `set_join_pathlist_hook` may still change them.

use std::ffi::c_int;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, NodeTag, Oid, Path};

use super::relation::Relation;
use crate::pg::list;
use crate::pg::node::Expr;

/// A relation that has just got its paths. Only the hooks make one.
pub struct NewPaths(Relation);

/// What a lookup of a relation finds for each outer row.
pub struct Probe {
    pub rows: f64,
    /// How many times more rows it reads than the server thought.
    pub effort: f64,
}

impl NewPaths {
    /// # Safety
    /// Nothing but the relation refers to its paths yet.
    pub(in crate::pg) unsafe fn new(relation: Relation) -> Self {
        Self(relation)
    }

    pub fn relation(&self) -> Relation {
        self.0
    }

    /// For a join of partitions, all those of its whole join that have been made and are not empty. No
    /// Append refers to their paths until the last has been made.
    pub fn and_siblings(&self) -> Vec<Option<Self>> {
        let (planner, whole) = (self.0.planner, self.0.info().top_parent_relids);
        // SAFETY: a set of this query's relations. A partitioned join has so many entries, some NULL.
        unsafe {
            let whole = pg_sys::find_join_rel(planner.raw(), whole).as_ref();
            let Some(whole) = whole.filter(|whole| !whole.part_rels.is_null()) else {
                return Vec::new();
            };
            let all = std::slice::from_raw_parts(whole.part_rels, whole.nparts.max(0) as usize);
            let sibling =
                |own: &*mut _| Relation::new(planner, *own).filter(|own| own.info().rows > 0.0);
            all.iter().map(|own| sibling(own).map(Self)).collect()
        }
    }

    /// Gives the parameterized paths their share of the relation's rows, as
    /// `get_parameterized_baserel_size` does. With `all`, the others get the whole.
    pub fn set_rows(&self, all: bool) {
        let (info, inner) = (self.0.info(), pg_sys::JoinType::JOIN_INNER);
        // SAFETY: the lists hold the relation's own paths and their parameters.
        unsafe {
            for parameterized in list::items::<pg_sys::ParamPathInfo>(info.ppilist) {
                let clauses = (*parameterized).ppi_clauses;
                let selectivity = pg_sys::clauselist_selectivity(
                    self.0.planner.raw(),
                    clauses,
                    info.relid as i32,
                    inner,
                    null_mut(),
                );
                (*parameterized).ppi_rows = super::clamp_rows(info.rows * selectivity);
            }
            for path in list::items::<Path>(info.pathlist) {
                if let Some(parameterized) = (*path).param_info.as_ref() {
                    (*path).rows = parameterized.ppi_rows;
                } else if all {
                    (*path).rows = info.rows;
                }
            }
        }
    }

    /// `probe` is given each parameterization's outer relations and its conditions. No lookup is made
    /// to cost more than a scan of all the rows.
    pub fn set_probes(&self, probe: impl Fn(&[c_int], &[Expr]) -> Option<Probe>) {
        // SAFETY: the lists hold the relation's own paths and their parameters.
        unsafe {
            let paths = list::items::<Path>(self.0.info().pathlist);
            let plain = paths.iter().filter(|path| (***path).param_info.is_null());
            let scan = plain
                .map(|path| (**path).total_cost)
                .fold(f64::INFINITY, f64::min);
            for own in list::items::<pg_sys::ParamPathInfo>(self.0.info().ppilist) {
                let outer: Vec<c_int> = list::members((*own).ppi_req_outer).collect();
                let Some(probe) = probe(&outer, &Expr::all((*own).ppi_clauses)) else {
                    continue;
                };
                (*own).ppi_rows = super::clamp_rows(probe.rows.min(self.0.info().rows));
                for path in paths
                    .iter()
                    .map(|path| &mut **path)
                    .filter(|path| path.param_info == own)
                {
                    let cost =
                        path.startup_cost + (path.total_cost - path.startup_cost) * probe.effort;
                    (path.rows, path.total_cost) =
                        ((*own).ppi_rows, cost.min(scan).max(path.total_cost));
                }
            }
        }
    }

    /// Gives a join other rows. What its paths cost hardly depends on that.
    pub fn set_joined_rows(&self, rows: f64) {
        let (info, ratio) = (self.0.raw(), rows / self.0.info().rows);
        // SAFETY: the lists hold the relation's own paths and their parameters.
        unsafe {
            (*info).rows = rows;
            for own in list::items::<pg_sys::ParamPathInfo>((*info).ppilist) {
                (*own).ppi_rows = super::clamp_rows(((*own).ppi_rows * ratio).min(rows));
            }
            for path in list::items::<Path>((*info).pathlist) {
                (*path).rows = (*path).param_info.as_ref().map_or(rows, |own| own.ppi_rows);
            }
        }
    }

    /// `rows` is given each partial path's rows and its number of workers.
    pub fn set_partial_rows(&self, rows: impl Fn(f64, i32) -> f64) {
        // SAFETY: the list holds the relation's own paths.
        unsafe {
            for path in list::items::<Path>(self.0.info().partial_pathlist) {
                (*path).rows = super::clamp_rows(rows((*path).rows, (*path).parallel_workers));
            }
        }
    }

    /// An index that lost with the old selectivities may win with the new, and the planner has
    /// thrown the losers away. So its own kinds of path are made again, and any others are kept.
    pub fn remake(&self) {
        assert!(self.0.is_stored());
        use NodeTag::{
            T_BitmapHeapScan, T_IndexOnlyScan, T_IndexScan, T_SeqScan, T_TidRangeScan, T_TidScan,
        };
        let (root, info) = (self.0.planner.raw(), self.0.raw());
        // SAFETY: the constructor's promise. These are the steps of the planner's
        // set_plain_rel_pathlist.
        unsafe {
            let others = |list| {
                let is_standard = |path: &*mut Path| {
                    matches!(
                        (**path).pathtype,
                        T_SeqScan
                            | T_IndexScan
                            | T_IndexOnlyScan
                            | T_BitmapHeapScan
                            | T_TidScan
                            | T_TidRangeScan
                    )
                };
                list::of(
                    list::items::<Path>(list)
                        .into_iter()
                        .filter(|path| !is_standard(path)),
                )
            };
            (*info).pathlist = others((*info).pathlist);
            (*info).partial_pathlist = others((*info).partial_pathlist);
            pg_sys::add_path(
                info,
                pg_sys::create_seqscan_path(root, info, (*info).lateral_relids, 0),
            );
            if (*info).consider_parallel && (*info).lateral_relids.is_null() {
                let most = pg_sys::max_parallel_workers_per_gather;
                let workers =
                    pg_sys::compute_parallel_worker(info, (*info).pages.into(), -1.0, most);
                if workers > 0 {
                    pg_sys::add_partial_path(
                        info,
                        pg_sys::create_seqscan_path(root, info, null_mut(), workers),
                    );
                }
            }
            pg_sys::create_index_paths(root, info);
            pg_sys::create_tidscan_paths(root, info);
        }
    }
}

impl Relation {
    /// The indexes that its cheapest path reads.
    pub fn chosen_indexes(self) -> Vec<Oid> {
        // SAFETY: NULL or a path, and an index path has its index.
        unsafe {
            let paths = index_paths(self.info().cheapest_total_path).into_iter();
            paths.map(|path| (*(*path).indexinfo).indexoid).collect()
        }
    }
}

/// The index scans that a path is made of.
///
/// # Safety
/// `path` is NULL or a path.
pub(super) unsafe fn index_paths(path: *mut pg_sys::Path) -> Vec<*mut pg_sys::IndexPath> {
    // SAFETY: the caller's promise; the tag gives its type.
    unsafe {
        let each = |list| {
            list::items(list)
                .into_iter()
                .flat_map(|path| index_paths(path))
                .collect()
        };
        match path.as_ref().map(|path| path.type_) {
            Some(NodeTag::T_IndexPath) => vec![path.cast()],
            Some(NodeTag::T_BitmapHeapPath) => {
                index_paths((*path.cast::<pg_sys::BitmapHeapPath>()).bitmapqual)
            }
            Some(NodeTag::T_BitmapAndPath) => {
                each((*path.cast::<pg_sys::BitmapAndPath>()).bitmapquals)
            }
            Some(NodeTag::T_BitmapOrPath) => {
                each((*path.cast::<pg_sys::BitmapOrPath>()).bitmapquals)
            }
            Some(NodeTag::T_ProjectionPath) => {
                index_paths((*path.cast::<pg_sys::ProjectionPath>()).subpath)
            }
            _ => Vec::new(),
        }
    }
}
