//! What `guc.rs` needs beyond pgrx's own settings, and the server's settings that we read.

use std::ffi::{CStr, CString, c_char, c_int};
use std::ptr::{null, null_mut};
use std::sync::atomic::{AtomicI32, Ordering};

use pgrx::pg_sys::{self, Datum, Oid};

use super::{catalog, compat, list, syscache, text};

/// A setting whose value is the place of one of its labels.
pub struct EnumSetting(AtomicI32);

impl EnumSetting {
    pub const fn new() -> Self {
        Self(AtomicI32::new(0))
    }

    pub fn get(&self) -> usize {
        self.0.load(Ordering::Relaxed) as usize
    }

    /// The first label is the default.
    pub fn define<'a>(
        &'static self,
        name: &str,
        description: &'static CStr,
        labels: impl Iterator<Item = &'a str>,
    ) {
        let forever = |text: String| CString::new(text).unwrap_or_default().into_raw();
        let entry = |name, val| pg_sys::config_enum_entry {
            name,
            val,
            hidden: false,
        };
        let entries = labels.zip(0..);
        let entries = entries.map(|(value, n)| entry(forever(value.into()), n));
        let entries: Vec<_> = entries.chain([entry(null(), 0)]).collect();
        // SAFETY: the names, the table and the variable all live as long as the backend, and the
        // server stores only numbers from the table.
        unsafe {
            pg_sys::DefineCustomEnumVariable(
                forever(name.into()),
                description.as_ptr(),
                null(),
                self.0.as_ptr(),
                0,
                entries.leak().as_ptr(),
                pg_sys::GucContext::PGC_USERSET,
                pg_sys::GUC_EXPLAIN as c_int,
                None,
                None,
                None,
            );
        }
    }
}

pub fn reserve_prefix(prefix: &CStr) {
    // SAFETY: a C string.
    unsafe { pg_sys::MarkGUCPrefixReserved(prefix.as_ptr()) };
}

/// `cpu_tuple_cost`, `seq_page_cost` and `cpu_operator_cost`.
pub fn costs() -> (f64, f64, f64) {
    // SAFETY: the backend has one thread.
    unsafe {
        (
            pg_sys::cpu_tuple_cost,
            pg_sys::seq_page_cost,
            pg_sys::cpu_operator_cost,
        )
    }
}

/// The planner's count of the processes that share a scan: the leader helps less as workers grow.
pub fn divisor(workers: i32) -> f64 {
    /// From `get_parallel_divisor`.
    const LEADER_SPENDS_ON_EACH: f64 = 0.3;
    let leader = (1.0 - LEADER_SPENDS_ON_EACH * f64::from(workers)).max(0.0);
    // SAFETY: the backend has one thread.
    f64::from(workers)
        + if unsafe { pg_sys::parallel_leader_participation } {
            leader
        } else {
            0.0
        }
}

pub fn forces_custom_plans() -> bool {
    let custom = pg_sys::PlanCacheMode::PLAN_CACHE_MODE_FORCE_CUSTOM_PLAN as c_int;
    // SAFETY: the backend has one thread.
    unsafe { pg_sys::plan_cache_mode == custom }
}

pub fn shared_libraries() -> Vec<String> {
    // SAFETY: the backend has one thread, and the setting is a C string.
    libraries(&unsafe { text::read(pg_sys::shared_preload_libraries_string) })
}

/// `session_preload_libraries`, as [`for_database`] gives it.
pub fn session_libraries() -> Vec<String> {
    // SAFETY: the backend has one thread, and the setting is a C string.
    let own = unsafe { text::read(pg_sys::session_preload_libraries_string) };
    libraries(&for_database(c"session_preload_libraries", &own).unwrap_or_default())
}

fn libraries(setting: &str) -> Vec<String> {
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
/// `own` is this connection's value, which counts only if it is the whole server's.
pub fn for_database(name: &CStr, own: &str) -> Option<String> {
    let stored = |database| {
        stored_for(database).into_iter().find_map(|entry| {
            let (key, value) = entry.split_once('=')?;
            (key.as_bytes().eq_ignore_ascii_case(name.to_bytes())).then(|| value.to_owned())
        })
    };
    let server_wide = || match compat::setting_source(name)? {
        ..=pg_sys::GucSource::PGC_S_ARGV => Some(own.to_owned()),
        _ => in_files(name),
    };
    (stored(catalog::database()).or_else(|| stored(Oid::INVALID))).or_else(server_wide)
}

/// The `name=value` entries for every role in a database, or with no database in all of them.
fn stored_for(database: Oid) -> Vec<String> {
    /// `pg_db_role_setting`, which pgrx does not have.
    const CATALOG: u32 = 2964;
    let lock = pg_sys::AccessShareLock as pg_sys::LOCKMODE;
    let mut keys = [(1, database), (2, Oid::INVALID)]
        .map(|(column, oid)| syscache::key(column, pg_sys::F_OIDEQ, oid.into()));
    let (mut values, mut nulls) = ([Datum::null(); 3], [true; 3]);
    // SAFETY: the catalog's columns are a database, a role and an array of text. After an error the
    // resource owner closes the scan.
    unsafe {
        let table = pg_sys::table_open(CATALOG.into(), lock);
        let keys = keys.as_mut_ptr();
        let scan = pg_sys::systable_beginscan(table, Oid::INVALID, false, null_mut(), 2, keys);
        if let Some(row) = pg_sys::systable_getnext(scan).as_mut() {
            pg_sys::heap_deform_tuple(
                row,
                (*table).rd_att,
                values.as_mut_ptr(),
                nulls.as_mut_ptr(),
            );
        }
        let read = |entry: Datum| text::read(pg_sys::text_to_cstring(entry.cast_mut_ptr()));
        let entries = (!nulls[2]).then(|| syscache::items(values[2]));
        let entries = entries.into_iter().flatten().map(read).collect();
        pg_sys::systable_endscan(scan);
        pg_sys::table_close(table, lock);
        entries
    }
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
