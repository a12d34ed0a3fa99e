//! Ends a call that takes too long, in the way that `statement_timeout` ends a statement.
//!
//! The server has one flag for every cancel, and the alarm raises that flag. A cancel from the
//! user and their timeouts all arrive as SIGINT, so counting that signal tells the two apart.

use std::cell::Cell;
use std::ffi::c_int;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use pgrx::pg_sys::{self, TimestampTz};

/// Code that catches the cancel gets another this many milliseconds later.
const RING_AGAIN: c_int = 10;
/// Any number from `USER_TIMEOUT` on, which differs between versions, asks for a free timeout.
const ANY_TIMEOUT: c_int = 255;

static RANG: AtomicBool = AtomicBool::new(false);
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

extern "C" fn ring() {
    RANG.store(true, SeqCst);
    set_cancel_pending(true);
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

/// Runs `work`, which must not unwind, and cancels it once `limit` has passed. A cancel that is
/// still pending afterwards is the user's.
pub fn within<T>(limit: Duration, work: impl FnOnce() -> T) -> (T, Heard) {
    let (id, signals) = (timeout(), SIGNALS.load(SeqCst));
    let was_pending = is_cancel_pending();
    let cancelled = || was_pending || SIGNALS.load(SeqCst) != signals;
    RANG.store(false, SeqCst);
    // SAFETY: the timeout is ours, and is disabled again below.
    let result = unsafe {
        let end = pg_sys::GetCurrentTimestamp() + limit.as_micros() as TimestampTz;
        enable_timeout_every(id, end, RING_AGAIN);
        let result = work();
        disable_timeout(id, false);
        result
    };
    let rang = RANG.load(SeqCst);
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
