//! Runs a clause on values from the statistics or the sample, when that is safe. It is the
//! `Program` that a model gets, and generalises `mcv_selectivity` and `histogram_selectivity`.

use pgrx::pg_sys::{self, BoolTestType, NodeTag};
use rustc_hash::FxHashSet;

use super::guards::{self, Guard};
use super::hazard::{self, Risk};
use crate::budget::{CodeShape, Stopwatch};
use crate::clausesel::context::EstimateContext;
use crate::estimate::{ClauseId, ColumnId, Connective, Program, Sample, Value, Verdict, Weakness};
use crate::operators::wrapper;
use crate::pg::executor::{Compiled, Executor};
use crate::pg::node::Expr;
use crate::pg::{guard, sandbox, settings};
use crate::query::clause::{Structure, call_in};

/// What the default statistics hold: 100 common values, 101 bounds and NULL, and one for rounding.
/// Cheap code may be run on so many however little is at stake, as `patternsel` runs LIKE.
const KNOWN_VALUES: f64 = 203.0;

pub struct Runnable<'a> {
    context: &'a EstimateContext,
    /// Whose part of the budget pays for a run on statistics. The sample has what those leave.
    clause: Option<ClauseId>,
    /// The clause with a slot in the place of each input.
    body: Expr,
    /// Likewise, what must hold before the body is run.
    gate: Option<Expr>,
    inputs: Vec<ColumnId>,
    declared_cost: f64,
    shape: CodeShape,
    /// The alarm may not end the code, so it gets no value that no row has.
    needs_real_values: bool,
}

/// `given` is the clause, or an operand of it.
pub fn on_statistics(
    context: &EstimateContext,
    id: ClauseId,
    given: Expr,
) -> Result<Runnable<'_>, Weakness> {
    prepare(context, Some(id), &[id], given)
}

pub fn on_sample<'a>(
    context: &'a EstimateContext,
    connective: Connective,
    ids: &[ClauseId],
) -> Result<Runnable<'a>, Weakness> {
    prepare(
        context,
        None,
        ids,
        guards::in_order(context, connective, ids),
    )
}

/// For rows or pairs of them, whose caller finds the inputs' values and keeps to an allowance.
/// `is_guarded` says that it gives only rows that have passed all their guards.
pub fn on_rows(
    context: &EstimateContext,
    given: Expr,
    is_guarded: bool,
) -> Result<Runnable<'_>, Weakness> {
    let mut inputs: Vec<ColumnId> = Vec::new();
    let body = with_slots(context, standalone(context, given)?, true, &mut inputs);
    if inputs.is_empty() {
        return Err(Weakness::Parameter);
    }
    if !hazard::is_leakproof(body) && !context.is_open() {
        return Err(context.why_closed());
    }
    if !(hazard::is_harmless(body) || (is_guarded && context.is_open())) {
        return Err(Weakness::Guarded);
    }
    let columns = inputs.iter().map(|id| context.columns.get(*id).expr);
    let tables = context.relations().iter().filter_map(|own| own.table());
    let owner = tables.min_by_key(|table| table.to_u32());
    let (.., per_operator) = settings::costs();
    Ok(Runnable {
        context,
        clause: None,
        body,
        gate: None,
        // Fetching the values takes about as long as an operator does.
        declared_cost: (context.cost(body) + per_operator).max(f64::MIN_POSITIVE),
        shape: CodeShape::of([body].into_iter().chain(columns), owner),
        inputs,
        needs_real_values: false,
    })
}

/// Goes by the whole allowance, and by the operands that vary, since the others are folded.
pub fn may_afford(context: &EstimateContext, ids: &[ClauseId], runs: usize) -> bool {
    let leaves = ids
        .iter()
        .map(|id| context.expr(*id))
        .filter(|leaf| leaf.operator().is_some());
    let operands = leaves
        .flat_map(Expr::arguments)
        .filter(|operand| context.varies(*operand));
    let cost: f64 = operands
        .map(|operand| context.cost(wrapper::unwrap_all(operand)))
        .sum();
    cost == 0.0 || cost * runs as f64 <= context.stake().allowance
}

/// Why the executor cannot run this node alone.
fn obstacle(context: &EstimateContext, node: Expr) -> Option<Weakness> {
    match node.tag() {
        NodeTag::T_Param | NodeTag::T_CurrentOfExpr => Some(Weakness::Parameter),
        NodeTag::T_Var if !context.varies(node) => Some(Weakness::Parameter),
        NodeTag::T_Aggref
        | NodeTag::T_GroupingFunc
        | NodeTag::T_WindowFunc
        | NodeTag::T_PlaceHolderVar => Some(Weakness::Derived),
        _ => None,
    }
}

/// The statistics know nothing of the NULLs that an outer join adds.
fn sees_outer_join_nulls(context: &EstimateContext, ids: &[ClauseId], expr: Expr) -> bool {
    let clause = context.clause(ids[0]).shown;
    let relations = context.planner.relations_in(expr).into_iter();
    let mut relations = relations.filter_map(|index| context.planner.relation(index));
    !context.is_filter()
        && relations.any(|relation| {
            let holds_it = |whole: Expr| whole.without_restriction().any(|node| node == clause);
            relation.is_nullable() && !relation.restrictions().into_iter().any(holds_it)
        })
}

/// Folds the operands that are compared with a column, as the server's estimators do. Other calls
/// with no column stay where they are, since a condition may stand before them.
fn with_operands_folded(context: &EstimateContext, expr: Expr) -> Expr {
    expr.rewrite(|node| {
        if !matches!(Structure::of(node), Structure::Leaf) || call_in(node) != node {
            return None;
        }
        let (Some((operator, _)), Some(sides)) = (node.operator(), node.pair()) else {
            return Some(node);
        };
        let folded = match sides.map(|side| context.varies(side)) {
            [true, false] => [sides[0], context.fold(sides[1])],
            [false, true] => [context.fold(sides[0]), sides[1]],
            _ => sides,
        };
        Some(if folded == sides {
            node
        } else {
            node.with_operator(operator, folded)
        })
    })
}

/// The expression as the executor can run it without a plan.
fn standalone(context: &EstimateContext, given: Expr) -> Result<Expr, Weakness> {
    if given.has_subquery() {
        return Err(Weakness::Subquery);
    }
    let plain = wrapper::unwrap_all(given);
    if plain.is_volatile() {
        return Err(Weakness::Volatile);
    }
    let folded = with_operands_folded(context, plain);
    let mut found = None;
    folded.any(|node| {
        found = obstacle(context, node);
        found.is_some()
    });
    found.map_or(Ok(folded), Err)
}

/// Puts slots in the place of an expression's inputs, and adds those to `inputs`. A sample has
/// columns only, and statistics may have expressions.
fn with_slots(
    context: &EstimateContext,
    expr: Expr,
    is_sampled: bool,
    inputs: &mut Vec<ColumnId>,
) -> Expr {
    expr.rewrite(|node| {
        let is_input =
            node.is::<pg_sys::Var>() || (!is_sampled && context.columns.has_statistics(node));
        let id = is_input.then(|| context.columns.exact(node))?;
        let slot = inputs.iter().position(|input| *input == id);
        let slot = slot.unwrap_or_else(|| {
            inputs.push(id);
            inputs.len() - 1
        });
        Some(Expr::new_slot(slot, node.type_id(), node.collation()))
    })
}

fn prepare<'a>(
    context: &'a EstimateContext,
    clause: Option<ClauseId>,
    ids: &[ClauseId],
    given: Expr,
) -> Result<Runnable<'a>, Weakness> {
    let (expr, is_sampled) = (standalone(context, given)?, clause.is_none());
    if expr.is_lenient() && sees_outer_join_nulls(context, ids, expr) {
        return Err(Weakness::Derived);
    }
    let mut inputs: Vec<ColumnId> = Vec::new();
    let body = with_slots(context, expr, is_sampled, &mut inputs);
    if inputs.is_empty() {
        return Err(Weakness::Parameter);
    }
    if is_sampled && !inputs.iter().all(|id| context.dictionary(*id).is_some()) {
        return Err(Weakness::NoValues);
    }
    if !hazard::is_leakproof(body) && !context.is_open() {
        return Err(context.why_closed());
    }
    if !is_sampled && inputs.len() > 1 && hazard::is_conditional(body) {
        return Err(Weakness::SeveralColumns);
    }
    if !guard::can_trap() {
        return Err(Weakness::ParallelMode);
    }
    if body.calls_user_code() && context.stake().is_slight() {
        return Err(Weakness::NotWorthRunning);
    }
    let gate = match hazard::risk(body) {
        Risk::Harmless => None,
        risk => gate(context, ids, risk, is_sampled, &mut inputs)?,
    };
    let code = || gate.into_iter().chain([body]);
    let needs_real_values = !is_sampled && !code().all(hazard::is_interruptible);
    if needs_real_values && inputs.len() > context.relations().len() {
        return Err(Weakness::SeveralColumns);
    }
    let columns = inputs.iter().map(|id| context.columns.get(*id).expr);
    let owner = context
        .relations()
        .first()
        .and_then(|relation| relation.named().table());
    Ok(Runnable {
        context,
        clause,
        body,
        gate,
        declared_cost: code()
            .map(|expr| context.cost(expr))
            .sum::<f64>()
            .max(f64::MIN_POSITIVE),
        shape: CodeShape::of(code().chain(columns), owner),
        inputs,
        needs_real_values,
    })
}

/// The guards of code that is not harmless, as one condition on its inputs.
///
/// A sample has whole rows, on which any guard can be tested. The statistics of one column cannot
/// tell which of its values a guard on another lets through. Then only attached code is run, and
/// not even that if the sample can speak for it.
fn gate(
    context: &EstimateContext,
    ids: &[ClauseId],
    risk: Risk,
    is_sampled: bool,
    inputs: &mut Vec<ColumnId>,
) -> Result<Option<Expr>, Weakness> {
    let may_skip = risk == Risk::Attached && (is_sampled || context.sampled.get().is_none());
    let is_paired = !is_sampled && inputs.len() > 1;
    let (mut parts, mut skipped) = (Vec::new(), false);
    for guard in guards::of(context, ids) {
        let mut follow = || {
            let (given, test) = match guard {
                Guard::Sibling(id, Connective::And) => (context.expr(id), BoolTestType::IS_TRUE),
                Guard::Sibling(id, Connective::Or) => (context.expr(id), BoolTestType::IS_NOT_TRUE),
                Guard::Restriction(clause) => (clause, BoolTestType::IS_TRUE),
                Guard::Opaque => return None,
            };
            let (expr, mut all) = (standalone(context, given).ok()?, inputs.clone());
            let part = with_slots(context, expr, is_sampled, &mut all);
            let is_fit = match (hazard::risk(part), guard) {
                (Risk::Harmless, _) => true,
                // It may be the very clause that is being estimated, in other words.
                (_, Guard::Restriction(_)) => false,
                (risk, _) => !skipped || risk == Risk::Attached,
            };
            let is_known = |id: &ColumnId| is_sampled && context.dictionary(*id).is_some();
            (is_fit && all[inputs.len()..].iter().all(is_known)).then(|| {
                *inputs = all;
                part.tested(test)
            })
        };
        let followed = context.is_open().then(&mut follow).flatten();
        if !may_skip && (followed.is_none() || is_paired) {
            return Err(Weakness::Guarded);
        }
        skipped |= followed.is_none();
        parts.extend(followed);
    }
    Ok((!parts.is_empty()).then(|| Expr::joined(Connective::And, &parts)))
}

impl Runnable<'_> {
    pub fn cost(&self) -> f64 {
        let measured = self.shape.measured_cost();
        measured.map_or(self.declared_cost, |cost| cost.max(self.declared_cost))
    }

    /// For each input, the only values that it may be given, if it may not be given any.
    fn allowed_values(&self) -> Vec<FxHashSet<Value>> {
        let known = |id: &ColumnId| {
            let entry = self.context.columns.get(*id);
            let lists = entry.column.statistics.distribution.iter();
            lists.flat_map(|lists| lists.known_values()).collect()
        };
        self.inputs
            .iter()
            .filter(|_| self.needs_real_values)
            .map(known)
            .collect()
    }

    /// The body's result for each row, or `shut` where it may not be run. `evaluate` appends those of
    /// some rows. The budget pays for `charged` calls.
    fn each<T: Copy>(
        &self,
        rows: &[Option<Value>],
        charged: usize,
        shut: T,
        evaluate: impl Fn(&Compiled, &[Option<Value>], &mut Vec<T>),
    ) -> Result<Vec<T>, Weakness> {
        let (columns, slots) = (&self.context.columns, self.inputs.len());
        let calls = rows.len() / slots;
        let mut stopwatch = Stopwatch::new(calls);
        let allowed = self.allowed_values();
        let executor = Executor::new(&columns.values);
        let run_all = || {
            let compile = |expr: Expr| executor.compile(expr, slots);
            let (gate, body) = (self.gate.map(compile), compile(self.body));
            let stretch = stopwatch.stretch() * slots;
            let gated = |rows: &[Option<Value>], results: &mut Vec<T>| {
                let Some(gate) = &gate else {
                    return evaluate(&body, rows, results);
                };
                let mut verdicts = Vec::new();
                gate.test_each(rows, &mut verdicts);
                let is_open: Vec<bool> =
                    verdicts.iter().map(|own| *own == Verdict::Holds).collect();
                only_where(rows, &is_open, shut, results, |rows, results| {
                    evaluate(&body, rows, results)
                });
            };
            let mut timed = |rows: &[Option<Value>], results: &mut Vec<T>| {
                for rows in rows.chunks(stretch) {
                    gated(rows, results);
                    stopwatch.count_calls(rows.len() / slots);
                }
            };
            let mut results = Vec::with_capacity(calls);
            if allowed.is_empty() {
                timed(rows, &mut results);
            } else {
                let is_real = |row: &[Option<Value>]| {
                    let mut given = row.iter().zip(&allowed);
                    given.all(|(value, known)| value.is_none_or(|value| known.contains(&value)))
                };
                let is_real: Vec<bool> = rows.chunks_exact(slots).map(is_real).collect();
                only_where(rows, &is_real, shut, &mut results, timed);
            }
            results
        };
        let results = columns.budget.run(self.shape, calls, run_all);
        if calls > 0 {
            self.shape.note_run(stopwatch, self.declared_cost);
        }
        // What was stopped has used up time, and must not cost the other clauses their parts too.
        let cost = if results.is_ok() {
            self.cost()
        } else {
            self.declared_cost
        };
        columns
            .budget
            .charge(self.clause, charged as f64 * cost, self.context.is_open());
        results
    }
}

/// Appends the results of the rows that are wanted, with `shut` in the place of the others.
fn only_where<T: Copy>(
    rows: &[Option<Value>],
    is_wanted: &[bool],
    shut: T,
    results: &mut Vec<T>,
    evaluate: impl FnOnce(&[Option<Value>], &mut Vec<T>),
) {
    let each = rows
        .chunks_exact((rows.len() / is_wanted.len().max(1)).max(1))
        .zip(is_wanted);
    let wanted: Vec<Option<Value>> = each
        .filter(|own| *own.1)
        .flat_map(|own| own.0)
        .copied()
        .collect();
    let mut found = Vec::new();
    evaluate(&wanted, &mut found);
    let mut found = found.into_iter();
    results.extend(
        is_wanted
            .iter()
            .map(|own| own.then(|| found.next()).flatten().unwrap_or(shut)),
    );
}

impl Program for Runnable<'_> {
    fn inputs(&self) -> &[ColumnId] {
        &self.inputs
    }

    fn is_outer(&self, input: ColumnId) -> bool {
        let expr = self.context.columns.get(input).expr;
        let join = self.context.join;
        join.is_none_or(|join| join.is_outer(self.context.planner, expr))
    }

    fn is_guarded(&self) -> bool {
        self.gate.is_some()
    }

    fn affordable(&self) -> usize {
        let (context, stake, budget) = (
            self.context,
            self.context.stake(),
            &self.context.columns.budget,
        );
        let mut left = budget.left_for(self.clause, stake.allowance, context.is_open());
        if let Some(clause) = self.clause.filter(|_| stake.is_cheap) {
            left = left.max(budget.left_of(
                clause,
                KNOWN_VALUES * self.declared_cost,
                context.is_open(),
            ));
        }
        (left / self.cost()) as usize
    }

    fn shortfall(&self) -> Weakness {
        match self.shape.measured_cost() {
            Some(_) => Weakness::TooSlow,
            None => Weakness::OverBudget,
        }
    }

    fn run(&self, rows: &[Option<Value>]) -> Result<Vec<Verdict>, Weakness> {
        // A verdict that is remembered is paid for too, so that no estimate depends on that.
        let charged = rows.len() / self.inputs.len();
        let run = |rows: &[Option<Value>]| {
            self.each(rows, charged, Verdict::Guarded, |body, rows, verdicts| {
                body.test_each(rows, verdicts)
            })
        };
        // The server's own code is quicker to run than to look up.
        match self.shape.is_users
            && self.inputs.len() == 1
            && self.gate.is_none()
            && !self.needs_real_values
        {
            true => self.context.verdicts.of(self.body, rows, run),
            false => run(rows),
        }
    }

    fn evaluate(&self, rows: &[Option<Value>]) -> Result<Vec<Option<Value>>, Weakness> {
        let results = self.each(
            rows,
            rows.len() / self.inputs.len(),
            None,
            |body, rows, results| {
                for row in rows.chunks_exact(self.inputs.len()) {
                    sandbox::stop_if_due();
                    results.push(Some(body.value(row)));
                }
            },
        );
        let results: Option<Vec<_>> = results?.into_iter().collect();
        results.ok_or(Weakness::Guarded)
    }

    fn identical(&self, a: Value, b: Value) -> bool {
        self.context.columns.values.identical(a, b)
    }
}
