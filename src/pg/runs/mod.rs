//! The hooks around the planning and the running of each statement that has a `queryid`. They time its
//! run, and have the executor count its nodes' rows on request.

mod run;

use std::cell::{Cell, OnceCell, RefCell};
use std::ffi::{c_char, c_int, c_void};
use std::panic::catch_unwind;
use std::time::{Duration, Instant};

use pgrx::pg_sys::CommandDest::{DestSPI, DestSQLFunction};
use pgrx::pg_sys::{self, PlannedStmt, QueryDesc};

pub use run::{Ending, Run};

use super::error::{Code, boundary};
use super::statement::shape;
use super::{catalog, compat, guard, lookups, sandbox, settings};

/// The statements that are followed at once, as nested ones and open cursors are. A choice.
const MOST_OPEN: usize = 32;

#[derive(Clone, Copy)]
pub struct Watcher {
    /// It cannot fail, and while it is false nothing else is called.
    pub is_on: fn() -> bool,
    /// Nor can this: whether a lookup by unique key is left wholly to the server.
    pub skips_lookups: fn() -> bool,
    /// Whether some plan of the statement may be doubted, and whether that of a shape is. It is then
    /// planned again under `scope = off`.
    pub is_suspect: fn(i64) -> bool,
    pub doubts: fn(i64, u32) -> bool,
    /// Given the shapes of both plans, whether the second is to be used.
    pub prefers_stocks: fn(i64, [u32; 2]) -> bool,
    /// `None` if the run is of no interest, or else whether its rows are to be counted.
    pub start: fn(i64) -> Option<bool>,
    pub end: fn(&Run),
}

#[derive(Clone, Copy)]
struct Hooks {
    watcher: Watcher,
    plan: pg_sys::planner_hook_type,
    start: pg_sys::ExecutorStart_hook_type,
    run: pg_sys::ExecutorRun_hook_type,
}

/// A statement between its start and its last row. One that fails or is abandoned stays until its address
/// is used again or it is the oldest.
#[derive(Clone, Copy)]
struct Open {
    query: *mut QueryDesc,
    /// A cursor may be fetched by another role than the one that opened it.
    role: pg_sys::Oid,
    time: Duration,
    is_counted: bool,
    /// EXPLAIN or another extension reads the counts too.
    shares_counts: bool,
}

thread_local! {
    static HOOKS: OnceCell<Hooks> = const { OnceCell::new() };
    static OPEN: RefCell<Vec<Open>> = const { RefCell::new(Vec::new()) };
}

fn hooks() -> Hooks {
    HOOKS.with(|hooks| *hooks.get().expect("it is set before its hooks"))
}

fn take_open(query: *mut QueryDesc) -> Option<Open> {
    OPEN.with_borrow_mut(|all| Some(all.remove(all.iter().rposition(|own| own.query == query)?)))
}

fn keep_open(open: Open) {
    OPEN.with_borrow_mut(|all| {
        if all.len() == MOST_OPEN {
            all.remove(0);
        }
        all.push(open);
    });
}

/// Our own runs of code are not the user's, and a parallel worker's are counted by its leader.
fn is_users(watcher: Watcher, id: i64) -> bool {
    id != 0 && (watcher.is_on)() && !sandbox::is_running() && guard::can_trap()
}

// Without pgrx's guard, so that every statement's errors pass untouched.
unsafe extern "C-unwind" {
    fn standard_planner(
        query: *mut pg_sys::Query,
        text: *const c_char,
        options: c_int,
        values: pg_sys::ParamListInfo,
    ) -> *mut PlannedStmt;
    fn standard_ExecutorStart(query: *mut QueryDesc, flags: c_int);
    fn geterrcode() -> c_int;
}

unsafe extern "C-unwind" fn plan(
    query: *mut pg_sys::Query,
    text: *const c_char,
    options: c_int,
    values: pg_sys::ParamListInfo,
) -> *mut PlannedStmt {
    let Hooks { watcher, plan, .. } = hooks();
    // SAFETY: the planner's own arguments. This frame holds nothing to drop, so an error may jump over
    // it, and then restores the setting.
    unsafe {
        let id = compat::query_id((*query).queryId);
        let plan = |query| plan.unwrap_or(standard_planner)(query, text, options, values);
        if lookups::begin(query, id != 0 && (watcher.skips_lookups)())
            || !is_users(watcher, id)
            || !boundary(|| (watcher.is_suspect)(id))
        {
            return plan(query);
        }
        let copy = boundary(|| pg_sys::copyObjectImpl(query.cast()));
        let ours = plan(query);
        let doubt = || {
            (watcher.doubts)(id, shape::of(ours))
                .then(|| settings::push(c"pg_selectivity.scope", c"off"))
        };
        let Some(level) = boundary(doubt) else {
            return ours;
        };
        let stocks = plan(copy.cast());
        boundary(|| {
            settings::pop(level);
            let is_better = (watcher.prefers_stocks)(id, [ours, stocks].map(|own| shape::of(own)));
            if is_better { stocks } else { ours }
        })
    }
}

unsafe extern "C-unwind" fn start(query: *mut QueryDesc, flags: c_int) {
    let Hooks { watcher, start, .. } = hooks();
    take_open(query);
    // SAFETY: the executor's own arguments, and nothing to drop.
    unsafe {
        let id = compat::query_id((*(*query).plannedstmt).queryId);
        if flags & pg_sys::EXEC_FLAG_EXPLAIN_ONLY as c_int == 0
            && !(lookups::is_known(id) && (*(*query).plannedstmt).canSetTag)
            && is_users(watcher, id)
            && let Some(is_counted) = boundary(|| (watcher.start)(id))
        {
            let shares_counts = (*query).instrument_options != 0;
            if is_counted {
                (*query).instrument_options |= pg_sys::InstrumentOption::INSTRUMENT_ROWS as c_int;
            }
            keep_open(Open {
                query,
                role: catalog::current_role(),
                time: Duration::ZERO,
                is_counted,
                shares_counts,
            });
        }
        start.unwrap_or(standard_ExecutorStart)(query, flags);
    }
}

/// A call of `ExecutorRun` that is under way, until it has been reported.
type Running = Cell<Option<(Open, Instant)>>;

/// Runs inside the server's error reporting, while the plan's state is still whole. A statement that a
/// repair has made slow enough to time out is seen nowhere else.
unsafe extern "C-unwind" fn on_error(running: *mut c_void) {
    // SAFETY: a report is being made, and `running` is in the frame of the hook below.
    unsafe {
        if geterrcode() == Code::ERRCODE_QUERY_CANCELED as c_int
            && !sandbox::is_running()
            && let Some((open, began)) = (*running.cast::<Running>()).take()
        {
            let run = Run::new(
                Open {
                    time: open.time + began.elapsed(),
                    ..open
                },
                Ending::Cancelled,
            );
            _ = catch_unwind(std::panic::AssertUnwindSafe(|| (hooks().watcher.end)(&run)));
        }
    }
}

/// # Safety
/// The statement has just been asked for `count` rows. The caller's frame holds nothing to drop.
unsafe fn after_run(open: Open, count: u64) {
    // SAFETY: the caller's promise.
    unsafe {
        let query = &*open.query;
        let ending = if count == 0 || (*query.estate).es_processed < count {
            Ending::Finished
        } else if pg_sys::ActivePortal
            .as_ref()
            .is_none_or(|portal| portal.queryDesc != open.query)
            && [DestSPI, DestSQLFunction].contains(&(*query.dest).mydest)
        {
            // `SELECT INTO` and a SQL function may ask for no more, and unlike a cursor do not say so.
            Ending::Stopped
        } else {
            return keep_open(open);
        };
        // Reading a node's counts ends its loop, which would show to others if it were to go on.
        let may_go_on = ending == Ending::Stopped || (*query.plannedstmt).hasModifyingCTE;
        let is_counted = open.is_counted && !(open.shares_counts && may_go_on);
        boundary(|| (hooks().watcher.end)(&Run::new(Open { is_counted, ..open }, ending)));
    }
}

macro_rules! define_run {
    ($($name:ident: $kind:ty)?) => {
        unsafe extern "C-unwind" fn run(query: *mut QueryDesc, direction: pg_sys::ScanDirection::Type, count: u64, $($name: $kind)?) {
            unsafe extern "C-unwind" {
                fn standard_ExecutorRun(query: *mut QueryDesc, direction: pg_sys::ScanDirection::Type, count: u64, $($name: $kind)?);
            }
            let run = hooks().run.unwrap_or(standard_ExecutorRun);
            let open = take_open(query).filter(|_| direction == pg_sys::ScanDirection::ForwardScanDirection);
            // SAFETY: the executor's own arguments, and nothing to drop. Whoever catches an error unlinks
            // the frame.
            unsafe {
                let Some(open) = open else {
                    return run(query, direction, count, $($name)?);
                };
                let running: Running = Cell::new(Some((open, Instant::now())));
                let mut frame = pg_sys::ErrorContextCallback {
                    previous: pg_sys::error_context_stack,
                    callback: Some(on_error),
                    arg: (&raw const running).cast_mut().cast(),
                };
                pg_sys::error_context_stack = &raw mut frame;
                run(query, direction, count, $($name)?);
                pg_sys::error_context_stack = frame.previous;
                if let Some((open, began)) = running.take() {
                    after_run(Open { time: open.time + began.elapsed(), ..open }, count);
                }
            }
        }
    };
}
compat::with_run_arguments!(define_run);

pub fn watch(watcher: Watcher) {
    // SAFETY: the backend has one thread, and the library is never unloaded.
    unsafe {
        let hooks = Hooks {
            watcher,
            plan: pg_sys::planner_hook,
            start: pg_sys::ExecutorStart_hook,
            run: pg_sys::ExecutorRun_hook,
        };
        if HOOKS.with(|own| own.set(hooks)).is_ok() {
            pg_sys::planner_hook = Some(plan);
            pg_sys::ExecutorStart_hook = Some(start);
            pg_sys::ExecutorRun_hook = Some(run);
        }
    }
}
