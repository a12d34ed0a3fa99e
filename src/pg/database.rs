//! The settings that a database's new connections get (`pg_db_role_setting`), read and changed.

use std::ffi::{CStr, c_char, c_int};
use std::ptr::{null, null_mut};

use pgrx::pg_sys::{self, Oid};

use super::store::{Store, Written};
use super::{catalog, compat, guard, list, memory, settings, text};

pub const PRELOAD: &CStr = c"session_preload_libraries";

pub fn shared_libraries() -> Vec<String> {
    libraries(&settings::current(c"shared_preload_libraries").unwrap_or_default())
}

/// Those of [`for_database`].
pub fn session_libraries() -> Vec<String> {
    libraries(&for_database(PRELOAD).unwrap_or_default())
}

/// Whether an item of such a list is this extension's library.
pub fn is_our_library(path: &str) -> bool {
    std::path::Path::new(path)
        .file_stem()
        .is_some_and(|name| name == "pg_selectivity")
}

pub fn preloads_us() -> bool {
    [shared_libraries(), session_libraries()]
        .iter()
        .flatten()
        .any(|path| is_our_library(path))
}

pub fn libraries(setting: &str) -> Vec<String> {
    let (setting, mut names) = (text::to_server(setting), null_mut());
    // SAFETY: a C string, which is split in a copy.
    unsafe {
        let copy = pg_sys::pstrdup(setting.as_ptr());
        pg_sys::SplitDirectoriesString(copy, b',' as c_char, &raw mut names);
        let names = list::items::<c_char>(names).into_iter();
        let names = names.map(|name| text::read(name));
        names.filter(|name| !name.is_empty()).collect()
    }
}

/// What a new connection to this database gets if its role sets nothing, or `None` for the default.
pub fn for_database(name: &CStr) -> Option<String> {
    own(name).or_else(|| inherited(name))
}

/// What ALTER DATABASE has set.
pub fn own(name: &CStr) -> Option<String> {
    stored(catalog::database(), name)
        .into_iter()
        .find(|own| own.0 == Oid::INVALID)
        .map(|own| own.1)
}

/// What the database would have without that. This connection's value counts only if it is the whole
/// server's.
pub fn inherited(name: &CStr) -> Option<String> {
    let for_all = stored(Oid::INVALID, name)
        .into_iter()
        .find(|own| own.0 == Oid::INVALID);
    for_all
        .map(|own| own.1)
        .or_else(|| match compat::setting_source(name)? {
            ..=pg_sys::GucSource::PGC_S_ARGV => settings::current(name),
            _ => on_command_line(name).or_else(|| in_files(name)),
        })
}

/// The roles that have a value of their own here, which overrides the database's.
pub fn by_roles(name: &CStr) -> Vec<(Oid, String)> {
    let mut all = Vec::new();
    for (role, value) in [catalog::database(), Oid::INVALID]
        .into_iter()
        .flat_map(|own| stored(own, name))
    {
        let is_new = role != Oid::INVALID && all.iter().all(|(known, _)| *known != role);
        all.extend(is_new.then_some((role, value)));
    }
    all
}

/// Each role's value in a database. An invalid oid stands for all of either.
fn stored(database: Oid, name: &CStr) -> Vec<(Oid, String)> {
    /// `pg_db_role_setting`, which pgrx does not have.
    const CATALOG: u32 = 2964;
    let mut found = Vec::new();
    Store::new(CATALOG.into(), Oid::INVALID).scan(&[(1, Written::oid(database))], |row| {
        let value = row.texts(c"setconfig").into_iter().find_map(|entry| {
            let (key, value) = entry.split_once('=')?;
            (key.as_bytes().eq_ignore_ascii_case(name.to_bytes())).then(|| value.to_owned())
        });
        found.extend(row.oid(c"setrole", pg_sys::OIDOID).zip(value));
    });
    found
}

/// Those that have one for this database alone.
pub fn by_roles_here(name: &CStr) -> Vec<(Oid, String)> {
    let mut all = stored(catalog::database(), name);
    all.retain(|own| own.0 != Oid::INVALID);
    all
}

/// ALTER DATABASE SET, or with no value RESET, with a superuser's rights.
pub fn alter(name: &CStr, value: Option<&str>) {
    alter_for(Oid::INVALID, name, value);
}

/// The same for a role in this database.
pub fn alter_for(role: Oid, name: &CStr, value: Option<&str>) {
    use pg_sys::VariableSetKind::{VAR_RESET, VAR_SET_CURRENT};
    unsafe extern "C-unwind" {
        fn AlterSetting(database: Oid, role: Oid, statement: *mut pg_sys::VariableSetStmt);
    }
    // SAFETY: the statement's name outlives it. An error restores the user.
    let run = |kind| unsafe {
        let (mut user, mut context) = (Oid::INVALID, 0);
        pg_sys::GetUserIdAndSecContext(&raw mut user, &raw mut context);
        let as_other = context | pg_sys::SECURITY_LOCAL_USERID_CHANGE as c_int;
        pg_sys::SetUserIdAndSecContext(pg_sys::BOOTSTRAP_SUPERUSERID.into(), as_other);
        let statement = memory::allocate(pg_sys::VariableSetStmt {
            type_: pg_sys::NodeTag::T_VariableSetStmt,
            kind,
            name: name.as_ptr().cast_mut(),
            ..Default::default()
        });
        let database = catalog::database();
        pg_sys::ffi::pg_guard_ffi_boundary(|| AlterSetting(database, role, statement));
        pg_sys::SetUserIdAndSecContext(user, context);
        pg_sys::CommandCounterIncrement();
    };
    match value {
        Some(value) => guard::with_setting(name, &text::to_server(value), || run(VAR_SET_CURRENT)),
        None => run(VAR_RESET),
    }
}

/// The server forgets this too, but writes its arguments to a file, each in double quotes.
fn on_command_line(name: &CStr) -> Option<String> {
    let line = std::fs::read_to_string("postmaster.opts").ok()?;
    let (_, arguments) = line.trim_end().strip_suffix('"')?.split_once(" \"")?;
    arguments
        .split("\" \"")
        .filter_map(|argument| {
            let (key, value) = argument.split_once('=')?;
            let key = key
                .strip_prefix("-c")
                .unwrap_or(key)
                .trim_start_matches(['-', ' '])
                .replace('-', "_");
            key.as_bytes()
                .eq_ignore_ascii_case(name.to_bytes())
                .then(|| value.to_owned())
        })
        .last()
}

/// The last value in the configuration files. The server forgets it where a role has its own.
fn in_files(name: &CStr) -> Option<String> {
    let (mut head, mut tail) = (null_mut(), null_mut());
    let quietly = pg_sys::DEBUG5 as c_int;
    // SAFETY: the parser only reads the files, into a list in the current memory context. An entry
    // for a syntax error has no name.
    unsafe {
        for file in [pg_sys::ConfigFileName, c"postgresql.auto.conf".as_ptr()] {
            let (head, tail) = (&raw mut head, &raw mut tail);
            pg_sys::ParseConfigFile(file, false, null(), 0, 0, quietly, head, tail);
        }
        std::iter::successors(head.as_ref(), |entry| entry.next.as_ref())
            .filter(|e| !e.name.is_null() && pg_sys::pg_strcasecmp(e.name, name.as_ptr()) == 0)
            .last()
            .map(|entry| text::read(entry.value))
    }
}
