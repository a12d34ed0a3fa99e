//! Remembers code that took far longer than its declared cost, so that no later plan pays again.

use std::cell::RefCell;
use std::hash::{Hash, Hasher};
use std::rc::Rc;
use std::time::{Duration, Instant};

use pgrx::pg_sys::{self, Oid};
use rustc_hash::{FxHashMap, FxHasher};

use crate::pg::cache::Single;
use crate::pg::node::Expr;

/// The time that one of the planner's cost units stands for. It makes a built-in operator 25 ns
/// and a PL/pgSQL call 2.5 µs, which is about what they take.
const UNIT: Duration = Duration::from_micros(10);
/// A cost is corrected only if it is this many times too low, and a call takes over `SLOW_CALL`.
/// Below that the clock plays no part, so that plans do not vary with the machine's load.
const UNDERSTATED: f64 = 20.0;
const SLOW_CALL: Duration = Duration::from_micros(20);
/// Nor is it corrected for a run that is over sooner than this.
const SLOW_RUN: Duration = Duration::from_millis(1);
/// The cause may have been a passing one, such as a lock or a cold cache.
const REMEMBERED_FOR: Duration = Duration::from_secs(600);
const MOST_REMEMBERED: usize = 1024;

/// Some code, whatever its constants are: two logins differ in their passwords alone.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Shape {
    hash: u64,
    /// It is not all the server's own.
    pub is_users: bool,
}

type Corrections = FxHashMap<Shape, (f64, Instant)>;

thread_local! {
    /// Replacing a function empties it.
    static CORRECTED: Single<Rc<RefCell<Corrections>>> = const { Single::new() };
}

fn corrected() -> Rc<RefCell<Corrections>> {
    CORRECTED.with(|cache| cache.get(Rc::default))
}

impl Shape {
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
                    function.hash(&mut hasher);
                    false
                })
            });
        }
        let hash = hasher.finish();
        Self { hash, is_users }
    }

    /// What a call was found to cost, if that is far over its declared cost.
    pub fn measured_cost(self) -> Option<f64> {
        let known = corrected().borrow().get(&self).copied();
        let (cost, _) = known.filter(|(_, when)| when.elapsed() < REMEMBERED_FOR)?;
        Some(cost)
    }

    pub fn note_time(self, call: Duration, declared: f64) {
        let cost = call.div_duration_f64(UNIT);
        if call > SLOW_CALL && cost > UNDERSTATED * declared {
            self.note_cost(cost);
        }
    }

    pub fn note_cost(self, cost: f64) {
        let (cost, corrected) = (cost.max(self.measured_cost().unwrap_or(0.0)), corrected());
        let mut corrected = corrected.borrow_mut();
        if corrected.len() >= MOST_REMEMBERED {
            corrected.clear();
        }
        corrected.insert(self, (cost, Instant::now()));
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

    pub fn count_call(&mut self) {
        self.calls += 1;
        if self.calls == self.stretch {
            let now = Instant::now();
            self.laps.push(now - self.lap);
            (self.calls, self.lap) = (0, now);
        }
    }

    /// `None` if the run was too short to matter or to judge.
    pub fn usual(mut self) -> Option<Duration> {
        self.laps.sort_unstable();
        (self.laps.len() >= Self::FEWEST_LAPS && self.laps.iter().sum::<Duration>() > SLOW_RUN)
            .then(|| self.laps[(self.laps.len() - 1) / 2] / self.stretch as u32)
    }
}
