//! The nested loops of one way of making a join, at the point where `set_join_pathlist_hook` may
//! change them.

use pgrx::pg_sys::JoinType::{self, JOIN_INNER, JOIN_UNIQUE_INNER, JOIN_UNIQUE_OUTER};
use pgrx::pg_sys::{self, NodeTag, Path, RestrictInfo};

use super::{NewPaths, Relation};
use crate::pg::list::{self, Few};

pub struct JoinPaths {
    pub joined: NewPaths,
    pub outer: Relation,
    pub inner: Relation,
    kind: JoinType::Type,
    extra: *mut pg_sys::JoinPathExtraData,
}

/// Has the planner count every new nested loop as disabled, while it lasts.
struct NoLoops(bool);

impl NoLoops {
    fn new() -> Self {
        // SAFETY: the backend has one thread.
        Self(unsafe { (&raw mut pg_sys::enable_nestloop).replace(false) })
    }
}

impl Drop for NoLoops {
    fn drop(&mut self) {
        // SAFETY: as above.
        unsafe { pg_sys::enable_nestloop = self.0 };
    }
}

impl JoinPaths {
    /// # Safety
    /// They are the hook's arguments.
    pub(in crate::pg) unsafe fn new(
        [joined, outer, inner]: [Relation; 3],
        kind: JoinType::Type,
        extra: *mut pg_sys::JoinPathExtraData,
    ) -> Self {
        Self {
            // SAFETY: the caller's promise.
            joined: unsafe { NewPaths::new(joined) },
            outer,
            inner,
            kind,
            extra,
        }
    }

    /// # Safety
    /// `path` is one of the join's paths.
    unsafe fn rescans(&self, path: *mut Path) -> bool {
        // SAFETY: the tag gives its type, and a join path has both its inputs.
        unsafe {
            (*path).type_ == NodeTag::T_NestPath && {
                let join = &*path.cast::<pg_sys::JoinPath>();
                let given = (*join.innerjoinpath).param_info.as_ref();
                (*join.outerjoinpath).parent == self.outer.raw()
                    && given.is_none_or(|own| {
                        !pg_sys::bms_overlap(own.ppi_req_outer, self.outer.info().relids)
                    })
            }
        }
    }

    /// Whether a nested loop reads all of the inner side for each outer row, where a hash join could do.
    pub fn has_needless_rescans(&self) -> bool {
        let info = *self.joined.relation().info();
        // SAFETY: the lists hold the join's paths and conditions.
        unsafe {
            let mut paths = [info.pathlist, info.partial_pathlist]
                .into_iter()
                .flat_map(|own| list::items(own));
            let is_hashable = |own: *mut RestrictInfo| {
                (*own).can_join && (*own).hashjoinoperator != pg_sys::InvalidOid
            };
            pg_sys::enable_nestloop
                && pg_sys::enable_hashjoin
                && paths.any(|path| self.rescans(path))
                && list::items((*self.extra).restrictlist)
                    .into_iter()
                    .any(is_hashable)
        }
    }

    /// Offers again the hash and merge joins that such loops have beaten, and then the loops. If there
    /// is any such other way, `cost` gives each its total, from that and from the part that repeats.
    pub fn reprice_rescans(&self, cost: impl Fn(f64, f64) -> f64) {
        let (root, joined) = (self.outer.planner.raw(), self.joined.relation().raw());
        // SAFETY: the constructor's promise. Both orders of these kinds of join are made by
        // `populate_joinrel_with_paths`. All loops are out of the lists while others are added, so those
        // that are in them afterwards are the disabled ones.
        unsafe {
            let lists = [
                &raw mut (*joined).pathlist,
                &raw mut (*joined).partial_pathlist,
            ];
            let take_loops = |paths: *mut *mut pg_sys::List| {
                let all = list::items::<Path>(*paths).into_iter();
                let (loops, others): (Few<_>, Few<_>) =
                    all.partition(|path| (**path).type_ == NodeTag::T_NestPath);
                *paths = list::of(others);
                loops
            };
            let [whole, partial] = lists.map(take_loops);
            let reverse = match self.kind {
                JOIN_INNER => Some(JOIN_INNER),
                JOIN_UNIQUE_OUTER => Some(JOIN_UNIQUE_INNER),
                _ => None,
            };
            let ways = [
                (self.outer, self.inner, Some(self.kind)),
                (self.inner, self.outer, reverse),
            ];
            let (no_loops, extra) = (NoLoops::new(), &*self.extra);
            for (outer, inner, kind) in ways {
                if let Some(kind) = kind {
                    pg_sys::add_paths_to_joinrel(
                        root,
                        joined,
                        outer.raw(),
                        inner.raw(),
                        kind,
                        extra.sjinfo,
                        extra.restrictlist,
                    );
                }
            }
            drop(no_loops);
            _ = lists.map(take_loops);
            let has_other = !(*joined).pathlist.is_null();
            for path in whole
                .iter()
                .chain(&partial)
                .filter(|path| has_other && self.rescans(**path))
            {
                let join = &mut *(*path).cast::<pg_sys::JoinPath>();
                let once = (*join.outerjoinpath).total_cost + (*join.innerjoinpath).startup_cost;
                join.path.total_cost =
                    cost(join.path.total_cost, (join.path.total_cost - once).max(0.0));
            }
            whole
                .into_iter()
                .for_each(|path| pg_sys::add_path(joined, path));
            partial
                .into_iter()
                .for_each(|path| pg_sys::add_partial_path(joined, path));
        }
    }
}
