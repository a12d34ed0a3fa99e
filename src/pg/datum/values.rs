//! The datums behind the models' value handles. `stats/` makes one such table for each estimate.

use std::cell::RefCell;
use std::rc::Rc;

use pgrx::pg_sys::{self, Datum, Oid};
use smallvec::SmallVec;

use super::cached::{CachedValues, PLACE_BITS};
use super::inline;
use super::position::{self, Position};
use super::typed::{Image, Typed};
use crate::estimate::Value;
use crate::pg::memory::{self, Arena};
use crate::pg::node::Expr;
use crate::pg::text;

/// Every value of one estimate. Datums live in `arena`, in a cached list, or in the statement's
/// nodes.
pub struct Values {
    arena: Arena,
    stored: RefCell<Vec<(Datum, Oid)>>,
    borrowed: RefCell<SmallVec<[Rc<CachedValues>; 12]>>,
}

impl Values {
    pub fn new() -> Self {
        Self::with(Arena::new())
    }

    /// For a cache. A statement's constants must be forgotten before it ends.
    pub fn lasting() -> Self {
        Self::with(Arena::lasting())
    }

    fn with(arena: Arena) -> Self {
        Self {
            arena,
            stored: RefCell::default(),
            borrowed: RefCell::default(),
        }
    }

    /// Only the handles of the lists that were borrowed stay valid.
    pub fn forget_added(&self) {
        self.stored.borrow_mut().clear();
    }

    /// # Safety
    /// `datum` is a value of `type_id` that outlives `self`.
    unsafe fn add(&self, datum: Datum, type_id: Oid) -> Value {
        // SAFETY: the caller's promise.
        inline::pack(unsafe { Typed::new(datum, type_id) }).unwrap_or_else(|| {
            let mut stored = self.stored.borrow_mut();
            stored.push((datum, type_id));
            Value(stored.len() - 1)
        })
    }

    /// Those of the values that were copied.
    pub fn bytes(&self) -> usize {
        self.arena.bytes()
    }

    /// `None` for NULL, or for anything but a constant.
    pub fn add_constant(&self, constant: Expr) -> Option<Value> {
        let value = constant.value()?;
        // SAFETY: a node lives as long as the statement.
        Some(unsafe { self.add(value.datum(), value.type_id()) })
    }

    pub fn add_image(&self, image: &Image) -> Value {
        let value = image.restore(&self.arena);
        // SAFETY: it is in our arena.
        unsafe { self.add(value.datum(), value.type_id()) }
    }

    /// A new value of the type that lies `fraction` of the way from `low` to `high`.
    pub fn add_between(
        &self,
        type_id: Oid,
        low: Position,
        high: Position,
        fraction: f64,
    ) -> Option<Value> {
        let datum = self
            .arena
            .within(|| position::interpolate(type_id, low, high, fraction))?;
        // SAFETY: made for this type, in our arena.
        Some(unsafe { self.add(datum, type_id) })
    }

    /// What a function needs for its calls, which lasts as long as these values.
    pub(super) fn prepare(&self, function: Oid) -> *mut pg_sys::FmgrInfo {
        self.arena.within(|| {
            let info = memory::allocate(pg_sys::FmgrInfo::default());
            // SAFETY: `info` and what the function hangs on it live in the arena.
            unsafe { pg_sys::fmgr_info(function, info) };
            info
        })
    }

    pub fn add_text(&self, bytes: &[u8]) -> Value {
        // SAFETY: text, in our arena.
        unsafe { self.add(self.arena.within(|| text::datum(bytes)), pg_sys::TEXTOID) }
    }

    pub fn parse(&self, type_id: Oid, source: &str) -> Value {
        let source = text::to_server(source);
        // SAFETY: the type's input function made it, in our arena.
        unsafe {
            self.add(
                self.arena.within(|| super::parse(type_id, &source)),
                type_id,
            )
        }
    }

    #[inline]
    pub fn get(&self, value: Value) -> Typed<'_> {
        inline::unpack(value).unwrap_or_else(|| self.get_stored(value))
    }

    fn get_stored(&self, value: Value) -> Typed<'_> {
        let (number, place) = (value.0 >> PLACE_BITS, value.0 & ((1 << PLACE_BITS) - 1));
        let (datum, type_id) = match number {
            0 => self.stored.borrow()[place],
            _ => {
                let borrowed = self.borrowed.borrow();
                let list = borrowed
                    .iter()
                    .rfind(|list| list.number == number)
                    .expect("the list was borrowed");
                (list.get(place).datum(), list.type_id)
            }
        };
        // SAFETY: what was added or borrowed is not freed while it is listed here.
        unsafe { Typed::new(datum, type_id) }
    }

    /// Makes the list's handles valid here, whatever becomes of the cache that it came from.
    pub fn borrow_from(&self, list: &Rc<CachedValues>) {
        let mut borrowed = self.borrowed.borrow_mut();
        if borrowed.iter().all(|known| known.number != list.number) {
            borrowed.push(list.clone());
        }
    }

    pub fn identical(&self, a: Value, b: Value) -> bool {
        let (a, b) = (self.get(a), self.get(b));
        let (mut length, mut by_value) = (0, false);
        // SAFETY: both datums have the type whose layout is looked up.
        unsafe {
            pg_sys::get_typlenbyval(a.type_id(), &raw mut length, &raw mut by_value);
            let bytes = |datum: Datum| match usize::try_from(length) {
                Ok(length) => std::slice::from_raw_parts(datum.cast_mut_ptr::<u8>(), length),
                Err(_) => text::varlena(datum),
            };
            a.type_id() == b.type_id()
                && (a.datum() == b.datum()
                    || (!by_value && length != -2 && bytes(a.datum()) == bytes(b.datum())))
        }
    }

    /// The value's text form, and whether it is a number.
    fn output(&self, value: Value) -> (String, bool) {
        let value = self.get(value);
        let (datum, type_id) = (value.datum(), value.type_id());
        let (mut function, mut varlena) = (Oid::INVALID, false);
        // SAFETY: the type's own output function, which returns a C string.
        let shown = unsafe {
            pg_sys::getTypeOutputInfo(type_id, &raw mut function, &raw mut varlena);
            text::read(pg_sys::OidOutputFunctionCall(function, datum))
        };
        (shown, position::is_number(type_id))
    }

    pub fn text(&self, value: Value) -> String {
        self.output(value).0
    }

    /// The value as a formula shows it: a number bare, anything else quoted and kept short.
    pub fn label(&self, value: Value) -> String {
        const LONGEST: usize = 40;
        let (shown, is_number) = self.output(value);
        match crate::estimate::shorten(shown, LONGEST) {
            shown if is_number => shown,
            shown => format!("'{}'", shown.replace('\'', "''")),
        }
    }

    /// A JSON number where that loses nothing, and otherwise a string.
    pub fn json(&self, value: Value) -> serde_json::Value {
        let (shown, is_number) = self.output(value);
        match shown.parse::<serde_json::Number>() {
            Ok(number) if is_number && number.to_string() == shown => number.into(),
            _ => shown.into(),
        }
    }
}
