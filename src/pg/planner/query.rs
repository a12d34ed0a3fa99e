//! What a query level does with the rows of its join, and the levels below it, for `query/derived.rs`
//! and the estimates that use that.

use std::ffi::c_int;

use pgrx::pg_sys::{self, List, NodeTag, RTEKind, RelOptKind, SetOperation, SubLinkType};

use super::{Planner, Relation};
use crate::pg::node::Expr;
use crate::pg::{guard, list};

/// UNION, INTERSECT and EXCEPT.
pub enum SetTree {
    Leaf(c_int),
    Operation {
        kind: SetOperation::Type,
        is_all: bool,
        sides: Box<[SetTree; 2]>,
    },
}

/// A subquery in an expression, once it has been planned.
pub struct Subplan {
    pub kind: SubLinkType::Type,
    pub planner: Planner,
    /// For ANY, the comparison, and the parameters that stand in it for the subquery's columns.
    pub test: Option<Expr>,
    pub columns: Vec<c_int>,
    /// The parameters that it is given, each with the outer query's expression.
    pub arguments: Vec<(c_int, Expr)>,
}

/// # Safety
/// `numbers` is NIL or a list of integers.
unsafe fn integers(numbers: *mut List) -> Vec<c_int> {
    // SAFETY: the caller's promise.
    unsafe {
        list::cells::<pg_sys::ListCell>(numbers)
            .iter()
            .map(|cell| cell.int_value)
            .collect()
    }
}

impl Planner {
    pub fn query(&self) -> &pg_sys::Query {
        // SAFETY: a query that is being planned has its parse tree.
        unsafe { &*self.info().parse }
    }

    pub fn is_grouped(self) -> bool {
        let query = self.query();
        query.hasAggs
            || !query.groupClause.is_null()
            || !query.groupingSets.is_null()
            || self.info().hasHavingQual
    }

    /// Whether it is a whole statement, that does no more with its rows than to sort or total them.
    pub fn is_plain(self) -> bool {
        let query = self.query();
        self.info().parent_root.is_null()
            && query.groupClause.is_null()
            && query.distinctClause.is_null()
            && !(query.hasWindowFuncs || query.hasTargetSRFs)
    }

    /// Whether it is a subquery in an expression, while it is being planned. The query around it plans
    /// those after its CTEs, and before it has any relation.
    pub fn is_in_expression(self) -> bool {
        self.and_outer().nth(1).is_some_and(|outer| {
            let count = |all: *mut List| {
                // SAFETY: NIL or a list.
                unsafe { all.as_ref() }.map_or(0, |all| all.length)
            };
            outer.info().simple_rel_array_size == 0
                && count(outer.info().cte_plan_ids) == count(outer.query().cteList)
        })
    }

    /// Its LIMIT, if that is a constant.
    pub fn limit(self) -> Option<f64> {
        // SAFETY: NULL, or an expression of type bigint.
        let count = unsafe { Expr::new(self.query().limitCount) }?.constant()??;
        Some(count.value() as i64 as f64)
    }

    /// The select list of a SELECT.
    pub fn outputs(self) -> Vec<Expr> {
        // SAFETY: a list of TargetEntries.
        let entries = unsafe { Expr::all(self.query().targetList) }.into_iter();
        let shown = entries.filter(|entry| {
            entry
                .get::<pg_sys::TargetEntry>()
                .is_some_and(|own| !own.resjunk)
        });
        shown.flat_map(Expr::arguments).collect()
    }

    /// # Safety
    /// `clauses` is one of the query's lists of SortGroupClauses.
    unsafe fn keys(self, clauses: *mut List) -> Vec<Expr> {
        // SAFETY: the caller's promise.
        unsafe {
            Expr::all(pg_sys::get_sortgrouplist_exprs(
                clauses,
                self.query().targetList,
            ))
        }
    }

    pub fn group_keys(self) -> Vec<Expr> {
        // SAFETY: such a list.
        unsafe { self.keys(self.query().groupClause) }
    }

    pub fn distinct_keys(self) -> Vec<Expr> {
        // SAFETY: such a list.
        unsafe { self.keys(self.query().distinctClause) }
    }

    pub fn sort_keys(self) -> Vec<Expr> {
        // SAFETY: such a list.
        unsafe { self.keys(self.query().sortClause) }
    }

    /// The keys of PARTITION BY and of ORDER BY, in the window of a window function.
    pub fn window_keys(self, call: Expr) -> Option<[Vec<Expr>; 2]> {
        let wanted = call.get::<pg_sys::WindowFunc>()?.winref;
        // SAFETY: the list holds WindowClauses, which have such lists.
        unsafe {
            let mut all =
                list::items::<pg_sys::WindowClause>(self.query().windowClause).into_iter();
            let window = &*all.find(|window| (**window).winref == wanted)?;
            Some([window.partitionClause, window.orderClause].map(|clauses| self.keys(clauses)))
        }
    }

    /// The keys of each grouping set, once the planner has expanded them.
    pub fn grouping_sets(self) -> Option<Vec<Vec<Expr>>> {
        let query = self.query();
        // SAFETY: the tag is checked, and each number names an entry of the select list.
        unsafe {
            let key = |number: c_int| {
                Expr::of(
                    (*pg_sys::get_sortgroupref_tle(number as pg_sys::Index, query.targetList)).expr,
                )
            };
            let keys = |set: *mut List| {
                let is_expanded = set
                    .as_ref()
                    .is_none_or(|set| set.type_ == NodeTag::T_IntList);
                is_expanded.then(|| integers(set).into_iter().map(key).collect())
            };
            list::items::<List>(query.groupingSets)
                .into_iter()
                .map(keys)
                .collect()
        }
    }

    pub fn having(self) -> Vec<Expr> {
        // SAFETY: the planner has made it a list of conditions before it makes any path.
        unsafe { Expr::all(self.query().havingQual.cast()) }
    }

    pub fn set_tree(self) -> Option<SetTree> {
        /// # Safety
        /// `node` is NULL or part of a query's `setOperations`.
        unsafe fn read(node: *mut pg_sys::Node) -> Option<SetTree> {
            guard::checkpoint();
            // SAFETY: the caller's promise; a node that is no leaf is an operation.
            unsafe {
                if let Some(leaf) = Expr::new(node)?.get::<pg_sys::RangeTblRef>() {
                    return Some(SetTree::Leaf(leaf.rtindex));
                }
                let operation = &*node.cast::<pg_sys::SetOperationStmt>();
                Some(SetTree::Operation {
                    kind: operation.op,
                    is_all: operation.all,
                    sides: Box::new([read(operation.larg)?, read(operation.rarg)?]),
                })
            }
        }
        // SAFETY: it is that tree.
        unsafe { read(self.query().setOperations) }
    }

    /// The joins that have been planned, those of partitions aside. The one of all relations is last.
    pub fn joins(self) -> Vec<Relation> {
        // SAFETY: the list holds this query's relations.
        let all = unsafe {
            list::items(self.info().join_rel_list)
                .into_iter()
                .filter_map(|join| Relation::new(self, join))
        };
        all.filter(|join| join.info().reloptkind == RelOptKind::RELOPT_JOINREL)
            .collect()
    }

    /// The rows of the join of all its relations, once that has been planned.
    pub fn joined_total(self) -> Option<f64> {
        let top = self
            .joins()
            .pop()
            .or_else(|| self.relations().find(|own| own.is_base()));
        top.map(|top| top.info().rows)
    }

    /// The rows of its result, once all of it has been planned.
    pub fn result_rows(self) -> Option<f64> {
        let last = self.info().upper_rels[pg_sys::UpperRelationKind::UPPERREL_FINAL as usize];
        // SAFETY: the list holds relations, whose cheapest path is NULL until it is known.
        unsafe {
            let last = *list::items::<pg_sys::RelOptInfo>(last).first()?;
            Some((*last).cheapest_total_path.as_ref()?.rows)
        }
    }

    /// The server's number of groups among so many rows.
    pub fn servers_groups(self, keys: &[Expr], rows: f64) -> f64 {
        let (keys, none) = (
            list::of(keys.iter().map(|key| key.raw())),
            std::ptr::null_mut(),
        );
        // SAFETY: a list of this query's expressions; the last two arguments are optional.
        unsafe { pg_sys::estimate_num_groups(self.raw(), keys, rows, none, none.cast()) }
    }

    fn of_plan(self, id: c_int) -> Option<Self> {
        // SAFETY: the planner keeps each subplan's state under its number.
        unsafe {
            let all = list::cells::<*mut pg_sys::PlannerInfo>((*self.info().glob).subroots);
            Self::new(*all.get(usize::try_from(id - 1).ok()?)?)
        }
    }

    /// Of two ways to run a subquery, the first is the one that was written.
    pub fn subplan(self, node: Expr) -> Option<Subplan> {
        // SAFETY: the node's lists hold these kinds of cell.
        unsafe {
            let node = match node.get::<pg_sys::AlternativeSubPlan>() {
                Some(both) => *Expr::all(both.subplans).first()?,
                None => node,
            };
            let plan = node.get::<pg_sys::SubPlan>()?;
            Some(Subplan {
                kind: plan.subLinkType,
                planner: self.of_plan(plan.plan_id)?,
                test: Expr::new(plan.testexpr),
                columns: integers(plan.paramIds),
                arguments: integers(plan.parParam)
                    .into_iter()
                    .zip(Expr::all(plan.args))
                    .collect(),
            })
        }
    }

    /// The scalar subquery whose value a parameter is.
    pub fn giving(self, parameter: Expr) -> Option<Self> {
        let id = parameter.executor_parameter()?;
        // SAFETY: the lists hold SubPlans, and their parameters' numbers.
        unsafe {
            let mut all = self
                .and_outer()
                .flat_map(|own| list::items::<pg_sys::SubPlan>(own.info().init_plans));
            let plan = &*all.find(|plan| integers((**plan).setParam) == [id])?;
            self.of_plan(plan.plan_id)
                .filter(|_| plan.subLinkType == SubLinkType::EXPR_SUBLINK)
        }
    }
}

impl Relation {
    /// Whether it is a subquery, a UNION ALL, a CTE or a function.
    pub fn is_derived(self) -> bool {
        [
            RTEKind::RTE_SUBQUERY,
            RTEKind::RTE_CTE,
            RTEKind::RTE_FUNCTION,
        ]
        .contains(&self.info().rtekind)
    }

    /// The subquery or CTE that it scans, found as `set_cte_pathlist` finds it.
    pub fn inner_query(self) -> Option<Planner> {
        let entry = self.entry()?;
        // SAFETY: the planner has made a plan for each of a level's CTEs before any that can scan it.
        unsafe {
            if entry.rtekind != RTEKind::RTE_CTE {
                return Planner::new(self.info().subroot);
            }
            let owner = self.planner.and_outer().nth(entry.ctelevelsup as usize)?;
            let name = std::ffi::CStr::from_ptr(entry.ctename);
            let all = list::items::<pg_sys::CommonTableExpr>(owner.query().cteList);
            let place = all
                .iter()
                .position(|own| std::ffi::CStr::from_ptr((**own).ctename) == name)?;
            owner.of_plan(*integers(owner.info().cte_plan_ids).get(place)?)
        }
    }

    /// The call that it scans, if it is one function.
    pub fn function(self) -> Option<Expr> {
        let entry = self
            .entry()
            .filter(|entry| entry.rtekind == RTEKind::RTE_FUNCTION)?;
        // SAFETY: that kind of entry lists RangeTblFunctions.
        match unsafe { list::items::<pg_sys::RangeTblFunction>(entry.functions) }[..] {
            // SAFETY: an expression of this query.
            [only] => unsafe { Expr::new((*only).funcexpr) },
            _ => None,
        }
    }
}
