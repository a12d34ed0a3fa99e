//! A column's order and number line, through the functions of its type.

use std::cell::{OnceCell, RefCell};
use std::cmp::Ordering;
use std::collections::HashMap;
use std::rc::Rc;

use pgrx::pg_sys::{self, Datum, FmgrInfo, Oid};

use super::budget::Budget;
use super::position::{self, Position};
use super::scalar::Scalar;
use super::strings::{self, Alphabet};
use super::values::{Typed, Values};
use crate::estimate::{Scale, Span, Statistics, Value};
use crate::pg::{catalog, compat, guard, node, text};

/// How to compare a value of one type with a value of another.
#[derive(Clone, Copy)]
struct Comparer {
    types: [Oid; 2],
    casts: [Option<*mut FmgrInfo>; 2],
    function: *mut FmgrInfo,
    /// What a call takes from the budget: nothing for the server's own functions.
    cost: f64,
}

pub type LiveShare = Box<dyn Fn(Typed) -> Option<f64>>;

pub struct TypeScale {
    pub type_id: Oid,
    pub collation: Oid,
    pub ordering: catalog::Ordering,
    /// The values may be shown only to leakproof functions.
    guarded: bool,
    values: Rc<Values>,
    budget: Rc<Budget>,
    comparers: RefCell<Vec<Comparer>>,
    /// The statistics whose values show the column's alphabet, and a place to keep that.
    known: OnceCell<(Statistics, Rc<OnceCell<Alphabet>>)>,
    /// For an enum, the place of each label.
    ranks: OnceCell<Option<HashMap<Oid, i128>>>,
    scalar: OnceCell<Option<Scalar>>,
    pub live_share: OnceCell<LiveShare>,
}

/// Whether the implicit cast from `from` to `to` keeps values in their order.
pub fn widening_cast(from: Oid, to: Oid) -> Option<Oid> {
    let related = [position::is_number, position::is_moment];
    let related = related.iter().any(|kind| kind(from) && kind(to));
    related.then(|| catalog::cast_function(from, to, pg_sys::CoercionContext::COERCION_IMPLICIT))?
}

impl TypeScale {
    /// `None` if the type has no default order, or its comparator may not be run.
    pub fn new(
        type_id: Oid,
        collation: Oid,
        guarded: bool,
        values: Rc<Values>,
        budget: Rc<Budget>,
    ) -> Option<Self> {
        let collatable = catalog::type_collation(type_id) != Oid::INVALID;
        if collatable && collation == Oid::INVALID {
            return None;
        }
        let scale = Self {
            type_id,
            collation,
            ordering: catalog::ordering(type_id).filter(|ordering| ordering.usable)?,
            guarded: guarded || !guard::can_trap(),
            values,
            budget,
            comparers: RefCell::default(),
            known: OnceCell::new(),
            ranks: OnceCell::new(),
            scalar: OnceCell::new(),
            live_share: OnceCell::new(),
        };
        let own = scale.comparer([type_id; 2])?;
        scale.comparers.borrow_mut().push(own);
        Some(scale)
    }

    /// Prepares to compare values of a type with all that came before. False if it cannot.
    pub fn admit(&self, type_id: Oid) -> bool {
        let mut comparers = self.comparers.borrow_mut();
        if comparers.iter().any(|known| known.types[0] == type_id) {
            return true;
        }
        let earlier = comparers.iter().filter(|c| c.types[0] == c.types[1]);
        let pairs = earlier.flat_map(|c| [[c.types[0], type_id], [type_id, c.types[0]]]);
        let pairs = pairs.chain([[type_id; 2]]);
        let added: Option<Vec<Comparer>> = pairs.map(|pair| self.comparer(pair)).collect();
        added.map(|added| comparers.extend(added)).is_some()
    }

    pub fn learn(&self, statistics: &Statistics, alphabet: Rc<OnceCell<Alphabet>>) {
        if self.is_string() {
            _ = self.known.set((statistics.clone(), alphabet));
        }
    }

    /// Whether comparing the column's values takes nothing from the budget.
    pub fn is_free(&self) -> bool {
        self.comparers.borrow()[0].cost == 0.0
    }

    /// A built-in number, moment or string, whose values are flat.
    pub fn is_plain(&self) -> bool {
        position::is_number(self.type_id) || position::is_moment(self.type_id) || self.is_string()
    }

    pub fn is_string(&self) -> bool {
        use pg_sys::{BPCHAROID, NAMEOID, TEXTOID, VARCHAROID};
        [TEXTOID, VARCHAROID, BPCHAROID, NAMEOID].contains(&self.type_id)
    }

    pub fn alphabet(&self) -> &Alphabet {
        let (statistics, alphabet) = self.known.get_or_init(Default::default);
        alphabet.get_or_init(|| {
            let listed = statistics
                .distribution
                .iter()
                .flat_map(|lists| lists.known_values());
            let ends = statistics
                .given_extremes
                .iter()
                .flat_map(|e| [e.min, e.second_min, e.second_max, e.max]);
            let known = listed.chain(ends).map(|value| self.values.get(value));
            Alphabet::new(known.filter_map(strings::content), self.collation)
        })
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

    fn comparer(&self, types: [Oid; 2]) -> Option<Comparer> {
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
        let allowed = |function: Oid| {
            (!self.guarded || catalog::is_leakproof(function))
                && !catalog::is_volatile(function)
                && compat::may_execute(function)
        };
        if !casts.into_iter().flatten().chain([function]).all(allowed) {
            return None;
        }
        let prepare = |function: Oid| {
            self.values.arena.within(|| {
                let info = node::allocate(FmgrInfo::default());
                // SAFETY: `info` and what the function hangs on it live in the arena.
                unsafe { pg_sys::fmgr_info(function, info) };
                info
            })
        };
        let cost = if catalog::is_built_in(function) {
            0.0
        } else {
            self.budget.reserve_for_comparisons();
            catalog::call_cost(function)
        };
        Some(Comparer {
            types,
            casts: casts.map(|cast| cast.map(prepare)),
            function: prepare(function),
            cost,
        })
    }

    fn scalar(&self) -> Option<&Scalar> {
        let scalar = self
            .scalar
            .get_or_init(|| Scalar::of(self.type_id, self.guarded));
        scalar.as_ref()
    }

    fn ranks(&self) -> Option<&HashMap<Oid, i128>> {
        let load = || {
            catalog::enum_labels(self.type_id)
                .into_iter()
                .zip(0..)
                .collect()
        };
        let ranks = self
            .ranks
            .get_or_init(|| catalog::is_enum(self.type_id).then(load));
        ranks.as_ref()
    }

    fn position(&self, value: Value) -> Option<Position> {
        if let Some(scalar) = self.scalar() {
            return scalar
                .position(value, &self.values, &self.budget)
                .map(Position::Real);
        }
        let value = self.values.get(value);
        position::position(value, self.type_id).or_else(|| {
            let label = Oid::from(value.datum.value() as u32);
            Some(Position::Whole(*self.ranks()?.get(&label)?))
        })
    }
}

impl Scale for TypeScale {
    fn compare(&self, a: Value, b: Value) -> Ordering {
        if a == b {
            return Ordering::Equal;
        }
        guard::check_for_interrupts();
        let (a, b) = (self.values.get(a), self.values.get(b));
        if let (Some(x), Some(y), true) = (
            position::ticks(a),
            position::ticks(b),
            a.type_id == b.type_id,
        ) {
            return x.cmp(&y);
        }
        let comparers = self.comparers.borrow();
        let comparer = comparers.iter().find(|c| c.types == [a.type_id, b.type_id]);
        let comparer = comparer.expect("only admitted types are compared");
        self.budget.charge_comparison(comparer.cost);
        // SAFETY: the casts and the comparator were looked up for exactly these types.
        let order = unsafe {
            let cast = |side: usize, datum: Datum| match comparer.casts[side] {
                Some(cast) => pg_sys::FunctionCall1Coll(cast, Oid::INVALID, datum),
                None => datum,
            };
            let (a, b) = (cast(0, a.datum), cast(1, b.datum));
            pg_sys::FunctionCall2Coll(comparer.function, self.collation, a, b)
        };
        (order.value() as i32).cmp(&0)
    }

    fn span(&self, value: Value, low: Value, high: Value) -> Option<Span> {
        let typed = [value, low, high].map(|value| self.values.get(value));
        if self.is_string() {
            let [value, low, high] = typed.map(strings::content);
            return Some(self.alphabet().span(value?, low?, high?));
        }
        if typed.iter().all(|value| value.type_id == pg_sys::BYTEAOID) {
            // SAFETY: all three are bytea.
            let [value, low, high] = typed.map(|value| unsafe { text::varlena(value.datum) });
            return Some(strings::byte_span(value, low, high));
        }
        let origin = self.position(low)?;
        Some(Span {
            offset: self.position(value)?.minus(origin),
            width: self.position(high)?.minus(origin),
        })
    }

    fn is_whole(&self) -> bool {
        position::is_whole(self.type_id) || (self.ranks().is_some() && self.scalar().is_none())
    }

    fn is_finite(&self, value: Value) -> bool {
        let unbounded = position::is_number(self.type_id)
            || position::is_moment(self.type_id)
            || self.type_id == pg_sys::INTERVALOID;
        !unbounded || self.position(value).is_none_or(|at| at.real().is_finite())
    }

    fn interpolate(&self, low: Value, high: Value, fraction: f64) -> Option<Value> {
        let (low, high) = (self.position(low)?, self.position(high)?);
        let make = || position::interpolate(self.type_id, low, high, fraction);
        let datum = self.values.arena.within(make)?;
        // SAFETY: made for this type, in the arena.
        Some(unsafe { self.values.add(datum, self.type_id) })
    }

    fn live_share(&self, value: Value) -> Option<f64> {
        self.live_share.get()?(self.values.get(value))
    }
}
