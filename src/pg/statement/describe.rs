//! Has the server's EXPLAIN describe a plan in JSON, after running it or not.

use std::collections::{HashMap, HashSet};
use std::ffi::c_void;
use std::ptr::null_mut;

use pgrx::pg_sys::InstrumentOption::{INSTRUMENT_ROWS, INSTRUMENT_TIMER};
use pgrx::pg_sys::{self, NodeTag, Oid, PlannedStmt};

use super::{Pasted, Plan};
use crate::pg::error::{Code, Error};
use crate::pg::node::Expr;
use crate::pg::planner::Relation;
use crate::pg::{compat, guard, list, text};
use crate::report::plan::Endings;

/// What a scan of the plan reads.
pub struct Scanned {
    pub alias: String,
    pub table: Option<Oid>,
    /// The scans for `min()` and `max()` have none.
    pub relation: Option<Relation>,
}

pub struct Described {
    pub json: String,
    pub scans: Vec<Scanned>,
    pub endings: Endings,
}

/// # Safety
/// `plans` is NIL or a list of plans, whose cells hold their pointers.
unsafe fn cells(plans: *mut pg_sys::List) -> Vec<*mut *mut pg_sys::Plan> {
    // SAFETY: the caller's promise.
    unsafe {
        (0..list::items::<pg_sys::Plan>(plans).len())
            .map(|place| (*plans).elements.add(place).cast())
            .collect()
    }
}

pub(in crate::pg) fn roots(plan: &mut PlannedStmt) -> Vec<*mut *mut pg_sys::Plan> {
    // SAFETY: such a list.
    [
        unsafe { cells(plan.subplans) },
        vec![&raw mut plan.planTree],
    ]
    .concat()
}

/// Keeps the executor from pruning partitions by parameters that have no values.
///
/// # Safety
/// `node` is NULL, or one of a plan that may be changed.
unsafe fn keep_partitions(node: *mut pg_sys::Plan) {
    guard::checkpoint();
    if !node.is_null() {
        // SAFETY: the caller's promise.
        unsafe {
            compat::forget_pruning(node);
            inputs(node)
                .into_iter()
                .for_each(|input| keep_partitions(*input));
        }
    }
}

/// The places of a node's inputs.
///
/// # Safety
/// `node` is a plan's.
pub(in crate::pg) unsafe fn inputs(node: *mut pg_sys::Plan) -> Vec<*mut *mut pg_sys::Plan> {
    // SAFETY: the tag gives its type.
    unsafe {
        match (*node).type_ {
            NodeTag::T_Append => cells((*node.cast::<pg_sys::Append>()).appendplans),
            NodeTag::T_MergeAppend => cells((*node.cast::<pg_sys::MergeAppend>()).mergeplans),
            NodeTag::T_CustomScan => cells((*node.cast::<pg_sys::CustomScan>()).custom_plans),
            NodeTag::T_SubqueryScan => {
                vec![&raw mut (*node.cast::<pg_sys::SubqueryScan>()).subplan]
            }
            _ => vec![&raw mut (*node).lefttree, &raw mut (*node).righttree],
        }
    }
}

/// Each node once.
///
/// # Safety
/// `top` is the state of a plan that has been started.
pub(in crate::pg) unsafe fn states(top: *mut pg_sys::PlanState) -> Vec<*mut pg_sys::PlanState> {
    type States = Vec<*mut pg_sys::PlanState>;
    unsafe extern "C-unwind" fn push(state: *mut pg_sys::Node, pending: *mut c_void) -> bool {
        // SAFETY: `pending` is the vector below.
        unsafe { (*pending.cast::<States>()).push(state.cast()) };
        false
    }
    let (mut all, mut pending, mut seen) = (Vec::new(), vec![top], HashSet::new());
    while let Some(state) = pending.pop() {
        if seen.insert(state) {
            all.push(state);
            let context = (&raw mut pending).cast();
            // SAFETY: one of the executor's nodes.
            unsafe {
                pg_sys::ffi::pg_guard_ffi_boundary(|| compat::walk_states(state, push, context))
            };
        }
    }
    all
}

/// # Safety
/// As for [`states`].
unsafe fn endings(top: *mut pg_sys::PlanState) -> Endings {
    use pg_sys::SubLinkType::{ALL_SUBLINK, ANY_SUBLINK, EXISTS_SUBLINK};
    let mut found = Endings::default();
    // SAFETY: the executor's nodes, whose tags give their types.
    unsafe {
        for state in states(top) {
            let subplans = [(*state).initPlan, (*state).subPlan]
                .map(|all| list::items::<pg_sys::SubPlanState>(all));
            for own in subplans.concat().into_iter().map(|own| &*(*own).subplan) {
                if own.useHashTable
                    || ![ALL_SUBLINK, ANY_SUBLINK, EXISTS_SUBLINK].contains(&own.subLinkType)
                {
                    found.finished_subplans.push(text::read(own.plan_name));
                }
            }
            if (*state).type_ == NodeTag::T_LimitState {
                let count = Expr::new((*(*state).plan.cast::<pg_sys::Limit>()).limitCount);
                found.has_open_limit |= count.is_some_and(|own| own.constant().is_none());
            }
        }
    }
    found
}

/// `relations` are the planner's, by their entries' names, which the range table of the `original` plan shares.
///
/// # Safety
/// `query` is of that plan or a copy, has been started, and if `was_run`, has counted its rows.
pub(in crate::pg) unsafe fn print(
    query: *mut pg_sys::QueryDesc,
    was_run: bool,
    original: &PlannedStmt,
    relations: &HashMap<*mut pg_sys::Alias, Relation>,
) -> Described {
    // SAFETY: the caller's promise, and the protocol of `ExplainOnePlan`.
    unsafe {
        let state = pg_sys::NewExplainState();
        let is_timed = (*query).instrument_options & INSTRUMENT_TIMER as i32 != 0;
        ((*state).analyze, (*state).timing) = (was_run, is_timed);
        (*state).format = pg_sys::ExplainFormat::EXPLAIN_FORMAT_JSON;
        pg_sys::ExplainBeginOutput(state);
        pg_sys::ExplainOpenGroup(c"Query".as_ptr(), null_mut(), true, state);
        pg_sys::ExplainPrintPlan(state, query);
        pg_sys::ExplainCloseGroup(c"Query".as_ptr(), null_mut(), true, state);
        pg_sys::ExplainEndOutput(state);
        let names = list::items::<std::ffi::c_char>((*state).rtable_names).into_iter();
        let named = names.zip(list::items::<pg_sys::RangeTblEntry>(original.rtable));
        let scans = named
            .filter(|(name, _)| !name.is_null())
            .map(|(name, entry)| Scanned {
                alias: text::read(name),
                table: ((*entry).rtekind == pg_sys::RTEKind::RTE_RELATION)
                    .then_some((*entry).relid),
                relation: relations.get(&(*entry).eref).copied(),
            });
        Described {
            scans: scans.collect(),
            endings: endings((*query).planstate),
            json: text::read((*(*state).str_).data),
        }
    }
}

impl Plan {
    /// # Safety
    /// `plan` is this one or a copy, and if it is to be run, its parameters have values.
    unsafe fn explain(self, plan: *mut PlannedStmt, statement: &Pasted, runs: bool) -> Described {
        let (values, lacks_values) = (statement.values, statement.lacks_values());
        // SAFETY: the executor's protocol as `ExplainOnePlan` follows it, under the snapshot of the
        // statement that called us.
        unsafe {
            let query = pg_sys::CreateQueryDesc(
                plan,
                c"".as_ptr(),
                pg_sys::GetActiveSnapshot(),
                null_mut(),
                pg_sys::CreateDestReceiver(pg_sys::CommandDest::DestNone),
                values,
                null_mut(),
                if runs {
                    (INSTRUMENT_ROWS | INSTRUMENT_TIMER) as i32
                } else {
                    0
                },
            );
            pg_sys::ExecutorStart(
                query,
                if runs {
                    0
                } else {
                    compat::only_explained(lacks_values)
                },
            );
            if runs {
                compat::run_to_end(query);
                pg_sys::ExecutorFinish(query);
            }
            let relations = self
                .levels()
                .into_iter()
                .flat_map(|level| level.relations());
            let relations = relations.filter_map(|own| Some((own.entry()?.eref, own)));
            let described = print(query, runs, &*self.plan, &relations.collect());
            pg_sys::ExecutorEnd(query);
            pg_sys::FreeQueryDesc(query);
            described
        }
    }

    /// `statement` is the one that it is a plan of, here and below.
    pub fn describe(self, statement: &Pasted) -> Described {
        // SAFETY: a copy of this plan.
        unsafe {
            let copy = pg_sys::copyObjectImpl(self.plan.cast()).cast::<PlannedStmt>();
            if statement.lacks_values() {
                roots(&mut *copy)
                    .into_iter()
                    .for_each(|root| keep_partitions(*root));
            }
            self.explain(copy, statement, false)
        }
    }

    /// Runs the part that finds the rows, unable to write. The error is why it cannot be run at all.
    pub fn run(self, statement: &Pasted) -> Result<Described, Error> {
        if statement.lacks_values() {
            let message = "its parameters have no values";
            return Err(Error::new(Code::ERRCODE_UNDEFINED_PARAMETER, message));
        }
        let copy = self.reading_only()?;
        // SAFETY: a copy, and the values that were just checked for.
        Ok(
            guard::read_only(|| unsafe { self.explain(copy, statement, true) })
                .unwrap_or_else(|error| error.raise()),
        )
    }
}
