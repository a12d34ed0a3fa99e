//! A datum together with its type, which is what makes it safe to read.

use std::ffi::CStr;
use std::marker::PhantomData;

use pgrx::pg_sys::{self, Datum, Oid};

use crate::pg::memory::Arena;
use crate::pg::{catalog, text};

/// A value that is not NULL. The type is never a domain.
#[derive(Clone, Copy)]
pub struct Typed<'a> {
    datum: Datum,
    type_id: Oid,
    memory: PhantomData<&'a ()>,
}

/// A value's bytes as a row holds them once they are detoasted, or those of its word.
#[derive(PartialEq, Eq, Hash)]
pub struct Image {
    bytes: Vec<u8>,
    type_id: Oid,
    by_value: bool,
}

impl<'a> Typed<'a> {
    /// # Safety
    /// `datum` is a value of `type_id` that lives for `'a`.
    pub(in crate::pg) unsafe fn new(datum: Datum, type_id: Oid) -> Self {
        Self {
            datum,
            type_id,
            memory: PhantomData,
        }
    }

    pub fn datum(self) -> Datum {
        self.datum
    }

    pub fn type_id(self) -> Oid {
        self.type_id
    }

    pub fn float(self) -> Option<f64> {
        (self.type_id == pg_sys::FLOAT8OID).then(|| f64::from_bits(self.datum.value() as u64))
    }

    /// The content of a value of any type of variable length.
    pub fn varlena(self) -> Option<&'a [u8]> {
        // SAFETY: a length of -1 means a varlena.
        (catalog::type_length(self.type_id) == -1).then(|| unsafe { text::varlena(self.datum) })
    }

    /// The content of a value of a built-in string type.
    pub fn string(self) -> Option<&'a [u8]> {
        // SAFETY: each arm reads the datum as its type says.
        unsafe {
            match self.type_id {
                pg_sys::TEXTOID | pg_sys::VARCHAROID => Some(text::varlena(self.datum)),
                pg_sys::BPCHAROID => Some(text::varlena(self.datum).trim_ascii_end()),
                pg_sys::NAMEOID => Some(CStr::from_ptr(self.datum.cast_mut_ptr()).to_bytes()),
                _ => None,
            }
        }
    }

    pub fn image(self) -> Image {
        let (mut length, mut by_value) = (0, false);
        // SAFETY: the type's layout says how to read the datum. The copy that is freed is ours.
        let bytes = unsafe {
            pg_sys::get_typlenbyval(self.type_id, &raw mut length, &raw mut by_value);
            match length {
                _ if by_value => self.datum.value().to_le_bytes().to_vec(),
                0.. => {
                    std::slice::from_raw_parts(self.datum.cast_mut_ptr(), length as usize).to_vec()
                }
                -1 => {
                    let flat = pg_sys::pg_detoast_datum_copy(self.datum.cast_mut_ptr());
                    let bytes =
                        std::slice::from_raw_parts(flat.cast::<u8>(), pgrx::varsize_4b(flat))
                            .to_vec();
                    pg_sys::pfree(flat.cast());
                    bytes
                }
                _ => CStr::from_ptr(self.datum.cast_mut_ptr())
                    .to_bytes_with_nul()
                    .to_vec(),
            }
        };
        Image {
            bytes,
            type_id: self.type_id,
            by_value,
        }
    }
}

impl Image {
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The value again, in the arena.
    pub(super) fn restore<'a>(&self, arena: &'a Arena) -> Typed<'a> {
        // SAFETY: the bytes were taken from a value of this type.
        unsafe { Typed::new(arena.datum_of(&self.bytes, self.by_value), self.type_id) }
    }
}
