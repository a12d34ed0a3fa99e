//! This backend's view of its database's record. It is read again about once a second while statements
//! run, and at once when it is changed.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;

use pgrx::pg_sys::Oid;

use super::board::{self, Board, Counter};
use super::{Key, SECOND};
use crate::guc;
use crate::pg::{bgworker, cache, catalog, counters, error, guard};
use crate::restraint::History;
use crate::sample_store::automatic;

/// After shared memory could not be had. A choice.
const RETRY_AFTER: i64 = 60 * SECOND;

/// A database that is being watched.
#[derive(Clone, Copy)]
pub struct Here {
    pub board: &'static Board,
    pub repairs: u64,
    pub verdicts: u64,
    version: i64,
}

thread_local! {
    static HERE: Cell<Option<Here>> = const { Cell::new(None) };
    /// The time until which that holds, and the interval that it was read under.
    static GOOD_UNTIL: Cell<(i64, i64)> = const { Cell::new((i64::MIN, 0)) };
    static HAS_ARRIVED: Cell<bool> = const { Cell::new(false) };
    static ANY_TRIAL: Cell<bool> = const { Cell::new(false) };
    static VERDICTS: Cell<u64> = const { Cell::new(0) };
}

pub fn database() -> Key {
    Key::new(Oid::INVALID, 0)
}

/// For a backend with upkeep on. `None` if nothing is to be watched even so.
pub fn here() -> Option<Here> {
    let (now, known, (until, interval)) =
        (counters::statement_time(), HERE.get(), GOOD_UNTIL.get());
    let is_current = |own: Here| own.version == own.board.counter(Counter::Version).load(Relaxed);
    if now < until && interval == guc::upkeep_interval() && known.is_none_or(is_current) {
        return known;
    }
    GOOD_UNTIL.set((now + SECOND, guc::upkeep_interval()));
    HERE.set(None);
    HERE.set(look(now));
    HERE.get()
}

/// What [`here`] last gave. It calls nothing.
pub fn last() -> Option<Here> {
    HERE.get()
}

#[cold]
fn look(now: i64) -> Option<Here> {
    (bgworker::is_possible() && automatic::is_possible()).then_some(())?;
    let failed = |error: &error::Error| {
        GOOD_UNTIL.set((now + RETRY_AFTER, guc::upkeep_interval()));
        error::log(&format!(
            "pg_selectivity cannot watch statements: {}",
            error.message()
        ));
    };
    let board =
        board::attached().or_else(|| guard::attempt(board::attach).inspect_err(failed).ok())?;
    let version = board.counter(Counter::Version).load(Relaxed);
    let own = report(board, !HAS_ARRIVED.replace(true));
    if VERDICTS.replace(own.verdicts) != own.verdicts {
        cache::forget_plans();
    }
    (own.is_on != 0).then_some(Here {
        board,
        repairs: own.repairs,
        verdicts: own.verdicts,
        version,
    })
}

/// Tells the worker that the database is in use. A connection that is older than `selectivity_disable()`
/// still has upkeep on, so only a new one turns the record on.
pub fn report(board: &Board, is_new: bool) -> super::records::Database {
    let interval = guc::upkeep_interval();
    let own = board.databases.upsert(database(), |own| {
        if is_new || own.arrivals == 0 {
            (own.arrivals, own.is_on) = (own.arrivals + 1, 1);
        }
        if !(1..interval).contains(&own.interval) {
            own.interval = interval;
        }
        own.is_unreached = 0;
        *own
    });
    if own.is_on != 0 {
        board.ask_for_worker();
    }
    own
}

/// The next statement reads the record again.
pub fn forget() {
    GOOD_UNTIL.set((i64::MIN, 0));
}

/// A sample or link has been stored, by whoever.
pub fn note_repair() {
    board::attached().inspect(|board| board.tell(database(), |own| own.repairs += 1));
}

/// That of the caller's runs of a statement, if a plan of it may be barred or on trial.
pub fn history(id: i64) -> Option<History> {
    let here = here().filter(|here| here.verdicts > 0 || ANY_TRIAL.get())?;
    Some(
        here.board
            .statements
            .get(Key::new(catalog::current_role(), id))?
            .history,
    )
}

/// This backend has seen a plan on trial, so from now on it looks.
pub fn note_trial() {
    ANY_TRIAL.set(true);
}
