//! The advisory locks of a session, which no rollback releases.

use std::mem::offset_of;

use pgrx::pg_sys::{self, PROCLOCK};

/// A link of the server's circular lists: `SHM_QUEUE` in PostgreSQL 15, `dlist_node` later.
#[repr(C)]
struct Link {
    previous: *mut Link,
    next: *mut Link,
}

/// Whether this backend holds any advisory lock. The server's own count of its locks is private,
/// so this reads the backend's lists in shared memory, as `LockReleaseAll` does.
pub fn holds_advisory() -> bool {
    (0..pg_sys::NUM_LOCK_PARTITIONS as usize).any(|partition| {
        // SAFETY: each list is read under its partition's lock. Another backend adds to it only
        // locks on relations, so an empty one can be passed over without that.
        unsafe {
            let head = (&raw mut (*pg_sys::MyProc).myProcLocks[partition]).cast::<Link>();
            if (&raw const (*head).next).read_volatile() == head {
                return false;
            }
            let place = pg_sys::LOCK_MANAGER_LWLOCK_OFFSET as usize + partition;
            let lock = pg_sys::MainLWLockArray.add(place).cast::<pg_sys::LWLock>();
            pg_sys::LWLockAcquire(lock, pg_sys::LWLockMode::LW_SHARED);
            let links = std::iter::successors(Some((*head).next), |link| Some((**link).next));
            let found = links.take_while(|link| *link != head).any(|link| {
                let held = link.byte_sub(offset_of!(PROCLOCK, procLink));
                let tag = (*(*held.cast::<PROCLOCK>()).tag.myLock).tag;
                u32::from(tag.locktag_lockmethodid) == pg_sys::USER_LOCKMETHOD
            });
            pg_sys::LWLockRelease(lock);
            found
        }
    })
}

pub fn release_advisory() {
    if holds_advisory() {
        // SAFETY: this is `pg_advisory_unlock_all`.
        unsafe { pg_sys::LockReleaseSession(pg_sys::USER_LOCKMETHOD as pg_sys::LOCKMETHODID) };
    }
}
