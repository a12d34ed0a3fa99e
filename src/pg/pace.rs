//! Keeps the background worker out of the way: it pauses as autovacuum does, and fails with
//! `lock_not_available` as soon as anyone waits for it. Both happen wherever a cancel is let through.

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use pgrx::pg_sys::{self, LOCKMODE, LOCKTAG, LockTagType};

use super::error::{Code, Error};
use super::{catalog, compat, settings, text};

/// A choice, far below `deadlock_timeout`.
const LOOK_EVERY: Duration = Duration::from_millis(2);

static IS_ON: AtomicBool = AtomicBool::new(false);

thread_local! {
    static LOOKED: Cell<Option<Instant>> = const { Cell::new(None) };
}

pub fn start() {
    for (own, autovacuums) in [
        (c"vacuum_cost_delay", c"autovacuum_vacuum_cost_delay"),
        (c"vacuum_cost_limit", c"autovacuum_vacuum_cost_limit"),
    ] {
        // -1 leaves it to the other setting.
        if let Some(value) = settings::current(autovacuums).filter(|value| !value.starts_with('-'))
        {
            settings::set(own, &text::to_server(&value));
        }
    }
    compat::count_vacuum_costs();
    IS_ON.store(true, Relaxed);
}

#[inline]
pub(super) fn keep() {
    if IS_ON.load(Relaxed) {
        pause_and_look();
    }
}

#[cold]
fn pause_and_look() {
    // SAFETY: the backend has one thread. The count is above zero under a page's lock, for one.
    if unsafe { pg_sys::InterruptHoldoffCount > 0 || !pg_sys::IsTransactionState() } {
        return;
    }
    compat::vacuum_delay();
    if LOOKED.get().is_none_or(|then| then.elapsed() >= LOOK_EVERY) {
        LOOKED.set(Some(Instant::now()));
        if is_in_the_way() || is_database_wanted() {
            Error::new(
                Code::ERRCODE_LOCK_NOT_AVAILABLE,
                "another process waits for the worker",
            )
            .raise();
        }
    }
}

/// The waiters are read without the lock manager's locks, so as to hold up no one. A torn read costs at
/// most one needless retry.
fn is_in_the_way() -> bool {
    let blocks = |tag: &LOCKTAG, wanted: LOCKMODE| {
        if u32::from(tag.locktag_type) == LockTagType::LOCKTAG_VIRTUALTRANSACTION {
            return tag.locktag_field1 == compat::backend_number() as u32;
        }
        let modes = 1..=pg_sys::AccessExclusiveLock as LOCKMODE;
        // SAFETY: both modes are in the server's table.
        let conflicts = |held: &LOCKMODE| unsafe { pg_sys::DoLockModesConflict(*held, wanted) };
        modes.contains(&wanted)
            && modes
                .clone()
                .filter(conflicts)
                .any(|held| compat::holds_lock(tag, held))
    };
    // SAFETY: the processes and the locks lie in shared memory that is never unmapped.
    unsafe {
        let all = pg_sys::ProcGlobal;
        (0..(*all).allProcCount as usize).any(|place| {
            let process = (*all).allProcs.add(place);
            let lock = (&raw const (*process).waitLock).read_volatile();
            !lock.is_null() && {
                let wanted = (&raw const (*process).waitLockMode).read_volatile();
                blocks(&(&raw const (*lock).tag).read_volatile(), wanted)
            }
        })
    }
}

/// A command that drops, renames, moves or copies a database locks it, and then waits for its
/// connections to go. It needs a transaction.
pub fn is_database_wanted() -> bool {
    let tag = LOCKTAG {
        locktag_field2: pg_sys::DatabaseRelationId.to_u32(),
        locktag_field3: catalog::database().to_u32(),
        locktag_type: LockTagType::LOCKTAG_OBJECT as u8,
        locktag_lockmethodid: pg_sys::DEFAULT_LOCKMETHOD as u8,
        ..Default::default()
    };
    let mode = pg_sys::RowExclusiveLock as LOCKMODE;
    // SAFETY: it is the lock that a new connection takes, tried without waiting.
    unsafe {
        let outcome = pg_sys::LockAcquire(&raw const tag, mode, false, true);
        let is_taken = outcome == pg_sys::LockAcquireResult::LOCKACQUIRE_NOT_AVAIL;
        if !is_taken {
            pg_sys::LockRelease(&raw const tag, mode, false);
        }
        is_taken
    }
}
