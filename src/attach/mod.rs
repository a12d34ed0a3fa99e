//! What has been attached to operators, functions and types, as a cache of `selectivity_attached`.
//! The SQL functions write that table; `stats/`, `clausesel/` and `selfuncs/` read it here.

mod drop_guard;

use std::ffi::CString;
use std::rc::Rc;

use pgrx::pg_sys::{self, Oid};
use rustc_hash::FxHashMap;

pub use drop_guard::guard_drop;

use crate::pg::cache::{self, Single};
use crate::pg::call::{Call, Returned};
use crate::pg::catalog;
use crate::pg::store::{Row, Store};

/// What an attachment replaced, and what was given with it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Attachment {
    pub restrict: Option<Oid>,
    pub join: Option<Oid>,
    pub support: Option<Oid>,
    pub constant: Option<f64>,
    /// The declared estimator, or a type's position function.
    given: Option<Oid>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Target {
    Operator(Oid),
    Function(Oid),
    Type(Oid),
}

thread_local! {
    static ATTACHMENTS: Single<Rc<FxHashMap<Target, Attachment>>> = const { Single::new() };
}

impl Attachment {
    pub fn is_declared(&self) -> bool {
        self.constant.is_some() || self.given.is_some()
    }
}

impl Target {
    pub fn attachment(self) -> Attachment {
        let all = ATTACHMENTS.with(|cache| cache.get(|| Rc::new(load())));
        all.get(&self).copied().unwrap_or_default()
    }

    fn owner(self) -> Option<Oid> {
        match self {
            Self::Operator(oid) => Some(catalog::operator_row(oid)?.oprowner),
            Self::Function(oid) => catalog::function_owner(oid),
            Self::Type(oid) => Some(catalog::type_home(oid)?.1),
        }
    }

    /// Whether a function may be run on the target's behalf. Its owner, volatility and result
    /// can all have changed since it was attached.
    pub fn trusts(self, function: Oid) -> bool {
        let owner = catalog::function_owner(function);
        owner.is_some_and(|owner| catalog::is_superuser(owner) || self.owner() == Some(owner))
            && !catalog::is_volatile(function)
    }

    /// The function that was given with the attachment, if it takes one `argument` and returns
    /// a float8.
    pub fn given(self, argument: Oid) -> Option<Oid> {
        let fits = |f: &Oid| catalog::has_signature(*f, &[argument], pg_sys::FLOAT8OID);
        self.attachment().given.filter(fits)
    }
}

fn load() -> FxHashMap<Target, Attachment> {
    let mut found: FxHashMap<Vec<u8>, (Option<Target>, Attachment)> = FxHashMap::default();
    let Some(store) = Store::open(c"selectivity_attached") else {
        return FxHashMap::default();
    };
    store.scan(None, |row| {
        let (target, attachment) = found.entry(row.uuid(c"attachment")).or_default();
        let role = row.text(c"role").unwrap_or_default();
        let object = resolve(row, &role);
        let estimator = |types: &[Oid], result: Oid| {
            object.filter(|function| catalog::has_signature(*function, types, result))
        };
        use pg_sys::{FLOAT8OID, INT2OID, INT4OID, INTERNALOID as INTERNAL, OIDOID};
        match role.as_str() {
            "operator" => *target = object.map(Target::Operator),
            "function" => *target = object.map(Target::Function),
            "type" => *target = object.map(Target::Type),
            "restrict" => {
                attachment.restrict = estimator(&[INTERNAL, OIDOID, INTERNAL, INT4OID], FLOAT8OID)
            }
            "join" => {
                attachment.join =
                    estimator(&[INTERNAL, OIDOID, INTERNAL, INT2OID, INTERNAL], FLOAT8OID)
            }
            "support" => attachment.support = estimator(&[INTERNAL], INTERNAL),
            _ => attachment.given = object,
        }
        attachment.constant = attachment.constant.or(row.float(c"constant"));
    });
    // An estimator of ours that a definition named directly must not be asked in a circle.
    let theirs = |function: Option<Oid>| function.filter(|f| catalog::our_symbol(*f).is_none());
    let complete = found.into_values().filter_map(|(target, attachment)| {
        let attachment = Attachment {
            restrict: theirs(attachment.restrict),
            join: theirs(attachment.join),
            support: theirs(attachment.support),
            ..attachment
        };
        Some((target?, attachment))
    });
    complete.collect()
}

/// The object that a row names. The user's privileges on its schema play no part.
fn resolve(row: &Row, role: &str) -> Option<Oid> {
    let types = row.oids(c"arguments", pg_sys::REGTYPEARRAYOID);
    if role == "type" {
        return types.first().copied();
    }
    let (schema, name): (CString, CString) = (row.name(c"schema")?, row.name(c"name")?);
    let schema = catalog::schema_named(&schema)?;
    match types[..] {
        [left, right] if role == "operator" => {
            catalog::operator_named(schema, &name, [left, right])
        }
        _ => catalog::function_named(schema, &name, &types),
    }
}

/// The trigger on the attachments. At commit, an operator's invalidation reaches every
/// connection, where it empties both our caches and the cached plans.
pub fn announce_change(_call: &Call) -> Returned {
    cache::invalidate_everywhere();
    Returned::nothing()
}
