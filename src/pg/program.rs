//! Runs a clause on values from the statistics, when that is safe.

use std::cell::Cell;

use pgrx::pg_sys::{self, NodeTag};

use super::compiled::Compiled;
use super::memory::Arena;
use super::node::Expr;
use super::table::Table;
use super::{catalog, guard, wrapper};
use crate::estimate::{ClauseId, ColumnId, Program, Value, Weakness};

thread_local! {
    /// A clause is being run. If it plans queries, their estimates must not run code in turn,
    /// or the work would multiply at each level.
    static RUNNING: Cell<bool> = const { Cell::new(false) };
}

/// Runs the user's code, unless this estimate is itself for a query of such code.
pub fn run_user_code<T>(work: impl FnOnce() -> T) -> Result<T, Weakness> {
    struct Finished;
    impl Drop for Finished {
        fn drop(&mut self) {
            RUNNING.set(false);
        }
    }
    if RUNNING.replace(true) {
        return Err(Weakness::OverBudget);
    }
    let _finished = Finished;
    guard::sandbox(work).map_err(|error| Weakness::Failed(error.message()))
}

/// Where the values will come from. A sample has columns only, and statistics may have expressions.
pub enum Inputs {
    Statistics(ClauseId),
    Sample,
}

pub struct Runnable<'a> {
    table: &'a Table,
    /// Whose part of the budget pays. The sample has what the clauses leave.
    clause: Option<ClauseId>,
    /// The clause with a slot in the place of each input.
    expr: Expr,
    inputs: Vec<ColumnId>,
    cost: f64,
}

/// Why the executor cannot run this node alone, or may not.
fn obstacle(table: &Table, node: Expr) -> Option<Weakness> {
    match node.tag() {
        NodeTag::T_Param => Some(Weakness::Parameter),
        NodeTag::T_Var if !table.varies(node) => Some(Weakness::Parameter),
        NodeTag::T_Aggref
        | NodeTag::T_GroupingFunc
        | NodeTag::T_WindowFunc
        | NodeTag::T_PlaceHolderVar => Some(Weakness::Derived),
        _ => None,
    }
}

/// The statistics know nothing of the NULLs that an outer join adds.
fn sees_outer_join_nulls(table: &Table, clause: Expr) -> bool {
    let relations = table.planner.relations_in(clause).into_iter();
    let mut relations = relations.filter_map(|index| table.planner.relation(index));
    relations.any(|relation| {
        let in_scan = || {
            relation
                .restrictions()
                .into_iter()
                .any(|r| r.without_restriction().any(|node| node == clause))
        };
        relation.is_nullable() && !in_scan()
    })
}

/// A view can mask one column by another, as in `CASE WHEN open THEN secret END`. Values from the
/// statistics are paired at random, and so would lift the mask.
fn could_unmask(table: &Table, clause: Expr) -> bool {
    let is_lent = |index: i32| {
        let relation = table.planner.relation(index);
        relation.is_none_or(|relation| !relation.is_read_by_own_right())
    };
    table.planner.may_involve_view()
        && table.planner.relations_in(clause).into_iter().any(is_lent)
        && clause.any(|part| part != clause && part.variables().len() > 1)
}

/// `given` is the clause, or an operand of it.
pub fn prepare(table: &Table, source: Inputs, given: Expr) -> Result<Runnable<'_>, Weakness> {
    let clause = match source {
        Inputs::Statistics(clause) => Some(clause),
        Inputs::Sample => None,
    };
    if given.has_subquery() {
        return Err(Weakness::Subquery);
    }
    let plain = wrapper::unwrap_all(given);
    if plain.is_volatile() {
        return Err(Weakness::Volatile);
    }
    if table.thrifty.get() && plain.calls_user_code() {
        return Err(Weakness::NotWorthRunning);
    }
    let folded = table.planner.evaluate(plain);
    let mut found = None;
    folded.any(|node| {
        found = obstacle(table, node);
        found.is_some()
    });
    if let Some(weakness) = found {
        return Err(weakness);
    }

    if folded.is_lenient() && sees_outer_join_nulls(table, given) {
        return Err(Weakness::Derived);
    }

    let mut inputs: Vec<ColumnId> = Vec::new();
    let expr = folded.rewrite(|node| {
        let is_input =
            node.is::<pg_sys::Var>() || (clause.is_some() && table.columns.has_statistics(node));
        let id = is_input.then(|| table.columns.exact(node))?;
        let slot = inputs.iter().position(|input| *input == id);
        let slot = slot.unwrap_or_else(|| {
            inputs.push(id);
            inputs.len() - 1
        });
        Some(Expr::new_slot(slot, node.type_id(), node.collation()))
    });
    if inputs.is_empty() {
        return Err(Weakness::Parameter);
    }
    if folded.may_leak() {
        if !inputs.iter().all(|id| table.columns.get(*id).readable)
            || (clause.is_some() && inputs.len() > 1 && could_unmask(table, folded))
        {
            return Err(Weakness::Hidden);
        }
        if !guard::can_trap() {
            return Err(Weakness::ParallelMode);
        }
    }
    Ok(Runnable {
        table,
        clause,
        expr,
        inputs,
        cost: table.planner.cost(expr).max(f64::MIN_POSITIVE),
    })
}

impl Program for Runnable<'_> {
    fn inputs(&self) -> &[ColumnId] {
        &self.inputs
    }

    fn is_outer(&self, input: ColumnId) -> bool {
        let expr = self.table.columns.get(input).expr;
        let join = self.table.join;
        join.is_none_or(|join| join.is_outer(self.table.planner, expr))
    }

    fn affordable(&self) -> usize {
        (self.table.columns.budget.left_for(self.clause) / self.cost) as usize
    }

    fn run(&self, rows: &[Option<Value>]) -> Result<Vec<Option<bool>>, Weakness> {
        let columns = &self.table.columns;
        let rows = rows.chunks_exact(self.inputs.len());
        columns
            .budget
            .charge(self.clause, rows.len() as f64 * self.cost);
        let (state, scratch) = (Arena::new(), Arena::new());
        let run_all = || {
            // SAFETY: `prepare` left nothing open but the slots. The models take each input's
            // values from that input's column, whose type the slot has. A result is a plain
            // boolean, so nothing in `scratch` is needed after its row.
            unsafe {
                let compiled = state.within(|| Compiled::new(self.expr, self.inputs.len()));
                let run_one = |row: &[Option<Value>]| {
                    guard::check_for_interrupts();
                    let datums = row
                        .iter()
                        .map(|value| Some(columns.values.get((*value)?).datum));
                    let result = scratch.within(|| compiled.run(datums));
                    scratch.reset();
                    result
                };
                rows.map(run_one).collect()
            }
        };
        run_user_code(run_all)
    }

    fn evaluate(&self, rows: &[Option<Value>]) -> Result<Vec<Option<Value>>, Weakness> {
        let (columns, type_id) = (&self.table.columns, catalog::base_type(self.expr.type_id()));
        let rows = rows.chunks_exact(self.inputs.len());
        columns
            .budget
            .charge(self.clause, rows.len() as f64 * self.cost);
        // SAFETY: as in `run`. The results have the expression's type, and they and all that they
        // may point into are in the values' arena.
        let run_all = || unsafe {
            let compiled = Compiled::new(self.expr, self.inputs.len());
            let run_one = |row: &[Option<Value>]| {
                guard::check_for_interrupts();
                let datums = row
                    .iter()
                    .map(|value| Some(columns.values.get((*value)?).datum));
                compiled
                    .evaluate(datums)
                    .map(|datum| columns.values.add(datum, type_id))
            };
            rows.map(run_one).collect()
        };
        run_user_code(|| columns.values.arena.within(run_all))
    }

    fn identical(&self, a: Value, b: Value) -> bool {
        self.table.columns.values.identical(a, b)
    }
}
