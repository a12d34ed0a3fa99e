//! The rows of `selectivity_status()`: each thing that upkeep depends on, and its fix if it is wrong.

use std::ffi::CStr;
use std::sync::atomic::Ordering::SeqCst;

use super::{call, misestimates, switch};
use crate::feedback::board::{self, Board, Counter};
use crate::feedback::lacks::Item as Stored;
use crate::feedback::{SECOND, presence};
use crate::guc::{self, SCOPE, SCOPE_NAME, Scope, UPKEEP_NAME};
use crate::pg::database::{self, PRELOAD};
use crate::pg::{bgworker, catalog, compat, counters, guard, settings, text};
use crate::report::literal;
use crate::sample_store::{self, automatic, links};
use crate::worker;

/// A choice, to keep a row short.
const MOST_NAMED: usize = 3;

pub struct Item {
    pub name: &'static str,
    pub ok: bool,
    pub detail: String,
    pub fix: Option<String>,
}

fn right(name: &'static str, detail: impl Into<String>) -> Item {
    Item {
        name,
        ok: true,
        detail: detail.into(),
        fix: None,
    }
}

fn wrong(name: &'static str, detail: impl Into<String>, fix: impl Into<String>) -> Item {
    Item {
        name,
        ok: false,
        detail: detail.into(),
        fix: Some(fix.into()),
    }
}

fn enable() -> String {
    call("selectivity_enable", "")
}

fn some_of(all: &[String]) -> String {
    let more = all
        .len()
        .checked_sub(MOST_NAMED)
        .filter(|more| *more > 0)
        .map(|more| format!("and {more} more"));
    all.iter()
        .take(MOST_NAMED)
        .cloned()
        .chain(more)
        .collect::<Vec<_>>()
        .join("; ")
}

fn database_name() -> String {
    text::quote_identifier(&catalog::database_name())
}

pub fn items() -> Vec<Item> {
    let mut all = vec![library(), scope(), upkeep(), roles()];
    match guard::attempt(board::attach) {
        Ok(board) => all.extend([
            worker(board),
            freshness(),
            storage(board),
            repairs(board),
            restraint(board),
        ]),
        Err(error) => all.push(wrong(
            "shared memory",
            format!("No statement can be watched: {}", error.message()),
            "-- Make room for a dynamic shared memory segment of 13 MB.",
        )),
    }
    all
}

fn library() -> Item {
    match database::preloads_us() {
        true if switch::has_outdated_list() => wrong(
            "library",
            "The server's session_preload_libraries has changed, and this database still has the old list.",
            enable(),
        ),
        true => right("library", "New connections load it."),
        false => wrong(
            "library",
            "New connections do not load it, so pg_selectivity.scope does nothing there.",
            enable(),
        ),
    }
}

fn scope() -> Item {
    if !database::for_database(SCOPE_NAME).is_some_and(|own| own.eq_ignore_ascii_case("all")) {
        wrong(
            "scope",
            "New connections use our estimates only for what is attached, if at all.",
            enable(),
        )
    } else if SCOPE.get() != Scope::All {
        wrong(
            "scope",
            "It is all for new connections, but not for this one.",
            "SET pg_selectivity.scope = 'all';",
        )
    } else {
        right("scope", "Every filter, join and group is estimated.")
    }
}

fn upkeep() -> Item {
    if !worker::is_enabled() {
        wrong(
            "upkeep",
            "Statements are not watched, and nothing is repaired or refreshed.",
            enable(),
        )
    } else if settings::current(c"compute_query_id").as_deref() == Some("off") {
        let fix = format!(
            "ALTER DATABASE {} SET compute_query_id = auto; SET compute_query_id = auto;",
            database_name()
        );
        wrong(
            "upkeep",
            "Statements cannot be told apart, because compute_query_id is off.",
            fix,
        )
    } else {
        right("upkeep", "Statements are watched.")
    }
}

/// A role's own settings override the database's.
fn roles() -> Item {
    let is_shared = database::shared_libraries()
        .iter()
        .any(|path| database::is_our_library(path));
    let (mut details, mut fixes) = (Vec::new(), Vec::new());
    let mut check = |name: &CStr, mend: &dyn Fn(&str) -> Option<String>| {
        for (role, value) in database::by_roles(name) {
            let (role, name) = (catalog::role_label(role), name.to_string_lossy());
            if let Some(value) = mend(&value) {
                details.push(format!("{role} has its own {name}"));
                fixes.push(format!(
                    "ALTER ROLE {role} IN DATABASE {} SET {name} = {value};",
                    database_name()
                ));
            }
        }
    };
    check(PRELOAD, &|value| {
        let own = database::libraries(value);
        let all = own
            .iter()
            .map(|path| literal(path))
            .chain([literal("pg_selectivity")]);
        (!is_shared && !own.iter().any(|path| database::is_our_library(path)))
            .then(|| all.collect::<Vec<_>>().join(", "))
    });
    check(SCOPE_NAME, &|value| {
        (!value.eq_ignore_ascii_case("all")).then(|| literal("all"))
    });
    check(UPKEEP_NAME, &|value| {
        (!settings::is_true(value)).then(|| "on".to_owned())
    });
    match details.is_empty() {
        true => right("roles", "No role's settings leave it out."),
        false => wrong(
            "roles",
            format!("Some roles are left out: {}.", some_of(&details)),
            fixes.join(" "),
        ),
    }
}

fn worker(board: &Board) -> Item {
    if !worker::is_enabled() {
        return wrong("worker", "It does not visit this database.", enable());
    }
    if bgworker::is_standby() {
        return right(
            "worker",
            "A standby has none. It uses the primary's samples and links.",
        );
    }
    let own = presence::report(board, true);
    let [process, refused] =
        [Counter::Worker, Counter::Refused].map(|own| board.counter(own).load(SeqCst));
    if process == 0 && refused != 0 {
        let slots =
            settings::current(c"max_worker_processes").and_then(|own| own.parse::<i32>().ok());
        let fix = format!(
            "ALTER SYSTEM SET max_worker_processes = {}; -- and restart",
            slots.unwrap_or(0) + 1
        );
        return wrong(
            "worker",
            "It cannot start, because no worker slot is free. It is asked for again while statements run.",
            fix,
        );
    }
    match own.last_round {
        0 => right("worker", "Its first round here is due."),
        then => right(
            "worker",
            format!(
                "Its last round here was {} s ago.",
                (counters::clock() - then) / SECOND
            ),
        ),
    }
}

/// Of the caller's tables.
fn freshness() -> Item {
    let states = automatic::samples().into_iter().filter_map(|own| {
        Some((
            Stored::Sample(own.relation),
            sample_store::state(own.relation, true)?.reason(),
        ))
    });
    let links = links::list()
        .into_iter()
        .map(|own| (Stored::Link(own.link), own.reason));
    let all: Vec<(Stored, Option<String>)> = states.chain(links).collect();
    let stale: Vec<String> = all
        .iter()
        .filter(|own| own.1.is_some() && own.0.ban().is_none())
        .map(|own| own.0.label())
        .collect();
    match stale.is_empty() {
        true => right(
            "freshness",
            format!("None of your {} samples and links is stale.", all.len()),
        ),
        false => wrong(
            "freshness",
            format!("Stale: {}.", some_of(&stale)),
            call("selectivity_refresh_samples", ""),
        ),
    }
}

fn storage(board: &Board) -> Item {
    let (used, limit) = (automatic::bytes(), guc::storage_limit_bytes());
    let refused = board
        .objects
        .select(|own| own.key.is_here() && own.wanted_bytes > 0);
    let wanted = used
        + refused
            .iter()
            .map(|own| own.wanted_bytes as usize)
            .sum::<usize>();
    // The size of a link tells of the rows in it.
    let amount = match catalog::may_read_all_stats() {
        true => format!("{} kB of", used.div_ceil(1024)),
        false => "part of".to_owned(),
    };
    let detail = format!(
        "Automatic samples and links take {amount} the {} kB allowed",
        limit / 1024
    );
    if wanted <= limit {
        return right("storage", detail + ".");
    }
    let enough = if catalog::may_read_all_stats() {
        wanted
    } else {
        limit
    };
    let set = format!(
        "SET pg_selectivity.storage_limit = '{}MB';",
        (2 * enough).div_ceil(1 << 20).max(64)
    );
    let fix = format!("ALTER DATABASE {} {set} {set}", database_name());
    wrong("storage", detail + ", and more are needed.", fix)
}

fn repairs(board: &Board) -> Item {
    let failed = board
        .objects
        .select(|own| own.key.is_here() && own.failures > 0);
    let describe = |own: &crate::feedback::records::Object| {
        let table = own.key.object.into();
        (catalog::has_relation(table)
            && (catalog::may_read_all_stats() || compat::may_maintain(table)))
        .then_some(())?;
        let what = if own.key.id == 0 {
            "the sample of"
        } else {
            "a link from"
        };
        Some(format!(
            "{what} {}: {}",
            catalog::relation_label(table),
            own.failure()?
        ))
    };
    let all: Vec<String> = failed.iter().filter_map(describe).collect();
    match all.is_empty() {
        true => right("repairs", "None has failed."),
        false => wrong(
            "repairs",
            format!("Could not make {}.", some_of(&all)),
            "-- Remove the cause, or leave the table out with selectivity_exclude().",
        ),
    }
}

fn restraint(board: &Board) -> Item {
    let statements = misestimates::statements(board);
    let restrained = statements
        .iter()
        .filter(|own| own.history.is_restrained())
        .count();
    right(
        "statements",
        format!(
            "{} are listed in selectivity_misestimates, of which {restrained} are back on stock's estimates.",
            statements.len()
        ),
    )
}
