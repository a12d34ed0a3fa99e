//! Values of the server's types, and the handles by which the models refer to them.

mod cached;
pub mod comparer;
pub mod hasher;
pub mod inline;
pub mod parts;
pub mod position;
mod typed;
mod values;

use std::ffi::CStr;

use pgrx::pg_sys::{self, Datum, Oid};

pub use cached::CachedValues;
pub use parts::{RangeValue, elements};
pub use typed::{Image, Typed};
pub use values::Values;

/// Reads a value from its text form, or raises the type's error.
pub fn parse(type_id: Oid, source: &CStr) -> Datum {
    let (mut function, mut parameter) = (Oid::INVALID, Oid::INVALID);
    // SAFETY: the type's own input function, on a copy that it may scribble on.
    unsafe {
        pg_sys::getTypeInputInfo(type_id, &raw mut function, &raw mut parameter);
        pg_sys::OidInputFunctionCall(function, pg_sys::pstrdup(source.as_ptr()), parameter, -1)
    }
}
