//! What `guc.rs` needs beyond pgrx's own settings, and the server's settings that we read.

use std::ffi::{CStr, CString, c_char, c_int};
use std::ptr::{null, null_mut};
use std::sync::atomic::{AtomicI32, Ordering};

use pgrx::pg_sys;

use super::{list, text};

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

/// The entries of `shared_preload_libraries` and of `session_preload_libraries`, as this connection
/// found them.
pub fn preloaded_libraries() -> [Vec<String>; 2] {
    // SAFETY: the backend has one thread. Each setting is a C string, and is split in a copy.
    unsafe {
        [
            pg_sys::shared_preload_libraries_string,
            pg_sys::session_preload_libraries_string,
        ]
        .map(|setting| {
            let mut names = null_mut();
            pg_sys::SplitDirectoriesString(
                pg_sys::pstrdup(setting),
                b',' as c_char,
                &raw mut names,
            );
            let names = list::items::<c_char>(names).into_iter();
            names.map(|name| text::read(name)).collect()
        })
    }
}
