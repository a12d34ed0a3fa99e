//! Starts the background worker, and gives it a database, transactions and sleep.

use std::cell::Cell;
use std::ffi::{CStr, c_char, c_int};
use std::panic::catch_unwind;
use std::ptr::null_mut;
use std::time::Duration;

use pgrx::pg_sys::{self, Datum, Oid};

use super::error::{self, Error, boundary, capture};
use super::{compat, guard, settings, text};

/// After a worker has failed, or has asked to run again. It is the least that the server can count.
const RESTART_SECONDS: c_int = 1;

thread_local! {
    static AT_EXIT: Cell<Option<fn()>> = const { Cell::new(None) };
}

/// Not in single-user mode, and not while pg_upgrade runs the server.
pub fn is_possible() -> bool {
    // SAFETY: the backend has one thread.
    unsafe { pg_sys::IsUnderPostmaster && !pg_sys::IsBinaryUpgrade }
}

pub fn is_standby() -> bool {
    // SAFETY: only reads the server's state.
    unsafe { pg_sys::RecoveryInProgress() }
}

/// Asks for a process that runs the function given to [`main`]. False if there is no free slot.
pub fn start() -> bool {
    fn fill(field: &mut [c_char], value: &CStr) {
        field
            .iter_mut()
            .zip(value.to_bytes())
            .for_each(|(own, byte)| *own = *byte as c_char);
    }
    let mut worker = pg_sys::BackgroundWorker {
        bgw_flags: (pg_sys::BGWORKER_SHMEM_ACCESS | pg_sys::BGWORKER_BACKEND_DATABASE_CONNECTION)
            as c_int,
        bgw_start_time: pg_sys::BgWorkerStartTime::BgWorkerStart_RecoveryFinished,
        bgw_restart_time: RESTART_SECONDS,
        ..Default::default()
    };
    fill(&mut worker.bgw_name, c"pg_selectivity worker");
    fill(&mut worker.bgw_type, c"pg_selectivity worker");
    fill(&mut worker.bgw_library_name, c"$libdir/pg_selectivity");
    fill(&mut worker.bgw_function_name, c"selectivity_worker");
    // SAFETY: the server copies the description.
    unsafe { pg_sys::RegisterDynamicBackgroundWorker(&raw mut worker, null_mut()) }
}

#[derive(Clone, Copy)]
pub enum Exit {
    Done = 0,
    /// The server starts it again in the same slot, and logs that.
    Again = 1,
}

/// # Safety
/// It is the start of a background worker.
pub unsafe fn enter(work: fn() -> Exit) -> ! {
    // Without pgrx's guard, to have the addresses of the server's own functions.
    unsafe extern "C-unwind" {
        fn die(signal: c_int);
        fn SignalHandlerForConfigReload(signal: c_int);
    }
    let run = || {
        // SAFETY: they are the server's usual handlers.
        unsafe {
            compat::handle_signal(libc::SIGTERM, die);
            compat::handle_signal(libc::SIGHUP, SignalHandlerForConfigReload);
            pg_sys::BackgroundWorkerUnblockSignals();
        }
        // Starting again would only fail again. A backend asks for another worker later.
        let exit = capture(work).unwrap_or_else(|error| {
            error::warn(&format!(
                "the pg_selectivity worker stops: {}",
                error.message()
            ));
            Exit::Done
        });
        // SAFETY: it ends any transaction, and releases all locks.
        unsafe {
            pg_sys::LWLockReleaseAll();
            pg_sys::proc_exit(exit as c_int);
        }
    };
    // SAFETY: no frame above holds anything to drop.
    unsafe { boundary(run) };
    unreachable!("the process has exited")
}

/// Exports `$work` as the worker's main function.
macro_rules! main {
    ($work:expr) => {
        #[allow(unsafe_code)]
        #[unsafe(no_mangle)]
        unsafe extern "C-unwind" fn selectivity_worker(_: pgrx::pg_sys::Datum) {
            // SAFETY: only the postmaster's child calls this.
            unsafe { $crate::pg::bgworker::enter($work) }
        }
    };
}
pub(crate) use main;

/// `work` runs however the process ends, short of a crash, and may use shared memory.
pub fn at_exit(work: fn()) {
    unsafe extern "C-unwind" fn callback(_: c_int, _: Datum) {
        _ = catch_unwind(|| AT_EXIT.take().map(|work| work()));
    }
    AT_EXIT.set(Some(work));
    // SAFETY: the callback cannot fail.
    unsafe { pg_sys::before_shmem_exit(Some(callback), Datum::null()) };
}

/// Returns whether the configuration files were read again.
pub fn sleep(time: Duration) -> bool {
    let events = pg_sys::WL_LATCH_SET | pg_sys::WL_TIMEOUT | pg_sys::WL_EXIT_ON_PM_DEATH;
    // SAFETY: the usual loop of a background process. A signal handler sets the flag, hence volatile.
    unsafe {
        let milliseconds = time.as_millis().max(1) as _;
        pg_sys::WaitLatch(
            pg_sys::MyLatch,
            events as c_int,
            milliseconds,
            pg_sys::PG_WAIT_EXTENSION,
        );
        pg_sys::ResetLatch(pg_sys::MyLatch);
        guard::check_for_interrupts();
        let is_told = (&raw const pg_sys::ConfigReloadPending).read_volatile() != 0;
        if is_told {
            (&raw mut pg_sys::ConfigReloadPending).write_volatile(0);
            pg_sys::ProcessConfigFile(pg_sys::GucContext::PGC_SIGHUP);
        }
        is_told
    }
}

/// It can be done once, and ends the process if it fails. Like autovacuum, the worker overrides what the
/// database's owner may have set.
pub fn connect(database: Oid) {
    // SAFETY: the worker was registered for this. With no role named, it is the first superuser.
    unsafe {
        pg_sys::BackgroundWorkerInitializeConnectionByOid(database, Oid::INVALID, 0);
        pg_sys::SetUserIdAndSecContext(pg_sys::BOOTSTRAP_SUPERUSERID.into(), 0);
    }
    for (name, value) in [
        (c"search_path", c""),
        (c"zero_damaged_pages", c"off"),
        (c"exit_on_error", c"off"),
        (c"row_security", c"on"),
        (c"default_transaction_isolation", c"read committed"),
        (c"default_transaction_read_only", c"off"),
        (c"stats_fetch_consistency", c"none"),
        (c"synchronous_commit", c"local"),
        (c"transaction_timeout", c"0"),
        // It waits for no one, and so is in no deadlock.
        (c"lock_timeout", c"1ms"),
    ] {
        if settings::current(name).is_some() {
            settings::set(name, value);
        }
    }
}

/// Runs `work` in a transaction of its own, which any error rolls back. `activity` shows in
/// `pg_stat_activity`.
pub fn transaction<T>(activity: &str, work: impl FnOnce() -> T) -> Result<T, Error> {
    // SAFETY: the server's protocol. After an error it is that of the server's own workers.
    unsafe {
        let outcome = capture(|| {
            pg_sys::SetCurrentStatementStartTimestamp();
            pg_sys::StartTransactionCommand();
            let activity = text::to_server(activity);
            pg_sys::pgstat_report_activity(pg_sys::BackendState::STATE_RUNNING, activity.as_ptr());
            pg_sys::PushActiveSnapshot(pg_sys::GetTransactionSnapshot());
            let result = work();
            pg_sys::PopActiveSnapshot();
            pg_sys::CommitTransactionCommand();
            result
        });
        if outcome.is_err() {
            pg_sys::AbortOutOfAnyTransaction();
        }
        pg_sys::MemoryContextSwitchTo(pg_sys::TopMemoryContext);
        outcome
    }
}
