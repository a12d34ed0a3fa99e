//! Remembers code that took far longer than its declared cost, so that no later plan pays again.
//! `Budget` and `clausesel/run/program.rs` report to it.

use std::cell::RefCell;
use std::hash::{Hash, Hasher};
use std::time::{Duration, Instant};

use pgrx::pg_sys::{self, Oid};
use rustc_hash::{FxHashMap, FxHasher};

use crate::pg::catalog;
use crate::pg::node::Expr;

/// The time that one of the planner's cost units stands for. It makes a built-in operator 25 ns
/// and a PL/pgSQL call 2.5 µs, which is about what they take.
const UNIT: Duration = Duration::from_micros(10);
/// A cost is corrected only if it is this many times too low, and a call takes over `SLOW_CALL`.
/// Below that the clock plays no part, so that plans do not vary with the machine's load.
/// These limits are guesses, set well above a machine's noise.
const UNDERSTATED: f64 = 20.0;
const SLOW_CALL: Duration = Duration::from_micros(20);
/// Nor is it corrected for a run that is over sooner than this.
const SLOW_RUN: Duration = Duration::from_millis(1);
/// The cause may have been a passing one, such as a lock or a cold cache. A guess.
const REMEMBERED_FOR: Duration = Duration::from_secs(600);
/// It only bounds the memory.
const MOST_REMEMBERED: usize = 1024;

/// Some code, whatever its constants are: two logins differ in their passwords alone. A
/// function that has been replaced is other code.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct CodeShape {
    hash: u64,
    /// It is not all the server's own.
    pub is_users: bool,
}

type Corrections = FxHashMap<CodeShape, (f64, Instant)>;

thread_local! {
    static CORRECTED: RefCell<Corrections> = RefCell::default();
    /// The code whose last run was slow, but had too few calls to judge by.
    static SUSPECTS: RefCell<FxHashMap<CodeShape, Duration>> = RefCell::default();
}

pub fn is_understated(call: Duration, declared: f64) -> bool {
    call > SLOW_CALL && call.div_duration_f64(UNIT) > UNDERSTATED * declared
}

impl CodeShape {
    pub(super) fn of_function(function: Oid) -> Self {
        let mut hasher = FxHasher::default();
        (function, catalog::function_version(function)).hash(&mut hasher);
        Self {
            hash: hasher.finish(),
            is_users: true,
        }
    }

    /// `table` is the one whose columns the expressions use, if any.
    pub fn of(exprs: impl IntoIterator<Item = Expr>, table: Option<Oid>) -> Self {
        let (mut hasher, mut is_users) = (FxHasher::default(), false);
        table.hash(&mut hasher);
        for expr in exprs {
            is_users |= expr.calls_user_code();
            expr.any(|node| {
                let column = node.get::<pg_sys::Var>().map(|column| column.varattno);
                (node.tag() as u32, column).hash(&mut hasher);
                node.calls(|function| {
                    (function, catalog::function_version(function)).hash(&mut hasher);
                    false
                })
            });
        }
        let hash = hasher.finish();
        Self { hash, is_users }
    }

    /// What a call was found to cost, if that is far over its declared cost.
    pub fn measured_cost(self) -> Option<f64> {
        let known = CORRECTED.with_borrow(|all| all.get(&self).copied());
        let (cost, _) = known.filter(|(_, when)| when.elapsed() < REMEMBERED_FOR)?;
        Some(cost)
    }

    /// A run of few calls can be slow by chance, so it takes two in a row.
    pub fn note_run(self, stopwatch: Stopwatch, declared: f64) {
        let (earlier, is_conclusive) = (
            SUSPECTS.with_borrow_mut(|all| all.remove(&self)),
            stopwatch.is_conclusive(),
        );
        match (stopwatch.usual(), earlier) {
            (None, _) => {}
            (Some(call), _) if is_conclusive => self.note_time(call, declared),
            (Some(call), Some(earlier)) => self.note_time(call.min(earlier), declared),
            (Some(call), None) => SUSPECTS.with_borrow_mut(|all| {
                if all.len() >= MOST_REMEMBERED {
                    all.clear();
                }
                all.insert(self, call);
            }),
        }
    }

    pub fn note_time(self, call: Duration, declared: f64) {
        if is_understated(call, declared) {
            self.note_cost(call.div_duration_f64(UNIT));
        }
    }

    pub fn note_cost(self, cost: f64) {
        let cost = cost.max(self.measured_cost().unwrap_or(0.0));
        CORRECTED.with_borrow_mut(|all| {
            if all.len() >= MOST_REMEMBERED {
                all.clear();
            }
            all.insert(self, (cost, Instant::now()));
        });
    }
}

/// The usual time of a call, by the median of a few stretches of calls. That leaves out the first
/// call, which compiles the function, and a pause of the whole process.
pub struct Stopwatch {
    stretch: usize,
    calls: usize,
    lap: Instant,
    laps: Vec<Duration>,
}

impl Stopwatch {
    /// Enough for a median to pass over a few slow ones.
    const LAPS: usize = 8;
    const FEWEST_LAPS: usize = 3;

    pub fn new(calls: usize) -> Self {
        Self {
            stretch: (calls / Self::LAPS).max(1),
            calls: 0,
            lap: Instant::now(),
            laps: Vec::with_capacity(2 * Self::LAPS),
        }
    }

    /// How many calls are timed together.
    pub fn stretch(&self) -> usize {
        self.stretch
    }

    /// They are a stretch at most.
    pub fn count_calls(&mut self, calls: usize) {
        self.calls += calls;
        if self.calls >= self.stretch {
            let now = Instant::now();
            self.laps.push(now - self.lap);
            (self.calls, self.lap) = (0, now);
        }
    }

    fn is_conclusive(&self) -> bool {
        self.laps.len() >= Self::FEWEST_LAPS
    }

    /// `None` if the run was too short to matter.
    fn usual(mut self) -> Option<Duration> {
        self.laps.sort_unstable();
        (self.laps.iter().sum::<Duration>() > SLOW_RUN)
            .then(|| self.laps[(self.laps.len() - 1) / 2] / self.stretch as u32)
    }
}
