//! Runs code that may fail without failing the query, in a subtransaction as PL/pgSQL's EXCEPTION
//! does. Every estimate and explanation starts under one of these.

use std::ffi::CStr;

use pgrx::pg_sys;

use super::error::{Error, capture};
use super::memory::Arena;
use super::node::Expr;

/// Whether errors can be trapped now. Before PostgreSQL 17 no subtransaction can start in
/// parallel mode, and in any version the user's code may be unsafe to run there.
pub fn can_trap() -> bool {
    unsafe extern "C" {
        /// It cannot fail, so it needs no guard.
        fn IsInParallelMode() -> bool;
    }
    // SAFETY: only reads the transaction's state.
    unsafe { !IsInParallelMode() }
}

/// Runs `work` in a subtransaction and returns its error, unless that is an interruption.
pub fn attempt<T>(work: impl FnOnce() -> T) -> Result<T, Error> {
    subtransaction(work, false)
}

/// Frees what `work` allocates in the server's memory. No node or datum of it may be kept.
pub fn in_own_memory<T: Send>(work: impl FnOnce() -> T) -> T {
    Arena::new().within(work)
}

/// Like [`attempt`], but frees all that `work` allocates, and returns a copy of its expression.
pub fn attempt_expr(work: impl FnOnce() -> Expr) -> Result<Expr, Error> {
    let scratch = Arena::new();
    scratch.within(|| attempt(work)).map(Expr::copy)
}

/// Like [`attempt`], but `work` may not write, and is rolled back. This is for what the server
/// would run too, or the user asked for. Code that only an estimate needs goes to `sandbox`.
pub fn read_only<T>(work: impl FnOnce() -> T) -> Result<T, Error> {
    subtransaction(work, true)
}

/// Runs `work` with no subtransaction. A fault of our own gives `None`, and the server's errors go
/// on.
pub fn unless_we_fail<T>(work: impl FnOnce() -> T) -> Option<T> {
    match capture(work) {
        Err(error) if error.is_servers() => error.raise(),
        outcome => outcome.ok(),
    }
}

fn subtransaction<T>(work: impl FnOnce() -> T, undo: bool) -> Result<T, Error> {
    if !can_trap() {
        return match capture(work) {
            Err(error) if error.is_servers() => error.raise(),
            outcome => outcome,
        };
    }
    match trap(work, undo) {
        Err(error) if error.is_interruption() => error.raise(),
        other => other,
    }
}

/// Runs `work` in a subtransaction and returns any error, an interruption too. With `undo` it
/// may not write, and is rolled back. The caller has checked [`can_trap`].
pub fn trap<T>(work: impl FnOnce() -> T, undo: bool) -> Result<T, Error> {
    // SAFETY: this is the server's protocol for internal subtransactions. `capture` always
    // returns, so the subtransaction always ends, and ending it restores `XactReadOnly`.
    unsafe {
        let (memory, owner) = (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner);
        pg_sys::BeginInternalSubTransaction(std::ptr::null());
        pg_sys::MemoryContextSwitchTo(memory);
        pg_sys::XactReadOnly |= undo;
        let outcome = capture(work);
        if undo || outcome.is_err() {
            keeping_progress(|| pg_sys::RollbackAndReleaseCurrentSubTransaction());
        } else {
            pg_sys::ReleaseCurrentSubTransaction();
        }
        pg_sys::MemoryContextSwitchTo(memory);
        pg_sys::CurrentResourceOwner = owner;
        outcome
    }
}

/// Any rollback of a subtransaction ends the progress report of the command in progress, such as
/// the COPY whose trigger is planning. It does not while activities go untracked.
pub fn keeping_progress<T>(work: impl FnOnce() -> T) -> T {
    struct Restore(bool);
    impl Drop for Restore {
        fn drop(&mut self) {
            // SAFETY: the backend has one thread.
            unsafe { pg_sys::pgstat_track_activities = self.0 };
        }
    }
    // SAFETY: as above.
    let _restore = Restore(unsafe { (&raw mut pg_sys::pgstat_track_activities).replace(false) });
    work()
}

/// Lets a cancel through, and raises the server's error when the stack is nearly used up.
pub fn checkpoint() {
    check_for_interrupts();
    check_stack();
}

pub(super) fn check_stack() {
    unsafe extern "C" {
        /// It cannot fail, so it needs no guard.
        fn stack_is_too_deep() -> bool;
    }
    // SAFETY: both only compare the stack pointer with its limit.
    unsafe {
        if stack_is_too_deep() {
            pg_sys::check_stack_depth();
        }
    }
}

#[inline]
pub fn check_for_interrupts() {
    // SAFETY: this is CHECK_FOR_INTERRUPTS. A signal handler sets the flag, hence volatile.
    unsafe {
        if (&raw const pg_sys::InterruptPending).read_volatile() != 0 {
            pg_sys::ProcessInterrupts();
        }
    }
    super::pace::keep();
}

/// Runs `work` under another value of a setting, and undoes whatever else it sets.
pub fn with_setting<T>(name: &CStr, value: &CStr, work: impl FnOnce() -> T) -> T {
    let level = super::settings::push(name, value);
    let result = work();
    super::settings::pop(level);
    result
}
