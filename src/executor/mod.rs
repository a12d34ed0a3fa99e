//! Watches statements as they run: times them, counts the rows of some runs, and records where their
//! errors start. `init.rs` installs it in the executor's hooks.

mod errors;

use crate::feedback::findings::{Content, Misestimate};
use crate::feedback::local::{self, Local};
use crate::feedback::presence::{self, Here};
use crate::feedback::records::Statement;
use crate::feedback::{Key, SECOND, lacks};
use crate::guc::{self, SCOPE, Scope};
use crate::model::Model;
use crate::pg::runs::{Ending, Run, Watcher};
use crate::pg::{catalog, counters};
use crate::restraint::Timed;
use crate::sample_store::tune::Needs;

/// Short runs are reported together once they have taken so long, or a second has passed. A choice,
/// which makes the lock's cost a small share of theirs.
const REPORT_MS: f64 = 1.0;

/// With no repair in between, so many right runs take a statement off the list. A choice.
const RIGHT_RUNS: u32 = 5;

pub const WATCHER: Watcher = Watcher {
    is_on: || guc::upkeep() && SCOPE.get() == Scope::All,
    skips_lookups: || SCOPE.get() == Scope::All && guc::MODEL.get() == Model::Auto,
    is_suspect: |id| {
        presence::history(id).is_some_and(|own| own.is_restrained() || own.is_on_trial())
    },
    doubts,
    prefers_stocks,
    start,
    end,
};

fn doubts(id: i64, shape: u32) -> bool {
    local::with(id, |own| own.is_replaced = false);
    presence::history(id).is_some_and(|own| own.doubts(shape))
}

fn prefers_stocks(id: i64, [ours, stocks]: [u32; 2]) -> bool {
    let key = Key::new(catalog::current_role(), id);
    let judge = |statement: &mut Statement| {
        if stocks == ours || statement.history.bars(stocks) {
            statement.history.clear(stocks);
        }
        statement.history.bars(ours)
    };
    let is_replaced =
        presence::last().is_some_and(|here| here.board.statements.update(key, judge) == Some(true));
    local::with(id, |own| own.is_replaced = is_replaced);
    is_replaced
}

fn start(id: i64) -> Option<bool> {
    let here = presence::here()?;
    if local::with(id, |own| own.calls > 0) {
        return Some(false);
    }
    let known = here
        .board
        .statements
        .get(Key::new(catalog::current_role(), id));
    local::with(id, |own| own.repairs = here.repairs);
    Some(known.is_none_or(|known| known.is_due(counters::statement_time(), here.repairs)))
}

fn end(run: &Run) {
    let now = counters::statement_time();
    let batch = local::of_role(run.role, run.id(), |own| {
        (own.calls, own.milliseconds) = (own.calls + 1, own.milliseconds + run.milliseconds);
        let is_due = run.is_counted
            || own.is_followed
            || own.milliseconds >= REPORT_MS
            || now - own.reported >= SECOND;
        is_due.then(|| std::mem::take(own))
    });
    if let Some((here, mut own)) = presence::last().zip(batch) {
        report(here, run, &mut own);
        local::of_role(run.role, run.id(), |kept| {
            *kept = Local {
                calls: 0,
                milliseconds: 0.0,
                reported: now,
                ..own
            }
        });
    }
}

fn report(here: Here, run: &Run, own: &mut Local) {
    let (key, now) = (Key::new(run.role, run.id()), counters::clock());
    let timed = Timed {
        milliseconds: run.milliseconds,
        shape: run.shape(),
        is_replaced: own.is_replaced,
        is_cancelled: run.ending == Ending::Cancelled,
    };
    let (before, statement) = here.board.statements.upsert(key, |statement| {
        let before = statement.history;
        statement.calls += own.calls;
        statement.total_ms += own.milliseconds;
        statement.last_seen = now;
        statement.history.note(timed);
        if run.is_counted {
            statement.note_count(own.repairs);
        }
        (before, *statement)
    });
    let (is_restrained, mut is_listed) =
        (statement.history.is_restrained(), statement.is_listed != 0);
    if statement.history.is_on_trial() {
        presence::note_trial();
    }
    let is_barred = statement.history.bars(timed.shape) && !before.bars(timed.shape);
    if is_barred || is_restrained != before.is_restrained() {
        here.board.tell(key, |database| database.verdicts += 1);
    }
    let errors = if is_restrained {
        None
    } else {
        errors::of(run, &own.needs)
    };
    match errors {
        Some(errors) if !errors.is_empty() => {
            list(here, key, statement.total_ms, own, errors);
            is_listed = true;
        }
        Some(_) if is_listed => is_listed = stays_listed(here, key, own.repairs),
        None if is_barred && !is_listed => {
            list(here, key, statement.total_ms, own, Vec::new());
            is_listed = true;
        }
        _ => {}
    }
    if is_listed != (statement.is_listed != 0) {
        here.board.statements.update(key, |statement| {
            statement.is_listed = is_listed.into();
            if is_listed {
                statement.look_closer();
            }
        });
    }
    own.is_followed = is_listed || statement.history.is_undecided();
    if now - own.marked >= (guc::keep_unused() / 4).min(60 * SECOND) {
        own.marked = now;
        mark_used(here, &own.needs, now);
    }
}

fn list(here: Here, key: Key, total_ms: f64, own: &mut Local, errors: Vec<Misestimate>) {
    let mut needs = own.needs.clone();
    let tables = errors
        .iter()
        .flat_map(|error| &error.relations)
        .map(|table| (*table).into());
    needs.add(&Needs {
        tables: tables.collect(),
        links: Vec::new(),
    });
    // With other constants, or after DDL, it may need more than it did at first.
    own.has_needs = false;
    let (content, now) = (Content::new(errors, &needs).encode(), counters::clock());
    here.board.findings.upsert(key, |finding| {
        finding.set_content(&content);
        (finding.last_seen, finding.total_ms, finding.repairs) = (now, total_ms, own.repairs);
        (finding.wrong_runs, finding.right_runs) = (finding.wrong_runs.saturating_add(1), 0);
        finding.repaired = 0;
    });
}

/// After a run with no error. That may only have had other constants, unless there has been a repair.
fn stays_listed(here: Here, key: Key, repairs: u64) -> bool {
    let stays = here.board.findings.update(key, |finding| {
        finding.right_runs += 1;
        finding.repairs == repairs && finding.right_runs < RIGHT_RUNS
    });
    if stays == Some(false) {
        here.board.findings.remove(key);
    }
    stays == Some(true)
}

fn mark_used(here: Here, needs: &Needs, now: i64) {
    for item in lacks::items(needs) {
        here.board
            .objects
            .update(item.key(), |object| object.used = now);
    }
}
