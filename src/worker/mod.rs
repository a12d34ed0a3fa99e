//! The background worker. One serves the whole server, in one slot: it sleeps until some database is
//! due, connects to it for a round, and hands over to a new process, since a connection cannot move.

mod jobs;
mod round;

use std::cell::Cell;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use crate::feedback::SECOND;
use crate::feedback::board::{self, Board, Counter};
use crate::feedback::records::Database;
use crate::guc;
use crate::pg::bgworker::{self, Exit};
use crate::pg::{catalog, counters, error, pace};

pub use jobs::is_enabled;

/// It looks so often for a database that has been enabled, or whose interval has shrunk.
const LONGEST_SLEEP: i64 = SECOND / 2;
/// What a crash can lose. A choice.
const SAVE_EVERY: i64 = 60 * SECOND;

thread_local! {
    static IS_THE_WORKER: Cell<bool> = const { Cell::new(false) };
}

pub fn run() -> Exit {
    let board = board::attach();
    let own = std::process::id().into();
    if board
        .counter(Counter::Worker)
        .compare_exchange(0, own, SeqCst, SeqCst)
        .is_err()
    {
        return Exit::Done;
    }
    IS_THE_WORKER.set(true);
    board.counter(Counter::Refused).store(0, SeqCst);
    // This is how a shutdown ends it.
    bgworker::at_exit(|| _ = board::attached().map(|board| resign(board, true)));
    if let Some(database) = wait(board) {
        visit(board, database);
    }
    let is_last = next(board).is_none();
    resign(board, is_last);
    if next(board).is_none() {
        board.counter(Counter::Asked).store(0, SeqCst);
        return Exit::Done;
    }
    if bgworker::start() {
        Exit::Done
    } else {
        Exit::Again
    }
}

fn resign(board: &Board, saves: bool) {
    if IS_THE_WORKER.take() {
        let now = counters::clock();
        if (saves || (now - board.counter(Counter::Saved).load(SeqCst)).abs() >= SAVE_EVERY)
            && let Err(why) = board.save()
        {
            error::log(&format!(
                "pg_selectivity could not save its list of statements: {why}"
            ));
        }
        board.counter(Counter::Asked).store(now, SeqCst);
        board.counter(Counter::Worker).store(0, SeqCst);
    }
}

/// The database that has been due the longest, or will be first.
fn next(board: &Board) -> Option<Database> {
    board
        .databases
        .select(|own| own.due().is_some())
        .into_iter()
        .min_by_key(Database::due)
}

fn wait(board: &Board) -> Option<Database> {
    loop {
        let (database, now) = (next(board)?, counters::clock());
        let left = database.due()? - now;
        // The clock may have been set back.
        if left <= 0 || database.last_round > now {
            return Some(database);
        }
        let before = guc::upkeep_interval();
        if bgworker::sleep(Duration::from_micros(left.min(LONGEST_SLEEP) as u64))
            && guc::upkeep_interval() < before
        {
            let interval = guc::upkeep_interval();
            for own in board.databases.select(|_| true) {
                board
                    .databases
                    .update(own.key, |own| own.interval = own.interval.min(interval));
            }
        }
    }
}

fn visit(board: &'static Board, database: Database) {
    let (key, started) = (database.key, counters::clock());
    board
        .databases
        .update(key, |own| (own.is_unreached, own.last_round) = (1, started));
    bgworker::connect(key.database.into());
    board.databases.update(key, |own| own.is_unreached = 0);
    pace::start();
    let look = || {
        forget_dropped(board);
        is_enabled()
    };
    match bgworker::transaction("looking for work", look) {
        Ok(true) => round::run(board),
        // A connection that has arrived since may know of a later `selectivity_enable()`.
        Ok(false) => {
            board.forget_all(key);
            board.tell(key, |own| {
                own.is_on = (own.arrivals != database.arrivals).into()
            });
        }
        Err(_) => {}
    }
    let (now, interval) = (counters::clock(), guc::upkeep_interval());
    board
        .databases
        .update(key, |own| (own.last_round, own.interval) = (now, interval));
}

fn forget_dropped(board: &Board) {
    for own in board.databases.select(|_| true) {
        if !catalog::has_database(own.key.database.into()) {
            board.forget_all(own.key);
            board.databases.remove(own.key);
        }
    }
}
