//! The `pg_selectivity.*` settings. `init.rs` defines them, and every layer from here up reads
//! them.

use std::ffi::{CStr, CString};
use std::time::Duration;

use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting};

use crate::estimate::Method;
use crate::model::{MissingValue, Model, Options};
use crate::pg::error::{Code, Error};
use crate::pg::settings::{self, EnumSetting, WatchSetting};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    Attached,
    All,
    Off,
}

/// A setting with a few named values, of which the first is the default.
pub struct Choice<T: 'static> {
    name: &'static str,
    description: &'static CStr,
    values: &'static [T],
    label: fn(T) -> &'static str,
    current: EnumSetting,
}

pub static MODEL: Choice<Model> = Choice::new(
    "model",
    c"Selects whose rules estimate selectivity.",
    &Model::ALL,
    Model::name,
);
pub static METHOD: Choice<Method> = Choice::new(
    "method",
    c"Sets the best evidence that an estimate may use.",
    &Method::LIMITS,
    Method::name,
);
pub static SCOPE: Choice<Scope> = Choice::new(
    "scope",
    c"Selects which clauses pg_selectivity estimates for the planner.",
    &[Scope::Attached, Scope::All, Scope::Off],
    |scope| match scope {
        Scope::Attached => "attached",
        Scope::All => "all",
        Scope::Off => "off",
    },
);
static MISSING_VALUE: Choice<MissingValue> = Choice::new(
    "rdm_missing_value",
    c"Selects the rdm model's rule for a value with no histogram entry.",
    &[MissingValue::Distinct, MissingValue::LowestFive],
    |rule| match rule {
        MissingValue::Distinct => "distinct",
        MissingValue::LowestFive => "lowest_five",
    },
);

/// At the default costs, 4,000 calls of a PL/pgSQL function. The figure is a choice.
pub const DEFAULT_BUDGET: f64 = 1000.0;
static BUDGET: GucSetting<f64> = GucSetting::<f64>::new(DEFAULT_BUDGET);

/// -1 leaves it to the budget.
static TIME_LIMIT_MS: GucSetting<i32> = GucSetting::<i32>::new(-1);
/// The limit for the default budget, which honest costs spend in a twentieth of that. A larger
/// budget gets as many times more, up to `LONGEST_TIME_LIMIT`. Both limits are choices.
const USUAL_TIME_LIMIT: Duration = Duration::from_millis(200);
const LONGEST_TIME_LIMIT: Duration = Duration::from_secs(5);

static SAMPLE_CACHE_KB: GucSetting<i32> = GucSetting::<i32>::new(128 << 10);

pub const SCOPE_NAME: &CStr = c"pg_selectivity.scope";
pub const UPKEEP_NAME: &CStr = c"pg_selectivity.upkeep";
pub const UNDO_NAME: &CStr = c"pg_selectivity.undo";

static UPKEEP: WatchSetting = WatchSetting::new();
static UPKEEP_INTERVAL_MS: GucSetting<i32> = GucSetting::<i32>::new(60_000);
static STORAGE_LIMIT_KB: GucSetting<i32> = GucSetting::<i32>::new(1 << 20);
/// Long enough for a monthly report.
static KEEP_UNUSED_SECONDS: GucSetting<i32> = GucSetting::<i32>::new(35 * 24 * 3600);
/// It is only ever read from the database's settings.
static UNDO: GucSetting<Option<CString>> = GucSetting::<Option<CString>>::new(None);

impl<T: Copy> Choice<T> {
    const fn new(
        name: &'static str,
        description: &'static CStr,
        values: &'static [T],
        label: fn(T) -> &'static str,
    ) -> Self {
        Self {
            name,
            description,
            values,
            label,
            current: EnumSetting::new(),
        }
    }

    pub fn get(&self) -> T {
        self.values[self.current.get()]
    }

    /// The value that a function's argument names, in any letter case, or else the setting's.
    pub fn given(&self, argument: Option<String>) -> T {
        let Some(name) = argument else {
            return self.get();
        };
        let mut values = self.values.iter().copied();
        let found = values.find(|value| (self.label)(*value).eq_ignore_ascii_case(name.trim()));
        found.unwrap_or_else(|| {
            let known: Vec<&str> = self.values.iter().map(|v| (self.label)(*v)).collect();
            let message = format!("unknown {} \"{name}\"", self.name);
            Error::new(Code::ERRCODE_INVALID_PARAMETER_VALUE, message)
                .hint(format!("Available values: {}.", known.join(", ")))
                .raise()
        })
    }

    fn define(&'static self) {
        let labels = self.values.iter().map(|value| (self.label)(*value));
        self.current.define(
            &format!("pg_selectivity.{}", self.name),
            self.description,
            labels,
        );
    }
}

pub fn define() {
    MODEL.define();
    METHOD.define();
    SCOPE.define();
    MISSING_VALUE.define();
    GucRegistry::define_float_guc(
        c"pg_selectivity.budget",
        c"Sets the most work that one statement's estimates may spend running code.",
        c"It is measured in the planner's cost units.",
        &BUDGET,
        0.0,
        1e9,
        GucContext::Userset,
        GucFlags::EXPLAIN,
    );
    GucRegistry::define_int_guc(
        c"pg_selectivity.time_limit",
        c"Sets the most time that one statement's estimates may spend running code.",
        c"-1 means 200 ms, or more in proportion to a raised pg_selectivity.budget, up to 5 s.",
        &TIME_LIMIT_MS,
        -1,
        i32::MAX,
        GucContext::Userset,
        GucFlags::UNIT_MS | GucFlags::EXPLAIN,
    );
    GucRegistry::define_int_guc(
        c"pg_selectivity.sample_cache",
        c"Sets the most memory that a backend maps samples into.",
        c"A column that does not fit is not used.",
        &SAMPLE_CACHE_KB,
        0,
        i32::MAX,
        GucContext::Suset,
        GucFlags::UNIT_KB,
    );
    define_upkeep();
    settings::reserve_prefix(c"pg_selectivity");
}

fn define_upkeep() {
    UPKEEP.define(
        UPKEEP_NAME,
        c"Watches statements for wrong estimates, and has a worker repair them.",
    );
    let define = |name, description, setting, least, unit| {
        GucRegistry::define_int_guc(
            name,
            description,
            c"",
            setting,
            least,
            i32::MAX,
            GucContext::Suset,
            unit,
        );
    };
    define(
        c"pg_selectivity.upkeep_interval",
        c"Sets the shortest time between two rounds of background work in a database.",
        &UPKEEP_INTERVAL_MS,
        10,
        GucFlags::UNIT_MS,
    );
    define(
        c"pg_selectivity.storage_limit",
        c"Sets the most room that a database's automatic samples and links may take.",
        &STORAGE_LIMIT_KB,
        0,
        GucFlags::UNIT_KB,
    );
    define(
        c"pg_selectivity.keep_unused",
        c"Sets how long an automatic sample or link is kept after its last use.",
        &KEEP_UNUSED_SECONDS,
        1,
        GucFlags::UNIT_S,
    );
    GucRegistry::define_string_guc(
        UNDO_NAME,
        c"Records for selectivity_disable() what selectivity_enable() replaced.",
        c"",
        &UNDO,
        GucContext::Suset,
        GucFlags::NO_SHOW_ALL,
    );
}

pub fn upkeep() -> bool {
    UPKEEP.get()
}

/// In microseconds, as the server's clock counts.
pub fn upkeep_interval() -> i64 {
    i64::from(UPKEEP_INTERVAL_MS.get()) * 1000
}

/// The same.
pub fn keep_unused() -> i64 {
    i64::from(KEEP_UNUSED_SECONDS.get()) * 1_000_000
}

pub fn storage_limit_bytes() -> usize {
    (STORAGE_LIMIT_KB.get() as usize) << 10
}

pub fn options() -> Options {
    Options {
        model: MODEL.get(),
        method: METHOD.get(),
        missing_value: MISSING_VALUE.get(),
    }
}

pub fn budget() -> f64 {
    BUDGET.get()
}

pub fn time_limit() -> Duration {
    let by_budget = |_| {
        USUAL_TIME_LIMIT
            .mul_f64((budget() / DEFAULT_BUDGET).max(1.0))
            .min(LONGEST_TIME_LIMIT)
    };
    u64::try_from(TIME_LIMIT_MS.get()).map_or_else(by_budget, Duration::from_millis)
}

pub fn sample_cache_bytes() -> usize {
    (SAMPLE_CACHE_KB.get() as usize) << 10
}
