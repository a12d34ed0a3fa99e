//! Ends a call that takes too long, in the way that `statement_timeout` ends a statement.
//!
//! The server has one flag for every cancel, and the alarm raises that flag. A cancel from the
//! user and their timeouts all arrive as SIGINT, so counting that signal tells the two apart.

use std::cell::Cell;
use std::ffi::c_int;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use pgrx::pg_sys::{self, TimestampTz};

/// The timer's period, in milliseconds. A choice.
const TICK: c_int = 5;
/// Any number from `USER_TIMEOUT` on, which differs between versions, asks for a free timeout.
const ANY_TIMEOUT: c_int = 255;

/// Ticks since the time was up, and how many of them pass before a call is cancelled.
static TICKS: AtomicUsize = AtomicUsize::new(0);
static GRACE: AtomicUsize = AtomicUsize::new(0);
static SIGNALS_BEFORE: AtomicUsize = AtomicUsize::new(0);
static SIGNALS: AtomicUsize = AtomicUsize::new(0);
static SERVERS_HANDLER: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static TIMEOUT: Cell<Option<c_int>> = const { Cell::new(None) };
}

// They raise no error that could be caught, so they need no guard.
unsafe extern "C" {
    fn RegisterTimeout(id: c_int, handler: extern "C" fn()) -> c_int;
    fn enable_timeout_every(id: c_int, first: TimestampTz, milliseconds: c_int);
    fn disable_timeout(id: c_int, keep_indicator: bool);
}

/// What happened while the alarm was set.
#[derive(Clone, Copy)]
pub struct Heard {
    pub rang: bool,
    /// The user cancelled the statement, or one of their timeouts did.
    pub cancelled: bool,
}

pub fn is_cancel_pending() -> bool {
    // SAFETY: a signal handler sets the flag, hence volatile.
    unsafe { (&raw const pg_sys::QueryCancelPending).read_volatile() != 0 }
}

pub fn set_cancel_pending(pending: bool) {
    // SAFETY: this is what the server's handler of SIGINT does.
    unsafe {
        (&raw mut pg_sys::QueryCancelPending).write_volatile(pending.into());
        if pending {
            (&raw mut pg_sys::InterruptPending).write_volatile(1);
        }
    }
}

/// Code that catches the cancel gets more, ever further apart, so that a retry can finish.
extern "C" fn ring() {
    let overdue = (TICKS.fetch_add(1, SeqCst) + 1).saturating_sub(GRACE.load(SeqCst));
    if overdue.is_power_of_two() {
        set_cancel_pending(true);
    }
}

/// Whether the time is up or the user has cancelled, even if the code has caught that.
pub fn is_due() -> bool {
    TICKS.load(SeqCst) > 0 || SIGNALS.load(SeqCst) != SIGNALS_BEFORE.load(SeqCst)
}

extern "C" fn count(signal: c_int) {
    SIGNALS.fetch_add(1, SeqCst);
    // SAFETY: `timeout` stored a plain handler before it installed this one.
    let servers: extern "C" fn(c_int) =
        unsafe { std::mem::transmute(SERVERS_HANDLER.load(SeqCst)) };
    servers(signal);
}

/// A new backend resets its timeouts and signals, so this cannot be done when the library loads.
fn timeout() -> c_int {
    TIMEOUT.get().unwrap_or_else(|| {
        // SAFETY: both handlers only set flags, and the library is never unloaded.
        let id = unsafe {
            let mut action: libc::sigaction = std::mem::zeroed();
            libc::sigaction(libc::SIGINT, std::ptr::null(), &raw mut action);
            let is_plain = action.sa_flags & libc::SA_SIGINFO == 0
                && ![libc::SIG_DFL, libc::SIG_IGN].contains(&action.sa_sigaction);
            if is_plain {
                SERVERS_HANDLER.store(action.sa_sigaction, SeqCst);
                action.sa_sigaction = count as extern "C" fn(c_int) as usize;
                libc::sigaction(libc::SIGINT, &raw const action, std::ptr::null_mut());
            }
            RegisterTimeout(ANY_TIMEOUT, ring)
        };
        TIMEOUT.set(Some(id));
        id
    })
}

/// Runs `work`, which must not unwind. It [`is_due`] once `limit` has passed, and is cancelled
/// `grace` later. A cancel that is still pending afterwards is the user's.
pub fn within<T>(limit: Duration, grace: Duration, work: impl FnOnce() -> T) -> (T, Heard) {
    let (id, signals) = (timeout(), SIGNALS.load(SeqCst));
    let was_pending = is_cancel_pending();
    let cancelled = || was_pending || SIGNALS.load(SeqCst) != signals;
    SIGNALS_BEFORE.store(signals, SeqCst);
    TICKS.store(0, SeqCst);
    GRACE.store(grace.as_millis() as usize / TICK as usize, SeqCst);
    // SAFETY: the timeout is ours, and is disabled again below.
    let result = unsafe {
        let end = pg_sys::GetCurrentTimestamp() + limit.as_micros() as TimestampTz;
        enable_timeout_every(id, end, TICK);
        let result = work();
        disable_timeout(id, false);
        result
    };
    let rang = TICKS.load(SeqCst) > 0;
    if rang && is_cancel_pending() {
        // Clearing comes first, so that no signal can fall between the test and it.
        set_cancel_pending(false);
        if cancelled() {
            set_cancel_pending(true);
        }
    }
    let cancelled = cancelled();
    (result, Heard { rang, cancelled })
}
