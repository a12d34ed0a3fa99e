//! The datums behind the models' value handles.

use std::cell::RefCell;
use std::ffi::CStr;
use std::rc::Rc;

use pgrx::pg_sys::{self, Datum, Oid};
use smallvec::SmallVec;

use super::inline;
use super::shelf::{PLACE_BITS, Shelf};
use crate::estimate::Value;
use crate::pg::memory::Arena;
use crate::pg::text;

/// A value that is not NULL. The type is never a domain.
#[derive(Clone, Copy)]
pub struct Typed {
    pub datum: Datum,
    pub type_id: Oid,
}

/// Every value of one estimate. Datums live in `arena`, on a shelf, or in the statement's nodes.
pub struct Values {
    pub arena: Arena,
    stored: RefCell<Vec<Typed>>,
    borrowed: RefCell<SmallVec<[Rc<Shelf>; 12]>>,
}

/// Reads a value from its text form, or raises the type's error.
pub fn parse_value(type_id: Oid, source: &CStr) -> Datum {
    let (mut function, mut parameter) = (Oid::INVALID, Oid::INVALID);
    // SAFETY: the type's own input function, on a copy that it may scribble on.
    unsafe {
        pg_sys::getTypeInputInfo(type_id, &raw mut function, &raw mut parameter);
        pg_sys::OidInputFunctionCall(function, pg_sys::pstrdup(source.as_ptr()), parameter, -1)
    }
}

impl Values {
    pub fn new() -> Self {
        Self {
            arena: Arena::new(),
            stored: RefCell::default(),
            borrowed: RefCell::default(),
        }
    }

    /// # Safety
    /// `datum` is a value of `type_id` that outlives `self`.
    pub unsafe fn add(&self, datum: Datum, type_id: Oid) -> Value {
        let value = Typed { datum, type_id };
        inline::pack(value).unwrap_or_else(|| {
            let mut stored = self.stored.borrow_mut();
            stored.push(value);
            Value(stored.len() - 1)
        })
    }

    pub fn add_text(&self, bytes: &[u8]) -> Value {
        // SAFETY: text, in our arena.
        unsafe { self.add(self.arena.within(|| text::datum(bytes)), pg_sys::TEXTOID) }
    }

    pub fn parse(&self, type_id: Oid, source: &str) -> Value {
        let source = text::to_server(source);
        // SAFETY: the type's input function made it, in our arena.
        unsafe { self.add(self.arena.within(|| parse_value(type_id, &source)), type_id) }
    }

    pub fn get(&self, value: Value) -> Typed {
        if let Some(value) = inline::unpack(value) {
            return value;
        }
        let (number, place) = (value.0 >> PLACE_BITS, value.0 & ((1 << PLACE_BITS) - 1));
        if number == 0 {
            return self.stored.borrow()[place];
        }
        let borrowed = self.borrowed.borrow();
        let shelf = borrowed
            .iter()
            .rfind(|shelf| shelf.number == number)
            .expect("the shelf was borrowed");
        Typed {
            datum: shelf.datums[place],
            type_id: shelf.type_id,
        }
    }

    /// Makes the shelf's handles valid here, whatever becomes of the cache that it came from.
    pub fn borrow_from(&self, shelf: &Rc<Shelf>) {
        let mut borrowed = self.borrowed.borrow_mut();
        if borrowed.iter().all(|known| known.number != shelf.number) {
            borrowed.push(shelf.clone());
        }
    }

    pub fn identical(&self, a: Value, b: Value) -> bool {
        let (a, b) = (self.get(a), self.get(b));
        let (mut length, mut by_value) = (0, false);
        // SAFETY: both datums have the type whose layout is looked up.
        unsafe {
            pg_sys::get_typlenbyval(a.type_id, &raw mut length, &raw mut by_value);
            let bytes = |datum: Datum| match usize::try_from(length) {
                Ok(length) => std::slice::from_raw_parts(datum.cast_mut_ptr::<u8>(), length),
                Err(_) => text::varlena(datum),
            };
            a.type_id == b.type_id
                && (a.datum == b.datum
                    || (!by_value && length != -2 && bytes(a.datum) == bytes(b.datum)))
        }
    }

    /// The value's text form, and whether it is a number.
    fn output(&self, value: Value) -> (String, bool) {
        let Typed { datum, type_id } = self.get(value);
        let (mut function, mut varlena) = (Oid::INVALID, false);
        // SAFETY: the type's own output function, which returns a C string.
        let shown = unsafe {
            pg_sys::getTypeOutputInfo(type_id, &raw mut function, &raw mut varlena);
            text::read(pg_sys::OidOutputFunctionCall(function, datum))
        };
        (shown, super::position::is_number(type_id))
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
