//! What is kept of each database, statement, sample and link. Times are the server's, in microseconds.

use bytemuck::{Pod, Zeroable};

use super::SECOND;
use super::table::{Key, Record};
use crate::guc;
use crate::restraint::History;

/// A statement's rows are counted in its first runs, and then once in so many runs and milliseconds of
/// them, which bounds the cost. A rare one is counted again after an hour. All are choices.
const FIRST_RUNS: u32 = 5;
const ONE_RUN_IN: u64 = 100;
const ONCE_IN_MS: f64 = 100.0;
const AT_LEAST_EVERY: i64 = 3600 * SECOND;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Database {
    pub key: Key,
    /// Each connection with upkeep on raises it once.
    pub arrivals: u64,
    /// Raised whenever a sample or link is stored.
    pub repairs: u64,
    /// Raised whenever a plan is barred or a statement is let go.
    pub verdicts: u64,
    /// When the last round ended, and how long after that the next is due.
    pub last_round: i64,
    pub interval: i64,
    /// The worker has found upkeep on, or has yet to look.
    pub is_on: u32,
    /// The worker has set out for it and not arrived, as when it has been dropped. Any activity there
    /// clears this.
    pub is_unreached: u32,
}

impl Record for Database {
    const MOST: usize = 4096;

    fn worth(&self) -> (u8, i64) {
        (self.due().is_some().into(), self.last_round)
    }
}

impl Database {
    /// When its next round may start, if it gets any.
    pub fn due(&self) -> Option<i64> {
        (self.is_on != 0 && self.is_unreached == 0).then_some(self.last_round + self.interval)
    }
}

/// One role's runs of a statement.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Statement {
    pub key: Key,
    pub calls: u64,
    pub total_ms: f64,
    pub last_seen: i64,
    pub history: History,
    counted_runs: u32,
    /// It has a `Finding`, unless that has had to make room.
    pub is_listed: u32,
    /// As they were when its rows were last counted.
    calls_then: u64,
    total_ms_then: f64,
    time_then: i64,
    repairs_then: u64,
}

impl Record for Statement {
    const MOST: usize = 16_384;

    fn worth(&self) -> (u8, i64) {
        (
            2 * u8::from(self.history.is_restrained()) + u8::from(self.is_listed != 0),
            self.last_seen,
        )
    }
}

impl Statement {
    /// Whether the rows of its next run are to be counted. One that is listed may have been cured.
    pub fn is_due(&self, now: i64, repairs: u64) -> bool {
        let age = now - self.time_then;
        let may_be_cured = repairs != self.repairs_then || age >= guc::upkeep_interval();
        !self.history.is_restrained()
            && (self.counted_runs < FIRST_RUNS
                || (self.calls - self.calls_then >= ONE_RUN_IN
                    && self.total_ms - self.total_ms_then >= ONCE_IN_MS)
                || (self.is_listed != 0 && may_be_cured)
                || age >= AT_LEAST_EVERY)
    }

    pub fn note_count(&mut self, repairs: u64) {
        self.counted_runs = (self.counted_runs + 1).min(FIRST_RUNS);
        (self.calls_then, self.total_ms_then) = (self.calls, self.total_ms);
        (self.time_then, self.repairs_then) = (self.last_seen, repairs);
    }

    /// Has its next few runs counted, to tell whether an error recurs.
    pub fn look_closer(&mut self) {
        self.counted_runs = self.counted_runs.min(FIRST_RUNS - 2);
    }
}

/// A sample or link that the worker keeps, or has failed to make.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Object {
    pub key: Key,
    pub used: i64,
    pub retry_at: i64,
    /// If it was over the storage limit, the room that it would take.
    pub wanted_bytes: u64,
    pub failures: u32,
    /// Those among them for a sample that was too large.
    pub shrinks: u32,
    length: u64,
    failure: [u8; 200],
}

impl Record for Object {
    const MOST: usize = 8192;

    fn worth(&self) -> (u8, i64) {
        (0, self.used)
    }
}

impl Object {
    /// Why the worker's last attempt failed.
    pub fn failure(&self) -> Option<String> {
        let bytes = self.failure.get(..self.length as usize)?;
        (!bytes.is_empty()).then(|| String::from_utf8_lossy(bytes).into_owned())
    }

    pub fn set_failure(&mut self, message: &str) {
        let length = message.floor_char_boundary(self.failure.len());
        self.failure[..length].copy_from_slice(&message.as_bytes()[..length]);
        self.length = length as u64;
    }

    pub fn forget_failure(&mut self) {
        *self = Self {
            key: self.key,
            used: self.used,
            ..Self::zeroed()
        };
    }
}
