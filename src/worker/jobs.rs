//! Runs each piece of the worker's work in a transaction of its own, so that one table's error costs no
//! other, and keeps all of them within the storage limit.

use pgrx::pg_sys::Oid;

use crate::feedback::SECOND;
use crate::feedback::board::Board;
use crate::feedback::lacks::Item;
use crate::feedback::presence;
use crate::guc;
use crate::pg::error::{self, Code, Error};
use crate::pg::{bgworker, counters, database, pace, settings};
use crate::sample_store::links;
use crate::sample_store::tune::DEFAULT_ROWS;
use crate::sample_store::{automatic, exclude};

/// The wait after a failure doubles up to this. A choice.
const LONGEST_WAIT: i64 = 3600 * SECOND;

/// A sample that is too large is tried again with a quarter of the rows, up to so many times.
const MOST_SHRINKS: u32 = 3;

/// As the catalog has it now, whatever this connection started with.
pub fn is_enabled() -> bool {
    automatic::is_possible()
        && database::for_database(guc::UPKEEP_NAME).is_some_and(|own| settings::is_true(&own))
}

pub struct Jobs {
    pub board: &'static Board,
    /// Those of the automatic samples and links.
    pub bytes: usize,
    /// The round is to end: upkeep is off, or someone needs the database to themselves.
    is_over: bool,
}

impl Jobs {
    pub fn new(board: &'static Board) -> Option<Self> {
        let mut jobs = Self {
            board,
            bytes: 0,
            is_over: false,
        };
        jobs.bytes = jobs.read(automatic::bytes)?;
        Some(jobs)
    }

    pub fn is_over(&self) -> bool {
        self.is_over
    }

    fn run<T>(&mut self, activity: &str, work: impl FnOnce() -> T) -> Option<Result<T, Error>> {
        (!self.is_over).then_some(())?;
        let outcome = bgworker::transaction(activity, || (!pace::is_database_wanted()).then(work))
            .transpose();
        self.is_over = outcome.is_none();
        outcome
    }

    /// `None` if it cannot be done now.
    pub fn read<T>(&mut self, work: impl FnOnce() -> T) -> Option<T> {
        let complain = |error: &Error| {
            if !error.is_interruption() {
                error::warn(&format!(
                    "the pg_selectivity worker skips a step: {}",
                    error.message()
                ));
            }
        };
        self.run("looking for work", work)?
            .inspect_err(complain)
            .ok()
    }

    /// Locks the item's tables, does the work, and counts the bytes anew. `check` is given those before
    /// it commits.
    fn change(
        &mut self,
        verb: &str,
        item: &Item,
        work: impl FnOnce(),
        check: impl FnOnce(usize),
    ) -> Option<Result<String, Error>> {
        let (activity, bytes) = (
            format!("{verb} {}", self.read(|| item.label())?),
            self.bytes,
        );
        let outcome = self.run(&activity, || {
            let tables = item.tables();
            automatic::lock(&tables);
            // With those locks, a `selectivity_disable()` has either committed or waits for us.
            is_enabled().then(|| {
                let before = automatic::bytes_at(&tables);
                work();
                let after = (bytes + automatic::bytes_at(&tables)).saturating_sub(before);
                check(after);
                after
            })
        });
        let outcome = outcome?.transpose();
        self.is_over = outcome.is_none();
        Some(outcome?.map(|bytes| {
            self.bytes = bytes;
            activity
        }))
    }

    pub fn drop(&mut self, item: &Item, why: &str) {
        let work = || match item {
            Item::Sample(table) => automatic::drop_sample(*table),
            Item::Link(link) => automatic::drop_link(link),
        };
        if let Some(Ok(activity)) = self.change("dropping", item, work, drop) {
            error::log(&format!("pg_selectivity: {activity}, because {why}"));
            self.board.objects.remove(item.key());
        }
    }

    /// An exclusion can reach a sample later, when its table becomes a partition.
    pub fn purge(&mut self, table: Oid) {
        self.change(
            "purging",
            &Item::Sample(table),
            || _ = exclude::enforce(table),
            drop,
        );
    }

    /// Makes it, or with `is_new` false makes it anew. Only a new one is refused for its size: an old one
    /// that has grown pushes out the least used.
    pub fn make(&mut self, item: &Item, is_new: bool) {
        let (board, now, limit, before) = (
            self.board,
            counters::clock(),
            guc::storage_limit_bytes(),
            self.bytes,
        );
        let object = board.objects.upsert(item.key(), |own| {
            own.used = if is_new || own.used == 0 {
                now
            } else {
                own.used
            };
            *own
        });
        if now < object.retry_at {
            return;
        }
        let mut wanted = object.wanted_bytes as usize;
        if is_new && before + wanted.max(1) > limit {
            self.refuse(item, wanted.max(1));
            return;
        }
        let work = || match item {
            Item::Sample(table) => automatic::sample(
                *table,
                DEFAULT_ROWS >> (2 * object.shrinks.min(MOST_SHRINKS)),
            ),
            Item::Link(link) => {
                links::check(link);
                automatic::link(link);
            }
        };
        let check = |after: usize| {
            wanted = after.saturating_sub(before);
            if is_new && after > limit {
                Error::new(
                    Code::ERRCODE_CONFIGURATION_LIMIT_EXCEEDED,
                    "over the storage limit",
                )
                .raise();
            }
        };
        match self.change(
            if is_new { "making" } else { "refreshing" },
            item,
            work,
            check,
        ) {
            Some(Ok(activity)) => {
                board.objects.update(item.key(), |own| own.forget_failure());
                presence::note_repair();
                if is_new {
                    error::log(&format!("pg_selectivity: {activity}"));
                }
            }
            Some(Err(error)) if error.is(Code::ERRCODE_CONFIGURATION_LIMIT_EXCEEDED) => {
                self.refuse(item, wanted)
            }
            Some(Err(error)) if !error.is_interruption() => self.fail(item, &error),
            _ => {}
        }
    }

    fn refuse(&self, item: &Item, bytes: usize) {
        self.board.objects.update(item.key(), |own| {
            own.wanted_bytes = bytes as u64;
            own.set_failure("pg_selectivity.storage_limit leaves no room for it");
        });
    }

    fn fail(&mut self, item: &Item, error: &Error) {
        let (label, message) = (
            self.read(|| item.label()).unwrap_or_default(),
            error.message(),
        );
        error::warn(&format!("pg_selectivity could not make {label}: {message}"));
        // The server's message may quote a value.
        let shown = if error.is_servers() {
            "it failed with an error, which the server's log has"
        } else {
            &message
        };
        let (now, interval) = (counters::clock(), guc::upkeep_interval());
        let is_too_large = error.is(Code::ERRCODE_PROGRAM_LIMIT_EXCEEDED);
        self.board.objects.update(item.key(), |own| {
            own.retry_at = now + (interval << own.failures.min(16)).min(LONGEST_WAIT);
            own.failures = own.failures.saturating_add(1);
            own.shrinks += u32::from(is_too_large);
            own.set_failure(shown);
        });
    }
}
