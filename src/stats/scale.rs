//! A column's order and number line, through the functions of its type. It is the `Scale` that the
//! models use where `ineq_histogram_selectivity` calls the operator and `convert_to_scalar`.

use std::cell::{OnceCell, RefCell};
use std::cmp::Ordering;
use std::ffi::CString;
use std::rc::Rc;

use pgrx::pg_sys::{self, Oid};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::scalar::Scalar;
use super::strings::{self, Alphabet};
use crate::budget::Budget;
use crate::estimate::{Scale, Span, Statistics, Value};
use crate::pg::datum::comparer::{Comparer, Order};
use crate::pg::datum::position::{self, Position};
use crate::pg::datum::{Typed, Values, inline};
use crate::pg::{Few, catalog, guard, text};

pub type LiveShare = Box<dyn Fn(Typed) -> Option<f64>>;

pub struct TypeScale {
    pub type_id: Oid,
    pub collation: Oid,
    pub order: Order,
    /// The values may be shown only to leakproof functions.
    guarded: bool,
    values: Rc<Values>,
    budget: Rc<Budget>,
    /// The types, besides its own, that the column can be compared with.
    admitted: RefCell<Few<Oid>>,
    comparers: RefCell<SmallVec<[Comparer; 1]>>,
    /// The statistics whose values show the column's alphabet, and a place to keep that.
    known: OnceCell<(Statistics, Rc<OnceCell<Alphabet>>)>,
    /// For an enum, the place of each label.
    ranks: OnceCell<Option<FxHashMap<Oid, i128>>>,
    scalar: OnceCell<Option<Scalar>>,
    pub live_share: OnceCell<LiveShare>,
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
        let order =
            Order::of(type_id).filter(|order| !order.is_collatable || collation != Oid::INVALID)?;
        let scale = Self {
            type_id,
            collation,
            order,
            guarded: guarded || !guard::can_trap(),
            values,
            budget,
            admitted: RefCell::default(),
            comparers: RefCell::default(),
            known: OnceCell::new(),
            ranks: OnceCell::new(),
            scalar: OnceCell::new(),
            live_share: OnceCell::new(),
        };
        // Running out of budget in the middle of a sort is an error, which has to be trapped.
        (scale.prepare([type_id; 2]) && (scale.is_free() || guard::can_trap())).then_some(scale)
    }

    /// Prepares to compare values of a type with all that came before. False if it cannot.
    pub fn admit(&self, type_id: Oid) -> bool {
        if type_id == self.type_id || self.admitted.borrow().contains(&type_id) {
            return true;
        }
        let earlier = [self.type_id]
            .into_iter()
            .chain(self.admitted.borrow().clone());
        let pairs = earlier.flat_map(|other| [[other, type_id], [type_id, other]]);
        let is_ready = pairs.chain([[type_id; 2]]).all(|pair| self.prepare(pair));
        self.admitted
            .borrow_mut()
            .extend(is_ready.then_some(type_id));
        is_ready
    }

    pub fn learn(&self, statistics: &Statistics, alphabet: Rc<OnceCell<Alphabet>>) {
        _ = self.known.set((statistics.clone(), alphabet));
    }

    /// Whether comparing the column's values takes nothing from the budget.
    pub fn is_free(&self) -> bool {
        let comparers = self.comparers.borrow();
        comparers
            .first()
            .is_none_or(|own| own.types() != [self.type_id; 2] || own.cost == 0.0)
    }

    /// Whether it could be made now, for whoever the user is, if it was made for an earlier plan.
    pub fn may_still_compare(&self) -> bool {
        let may_run = |own: &Comparer| guard::can_trap() && own.may_execute();
        self.comparers.borrow().iter().all(may_run)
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
            Alphabet::new(known.filter_map(Typed::string), self.collation)
        })
    }

    /// Makes ready to compare values of the two types, in that order. False if it cannot.
    fn prepare(&self, types: [Oid; 2]) -> bool {
        if inline::are_comparable(types[0], types[1])
            && inline::are_comparable(types[0], self.type_id)
        {
            return true;
        }
        let Some(comparer) = self.order.comparer(types, self.guarded, &self.values) else {
            return false;
        };
        if comparer.cost > 0.0 {
            self.budget.reserve_for_comparisons();
        }
        self.comparers.borrow_mut().push(comparer);
        true
    }

    #[inline(never)]
    fn compare_stored(&self, a: Value, b: Value) -> Ordering {
        guard::check_for_interrupts();
        let (a, b) = (self.values.get(a), self.values.get(b));
        if inline::are_comparable(a.type_id(), b.type_id()) {
            return inline::number(a).cmp(&inline::number(b));
        }
        let comparers = self.comparers.borrow();
        let found = comparers
            .iter()
            .find(|comparer| comparer.types() == [a.type_id(), b.type_id()]);
        let comparer = found.expect("only admitted types are compared");
        let compare = || comparer.compare([a, b], self.collation);
        self.budget
            .compare(comparer.function(), comparer.cost, compare)
    }

    fn scalar(&self) -> Option<&Scalar> {
        let scalar = self
            .scalar
            .get_or_init(|| Scalar::of(self.type_id, self.guarded));
        scalar.as_ref()
    }

    fn ranks(&self) -> Option<&FxHashMap<Oid, i128>> {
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
            let label = Oid::from(value.datum().value() as u32);
            Some(Position::Whole(*self.ranks()?.get(&label)?))
        })
    }
}

impl Scale for TypeScale {
    fn compare(&self, a: Value, b: Value) -> Ordering {
        if a == b {
            return Ordering::Equal;
        }
        inline::compare(a, b).unwrap_or_else(|| self.compare_stored(a, b))
    }

    fn count_below(&self, sorted: &[Value], limit: Value, or_equal: bool) -> Option<usize> {
        inline::count_below(sorted, limit, or_equal)
    }

    fn span(&self, value: Value, low: Value, high: Value) -> Option<Span> {
        if let Some(span) = inline::span([value, low, high], self.type_id) {
            return Some(span);
        }
        let typed = [value, low, high].map(|value| self.values.get(value));
        if self.is_string() {
            let [value, low, high] = typed.map(Typed::string);
            return Some(self.alphabet().span(value?, low?, high?));
        }
        if typed
            .iter()
            .all(|value| value.type_id() == pg_sys::BYTEAOID)
        {
            let [value, low, high] = typed.map(Typed::varlena);
            return Some(strings::byte_span(value?, low?, high?));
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
        self.values.add_between(self.type_id, low, high, fraction)
    }

    fn shared_prefix(&self, a: Value, b: Value) -> Option<usize> {
        let [a, b] = [a, b].map(|value| self.values.get(value).string());
        let pairs = text::characters(a?).zip(text::characters(b?));
        Some(pairs.take_while(|(a, b)| a == b).count())
    }

    fn respelled(&self, value: Value) -> Vec<Value> {
        let string = self.values.get(value).string().unwrap_or_default();
        let make = |bytes: Vec<u8>| {
            let source = text::from_server(&CString::new(bytes).ok()?);
            Some(self.values.parse(self.type_id, &source))
        };
        strings::respelled(string).filter_map(make).collect()
    }

    fn live_share(&self, value: Value) -> Option<f64> {
        self.live_share.get()?(self.values.get(value))
    }
}
