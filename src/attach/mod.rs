//! What has been attached to operators, functions and types, as a cache of `stored.rs`. The SQL
//! functions decide what is stored; `stats/`, `clausesel/` and `selfuncs/` read it here.

mod drop_guard;
pub mod follow;
mod stored;

use std::rc::Rc;

use pgrx::pg_sys::{self, Oid};
use rustc_hash::FxHashMap;

pub use drop_guard::guard_drop;
pub use stored::{Entries, Entry};

use crate::pg::cache::Single;
use crate::pg::catalog;
use crate::pg::store::{Busy, Patience};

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
    /// It has none while the store is locked, since planning does not wait.
    pub fn attachment(self) -> Attachment {
        let (Self::Operator(oid) | Self::Function(oid) | Self::Type(oid)) = self;
        if catalog::is_built_in(oid) {
            return Attachment::default();
        }
        let all = ATTACHMENTS.with(|cache| cache.try_get(|| load().map(Rc::new)));
        all.ok()
            .and_then(|all| all.get(&self).copied())
            .unwrap_or_default()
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

fn load() -> Result<FxHashMap<Target, Attachment>, Busy> {
    let mut found: FxHashMap<[u8; 16], (Option<Target>, Attachment)> = FxHashMap::default();
    let entries = Entries::find().map(|entries| entries.all(Patience::GiveUp));
    for entry in entries.transpose()?.unwrap_or_default() {
        let (target, attachment) = found.entry(entry.attachment).or_default();
        let object = entry.object();
        let estimator = |types: &[Oid], result: Oid| {
            object.filter(|function| catalog::has_signature(*function, types, result))
        };
        use pg_sys::{FLOAT8OID, INT2OID, INT4OID, INTERNALOID as INTERNAL, OIDOID};
        match entry.role.as_str() {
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
        attachment.constant = attachment.constant.or(entry.constant);
    }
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
    Ok(complete.collect())
}
