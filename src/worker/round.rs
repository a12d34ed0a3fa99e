//! One round in a database: drops what is unused, refreshes what has aged, and makes what recurring,
//! costly errors need.

use rustc_hash::FxHashMap;

use super::jobs::Jobs;
use crate::feedback::board::Board;
use crate::feedback::findings::Finding;
use crate::feedback::lacks::{self, Item};
use crate::feedback::{Key, SECOND};
use crate::guc;
use crate::pg::{catalog, counters};
use crate::sample_store::links::{self, Origin};
use crate::sample_store::{self, automatic};

/// A sample or link is made once the statements that need it have been wrong in so many runs, and have
/// taken so long in all. Choices: the time is a small part of what making one takes.
const WRONG_RUNS: u32 = 2;
const COSTLY_MS: f64 = 10.0;

/// A repaired statement that does not run again stays in the list for so long, and for a round at least.
const SHOWN_REPAIRED: i64 = 10 * SECOND;

/// A sample or link that is there.
struct Kept {
    item: Item,
    /// The worker may drop it.
    is_own: bool,
}

pub fn run(board: &'static Board) {
    let Some(mut jobs) = Jobs::new(board) else {
        return;
    };
    let Some(kept) = jobs.read(kept) else { return };
    drop_unused(&mut jobs, &kept);
    for Kept { item, .. } in &kept {
        if let Item::Sample(table) = item
            && jobs.read(|| automatic::holds_excluded(*table)) == Some(true)
        {
            jobs.purge(*table);
        }
        match jobs.read(|| is_due(item)) {
            Some(true) => jobs.make(item, false),
            Some(false) => {
                _ = board.objects.update(item.key(), |own| {
                    if own.failures > 0 {
                        own.forget_failure()
                    }
                })
            }
            None => {}
        }
    }
    let findings = board.findings.select(|own| own.key.is_here());
    let findings: Vec<Finding> = findings
        .into_iter()
        .filter(|own| stays(&mut jobs, own))
        .collect();
    let wanted = repair(&mut jobs, &findings);
    let known: Vec<Key> = kept
        .iter()
        .map(|own| &own.item)
        .chain(&wanted)
        .map(Item::key)
        .collect();
    if !jobs.is_over() {
        board
            .objects
            .remove_all(|key| key.is_here() && !known.contains(key));
    }
}

/// Samples come first.
fn kept() -> Vec<Kept> {
    let samples = automatic::samples().into_iter().map(|own| Kept {
        item: Item::Sample(own.relation),
        is_own: own.shape.is_automatic,
    });
    let links = links::all().into_iter().filter(|(link, origin)| {
        *origin == Origin::Learned || (*origin != Origin::Dropped && links::is_sampled(link))
    });
    samples
        .chain(links.map(|(link, origin)| Kept {
            item: Item::Link(link),
            is_own: origin == Origin::Learned,
        }))
        .collect()
}

fn is_due(item: &Item) -> bool {
    match item {
        Item::Sample(table) => automatic::is_due(*table),
        Item::Link(link) => {
            let has_rows = |table| {
                sample_store::state(table, false).is_some_and(|own| own.set_aside.is_none())
            };
            item.has_tables()
                && links::origin(link).is_some()
                && links::is_linkable(link)
                && !links::is_ready(link)
                && link.tables().into_iter().all(has_rows)
        }
    }
}

/// One whose use is not known, as after a crash, counts as used now.
fn drop_unused(jobs: &mut Jobs, kept: &[Kept]) {
    let now = counters::clock();
    let used = |item: &Item| {
        jobs.board.objects.upsert(item.key(), |own| {
            own.used = if own.used == 0 { now } else { own.used };
            own.used
        })
    };
    let mut own: Vec<(i64, &Item)> = kept
        .iter()
        .filter(|own| own.is_own)
        .map(|own| (used(&own.item), &own.item))
        .collect();
    own.sort_by_key(|(used, item)| (*used, matches!(item, Item::Sample(_))));
    for (used, item) in own {
        if now - used > guc::keep_unused() {
            jobs.drop(item, "it is unused");
        } else if jobs.bytes > guc::storage_limit_bytes() {
            jobs.drop(item, "pg_selectivity.storage_limit leaves no room for it");
        } else if let Some(Some(ban)) = jobs.read(|| item.ban()) {
            jobs.drop(item, ban);
        }
    }
}

/// Takes a statement off the list if it has been repaired, has not run for long, or has lost a table.
fn stays(jobs: &mut Jobs, finding: &Finding) -> bool {
    let (board, now) = (jobs.board, counters::clock());
    let statement = board.statements.get(finding.key);
    let is_restrained = statement.is_some_and(|own| own.history.is_restrained());
    let content = finding.content();
    let mut tables = content.errors.iter().flat_map(|own| &own.relations);
    let is_gone = statement.is_none_or(|own| now - own.last_seen > guc::keep_unused())
        || jobs.read(|| tables.all(|table| catalog::has_relation((*table).into()))) == Some(false);
    let is_over = is_gone
        || (!is_restrained && finding.repaired != 0 && now - finding.repaired > SHOWN_REPAIRED);
    if is_over {
        board.findings.remove(finding.key);
    }
    if is_gone {
        board.statements.remove(finding.key);
        board.tell(finding.key, |own| own.verdicts += u64::from(is_restrained));
    }
    !is_over && !is_restrained
}

/// Returns all that the statements lacked.
fn repair(jobs: &mut Jobs, findings: &[Finding]) -> Vec<Item> {
    let board = jobs.board;
    let mut wanted: FxHashMap<Item, (u32, f64)> = FxHashMap::default();
    let mut lacking: Vec<(Key, Vec<Item>)> = Vec::new();
    for finding in findings {
        let statement = board.statements.get(finding.key);
        let items = jobs
            .read(|| lacks::lacking(&finding.content().needs()))
            .unwrap_or_default();
        for item in &items {
            let (runs, milliseconds) = wanted.entry(item.clone()).or_default();
            *runs = runs.saturating_add(finding.wrong_runs);
            *milliseconds += statement.map_or(0.0, |own| own.total_ms);
        }
        lacking.extend((!items.is_empty()).then_some((finding.key, items)));
    }
    // Whatever needs a link needs its samples, so those come before it.
    let mut wanted: Vec<(Item, (u32, f64))> = wanted.into_iter().collect();
    wanted.sort_by(|a, b| {
        b.1.1
            .total_cmp(&a.1.1)
            .then(matches!(a.0, Item::Link(_)).cmp(&matches!(b.0, Item::Link(_))))
    });
    for (item, _) in wanted
        .iter()
        .filter(|(_, (runs, milliseconds))| *runs >= WRONG_RUNS && *milliseconds >= COSTLY_MS)
    {
        let can_be_made = || {
            !matches!(item, Item::Link(link) if !links::is_sampled(link))
                && !item.is_there()
                && item.ban().is_none()
        };
        if jobs.read(can_be_made) == Some(true) {
            jobs.make(item, true);
        }
    }
    for (key, items) in lacking {
        if jobs.read(|| items.iter().all(Item::is_there)) == Some(true) {
            let now = counters::clock();
            board.findings.update(key, |own| own.repaired = now);
        }
    }
    wanted.into_iter().map(|(item, _)| item).collect()
}
