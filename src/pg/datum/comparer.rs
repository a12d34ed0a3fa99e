//! How a value of one type is compared with a value of another, by the functions of a column's
//! B-tree family. `stats/scale.rs` uses it.

use std::cmp::Ordering;
use std::rc::Rc;

use pgrx::pg_sys::{self, FmgrInfo, Oid};

use super::position;
use super::typed::Typed;
use super::values::Values;
use crate::pg::cache::Cache;
use crate::pg::{catalog, compat, text};

/// Whether the implicit cast from `from` to `to` keeps values in their order.
pub fn widening_cast(from: Oid, to: Oid) -> Option<Oid> {
    let related = [position::is_number, position::is_moment];
    let related = related.iter().any(|kind| kind(from) && kind(to));
    related.then(|| catalog::cast_function(from, to, pg_sys::CoercionContext::COERCION_IMPLICIT))?
}

/// A column's type and its default order.
#[derive(Clone, Copy)]
pub struct Order {
    type_id: Oid,
    ordering: catalog::Ordering,
    pub is_collatable: bool,
}

/// What the catalogs say about comparing two types.
#[derive(Clone, Copy)]
struct Recipe {
    casts: [Option<Oid>; 2],
    function: Oid,
    is_leakproof: bool,
}

/// The commonest comparators need no state, and so no call through the function manager.
enum Call {
    Text,
    Float,
    Function {
        /// Its arena holds the functions' state.
        _values: Rc<Values>,
        casts: [Option<*mut FmgrInfo>; 2],
        function: *mut FmgrInfo,
    },
}

pub struct Comparer {
    types: [Oid; 2],
    function: Oid,
    call: Call,
    /// What a call takes from the budget: nothing for the server's own functions.
    pub cost: f64,
}

// These hold only built-in types. The parts of a user's row type, for one, can change unseen.
thread_local! {
    static ORDERS: Cache<Oid, Option<Order>> = Cache::default();
    static RECIPES: Cache<(Oid, [Oid; 2]), Option<Recipe>> = Cache::default();
}

impl Order {
    pub fn of(type_id: Oid) -> Option<Self> {
        let load = || {
            Some(Self {
                type_id,
                ordering: catalog::ordering(type_id).filter(|ordering| ordering.usable)?,
                is_collatable: catalog::type_collation(type_id) != Oid::INVALID,
            })
        };
        match catalog::is_built_in(type_id) {
            true => ORDERS.with(|cache| cache.get(type_id, load)),
            false => load(),
        }
    }

    pub fn family(&self) -> Oid {
        self.ordering.family
    }

    /// The type under which the column's family knows a value. A polymorphic family, such as
    /// that of enums, compares only values of one and the same type.
    fn declared(&self, type_id: Oid) -> Oid {
        let declared = self.ordering.declared;
        let concrete = catalog::ordering(type_id).is_some_and(|own| own.declared == declared)
            && !catalog::is_pseudo_type(declared);
        let text = declared == pg_sys::BPCHAROID && type_id == pg_sys::TEXTOID;
        if type_id == self.type_id || concrete || text {
            declared
        } else {
            type_id
        }
    }

    fn recipe(&self, types: [Oid; 2]) -> Option<Recipe> {
        let [left, right] = types.map(|type_id| self.declared(type_id));
        let own = |type_id: Oid| {
            let family = catalog::ordering(type_id)?.family;
            catalog::family_comparator(family, type_id, type_id)
        };
        let related = |type_id: Oid| {
            widening_cast(self.type_id, type_id).or(widening_cast(type_id, self.type_id))
        };
        let (casts, function) = match catalog::family_comparator(self.ordering.family, left, right)
        {
            Some(function) if !types.into_iter().any(catalog::is_pseudo_type) => {
                ([None; 2], function)
            }
            _ if left == right => ([None; 2], related(left).and(own(left))?),
            _ => match widening_cast(left, right) {
                Some(cast) => ([Some(cast), None], own(right)?),
                None => ([None, Some(widening_cast(right, left)?)], own(left)?),
            },
        };
        let mut functions = casts.into_iter().flatten().chain([function]);
        let is_leakproof = functions.clone().all(catalog::is_leakproof);
        (!functions.any(catalog::is_volatile)).then_some(Recipe {
            casts,
            function,
            is_leakproof,
        })
    }

    /// `None` if there is no way, or none that may be run. With `guarded`, only leakproof
    /// functions may.
    pub fn comparer(
        &self,
        types: [Oid; 2],
        guarded: bool,
        values: &Rc<Values>,
    ) -> Option<Comparer> {
        let is_built_in = types
            .into_iter()
            .chain([self.type_id])
            .all(catalog::is_built_in);
        let recipe = match is_built_in {
            true => RECIPES.with(|cache| cache.get((self.type_id, types), || self.recipe(types))),
            false => self.recipe(types),
        };
        let Recipe {
            casts, function, ..
        } = recipe.filter(|recipe| recipe.is_leakproof || !guarded)?;
        let prepare = |function: Oid| values.prepare(function);
        let mut functions = casts.into_iter().flatten().chain([function]);
        functions.all(compat::may_execute).then(|| Comparer {
            types,
            function,
            call: match (casts, function.to_u32()) {
                ([None, None], pg_sys::F_BTTEXTCMP) => Call::Text,
                ([None, None], pg_sys::F_BTFLOAT8CMP) => Call::Float,
                _ => Call::Function {
                    _values: values.clone(),
                    casts: casts.map(|cast| cast.map(prepare)),
                    function: prepare(function),
                },
            },
            cost: match catalog::is_built_in(function) {
                true => 0.0,
                false => catalog::call_cost(function),
            },
        })
    }
}

impl Comparer {
    pub fn function(&self) -> Oid {
        self.function
    }

    /// Whether it needs no cast, and the current user may run it.
    pub fn may_execute(&self) -> bool {
        !matches!(self.call, Call::Function { casts, .. } if casts != [None; 2])
            && compat::may_execute(self.function)
    }

    pub fn types(&self) -> [Oid; 2] {
        self.types
    }

    /// Panics unless the values have the types that the comparer was made for.
    pub fn compare(&self, values: [Typed; 2], collation: Oid) -> Ordering {
        assert!(values.map(Typed::type_id) == self.types);
        let [a, b] = values.map(Typed::datum);
        // SAFETY: the functions were looked up for these types.
        unsafe {
            match self.call {
                Call::Text => text::collate(text::varlena(a), text::varlena(b), collation),
                Call::Float => {
                    let [a, b] = [a, b].map(|own| f64::from_bits(own.value() as u64));
                    // NaN is above every number.
                    a.partial_cmp(&b).unwrap_or(a.is_nan().cmp(&b.is_nan()))
                }
                Call::Function {
                    casts, function, ..
                } => {
                    let [a, b] = [(casts[0], a), (casts[1], b)].map(|(cast, value)| match cast {
                        Some(cast) => pg_sys::FunctionCall1Coll(cast, Oid::INVALID, value),
                        None => value,
                    });
                    (pg_sys::FunctionCall2Coll(function, collation, a, b).value() as i32).cmp(&0)
                }
            }
        }
    }
}
