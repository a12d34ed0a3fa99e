//! What `guc.rs` needs beyond pgrx's own settings, and the server's settings that we read.

use std::ffi::{CStr, CString, c_int, c_void};
use std::ptr::null;
use std::sync::atomic::{AtomicBool, AtomicI32, Ordering};

use pgrx::pg_sys::{self};

use super::text;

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

/// A superuser's setting that has the server give each statement a `queryid` once it is on, unless
/// `compute_query_id` is off.
pub struct WatchSetting(AtomicBool);

impl WatchSetting {
    pub const fn new() -> Self {
        Self(AtomicBool::new(false))
    }

    pub fn get(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }

    pub fn define(&'static self, name: &'static CStr, description: &'static CStr) {
        unsafe extern "C-unwind" fn assigned(is_on: bool, _: *mut c_void) {
            if is_on {
                // SAFETY: it only sets a flag.
                unsafe { pg_sys::EnableQueryId() };
            }
        }
        let (value, context) = (self.0.as_ptr(), pg_sys::GucContext::PGC_SUSET);
        let (name, description) = (name.as_ptr(), description.as_ptr());
        // SAFETY: the names and the variable live as long as the backend.
        unsafe {
            pg_sys::DefineCustomBoolVariable(
                name,
                description,
                null(),
                value,
                false,
                context,
                0,
                None,
                Some(assigned),
                None,
            );
        }
    }
}

/// This connection's value, whoever may see it. `None` if there is no such setting.
pub fn current(name: &CStr) -> Option<String> {
    // SAFETY: the result is NULL or a C string.
    unsafe {
        let value = pg_sys::GetConfigOption(name.as_ptr(), true, false);
        (!value.is_null()).then(|| text::read(value))
    }
}

/// As a superuser's SET.
pub fn set(name: &CStr, value: &CStr) {
    let (context, source) = (
        pg_sys::GucContext::PGC_SUSET,
        pg_sys::GucSource::PGC_S_SESSION,
    );
    // SAFETY: C strings.
    unsafe { pg_sys::SetConfigOption(name.as_ptr(), value.as_ptr(), context, source) };
}

/// Sets it until [`pop`], or an error. This is what ANALYZE does around an owner's code.
pub(super) fn push(name: &CStr, value: &CStr) -> c_int {
    let (context, source) = (
        pg_sys::GucContext::PGC_SUSET,
        pg_sys::GucSource::PGC_S_SESSION,
    );
    let action = pg_sys::GucAction::GUC_ACTION_SAVE;
    // SAFETY: C strings.
    unsafe {
        let level = pg_sys::NewGUCNestLevel();
        pg_sys::set_config_option(
            name.as_ptr(),
            value.as_ptr(),
            context,
            source,
            action,
            true,
            0,
            false,
        );
        level
    }
}

/// Undoes that, and all that was set since.
pub(super) fn pop(level: c_int) {
    // SAFETY: it only restores settings.
    unsafe { pg_sys::AtEOXact_GUC(false, level) };
}

pub fn is_true(value: &str) -> bool {
    let mut truth = false;
    // SAFETY: a C string.
    unsafe { pg_sys::parse_bool(text::to_server(value).as_ptr(), &raw mut truth) && truth }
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
