//! Makes the paths of GROUP BY, DISTINCT and UNION anew for another number of groups.
//!
//! `estimate_num_groups` has no hook, and by the time of ours the planner has thrown away the paths
//! that lost by its figure. So those that are left are costed again, and the kinds that can have lost
//! are offered again, as `add_paths_to_grouping_rel` and `create_final_distinct_paths` make them.

use std::ffi::c_int;
use std::ptr::{null, null_mut};

use pgrx::pg_sys::AggSplit::{AGGSPLIT_FINAL_DESERIAL, AGGSPLIT_INITIAL_SERIAL, AGGSPLIT_SIMPLE};
use pgrx::pg_sys::AggStrategy::{AGG_HASHED, AGG_SORTED};
use pgrx::pg_sys::UpperRelationKind::{
    UPPERREL_DISTINCT, UPPERREL_GROUP_AGG, UPPERREL_PARTIAL_GROUP_AGG, UPPERREL_SETOP,
};
use pgrx::pg_sys::{self, AggSplit, AggStrategy, List, NodeTag, Path, PlannerInfo, RelOptInfo};

use super::{UpperPaths, clamp_rows};
use crate::pg::{compat, list};

// pgrx has no binding for it.
unsafe extern "C-unwind" {
    fn get_agg_clause_costs(
        root: *mut PlannerInfo,
        split: AggSplit::Type,
        costs: *mut pg_sys::AggClauseCosts,
    );
}

/// Its methods take paths of this query, and the paths that they make belong to no list yet.
struct Maker<'a> {
    upper: &'a UpperPaths,
    root: *mut PlannerInfo,
    groups: f64,
    /// The groups among so many of the rows, which one worker reads.
    among: &'a dyn Fn(f64) -> f64,
}

// Each method is unsafe for the same reason, which the type's comment gives.
#[allow(unsafe_op_in_unsafe_fn)]
impl Maker<'_> {
    unsafe fn aggregate(&self, like: &pg_sys::AggPath, input: *mut Path) -> *mut Path {
        let mut costs = pg_sys::AggClauseCosts::default();
        let is_grouping = self.upper.stage == UPPERREL_GROUP_AGG;
        if is_grouping {
            pg_sys::ffi::pg_guard_ffi_boundary(|| {
                get_agg_clause_costs(self.root, like.aggsplit, &raw mut costs)
            });
        }
        let path = pg_sys::create_agg_path(
            self.root,
            like.path.parent,
            input,
            like.path.pathtarget,
            like.aggstrategy,
            like.aggsplit,
            like.groupClause,
            like.qual,
            if is_grouping {
                &raw const costs
            } else {
                null()
            },
            self.groups_of(like.path.parent, input),
        );
        path.cast()
    }

    unsafe fn groups_of(&self, relation: *mut RelOptInfo, input: *mut Path) -> f64 {
        let is_partial = relation != self.upper.output && self.upper.stage != UPPERREL_SETOP;
        clamp_rows(if is_partial {
            (self.among)((*input).rows)
        } else {
            self.groups
        })
    }

    unsafe fn gather(
        &self,
        relation: *mut RelOptInfo,
        input: *mut Path,
        order: *mut List,
    ) -> *mut Path {
        let mut rows = (*input).rows * f64::from((*input).parallel_workers);
        let (target, rows) = ((*input).pathtarget, &raw mut rows);
        match order.is_null() {
            true => {
                pg_sys::create_gather_path(self.root, relation, input, target, null_mut(), rows)
                    .cast()
            }
            false => pg_sys::create_gather_merge_path(
                self.root,
                relation,
                input,
                target,
                order,
                null_mut(),
                rows,
            )
            .cast(),
        }
    }

    unsafe fn sorted(
        &self,
        relation: *mut RelOptInfo,
        input: *mut Path,
        order: *mut List,
    ) -> *mut Path {
        match pg_sys::pathkeys_contained_in(order, (*input).pathkeys) {
            true => input,
            false => pg_sys::create_sort_path(self.root, relation, input, order, -1.0).cast(),
        }
    }

    /// The same steps with the new numbers. `None` if there is no step of this grouping among them.
    unsafe fn remade(&self, path: *mut Path) -> Option<*mut Path> {
        let (relation, order) = ((*path).parent, (*path).pathkeys);
        let is_ours = relation != self.upper.input
            && (*relation).reloptkind == pg_sys::RelOptKind::RELOPT_UPPER_REL;
        // Below a set operation's own step are those of other operations.
        let below = |input: *mut Path| match self.upper.stage {
            UPPERREL_SETOP => input,
            _ => self.remade(input).unwrap_or(input),
        };
        is_ours.then_some(())?;
        Some(match (*path).type_ {
            NodeTag::T_AggPath => {
                let own = &*path.cast::<pg_sys::AggPath>();
                self.aggregate(own, below(own.subpath))
            }
            NodeTag::T_GroupPath => {
                let own = &*path.cast::<pg_sys::GroupPath>();
                let input = below(own.subpath);
                let groups = self.groups_of(relation, input);
                pg_sys::create_group_path(
                    self.root,
                    relation,
                    input,
                    own.groupClause,
                    own.qual,
                    groups,
                )
                .cast()
            }
            NodeTag::T_UpperUniquePath => {
                let own = &*path.cast::<pg_sys::UpperUniquePath>();
                let input = below(own.subpath);
                let groups = self.groups_of(relation, input);
                pg_sys::create_upper_unique_path(self.root, relation, input, own.numkeys, groups)
                    .cast()
            }
            NodeTag::T_SortPath => self.sorted(
                relation,
                self.remade((*path.cast::<pg_sys::SortPath>()).subpath)?,
                order,
            ),
            NodeTag::T_GatherPath => {
                let input = self.remade((*path.cast::<pg_sys::GatherPath>()).subpath)?;
                self.gather(relation, input, null_mut())
            }
            NodeTag::T_GatherMergePath => {
                let input = self.remade((*path.cast::<pg_sys::GatherMergePath>()).subpath)?;
                self.gather(relation, self.sorted(relation, input, order), order)
            }
            _ => return None,
        })
    }

    /// A step of GROUP BY.
    unsafe fn step(
        &self,
        relation: *mut RelOptInfo,
        input: *mut Path,
        strategy: AggStrategy::Type,
        split: AggSplit::Type,
    ) -> *mut Path {
        let extra = &*self.upper.extra.cast::<pg_sys::GroupPathExtraData>();
        let mut like = pg_sys::AggPath {
            aggstrategy: strategy,
            aggsplit: split,
            groupClause: compat::key_clauses(&*self.root)[0],
            qual: if split == AGGSPLIT_INITIAL_SERIAL {
                null_mut()
            } else {
                extra.havingQual.cast()
            },
            ..Default::default()
        };
        (like.path.parent, like.path.pathtarget) = (relation, (*relation).reltarget);
        if strategy == AGG_SORTED && !self.upper.planner.query().hasAggs {
            let groups = self.groups_of(relation, input);
            return pg_sys::create_group_path(
                self.root,
                relation,
                input,
                like.groupClause,
                like.qual,
                groups,
            )
            .cast();
        }
        self.aggregate(&like, input)
    }

    unsafe fn for_group_by(&self) -> Vec<*mut Path> {
        let (input, output, order) = (
            &*self.upper.input,
            self.upper.output,
            (*self.root).group_pathkeys,
        );
        let flags = (*self.upper.extra.cast::<pg_sys::GroupPathExtraData>()).flags;
        let [can_sort, can_hash] = [pg_sys::GROUPING_CAN_USE_SORT, pg_sys::GROUPING_CAN_USE_HASH]
            .map(|flag| flags & flag as c_int != 0);
        let mut all = Vec::new();
        let mut offer =
            |input: *mut Path, strategy, split| all.push(self.step(output, input, strategy, split));
        if can_hash {
            offer(input.cheapest_total_path, AGG_HASHED, AGGSPLIT_SIMPLE);
        }
        for path in list::items::<Path>(input.pathlist)
            .into_iter()
            .filter(|_| can_sort)
        {
            if path == input.cheapest_total_path
                || pg_sys::pathkeys_contained_in(order, (*path).pathkeys)
            {
                offer(
                    self.sorted(output, path, order),
                    AGG_SORTED,
                    AGGSPLIT_SIMPLE,
                );
            }
        }
        // The planner has made this relation only if it may aggregate in parts.
        let parts =
            list::items::<RelOptInfo>((*self.root).upper_rels[UPPERREL_PARTIAL_GROUP_AGG as usize]);
        let parts = parts
            .into_iter()
            .find(|own| (**own).relids.is_null() && (**own).consider_parallel);
        let share = list::items::<Path>(input.partial_pathlist).first().copied();
        if let (Some(parts), Some(share), true) = (parts, share, can_hash) {
            let partial = self.step(parts, share, AGG_HASHED, AGGSPLIT_INITIAL_SERIAL);
            offer(
                self.gather(parts, partial, null_mut()),
                AGG_HASHED,
                AGGSPLIT_FINAL_DESERIAL,
            );
            if can_sort && !order.is_null() {
                let merged = self.gather(parts, self.sorted(parts, partial, order), order);
                offer(merged, AGG_SORTED, AGGSPLIT_FINAL_DESERIAL);
            }
        }
        all
    }

    /// Removes the duplicates of a path by hashing.
    unsafe fn hashed(&self, input: *mut Path, clauses: *mut List) -> Option<*mut Path> {
        let mut like = pg_sys::AggPath {
            aggstrategy: AGG_HASHED,
            aggsplit: AGGSPLIT_SIMPLE,
            groupClause: clauses,
            ..Default::default()
        };
        (like.path.parent, like.path.pathtarget) = (self.upper.output, (*input).pathtarget);
        (pg_sys::enable_hashagg && !clauses.is_null() && pg_sys::grouping_is_hashable(clauses))
            .then(|| self.aggregate(&like, input))
    }

    /// For a UNION that sorts its branches' rows. The keys are numbered as `generate_setop_grouplist`
    /// numbers them.
    unsafe fn for_union(&self, path: *mut Path) -> Option<*mut Path> {
        let is = |path: *mut Path, tag: NodeTag| ((*path).type_ == tag).then_some(path);
        let sort =
            (*is(path, NodeTag::T_UpperUniquePath)?.cast::<pg_sys::UpperUniquePath>()).subpath;
        let input = (*is(sort, NodeTag::T_SortPath)?.cast::<pg_sys::SortPath>()).subpath;
        let union = self
            .upper
            .planner
            .query()
            .setOperations
            .cast::<pg_sys::SetOperationStmt>();
        let clauses: *mut List = pg_sys::copyObjectImpl(union.as_ref()?.groupClauses.cast()).cast();
        let (keys, target) = (
            list::items::<pg_sys::SortGroupClause>(clauses),
            &*(*input).pathtarget,
        );
        (keys.len() == list::items::<Path>(target.exprs).len() && !target.sortgrouprefs.is_null())
            .then_some(())?;
        for (place, key) in keys.into_iter().enumerate() {
            (*key).tleSortGroupRef =
                Some(*target.sortgrouprefs.add(place)).filter(|number| *number != 0)?;
        }
        self.hashed(input, clauses)
    }
}

impl UpperPaths {
    /// `rows` are the groups that pass HAVING, and `among` gives the groups in a part of the input.
    /// If any path is of another kind, as one of a foreign server is, all keep their costs so that they
    /// stay comparable.
    pub fn regroup(&self, groups: f64, rows: f64, among: &dyn Fn(f64) -> f64) {
        let (root, query) = (self.planner.raw(), self.planner.query());
        let maker = Maker {
            upper: self,
            root,
            groups,
            among,
        };
        let [grouped_by, distinct_on] = compat::key_clauses(self.planner.info());
        let is_grouping = self.stage == UPPERREL_GROUP_AGG;
        // SAFETY: the paths are the relation's own, and `extra` is as the stage says. All new paths
        // are made before the list changes, so an error leaves that as it was.
        unsafe {
            let (mut made, mut is_comparable) = (Vec::new(), true);
            if !is_grouping || (query.groupingSets.is_null() && !grouped_by.is_null()) {
                for path in self.paths() {
                    match maker.remade(path) {
                        Some(new) => made.push(new),
                        None => is_comparable = false,
                    }
                }
                match self.stage {
                    UPPERREL_GROUP_AGG if !self.extra.is_null() => {
                        made.extend(maker.for_group_by())
                    }
                    UPPERREL_DISTINCT if !query.hasDistinctOn => {
                        made.extend(maker.hashed((*self.input).cheapest_total_path, distinct_on));
                    }
                    UPPERREL_SETOP => made.extend(
                        self.paths()
                            .into_iter()
                            .filter_map(|path| maker.for_union(path)),
                    ),
                    _ => {}
                }
            }
            self.set_rows(rows);
            if is_comparable && !made.is_empty() {
                (*self.output).pathlist = null_mut();
            }
            for path in made.into_iter().filter(|_| is_comparable) {
                (*path).rows = clamp_rows(rows);
                pg_sys::add_path(self.output, path);
            }
        }
    }
}
