//! One estimate in progress: the clauses that were read, and the evidence that the models ask for.

use std::cell::{Cell, OnceCell, RefCell};
use std::ffi::c_int;
use std::rc::Rc;

use pgrx::pg_sys::{self, Oid};
use rustc_hash::FxHashMap;

use super::column::{self, Access, Audience, Columns, EXHAUSTED};
use super::error::Error;
use super::node::Expr;
use super::operator::Operator;
use super::plan::JoinCall;
use super::planner::Planner;
use super::program::Inputs;
use super::sample::Sampled;
use super::{catalog, guard, program, server, settings};
use crate::estimate::{
    ClauseId, Column, ColumnId, Condition, Connective, Evidence, Program, Sample, Selectivity,
    ServerEstimate, Test, Weakness,
};
use crate::model::Options;

#[derive(Clone, Copy)]
pub struct Clause {
    /// The node as it was given to the reader.
    pub shown: Expr,
    /// For a leaf, the same in the planner's terms.
    pub working: Expr,
    /// The planner's own node, which caches its factor, if none of our estimators is in it.
    pub foreign: Option<Expr>,
    pub column: Option<ColumnId>,
}

impl Clause {
    pub fn new(shown: Expr, working: Expr) -> Self {
        Self {
            shown,
            working,
            foreign: None,
            column: None,
        }
    }
}

/// Where an estimate is made.
#[derive(Clone)]
pub struct Setting {
    pub planner: Planner,
    /// The planner's `varRelid`: the one relation whose columns vary, or 0 for all.
    pub relation: c_int,
    pub join: Option<JoinCall>,
    pub options: Options,
    pub access: Access,
}

pub struct Table {
    pub planner: Planner,
    pub relation: c_int,
    pub join: Option<JoinCall>,
    pub options: Options,
    pub columns: Columns,
    clauses: RefCell<Vec<Clause>>,
    translations: RefCell<FxHashMap<Expr, Expr>>,
    /// The scan is so cheap that running the user's code for it would cost more.
    pub thrifty: Cell<bool>,
    pub sampled: OnceCell<Sampled>,
    twins_made: Cell<usize>,
    /// The leaves as they were read, kept only for an explanation.
    conditions: RefCell<FxHashMap<ClauseId, Condition>>,
}

impl Setting {
    pub fn for_planner(planner: Planner, relation: c_int, join: Option<JoinCall>) -> Self {
        Self {
            planner,
            relation,
            join,
            options: settings::options(),
            access: Access {
                audience: Audience::Planner,
                setback: None,
                given: None,
                unprotected: false,
            },
        }
    }

    /// Runs `work` on a fresh table. If it fails, as it can in a type's comparator or on damaged
    /// statistics, it runs once more without the statistics' values.
    pub fn run<T>(&self, work: impl Fn(Table) -> T) -> Result<T, Error> {
        let first = guard::attempt(|| work(self.table(None)));
        first.or_else(|error| {
            let setback = match error.is(EXHAUSTED) {
                true => Weakness::OverBudget,
                false => Weakness::Failed(error.message()),
            };
            guard::attempt(|| work(self.table(Some(setback))))
        })
    }

    /// Like [`Self::run`], for work on these clauses. A subtransaction costs a good part of a
    /// simple plan, so clauses on which the server cannot fail do without one.
    pub fn run_for<T>(&self, clauses: &[Expr], work: impl Fn(&Table) -> T) -> Result<T, Error> {
        if clauses
            .iter()
            .all(|clause| cannot_fail(clause.without_restriction()))
        {
            let mut table = self.table(None);
            table.columns.access.unprotected = true;
            if let Some(result) = guard::unless_we_fail(|| work(&table)) {
                return Ok(result);
            }
        }
        self.run(|table| work(&table))
    }

    pub fn table(&self, setback: Option<Weakness>) -> Table {
        let access = Access {
            setback,
            ..self.access.clone()
        };
        Table {
            planner: self.planner,
            relation: self.relation,
            join: self.join,
            options: self.options,
            columns: Columns::new(self.planner, self.relation, access),
            clauses: RefCell::new(Vec::with_capacity(16)),
            translations: RefCell::default(),
            thrifty: Cell::new(false),
            sampled: OnceCell::new(),
            twins_made: Cell::new(0),
            conditions: RefCell::default(),
        }
    }
}

/// A built-in comparison of a column with a constant, which needs no cast.
fn cannot_fail(clause: Expr) -> bool {
    let Some([left, right]) = clause.column_and_constant().and(clause.pair()) else {
        return false;
    };
    let operator = clause.operator().and_then(|(oid, _)| Operator::get(oid));
    let types = [left, right].map(|side| side.without_relabel().type_id());
    let is_text = |type_id: &Oid| [pg_sys::TEXTOID, pg_sys::VARCHAROID].contains(type_id);
    operator.is_some_and(|o| o.comparison.is_some() && catalog::is_built_in(o.function))
        && (column::are_comparable(types[0], types[1])
            || (types[0] == types[1] && column::is_number(types[0]))
            || types.iter().all(is_text))
}

impl Table {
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

    pub fn condition(&self, id: ClauseId) -> Option<Condition> {
        self.conditions.borrow().get(&id).cloned()
    }

    pub fn count_twin(&self) {
        self.twins_made.set(self.twins_made.get() + 1);
    }

    /// Remembers a leaf's column, and sets budget aside if the leaf may have to be run.
    pub fn note(&self, condition: &Condition) {
        self.clauses.borrow_mut()[condition.id.0].column = condition.column;
        if self.is_shown() {
            self.conditions
                .borrow_mut()
                .insert(condition.id, condition.clone());
        }
        let listed = |id: ColumnId| self.column(id).statistics.distribution.is_some();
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

impl Evidence for Table {
    fn column(&self, id: ColumnId) -> Rc<Column> {
        self.columns.get(id).column.clone()
    }

    fn program(&self, clause: ClauseId) -> Result<Box<dyn Program + '_>, Weakness> {
        Ok(Box::new(program::prepare(
            self,
            Inputs::Statistics(clause),
            self.clause(clause).working,
        )?))
    }

    fn operand(&self, clause: ClauseId) -> Result<Box<dyn Program + '_>, Weakness> {
        let entry = self
            .columns
            .get(self.clause(clause).column.ok_or(Weakness::Expression)?);
        let plain = entry.scale.as_ref().is_some_and(|scale| scale.is_plain());
        let program = program::prepare(self, Inputs::Statistics(clause), entry.expr)?;
        let readable = program
            .inputs()
            .iter()
            .all(|id| self.columns.get(*id).readable);
        if plain && readable {
            Ok(Box::new(program))
        } else {
            Err(Weakness::Expression)
        }
    }

    fn server(&self, clause: ClauseId) -> Option<ServerEstimate> {
        server::estimate(self, clause)
    }

    fn has_specialist(&self, clause: ClauseId) -> bool {
        server::has_specialist(self, clause)
    }

    fn server_joint(&self, connective: Connective, clauses: &[ClauseId]) -> Option<Selectivity> {
        server::joint(self, connective, clauses)
    }

    fn has_extended_statistics(&self) -> bool {
        /// Each level of nesting asks about every leaf below it again. This keeps that linear.
        const TWINS_PER_CLAUSE: usize = 12;
        let clauses = self.clauses.borrow();
        if self.twins_made.get() > TWINS_PER_CLAUSE * clauses.len() {
            return false;
        }
        let leaves = clauses.iter().filter(|clause| clause.column.is_some());
        let first = leaves
            .map(|leaf| self.planner.relations_in(leaf.working))
            .next();
        let mut relations = first
            .into_iter()
            .flatten()
            .filter_map(|r| self.planner.relation(r));
        self.columns.access.given.is_none() && relations.any(|r| r.has_extended_statistics())
    }

    fn is_shown(&self) -> bool {
        self.columns.access.audience != Audience::Planner
    }

    fn sample(&self) -> Option<&dyn Sample> {
        self.sampled.get().map(|_| self as &dyn Sample)
    }

    fn checkpoint(&self) {
        guard::checkpoint();
    }
}
