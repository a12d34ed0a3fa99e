//! The paths of a step after the join, at the point where `create_upper_paths_hook` may change them.

use std::ffi::c_void;

use pgrx::pg_sys::{self, NodeTag, Path, RelOptInfo, UpperRelationKind};

use super::Planner;
use crate::pg::node::Expr;
use crate::pg::{compat, list};

pub struct UpperPaths {
    pub planner: Planner,
    pub stage: UpperRelationKind::Type,
    /// NULL for a set operation.
    pub(super) input: *mut RelOptInfo,
    pub(super) output: *mut RelOptInfo,
    /// For GROUP BY, its `GroupPathExtraData`.
    pub(super) extra: *mut c_void,
}

/// The input of a step that makes a row for each of its rows.
///
/// # Safety
/// `path` is a path.
unsafe fn passed_on(path: *mut Path) -> Option<*mut Path> {
    // SAFETY: the tag gives its type.
    unsafe {
        match (*path).type_ {
            NodeTag::T_ProjectionPath => Some((*path.cast::<pg_sys::ProjectionPath>()).subpath),
            NodeTag::T_SortPath | NodeTag::T_IncrementalSortPath => {
                Some((*path.cast::<pg_sys::SortPath>()).subpath)
            }
            _ => None,
        }
    }
}

impl UpperPaths {
    /// `None` for a step of one partition, or for a leaf of a set operation.
    ///
    /// # Safety
    /// They are the hook's arguments.
    pub(in crate::pg) unsafe fn new(
        planner: Planner,
        stage: UpperRelationKind::Type,
        [input, output]: [*mut RelOptInfo; 2],
        extra: *mut c_void,
    ) -> Option<Self> {
        // SAFETY: the caller's promise.
        (unsafe { (*output).reloptkind } == pg_sys::RelOptKind::RELOPT_UPPER_REL).then_some(Self {
            planner,
            stage,
            input,
            output,
            extra,
        })
    }

    pub fn input_rows(&self) -> Option<f64> {
        // SAFETY: NULL or a relation, and likewise its path.
        unsafe { Some(self.input.as_ref()?.cheapest_total_path.as_ref()?.rows) }
    }

    /// For a set operation, the number of its leaves.
    pub fn leaves(&self) -> usize {
        // SAFETY: a set of the relation's.
        unsafe { list::members((*self.output).relids) }.count()
    }

    pub(super) fn paths(&self) -> list::Few<*mut Path> {
        // SAFETY: the list holds the relation's paths.
        unsafe { list::items((*self.output).pathlist) }
    }

    pub fn rows(&self) -> Option<f64> {
        // SAFETY: a path.
        self.paths().first().map(|path| unsafe { (**path).rows })
    }

    /// The most rows for which `subplan_is_hashable` holds.
    pub fn most_hashed_rows(&self) -> Option<f64> {
        unsafe extern "C" {
            /// It cannot fail, so it needs no guard.
            fn get_hash_memory_limit() -> usize;
        }
        // SAFETY: a path has its target.
        let (width, memory) = unsafe {
            (
                (*(**self.paths().first()?).pathtarget).width,
                get_hash_memory_limit(),
            )
        };
        let each = (width as usize).next_multiple_of(8) + size_of::<pg_sys::HeapTupleHeaderData>();
        Some((memory / each) as f64)
    }

    /// Changes no cost.
    pub fn set_rows(&self, rows: f64) {
        let rows = super::clamp_rows(rows);
        // SAFETY: the relation's own paths, of which only numbers change.
        unsafe {
            let ratio = rows / self.rows().unwrap_or(rows).max(1.0);
            for path in list::items::<Path>((*self.output).partial_pathlist) {
                (*path).rows = super::clamp_rows((*path).rows * ratio);
            }
            self.paths()
                .into_iter()
                .for_each(|path| (*path).rows = rows);
            if self.stage == UpperRelationKind::UPPERREL_SETOP {
                (*self.output).rows = rows;
            }
        }
    }

    /// The conditions on window functions that the planner has moved into the windows.
    pub fn run_conditions(&self) -> Vec<Expr> {
        let mut all = Vec::new();
        let mut next = self.paths().first().copied();
        // SAFETY: the tag gives each path's type.
        unsafe {
            while let Some(path) = next {
                next = passed_on(path);
                if (*path).type_ == NodeTag::T_WindowAggPath {
                    let window = &*path.cast::<pg_sys::WindowAggPath>();
                    all.extend(Expr::all(compat::run_condition(window)));
                    next = Some(window.subpath);
                }
            }
        }
        all
    }

    /// Gives the step that expands the select list's sets so many rows for each of its own.
    pub fn set_expansion(&self, each: f64) {
        // SAFETY: the tag gives each path's type, and only numbers change.
        unsafe {
            for top in self.paths() {
                let chain: Vec<*mut Path> =
                    std::iter::successors(Some(top), |path| passed_on(*path)).collect();
                let last = chain[chain.len() - 1];
                if (*last).type_ == NodeTag::T_ProjectSetPath {
                    let input = (*last.cast::<pg_sys::ProjectSetPath>()).subpath;
                    let rows = super::clamp_rows((*input).rows * each);
                    chain.into_iter().for_each(|path| (*path).rows = rows);
                }
            }
        }
    }
}
