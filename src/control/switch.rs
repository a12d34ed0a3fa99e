//! `selectivity_enable()` and `selectivity_disable()`. They change the database's settings, so they are
//! transactional, need no restart, and reach standbys.

use std::ffi::CStr;

use pgrx::PgXactCallbackEvent;
use pgrx::pg_sys::Oid;
use serde::{Deserialize, Serialize};

use crate::feedback::board::{self, Board};
use crate::feedback::presence;
use crate::guc::{self, SCOPE_NAME, UNDO_NAME, UPKEEP_NAME};
use crate::pg::database::{self, PRELOAD};
use crate::pg::error::{self, Code, Error};
use crate::pg::{bgworker, cache, catalog, settings, tables, text};
use crate::sample_store::automatic;
use crate::worker;

const LIBRARY: &str = "pg_selectivity";

/// The database's own settings before it was enabled.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Undo {
    scope: Option<String>,
    libraries: Option<String>,
    /// The list that took the place of that one, if any did.
    written: Option<String>,
}

fn undo() -> Option<Undo> {
    Some(serde_json::from_str(&database::own(UNDO_NAME)?).unwrap_or_default())
}

fn check_caller(function: &CStr) {
    if !catalog::is_current_superuser() {
        let message = format!("must be superuser to call {}", function.to_string_lossy());
        Error::new(Code::ERRCODE_INSUFFICIENT_PRIVILEGE, message)
            .detail("It changes which libraries the database's connections load.")
            .raise();
    }
    tables::check_may_write(function);
    automatic::hold_worker();
}

/// A value for `session_preload_libraries`.
fn list(libraries: &[String]) -> String {
    libraries
        .iter()
        .map(|path| text::quote_identifier(path))
        .collect::<Vec<_>>()
        .join(", ")
}

fn set_here(scope: &str, upkeep: &CStr) {
    settings::set(SCOPE_NAME, &text::to_server(scope));
    settings::set(UPKEEP_NAME, upkeep);
    cache::forget_plans();
}

/// Shared memory cannot be rolled back.
fn at_commit(work: fn(&Board)) {
    board::attach();
    pgrx::register_xact_callback(PgXactCallbackEvent::Commit, move || work(board::attach()));
}

/// Has the worker come as soon as it can see what this transaction did.
fn summon_worker() {
    at_commit(|board| {
        board.tell(presence::database(), |own| own.last_round = 0);
        presence::forget();
        if guc::upkeep() && bgworker::is_possible() {
            presence::report(board, true);
        }
    });
}

pub fn enable() -> String {
    check_caller(c"selectivity_enable()");
    let mut undo = undo().unwrap_or_else(|| Undo {
        scope: database::own(SCOPE_NAME),
        ..Undo::default()
    });
    if has_outdated_list() {
        database::alter(PRELOAD, None);
        undo.written = None;
    }
    if !database::preloads_us() {
        let written = list(&[database::session_libraries(), vec![LIBRARY.to_owned()]].concat());
        undo.libraries = database::own(PRELOAD);
        database::alter(PRELOAD, Some(&written));
        undo.written = Some(written);
    }
    database::alter(UNDO_NAME, serde_json::to_string(&undo).ok().as_deref());
    database::alter(SCOPE_NAME, Some("all"));
    database::alter(UPKEEP_NAME, Some("on"));
    set_here("all", c"on");
    summon_worker();
    format!(
        "enabled in database {}, for this connection and later ones",
        text::quote_identifier(&catalog::database_name())
    )
}

/// Takes our library out of a list for this database, and leaves the others. An empty list cannot be dumped.
fn stop_preloading(role: Oid, value: &str) {
    let (ours, others): (Vec<String>, Vec<String>) = database::libraries(value)
        .into_iter()
        .partition(|path| database::is_our_library(path));
    let is_inherited = role == Oid::INVALID && others == inherited_libraries();
    if !ours.is_empty() {
        database::alter_for(
            role,
            PRELOAD,
            (!is_inherited && !others.is_empty())
                .then(|| list(&others))
                .as_deref(),
        );
    }
}

fn inherited_libraries() -> Vec<String> {
    database::libraries(&database::inherited(PRELOAD).unwrap_or_default())
}

/// Whether the database's list is our copy of the server's, which has changed since.
pub fn has_outdated_list() -> bool {
    undo().is_some_and(|undo| {
        let current = list(&[inherited_libraries(), vec![LIBRARY.to_owned()]].concat());
        undo.libraries.is_none()
            && undo
                .written
                .is_some_and(|own| own != current && database::own(PRELOAD) == Some(own))
    })
}

/// What has been changed by hand since stays. Returns the scope that connections have now.
fn restore_settings() -> String {
    if let Some(undo) = undo() {
        match undo.written {
            Some(written) if database::own(PRELOAD).as_ref() == Some(&written) => {
                database::alter(PRELOAD, undo.libraries.as_deref());
            }
            Some(_) => stop_preloading(Oid::INVALID, &database::own(PRELOAD).unwrap_or_default()),
            None => {}
        }
        if database::own(SCOPE_NAME).as_deref() == Some("all") {
            database::alter(SCOPE_NAME, undo.scope.as_deref());
        }
        database::alter(UNDO_NAME, None);
    }
    if database::own(UPKEEP_NAME).is_some() {
        database::alter(UPKEEP_NAME, None);
    }
    let scope = database::for_database(SCOPE_NAME).unwrap_or_else(|| "attached".to_owned());
    set_here(&scope, c"off");
    scope
}

pub fn disable() -> String {
    check_caller(c"selectivity_disable()");
    let scope = restore_settings();
    // The whole server may have it on.
    if worker::is_enabled() {
        database::alter(UPKEEP_NAME, Some("off"));
    }
    let dropped = automatic::drop_all();
    at_commit(|board| {
        if !guc::upkeep() {
            board.tell(presence::database(), |own| own.is_on = 0);
            board.forget_all(presence::database());
        }
    });
    let name = text::quote_identifier(&catalog::database_name());
    let mut done = format!("disabled in database {name}, and dropped {dropped} automatic samples");
    if scope.eq_ignore_ascii_case("all") {
        done += "; pg_selectivity.scope stays all, as it was set by hand";
    }
    if database::by_roles(SCOPE_NAME)
        .iter()
        .any(|own| own.1.eq_ignore_ascii_case("all"))
    {
        done += "; some roles keep a scope of their own";
    }
    done
}

/// The library may be uninstalled next, and a connection that cannot load it fails. A restore creates the
/// extension again, and so keeps the settings.
pub fn before_drop(is_restore: bool) {
    if is_restore {
        if undo().is_some() {
            error::warn(
                "the database keeps loading pg_selectivity, since check_function_bodies = off marks a restore",
            );
        }
        return;
    }
    if undo().is_some() {
        restore_settings();
    }
    let own = database::own(PRELOAD).map(|value| (Oid::INVALID, value));
    for (role, value) in own.into_iter().chain(database::by_roles_here(PRELOAD)) {
        stop_preloading(role, &value);
    }
}
