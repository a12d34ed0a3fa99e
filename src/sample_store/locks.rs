//! Takes the locks that sampling needs, which are those of ANALYZE. It never waits for one while it
//! holds another, so it takes part in no deadlock.

use pgrx::pg_sys::Oid;

use crate::pg::catalog;
use crate::pg::tables::{self, Lock};

type Held = (Oid, Lock);

fn release(locks: impl IntoIterator<Item = Held>) {
    for (table, lock) in locks {
        tables::unlock(table, lock);
    }
}

/// Adds the locks on a relation and its partitions to `held`, or returns the one that is busy.
fn try_to_lock(relation: Oid, held: &mut Vec<Held>) -> Result<(), Held> {
    let before = held.len();
    let mut take = |wanted: Held| match tables::try_to_lock(wanted.0, wanted.1) {
        true => {
            held.push(wanted);
            Ok(())
        }
        false => Err(wanted),
    };
    let outcome = take((relation, Lock::Analyze)).and_then(|()| {
        let mut all = tables::inheritors(relation).into_iter();
        all.try_for_each(|table| take((table, Lock::Read)))
    });
    outcome.inspect_err(|_| release(held.drain(before..)))
}

/// Locks a relation and its partitions against DDL alone, unless that would mean waiting.
pub fn try_to_read(relation: Oid) -> bool {
    let is_locked = |table: Oid| tables::try_to_lock(table, Lock::Read);
    is_locked(relation)
        && catalog::has_relation(relation)
        && tables::inheritors(relation).into_iter().all(is_locked)
}

/// Locks the relations until the transaction ends. For one that is busy it lets go of all, waits
/// and starts again, up to `most_waits` times. Returns those that were busy even then.
pub fn lock_all(relations: &[Oid], mut most_waits: usize) -> Vec<Oid> {
    let (mut held, mut busy, mut next) = (Vec::new(), Vec::new(), 0);
    while let Some(relation) = relations.get(next) {
        next += 1;
        match try_to_lock(*relation, &mut held) {
            Ok(()) => {}
            Err(_) if most_waits == 0 => busy.push(*relation),
            Err((table, lock)) => {
                release(held.drain(..));
                tables::lock(table, lock);
                held.push((table, lock));
                (next, most_waits) = (0, most_waits - 1);
            }
        }
    }
    busy
}
