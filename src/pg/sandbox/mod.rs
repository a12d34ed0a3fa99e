//! Runs code that only an estimate needs, so that the statement and the session cannot tell.
//!
//! The code runs in a read-only subtransaction that is rolled back, under an alarm. Whatever error
//! it raises costs only the estimate; what gets through is decided by the signal, never by the
//! SQLSTATE, which any function can choose.
//!
//! Only `Budget::run` calls `run`.

mod alarm;
mod locks;

use std::cell::Cell;
use std::ffi::c_int;
use std::time::Duration;

use pgrx::pg_sys;

use super::error::{Code, Error, boundary, capture};
use super::{catalog, guard, list};
use crate::estimate::Weakness;

thread_local! {
    /// Code is being run. If it plans queries, their estimates must not run code in turn, or the
    /// work would multiply at each level.
    static RUNNING: Cell<bool> = const { Cell::new(false) };
    /// A count is under the alarm.
    static TIMED: Cell<bool> = const { Cell::new(false) };
    /// The code was stopped from reading a table, even if it caught that error.
    static REFUSED: Cell<bool> = const { Cell::new(false) };
    static PREVIOUS_HOOK: Cell<pg_sys::ExecutorStart_hook_type> = const { Cell::new(None) };
}

/// Whether what is being run is run for an estimate or a count of ours.
pub fn is_running() -> bool {
    RUNNING.get() || TIMED.get()
}

/// For the `work` of [`run`], between its calls. Stopping there leaves no call half done, such as
/// one that has a query under way on a dblink connection.
pub fn stop_if_due() {
    if RUNNING.get() && alarm::is_due() {
        alarm::set_cancel_pending(true);
    }
    guard::check_for_interrupts();
}

/// Whether [`stop_if_due`] may have something to do.
#[inline]
pub(super) fn may_be_due() -> bool {
    // SAFETY: a signal handler sets the flag, hence volatile.
    alarm::is_due() || unsafe { (&raw const pg_sys::InterruptPending).read_volatile() } != 0
}

/// A call that is under way at the `limit` has `grace` to finish. `is_users` says that the code is
/// not all the server's own.
pub fn run<T>(
    limit: Duration,
    grace: Duration,
    is_users: bool,
    work: impl FnOnce() -> T,
) -> Result<T, Weakness> {
    if !guard::can_trap() {
        return Err(Weakness::ParallelMode);
    }
    if is_running() {
        return Err(Weakness::OverBudget);
    }
    // What the code does to the session's advisory locks can be undone only by releasing all.
    let holds_locks = locks::holds_advisory();
    if holds_locks && is_users {
        return Err(Weakness::KeepsLocks);
    }
    let confined = || {
        RUNNING.set(true);
        let outcome = guard::keeping_progress(|| alarm::within(limit, grace, || capture(work)));
        RUNNING.set(false);
        outcome
    };
    // The user's `lock_timeout` is about their own waits. The alarm ends ours.
    // SAFETY: the backend has one thread, and no wait for a lock is under way.
    let trapped = unsafe {
        let timeout = (&raw mut pg_sys::LockTimeout).replace(0);
        let trapped = capture(|| guard::trap(confined, true));
        pg_sys::LockTimeout = timeout;
        trapped
    };
    let (outcome, heard) = trapped.flatten().unwrap_or_else(|error| error.raise());
    let refused = REFUSED.take();
    if !holds_locks {
        locks::release_advisory();
    }
    match outcome {
        Err(error) if heard.cancelled && error.is_interruption() && !alarm::is_cancel_pending() => {
            error.raise()
        }
        // The code may have caught the cancel.
        _ if heard.cancelled => {
            alarm::set_cancel_pending(true);
            guard::check_for_interrupts();
            Err(Weakness::OverBudget)
        }
        _ if heard.rang => Err(Weakness::TooSlow),
        _ if refused => Err(Weakness::KeepsLocks),
        other => other.map_err(|error| Weakness::Failed(error.message())),
    }
}

/// For a count that the user asked for, which is given up at the `limit`. `work` traps its own errors.
pub fn give_up_after<T>(limit: Duration, work: impl FnOnce() -> T) -> Option<T> {
    // The alarm serves one caller at a time, so the estimates of what `work` plans run no code.
    (guard::can_trap() && !limit.is_zero() && !is_running()).then_some(())?;
    let timed = || alarm::within(limit, Duration::ZERO, || capture(work));
    TIMED.set(true);
    let trapped = capture(|| guard::trap(timed, true));
    TIMED.set(false);
    match trapped.flatten().unwrap_or_else(|error| error.raise()) {
        (Err(error), heard) if heard.cancelled || !heard.rang => error.raise(),
        (outcome, _) => outcome.ok(),
    }
}

// Without pgrx's guard, so that every statement's errors pass untouched.
unsafe extern "C-unwind" {
    fn standard_ExecutorStart(query: *mut pg_sys::QueryDesc, flags: c_int);
}

/// Reading a table takes predicate locks that last as long as a SERIALIZABLE transaction, and
/// that could make it or another one fail. So there, the code may read none.
pub fn install_hook() {
    unsafe extern "C-unwind" fn hook(query: *mut pg_sys::QueryDesc, flags: c_int) {
        // SAFETY: the executor's own arguments. This frame holds nothing to drop, so an error
        // may jump over it.
        unsafe {
            if RUNNING.get() && pg_sys::XactIsoLevel == pg_sys::XACT_SERIALIZABLE as c_int {
                boundary(|| refuse_tables(&*(*query).plannedstmt));
            }
            PREVIOUS_HOOK.get().unwrap_or(standard_ExecutorStart)(query, flags);
        }
    }
    // SAFETY: the backend has one thread, and the library is never unloaded.
    unsafe {
        PREVIOUS_HOOK.set(pg_sys::ExecutorStart_hook);
        pg_sys::ExecutorStart_hook = Some(hook);
    }
}

/// # Safety
/// The plan is the executor's.
unsafe fn refuse_tables(plan: &pg_sys::PlannedStmt) {
    // SAFETY: a list of RangeTblEntries. Only those of relations have an oid.
    let reads_table = unsafe {
        let entries = list::items::<pg_sys::RangeTblEntry>(plan.rtable).into_iter();
        entries
            .map(|entry| (*entry).relid)
            .any(|table| !catalog::is_built_in(table))
    };
    if reads_table {
        REFUSED.set(true);
        let message = "no table is read for an estimate in a serializable transaction";
        Error::new(Code::ERRCODE_QUERY_CANCELED, message).raise();
    }
}
