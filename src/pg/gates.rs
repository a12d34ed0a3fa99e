//! Locks of our own on a relation, which conflict with none of the server's. Many can pass a gate at once,
//! and none of them waits for it. Whoever closes it waits for them.

use pgrx::pg_sys::{self, LOCKMODE, LOCKTAG, LockAcquireResult, Oid};

use super::catalog;

/// The server locks a relation under a tag of another kind, so any number would do.
const OURS: u16 = 1;

/// Held until the transaction ends. False if it would have to wait and may not.
fn acquire(relation: Oid, mode: u32, waits: bool) -> bool {
    let tag = LOCKTAG {
        locktag_field1: catalog::database().to_u32(),
        locktag_field2: pg_sys::RelationRelationId.to_u32(),
        locktag_field3: relation.to_u32(),
        locktag_field4: OURS,
        locktag_type: pg_sys::LockTagType::LOCKTAG_OBJECT as u8,
        locktag_lockmethodid: pg_sys::DEFAULT_LOCKMETHOD as u8,
    };
    // SAFETY: a lock by value. After it the catalog is to be seen as it is now.
    unsafe {
        let outcome = pg_sys::LockAcquire(&raw const tag, mode as LOCKMODE, false, !waits);
        pg_sys::AcceptInvalidationMessages();
        outcome != LockAcquireResult::LOCKACQUIRE_NOT_AVAIL
    }
}

pub fn try_to_pass(relation: Oid) -> bool {
    acquire(relation, pg_sys::RowExclusiveLock, false)
}

pub fn close(relation: Oid) {
    acquire(relation, pg_sys::ShareRowExclusiveLock, true);
}
