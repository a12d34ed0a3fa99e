//! One estimate in progress: its parameters, the clauses that were read, and their columns. It is
//! what `root`, `varRelid` and `sjinfo` are to `clause_selectivity`.

use std::cell::{Cell, OnceCell, RefCell};
use std::ffi::c_int;

use pgrx::pg_sys::{self, Oid};
use rustc_hash::FxHashMap;

use super::run::{Family, Stake, Verdicts};
use crate::budget::{CodeShape, EXHAUSTED};
use crate::estimate::{ClauseId, ColumnId, Condition, Test, Weakness};
use crate::guc;
use crate::model::Options;
use crate::operators::Operator;
use crate::pg::datum::{inline, position};
use crate::pg::error::Error;
use crate::pg::node::Expr;
use crate::pg::planner::{JoinCall, Planner, Question, Relation};
use crate::pg::{catalog, guard};
use crate::sample_store::Sampled;
use crate::stats::{Access, Audience, Columns};

#[derive(Clone, Copy)]
pub struct Clause {
    /// The node as it was given to the reader.
    pub shown: Expr,
    /// For a leaf, the same in the planner's terms.
    pub working: Expr,
    /// The planner's own node, which caches its selectivity, if none of our estimators is in it.
    pub foreign: Option<Expr>,
    pub column: Option<ColumnId>,
    /// The AND, OR or NOT that it is a part of. The whole predicate has the first id.
    pub parent: Option<ClauseId>,
}

impl Clause {
    pub fn new(shown: Expr, working: Expr, parent: Option<ClauseId>) -> Self {
        Self {
            shown,
            working,
            foreign: None,
            column: None,
            parent,
        }
    }
}

/// Where an estimate is made.
#[derive(Clone)]
pub struct EstimateParams {
    pub planner: Planner,
    /// The planner's `varRelid`: the one relation whose columns vary, or 0 for all.
    pub relation: c_int,
    pub join: Option<JoinCall>,
    pub options: Options,
    pub access: Access,
}

pub struct EstimateContext {
    pub planner: Planner,
    pub relation: c_int,
    pub join: Option<JoinCall>,
    pub options: Options,
    pub columns: Columns,
    pub(super) clauses: RefCell<Vec<Clause>>,
    translations: RefCell<FxHashMap<Expr, Expr>>,
    /// The clauses that were given to the reader, in the planner's terms.
    pub predicate: OnceCell<Vec<Expr>>,
    // What only a predicate that has code run needs to know.
    relations: OnceCell<Vec<Relation>>,
    is_open: OnceCell<bool>,
    family: OnceCell<Family>,
    stake: OnceCell<Stake>,
    folded: RefCell<FxHashMap<Expr, Expr>>,
    pub(super) verdicts: Verdicts,
    pub sampled: OnceCell<Sampled>,
    pub(super) equivalents_made: Cell<usize>,
    /// The leaves as they were read, kept only for an explanation.
    conditions: RefCell<FxHashMap<ClauseId, Condition>>,
}

impl EstimateParams {
    pub fn for_planner(planner: Planner, relation: c_int, join: Option<JoinCall>) -> Self {
        Self {
            planner,
            relation,
            join,
            options: guc::options(),
            access: Access {
                audience: Audience::Planner,
                retry_reason: None,
                given: None,
                unprotected: false,
            },
        }
    }

    /// Runs `work` in a fresh context. If it fails, as it can in a type's comparator or on damaged
    /// statistics, it runs once more without the statistics' values.
    pub fn run<T>(&self, work: impl Fn(EstimateContext) -> T) -> Result<T, Error> {
        let first = guard::attempt(|| work(self.context(None)));
        first.or_else(|error| {
            let retry_reason = match error.is(EXHAUSTED) {
                true => Weakness::OverBudget,
                false => Weakness::Failed(error.message()),
            };
            guard::attempt(|| work(self.context(Some(retry_reason))))
        })
    }

    /// Like [`Self::run`], for work on these clauses. A subtransaction costs a good part of a
    /// simple plan, so clauses on which the server cannot fail do without one.
    pub fn run_for<T>(
        &self,
        clauses: &[Expr],
        work: impl Fn(&EstimateContext) -> T,
    ) -> Result<T, Error> {
        if clauses
            .iter()
            .all(|clause| cannot_fail(clause.without_restriction()))
        {
            let mut context = self.context(None);
            context.columns.access.unprotected = true;
            if let Some(result) = guard::unless_we_fail(|| work(&context)) {
                return Ok(result);
            }
        }
        self.run(|context| work(&context))
    }

    pub fn context(&self, retry_reason: Option<Weakness>) -> EstimateContext {
        let access = Access {
            retry_reason,
            ..self.access.clone()
        };
        EstimateContext {
            planner: self.planner,
            relation: self.relation,
            join: self.join,
            options: self.options,
            columns: Columns::new(self.planner, self.relation, access),
            clauses: RefCell::new(Vec::with_capacity(16)),
            translations: RefCell::default(),
            predicate: OnceCell::new(),
            relations: OnceCell::new(),
            is_open: OnceCell::new(),
            family: OnceCell::new(),
            stake: OnceCell::new(),
            folded: RefCell::default(),
            verdicts: Verdicts::default(),
            sampled: OnceCell::new(),
            equivalents_made: Cell::new(0),
            conditions: RefCell::default(),
        }
    }
}

/// A built-in comparison of a column with a constant, which needs no cast.
pub fn cannot_fail(clause: Expr) -> bool {
    let operator = || Operator::get(clause.operator()?.0);
    let sides = clause.column_and_constant();
    sides.is_some_and(|sides| operator().is_some_and(|operator| is_infallible(&operator, sides)))
}

/// The same for an operator between a column and a constant.
pub fn is_infallible(operator: &Operator, sides: [Expr; 2]) -> bool {
    let types = sides.map(Expr::type_id);
    let is_text = |type_id: &Oid| [pg_sys::TEXTOID, pg_sys::VARCHAROID].contains(type_id);
    operator.comparison.is_some()
        && catalog::is_built_in(operator.function)
        && (inline::are_comparable(types[0], types[1])
            || (types[0] == types[1] && position::is_number(types[0]))
            || types.iter().all(is_text))
}

impl EstimateContext {
    /// For work on the values of expressions, in which no predicate is read.
    pub fn for_values(planner: Planner, exprs: &[Expr]) -> Self {
        let context = EstimateParams::for_planner(planner, 0, None).context(None);
        _ = context.predicate.set(exprs.to_vec());
        context
    }

    pub fn add(&self, clause: Clause) -> ClauseId {
        if clause.shown != clause.working {
            self.translations
                .borrow_mut()
                .insert(clause.shown, clause.working);
        }
        let mut clauses = self.clauses.borrow_mut();
        clauses.push(clause);
        ClauseId(clauses.len() - 1)
    }

    pub fn question(&self) -> Question {
        Question {
            planner: self.planner,
            relation: self.relation,
            join: self.join,
        }
    }

    pub fn clause(&self, id: ClauseId) -> Clause {
        self.clauses.borrow()[id.0]
    }

    /// The planner's expression for a node that has been read.
    pub fn working(&self, shown: Expr) -> Expr {
        let translation = |node: Expr| self.translations.borrow().get(&node).copied();
        match translation(shown) {
            Some(working) => working,
            None if self.translations.borrow().is_empty() => shown,
            None => shown.rewrite(translation),
        }
    }

    pub fn clause_count(&self) -> usize {
        self.clauses.borrow().len()
    }

    /// Any clause in the planner's terms.
    pub fn expr(&self, id: ClauseId) -> Expr {
        self.working(self.clause(id).shown)
    }

    /// What one evaluation costs. An explanation's subqueries have no plan to cost.
    pub fn cost(&self, expr: Expr) -> f64 {
        match expr.any(Expr::is::<pg_sys::SubLink>) {
            true => f64::from(f32::MAX),
            false => self.planner.cost(expr),
        }
    }

    fn given(&self) -> impl Iterator<Item = Expr> {
        let given = self.predicate.get().into_iter().flatten();
        given.map(|clause| clause.without_restriction())
    }

    /// Those whose columns vary in the predicate.
    pub fn relations(&self) -> &[Relation] {
        self.relations.get_or_init(|| {
            let mut used: Vec<c_int> = self
                .given()
                .flat_map(|clause| self.planner.relations_in(clause))
                .collect();
            used.retain(|index| [0, *index].contains(&self.relation));
            used.sort_unstable();
            used.dedup();
            used.into_iter()
                .filter_map(|index| self.planner.relation(index))
                .collect()
        })
    }

    /// Whether the predicate is the planner's list of a relation's restrictions.
    pub fn is_filter(&self) -> bool {
        let mut given = self.predicate.get().into_iter().flatten();
        given.any(|clause| clause.is::<pg_sys::RestrictInfo>())
    }

    /// Their restrictions, unless those are the predicate.
    pub fn other_restrictions(&self) -> Vec<Expr> {
        let relations = self.relations().iter().filter(|_| !self.is_filter());
        let restrictions = relations
            .flat_map(|relation| relation.filter())
            .map(Expr::without_restriction);
        restrictions
            .filter(|restriction| self.given().all(|clause| clause != *restriction))
            .collect()
    }

    /// Whether code that is not leakproof may be run: nothing that the predicate or the scan
    /// tests is hidden from the user. A hidden column could steer which values the code is given.
    pub fn is_open(&self) -> bool {
        *self.is_open.get_or_init(|| {
            let is_open = |node: Expr| {
                let column = node
                    .get::<pg_sys::Var>()
                    .filter(|column| column.varlevelsup == 0);
                column.is_none_or(|column| {
                    let number = Some(column.varattno).filter(|number| *number != 0);
                    self.planner
                        .relation(column.varno)
                        .is_some_and(|relation| relation.is_open(number))
                })
            };
            let mut tested = self.given().chain(self.other_restrictions());
            self.predicate.get().is_some()
                && self.columns.access.audience != Audience::Outsider
                && tested.all(|clause| clause.variables().into_iter().all(is_open))
        })
    }

    pub fn why_closed(&self) -> Weakness {
        let is_derived =
            |relation: &Relation| relation.table().is_none() && !relation.is_security_barrier();
        match self.relations().iter().any(is_derived) {
            true => Weakness::Derived,
            false => Weakness::Hidden,
        }
    }

    /// Only once the whole predicate has been read.
    pub fn family(&self) -> &Family {
        self.family.get_or_init(|| Family::of(self))
    }

    /// Likewise.
    pub fn stake(&self) -> Stake {
        *self.stake.get_or_init(|| Stake::of(self))
    }

    pub fn is_explained(&self) -> bool {
        self.columns.access.audience != Audience::Planner
    }

    /// The value of an expression with no column, or else the expression. It is worked out once.
    pub fn fold(&self, expr: Expr) -> Expr {
        if expr.is::<pg_sys::Const>() || expr.is::<pg_sys::Var>() {
            return expr;
        }
        if let Some(known) = self.folded.borrow().get(&expr) {
            return *known;
        }
        let shape = CodeShape::of([expr], None);
        let folded = match shape.is_users && !self.is_open() {
            true => expr,
            false => self
                .columns
                .budget
                .run(shape, 1, || self.planner.fold(expr))
                .unwrap_or(expr),
        };
        self.folded.borrow_mut().insert(expr, folded);
        folded
    }

    pub fn condition(&self, id: ClauseId) -> Option<Condition> {
        self.conditions.borrow().get(&id).cloned()
    }

    pub fn count_equivalent(&self) {
        self.equivalents_made.set(self.equivalents_made.get() + 1);
    }

    /// Remembers a leaf's column, and sets budget aside if the leaf may have to be run.
    pub fn note(&self, condition: &Condition) {
        self.clauses.borrow_mut()[condition.id.0].column = condition.column;
        if self.is_explained() {
            self.conditions
                .borrow_mut()
                .insert(condition.id, condition.clone());
        }
        let listed = |id: ColumnId| {
            self.columns
                .get(id)
                .column
                .statistics
                .distribution
                .is_some()
        };
        let looked_up = condition.faithful
            && condition.column.is_some_and(listed)
            && !matches!(condition.test, Test::Like(_));
        if !condition.foreign && !looked_up {
            self.columns.budget.add_clause();
        }
    }

    /// Whether the expression differs from row to row of the relation being estimated.
    pub fn varies(&self, expr: Expr) -> bool {
        if expr.constant().is_some() {
            return false;
        }
        let used = self.planner.relations_in(expr);
        match self.relation {
            0 => !used.is_empty(),
            only => used.contains(&only),
        }
    }

    /// Whether `first` rather than `second` is the column of a comparison between them.
    pub fn prefers(&self, first: Expr, second: Expr) -> bool {
        let outer = |join: JoinCall| {
            join.is_outer(self.planner, first) && !join.is_outer(self.planner, second)
        };
        self.varies(first) && (!self.varies(second) || self.join.is_some_and(outer))
    }
}
