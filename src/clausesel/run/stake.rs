//! How much an estimate is worth spending: a part of what its scan will cost. `program.rs` asks
//! before any path exists, so this foresees what `create_index_paths` will find.

use pgrx::pg_sys;

use crate::clausesel::context::EstimateContext;
use crate::clausesel::server;
use crate::estimate::{ClauseId, Connective};
use crate::guc::{self, SCOPE, Scope};
use crate::operators::{Operator, wrapper};
use crate::pg::memo::Memo;
use crate::pg::node::Expr;
use crate::pg::planner::{IndexInfo, Planner, Relation};
use crate::pg::{catalog, guard, settings};
use crate::query::clause::{self, Structure, is_address};

/// Reading this few rows costs no more than running a clause on their statistics.
/// It is the default statistics target.
const FEW_ROWS: f64 = 100.0;
/// At the default budget, an estimate may spend this part of its scan's cost. One that runs only
/// the server's cheap functions may spend all of it, which takes far less than reading the rows.
/// The figure is a guess.
const PART_OF_SCAN: f64 = 0.1;
/// So may any other, up to what one pass of a PL/pgSQL function over a default histogram takes.
/// Any less would give no estimate at all. That is 101 bounds at 0.25 each.
const ONE_PASS: f64 = 26.0;
/// The planner calls a function expensive from this many times the cost of an operator.
/// See `make_sort_input_target`.
const EXPENSIVE: f64 = 10.0;
/// A lookup is followed through this many joins. A guess; the work grows fast with it.
const MOST_JOINS: usize = 2;

fn is_cheap(expr: Expr) -> bool {
    let (.., per_operator) = settings::costs();
    let is_dear = |function| {
        !catalog::is_built_in(function) || catalog::call_cost(function) >= EXPENSIVE * per_operator
    };
    !expr.any(|node| node.calls(is_dear))
}

/// What may be spent on estimating work of that cost.
fn allowance(cost: f64, is_cheap: bool) -> f64 {
    let worth = match is_cheap {
        true => cost,
        false => (cost * PART_OF_SCAN).max(cost.min(ONE_PASS)),
    };
    guc::budget() * (worth / guc::DEFAULT_BUDGET)
}

/// How often an expression may be run at that cost, if the query runs it on so many rows.
pub fn affordable_runs(context: &EstimateContext, expr: Expr, cost: f64, rows: f64) -> usize {
    /// A few milliseconds' worth, at most. A choice.
    const MOST_RUNS: usize = 8192;
    if rows <= FEW_ROWS && expr.calls_user_code() {
        return 0;
    }
    let (per_row, ..) = settings::costs();
    let allowance = allowance(rows * (per_row + context.cost(expr)), is_cheap(expr));
    let left = context.columns.budget.left_for(
        None,
        allowance.min(statement_share(context)),
        context.is_open(),
    );
    MOST_RUNS.min((left / cost) as usize)
}

#[derive(Clone, Copy)]
pub struct Stake {
    /// The rows that the cheapest way into the table reads, or for a join, the pairs.
    rows: f64,
    /// In the planner's cost units.
    pub allowance: f64,
    /// The filter calls only the server's cheap functions.
    pub is_cheap: bool,
}

impl Stake {
    pub fn of(context: &EstimateContext) -> Self {
        let conjuncts = context.family().conjuncts(context);
        let (rows, pages) = match context.relations() {
            [only] if context.join.is_none() => {
                let rows =
                    by_index(context, *only, conjuncts).min(by_join(*only, None, MOST_JOINS));
                (
                    rows,
                    f64::from(only.info().pages) * rows / only.tuples().max(1.0),
                )
            }
            several => (
                several.iter().map(|relation| relation.tuples()).product(),
                0.0,
            ),
        };
        let (per_row, per_page, _) = settings::costs();
        let clauses = || {
            conjuncts
                .iter()
                .map(|id| wrapper::unwrap_all(context.expr(*id)))
        };
        let filter: f64 = clauses().map(|clause| context.cost(clause)).sum();
        let cost = rows * (per_row + filter) + pages * per_page;
        let is_cheap = clauses().all(is_cheap);
        Self {
            rows,
            is_cheap,
            allowance: allowance(cost, is_cheap).min(statement_share(context)),
        }
    }

    /// No code of the user's is run for so few rows.
    pub fn is_slight(self) -> bool {
        self.rows <= FEW_ROWS
    }
}

/// The same for the conditions between two tables. What their join will cost depends on the share
/// of the pairs that the executor tests, which is known only as they are counted.
pub struct JoinStake {
    pairs: f64,
    /// What it costs to read the two tables.
    reading: f64,
    /// What it costs to search an index for each row of the smaller, if one serves a condition.
    searching: Option<f64>,
    per_pair: f64,
    /// The part of the join that is run before a LIMIT is reached, if each row of the smaller table
    /// has a partner.
    fetched: f64,
    sharers: f64,
    share: f64,
}

impl JoinStake {
    /// `sharers` joins divide one part of the statement's budget.
    pub fn of(
        context: &EstimateContext,
        relations: [Relation; 2],
        clauses: &[Expr],
        sharers: usize,
    ) -> Self {
        /// `genericcostestimate`'s callers charge 50 operators for each level, here of two.
        const OPERATORS_PER_SEARCH: f64 = 100.0;
        let (per_row, per_page, per_operator) = settings::costs();
        let [a, b] = relations;
        let reading = |own: Relation| {
            let is_indexed = own.has_index_on(&own.filter()) && !own.filter().is_empty();
            let rows = if is_indexed {
                own.info().rows
            } else {
                own.tuples()
            };
            let rows = rows.min(by_join(own, None, MOST_JOINS));
            rows * (per_row + per_page * f64::from(own.info().pages) / own.tuples().max(1.0))
        };
        let rows = [(a, b), (b, a)].map(|(own, other)| {
            let looked_up = by_join(own, Some(other), MOST_JOINS);
            own.info().rows.min(looked_up)
        });
        let serves = |index: IndexInfo| clauses.iter().any(|own| index.key_served(*own).is_some());
        let is_searched = relations
            .iter()
            .flat_map(|own| own.usable_indexes())
            .any(serves);
        let planner = context.planner;
        let fetched = planner
            .first_rows()
            .map_or(1.0, |wanted| wanted / rows[0].min(rows[1]));
        Self {
            fetched: fetched.min(1.0),
            sharers: sharers.max(1) as f64,
            pairs: rows[0] * rows[1],
            reading: reading(a) + reading(b),
            searching: is_searched
                .then(|| rows[0].min(rows[1]) * OPERATORS_PER_SEARCH * per_operator),
            per_pair: per_row + clauses.iter().map(|own| context.cost(*own)).sum::<f64>(),
            share: statement_share(context) / sharers.max(1) as f64,
        }
    }

    /// The share of the pairs that are tested, if no equality narrows them and that share passes.
    pub fn tested(&self, passing: f64) -> f64 {
        self.searching.map_or(1.0, |_| passing)
    }

    fn cost(&self, tested: f64) -> f64 {
        self.fetched
            * (self.reading + self.searching.unwrap_or(0.0) + tested * self.pairs * self.per_pair)
    }

    /// In the planner's cost units, if that share of the pairs is tested.
    pub fn allowance(&self, tested: f64) -> f64 {
        allowance(self.cost(tested), false).min(self.share)
    }

    /// Whether the join costs enough to go through that many sampled rows, which runs no code.
    pub fn pays_for_reading(&self, rows: usize, tested: f64) -> bool {
        /// For each row, the join must cost this part of what a scan pays for one. A guess, by
        /// which going through them takes about a tenth of the join's time.
        const PART_OF_ROW: f64 = 0.5;
        let (per_row, ..) = settings::costs();
        // The pairs grow as the square of the tables, which the executor reads once each.
        rows as f64 * per_row * PART_OF_ROW * self.sharers.sqrt() <= self.cost(tested).max(ONE_PASS)
    }

    /// No code of the user's is run for so few pairs.
    pub fn is_slight(&self, tested: f64) -> bool {
        tested * self.pairs <= FEW_ROWS
    }
}

thread_local! {
    static SHARERS: Memo<Option<usize>> = Memo::default();
}

/// An equal part of the budget for each table, partition and join condition of a query that may
/// need code run, so that their order does not matter. Subqueries take what is left, in turn.
pub fn statement_share(context: &EstimateContext) -> f64 {
    let planner = context.planner;
    let sharers = Memo::with(&SHARERS, planner, |known| *known).unwrap_or_else(|| {
        let count = count_sharers(planner, context.is_explained());
        Memo::with(&SHARERS, planner, |known| *known.insert(count))
    });
    guc::budget() / sharers.max(1) as f64
}

/// An explanation's planner has the partitions, and not the predicate that each will be given.
fn count_sharers(planner: Planner, is_explained: bool) -> usize {
    let covers_all = SCOPE.get() == Scope::All;
    let may_run = |clause: &Expr| {
        !is_lookup(clause.without_restriction()) && (covers_all || clause::has_ours(*clause))
    };
    let scans = planner.relations().filter(|relation| {
        !relation.has_children()
            && relation.tuples() > FEW_ROWS
            && !relation.is_proven_empty()
            && match is_explained {
                true => !relation.is_base(),
                false => relation.filter().iter().any(may_run),
            }
    });
    let bases = planner.relations().filter(|relation| relation.is_base());
    let joins = bases
        .flat_map(Relation::join_clauses)
        .filter(|clause| clause::has_ours(*clause));
    // Each condition is listed at both of its ends.
    scans.count() + joins.count() / 2
}

/// Whether the clause only compares columns with values, which needs nothing run.
fn is_lookup(clause: Expr) -> bool {
    guard::checkpoint();
    let is_plain = |operand: Expr| {
        let operand = operand.without_relabel();
        operand.is::<pg_sys::Var>() || !operand.any(Expr::is::<pg_sys::Var>)
    };
    let compares = |(oid, _)| {
        Operator::get(oid).is_some_and(|o| o.comparison.is_some() || o.wrapper.is_some())
    };
    match Structure::of(clause) {
        Structure::Leaf => {
            (clause.operator().is_some_and(compares)
                || clause.is::<pg_sys::NullTest>()
                || is_plain(clause))
                && clause.arguments().into_iter().all(is_plain)
        }
        other => other.parts().into_iter().all(is_lookup),
    }
}

/// The fewest rows that an index leaves to be read, by the server's estimates. Only those that
/// rest on statistics count, since a constant is what the estimate is there to correct.
fn by_index(context: &EstimateContext, relation: Relation, conjuncts: &[ClauseId]) -> f64 {
    let indexes = relation.usable_indexes();
    let key_served = |index: &IndexInfo, leaf: Expr| {
        let leaf = leaf.leading_comparison();
        let (key, operand) = index.key_served(wrapper::unwrap(leaf).unwrap_or(leaf))?;
        (server::is_informed(context, leaf, operand) || index.is_unique()).then_some(key)
    };
    let rows = |ids: &[ClauseId], among: f64| {
        let selectivity = (!ids.is_empty()).then(|| server::joint(context, Connective::And, ids));
        among
            * selectivity
                .flatten()
                .map_or(1.0, |selectivity| selectivity.get())
    };
    let through = |index: &IndexInfo| {
        let keyed = conjuncts
            .iter()
            .filter_map(|id| Some((key_served(index, context.expr(*id))?, *id)));
        let (keys, ids): (Vec<usize>, Vec<ClauseId>) = keyed.unzip();
        let served = if index.can_start_at(&keys) {
            &ids[..]
        } else {
            &[]
        };
        rows(served, relation.tuples()).min(index.tuples())
    };
    let starts_one = |leaf: Expr| {
        is_address(leaf)
            || (indexes.iter()).any(|index| index.can_start_at(key_served(index, leaf).as_slice()))
    };
    let (mut fewest, mut addresses) = (relation.tuples(), Vec::new());
    for id in conjuncts {
        let clause = context.expr(*id);
        addresses.extend(is_address(clause).then_some(*id));
        if clause.connective().is_some() && has_bitmap(clause, &starts_one) {
            fewest = fewest.min(rows(&[*id], relation.tuples()));
        }
    }
    let fewest = fewest.min(rows(&addresses, relation.tuples()));
    indexes.iter().map(through).fold(fewest, f64::min)
}

/// Whether indexes can serve every arm of an OR.
fn has_bitmap(clause: Expr, is_served: &dyn Fn(Expr) -> bool) -> bool {
    guard::checkpoint();
    let parts = || clause.arguments().into_iter();
    match clause.connective() {
        Some(Connective::Or) => parts().all(|arm| has_bitmap(arm, is_served)),
        Some(Connective::And) => parts().any(|part| has_bitmap(part, is_served)),
        None => is_served(clause),
    }
}

/// The rows that are read by looking the relation up for each row of another, in a nested loop.
fn by_join(relation: Relation, inner: Option<Relation>, joins: usize) -> f64 {
    let planner = relation.planner();
    if relation.has_children() {
        // The planner asks about the parent too. Its first partition stands for the others.
        let mut leaves = planner.relations().filter(|leaf| {
            !leaf.has_children()
                && !leaf.is_proven_empty()
                && leaf.and_parents().any(|parent| parent == relation)
        });
        return leaves.next().map_or(f64::INFINITY, |first| {
            by_join(first, inner, joins) * (1 + leaves.count()) as f64
        });
    }
    let whole = relation.and_parents().last().unwrap_or(relation);
    let indexes = match joins > 0 {
        true => relation.usable_indexes(),
        false => Vec::new(),
    };
    let theirs = |mut clauses: Vec<Expr>, only: i32| {
        clauses.retain(|clause| !clause::has_ours(*clause));
        planner.selectivity(Connective::And, &clauses, only).get()
    };
    let is_keyed = |condition: &Expr| {
        let key = |index: &IndexInfo| Some(index.key_served(condition.without_restriction())?.0);
        indexes
            .iter()
            .any(|index| index.can_start_at(key(index).as_slice()))
    };
    let from = |outer: Relation| {
        let conditions = whole.conditions_from(outer).into_iter();
        let conditions =
            conditions.filter_map(|condition| relation.translate_from(whole, condition));
        let conditions: Vec<Expr> = conditions.filter(is_keyed).collect();
        conditions.first()?;
        // How often the user's code runs must say nothing of a table that they may not read.
        let tuples = outer
            .listed_rows()
            .or_else(|| outer.is_open(None).then(|| outer.tuples()));
        tuples.map(|tuples| {
            let filtered = tuples * theirs(outer.filter(), 0);
            let lookups = filtered
                .min(by_join(outer, Some(whole), joins - 1))
                .max(1.0);
            lookups * relation.tuples() * theirs(conditions, relation.info().relid as i32)
        })
    };
    let others = planner.relations().filter(|other| {
        !indexes.is_empty()
            && other.is_base()
            && !other.has_children()
            && *other != whole
            && Some(*other) != inner
    });
    others.filter_map(from).fold(f64::INFINITY, f64::min)
}
