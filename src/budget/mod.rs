//! Accounts for the code that a statement's estimates run: in the planner's cost units, which give
//! the same plan every time, and in time, as a backstop for costs that are declared too low.
//! `clausesel/` and `stats/` run all such code through here.

mod costs;

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::{Duration, Instant};

use pgrx::pg_sys::Oid;
use rustc_hash::FxHashMap;

pub use costs::{CodeShape, Stopwatch};

use crate::estimate::{ClauseId, Weakness};
use crate::guc;
use crate::pg::error::{Code, Error};
use crate::pg::memo::Memo;
use crate::pg::planner::Planner;
use crate::pg::sandbox;

pub const EXHAUSTED: Code = Code::ERRCODE_CONFIGURATION_LIMIT_EXCEEDED;

/// With a sample to run on, the statistics get one part in this many. A guess.
const SAMPLE_FIRST: f64 = 8.0;

/// What is left for one statement, with all its subqueries and partitions.
struct Account {
    /// For filters with hidden values, and for the others. How much is spent on the former
    /// depends on those values, so it must not show in how often the user's code is run.
    running: [Cell<f64>; 2],
    /// For sorting and searching with a type's own comparator.
    comparing: Cell<f64>,
    time: Cell<Duration>,
}

/// The last part of the time limit, which only lets a call that is under way finish.
fn grace() -> Duration {
    guc::time_limit() / 4
}

impl Account {
    fn of(budget: f64) -> Self {
        Self {
            running: [Cell::new(budget), Cell::new(budget)],
            comparing: Cell::new(budget / 2.0),
            time: Cell::new(guc::time_limit() - grace()),
        }
    }
}

impl Default for Account {
    fn default() -> Self {
        Self::of(guc::budget())
    }
}

thread_local! {
    static ACCOUNTS: Memo<Rc<Account>> = Memo::default();
}

/// One estimate's use of its statement's account. Every clause that may need running gets an
/// equal part of the estimate's allowance, so that their order does not matter.
#[derive(Default)]
pub struct Budget {
    planner: Option<Planner>,
    /// Looked up at its first use, which most estimates never come to.
    account: RefCell<Option<Rc<Account>>>,
    compares: Cell<bool>,
    slow_comparisons: Cell<u32>,
    clauses: Cell<usize>,
    spent: RefCell<FxHashMap<ClauseId, f64>>,
    all_spent: Cell<f64>,
    pub has_sample: Cell<bool>,
}

impl Budget {
    pub fn new(planner: Planner) -> Self {
        Self {
            planner: planner.and_outer().last(),
            ..Self::default()
        }
    }

    /// For work outside planning.
    pub fn unlimited() -> Self {
        Self {
            account: RefCell::new(Some(Rc::new(Account::of(f64::INFINITY)))),
            ..Self::default()
        }
    }

    fn account(&self) -> Rc<Account> {
        let find = || {
            let shared = |top| Memo::with(&ACCOUNTS, top, |account| account.clone());
            self.planner.map(shared).unwrap_or_default()
        };
        self.account.borrow_mut().get_or_insert_with(find).clone()
    }

    /// The estimate's allowance for running is then halved.
    pub fn reserve_for_comparisons(&self) {
        self.compares.set(true);
    }

    /// A sort cannot stop half-way, so running out is an error, which costs the histogram.
    pub fn charge_comparison(&self, cost: f64) {
        if cost > 0.0 {
            let left = &self.account().comparing;
            left.set(left.get() - cost);
            if left.get() < 0.0 {
                Error::new(EXHAUSTED, "pg_selectivity.budget is used up").raise();
            }
        }
    }

    /// Makes one call of a type's own comparator. ANALYZE has given it these very values, so it
    /// needs no sandbox, but its declared cost may be as false as any.
    pub fn compare<T>(&self, function: Oid, declared: f64, work: impl FnOnce() -> T) -> T {
        /// So many slow calls in a row are no accident of scheduling. The number is a guess.
        const STREAK: u32 = 8;
        if declared == 0.0 || self.planner.is_none() {
            return work();
        }
        let (account, code) = (self.account(), CodeShape::of_function(function));
        let cost = code
            .measured_cost()
            .map_or(declared, |cost| cost.max(declared));
        self.charge_comparison(if account.time.get().is_zero() {
            f64::INFINITY
        } else {
            cost
        });
        let (started, result) = (Instant::now(), work());
        let taken = started.elapsed();
        account.time.set(account.time.get().saturating_sub(taken));
        let streak = if costs::is_understated(taken, cost) {
            self.slow_comparisons.get() + 1
        } else {
            0
        };
        self.slow_comparisons.set(streak);
        if streak >= STREAK || taken > grace() {
            code.note_time(taken, declared);
        }
        result
    }

    pub fn add_clause(&self) {
        self.clauses.set(self.clauses.get() + 1);
    }

    /// What a clause may still spend on statistics, or with `None`, what is left for the sample.
    pub fn left_for(&self, clause: Option<ClauseId>, allowance: f64, is_open: bool) -> f64 {
        let allowance = allowance / if self.compares.get() { 2.0 } else { 1.0 };
        let left = self.within_account(allowance - self.all_spent.get(), is_open);
        let parts = self.clauses.get().max(1) as f64;
        let part = allowance
            / parts
            / if self.has_sample.get() {
                SAMPLE_FIRST
            } else {
                1.0
            };
        clause
            .map_or(left, |clause| left.min(self.left_of(clause, part, is_open)))
            .max(0.0)
    }

    /// What a clause may still spend of a sum that is all its own.
    pub fn left_of(&self, clause: ClauseId, sum: f64, is_open: bool) -> f64 {
        let spent = self.spent.borrow().get(&clause).copied().unwrap_or(0.0);
        self.within_account(sum - spent, is_open)
    }

    fn within_account(&self, sum: f64, is_open: bool) -> f64 {
        sum.min(self.account().running[usize::from(is_open)].get())
    }

    pub fn charge(&self, clause: Option<ClauseId>, cost: f64, is_open: bool) {
        let left = &self.account().running[usize::from(is_open)];
        left.set(left.get() - cost);
        self.all_spent.set(self.all_spent.get() + cost);
        if let Some(clause) = clause {
            *self.spent.borrow_mut().entry(clause).or_default() += cost;
        }
    }

    /// Starts afresh and apart from the statement, for a part that only an explanation shows.
    pub fn renew(&self) {
        self.all_spent.set(0.0);
        self.account.replace(Some(Rc::default()));
    }

    /// Makes that many calls of some code in the sandbox, within the time that is left.
    pub fn run<T>(
        &self,
        code: CodeShape,
        calls: usize,
        work: impl FnOnce() -> T,
    ) -> Result<T, Weakness> {
        let (account, whole) = (self.account(), guc::time_limit());
        let limit = account.time.get();
        if limit.is_zero()
            || code
                .measured_cost()
                .is_some_and(|cost| cost > guc::budget())
        {
            return Err(Weakness::TooSlow);
        }
        let started = Instant::now();
        let outcome = sandbox::run(limit, grace(), code.is_users, work);
        let taken = started.elapsed();
        account.time.set(limit.saturating_sub(taken));
        // Code that was stopped after other code had taken most of the time may not be slow.
        if matches!(outcome, Err(Weakness::TooSlow)) && limit > whole / 2 {
            code.note_cost(f64::INFINITY);
        } else if taken > whole / 4 {
            code.note_time(taken.div_f64(calls.max(1) as f64), 0.0);
        }
        outcome
    }
}
