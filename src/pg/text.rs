//! Text between the server's encoding and Rust's (`mbutils.c`), and its order under a collation.

use std::cmp::Ordering;
use std::ffi::{CStr, CString, c_char, c_int};

use pgrx::pg_sys::{self, Datum, Oid};

const UTF8: c_int = pg_sys::pg_enc::PG_UTF8 as c_int;

fn encoding() -> c_int {
    unsafe extern "C" {
        /// It cannot fail, so it needs no guard.
        fn GetDatabaseEncoding() -> c_int;
    }
    // SAFETY: only reads a global.
    unsafe { GetDatabaseEncoding() }
}

/// SQL_ASCII declares no encoding, so its bytes pass as they are.
fn needs_conversion(bytes: &[u8]) -> bool {
    !bytes.is_ascii() && ![UTF8, pg_sys::pg_enc::PG_SQL_ASCII as c_int].contains(&encoding())
}

pub fn from_server(text: &CStr) -> String {
    if !needs_conversion(text.to_bytes()) {
        return text.to_string_lossy().into_owned();
    }
    // SAFETY: the length is the string's own, and the result is a C string.
    unsafe {
        let converted = pg_sys::pg_server_to_any(text.as_ptr(), text.count_bytes() as c_int, UTF8);
        CStr::from_ptr(converted).to_string_lossy().into_owned()
    }
}

/// # Safety
/// `text` is NULL, which gives an empty string, or a C string.
pub unsafe fn read(text: *const c_char) -> String {
    if text.is_null() {
        return String::new();
    }
    // SAFETY: the caller's promise.
    from_server(unsafe { CStr::from_ptr(text) })
}

pub fn to_server(text: &str) -> CString {
    let text = CString::new(text.replace('\0', "")).unwrap_or_default();
    if !needs_conversion(text.to_bytes()) {
        return text;
    }
    // SAFETY: the length is the string's own, and the result is a C string.
    unsafe {
        let converted = pg_sys::pg_any_to_server(text.as_ptr(), text.count_bytes() as c_int, UTF8);
        CStr::from_ptr(converted).to_owned()
    }
}

/// Splits text in the server's encoding into its characters.
pub fn characters(mut bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    let encoding = encoding();
    std::iter::from_fn(move || {
        let length = match bytes.first()? {
            byte if byte.is_ascii() => 1,
            // SAFETY: in every server encoding the first byte alone gives the length.
            _ => unsafe { pg_sys::pg_encoding_mblen(encoding, bytes.as_ptr().cast()) },
        };
        let character;
        (character, bytes) = bytes.split_at((length as usize).clamp(1, bytes.len()));
        Some(character)
    })
}

/// The byte at which the character at an error's position, counted from 1, starts.
pub fn offset_of(bytes: &[u8], position: usize) -> usize {
    characters(bytes)
        .take(position.saturating_sub(1))
        .map(<[u8]>::len)
        .sum()
}

/// A `text` datum in the current memory context.
pub fn datum(bytes: &[u8]) -> Datum {
    // SAFETY: the length is the slice's own.
    unsafe { pg_sys::cstring_to_text_with_len(bytes.as_ptr().cast(), bytes.len() as c_int).into() }
}

/// The content of a variable-length datum.
///
/// # Safety
/// `datum` is a varlena that outlives the result, as does the current memory context.
pub unsafe fn varlena<'a>(datum: Datum) -> &'a [u8] {
    // SAFETY: the caller's promise; detoasting leaves a value with an in-line header.
    unsafe {
        let mut value = datum.cast_mut_ptr();
        if pgrx::varatt_is_1b_e(value)
            || !(pgrx::varatt_is_1b(value) || pgrx::varatt_is_4b_u(value))
        {
            value = pg_sys::pg_detoast_datum_packed(value);
        }
        pgrx::varlena_to_byte_slice(value)
    }
}

pub fn name(name: &pg_sys::NameData) -> &CStr {
    // SAFETY: the two types have the same size.
    let bytes = unsafe { std::slice::from_raw_parts(name.data.as_ptr().cast(), name.data.len()) };
    CStr::from_bytes_until_nul(bytes).unwrap_or_default()
}

/// Whether both the database and the client can show box-drawing characters.
pub fn is_unicode() -> bool {
    // SAFETY: only reads a global.
    encoding() == UTF8 && unsafe { pg_sys::pg_get_client_encoding() } == UTF8
}

pub fn quote_identifier(name: &str) -> String {
    let name = to_server(name);
    // SAFETY: the result is `name` itself or a new C string.
    unsafe { read(pg_sys::quote_identifier(name.as_ptr())) }
}

pub fn collate(a: &[u8], b: &[u8], collation: Oid) -> Ordering {
    let (first, second) = (a.as_ptr().cast(), b.as_ptr().cast());
    // SAFETY: the lengths are the slices' own.
    unsafe { pg_sys::varstr_cmp(first, a.len() as c_int, second, b.len() as c_int, collation) }
        .cmp(&0)
}
