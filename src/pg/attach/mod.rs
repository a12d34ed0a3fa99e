//! What has been attached to operators, functions and types.

mod declared;
mod drop_guard;

use std::ffi::{CString, c_int};
use std::rc::Rc;

use pgrx::pg_sys::{self, Oid};
use rustc_hash::FxHashMap;

pub use declared::declared;
pub use drop_guard::guard_drop;

use super::cache::Single;
use super::call::{Call, Returned};
use super::node::Expr;
use super::store::{Row, Store};
use super::{catalog, guard};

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
        let fits = |f: &Oid| catalog::signature(*f) == (vec![argument], pg_sys::FLOAT8OID);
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
            object.filter(|function| catalog::signature(*function) == (types.to_vec(), result))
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
    let none = pg_sys::Datum::null();
    // SAFETY: each cache is given its own keys.
    catalog::valid(unsafe {
        let schema = pg_sys::get_namespace_oid(schema.as_ptr(), true).into();
        let (cache, keys) = match types[..] {
            [left, right] if role == "operator" => (
                pg_sys::SysCacheIdentifier::OPERNAMENSP,
                [left.into(), right.into(), schema],
            ),
            _ => {
                let vector = pg_sys::buildoidvector(types.as_ptr(), types.len() as c_int);
                (
                    pg_sys::SysCacheIdentifier::PROCNAMEARGSNSP,
                    [vector.into(), schema, none],
                )
            }
        };
        pg_sys::GetSysCacheOid(
            cache as c_int,
            1,
            name.as_ptr().into(),
            keys[0],
            keys[1],
            keys[2],
        )
    })
}

/// The trigger on the attachments. At commit, an operator's invalidation reaches every
/// connection, where it empties both our caches and the cached plans.
pub fn announce_change(_call: &Call) -> Returned {
    // SAFETY: only queues a message.
    unsafe { pg_sys::CacheInvalidateCatalog(pg_sys::OperatorRelationId) };
    Returned::nothing()
}

/// Whether the planner would replace a call of the function, on columns, by its body.
pub fn is_inlined(function: Oid) -> bool {
    if catalog::language(function) != catalog::Language::Sql {
        return false;
    }
    let simplify = || {
        let concrete = |type_id: Oid| match type_id {
            pg_sys::ANYARRAYOID | pg_sys::ANYCOMPATIBLEARRAYOID => pg_sys::INT4ARRAYOID,
            pg_sys::ANYRANGEOID | pg_sys::ANYCOMPATIBLERANGEOID => pg_sys::INT4RANGEOID,
            _ if catalog::is_pseudo_type(type_id) => pg_sys::INT4OID,
            _ => type_id,
        };
        let (types, result) = catalog::signature(function);
        let slot =
            |(index, type_id)| Expr::new_slot(index, type_id, catalog::type_collation(type_id));
        let slots: Vec<Expr> = types
            .into_iter()
            .map(concrete)
            .enumerate()
            .map(slot)
            .collect();
        let call =
            Expr::new_call(function, result, &slots, pg_sys::DEFAULT_COLLATION_OID).simplified();
        call.get::<pg_sys::FuncExpr>()
            .is_none_or(|call| call.funcid != function)
    };
    guard::read_only(simplify).unwrap_or(false)
}
