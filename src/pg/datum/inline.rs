//! Integers, dates and timestamps that sit in their own handles, so that comparing them reads
//! no memory. A handle's top bits name the type, and the rest hold the number.

use std::cmp::Ordering;

use pgrx::pg_sys::{self, Datum, Oid};

use super::typed::Typed;
use crate::estimate::{Span, Value};

/// The types that are ordered as the plain integers that they are stored as.
const TYPES: [Oid; 6] = [
    pg_sys::INT2OID,
    pg_sys::INT4OID,
    pg_sys::INT8OID,
    pg_sys::DATEOID,
    pg_sys::TIMESTAMPOID,
    pg_sys::TIMESTAMPTZOID,
];
/// The first of them are the integers, which compare with each other too.
const INTEGERS: usize = 3;
/// A tag is 1 + a place in `TYPES`. Other handles have 0 there.
pub const TAG_BITS: u32 = 3;
const NUMBER_BITS: u32 = usize::BITS - TAG_BITS;

fn place(type_id: Oid) -> Option<usize> {
    TYPES.iter().position(|known| *known == type_id)
}

fn share_a_line(a: usize, b: usize) -> bool {
    a == b || a.max(b) < INTEGERS
}

/// Whether values of the two types compare as their stored integers do.
pub fn are_comparable(a: Oid, b: Oid) -> bool {
    place(a)
        .zip(place(b))
        .is_some_and(|(a, b)| share_a_line(a, b))
}

/// The high bits of a datum of one of the types that are no part of its integer.
fn unused_bits(type_id: Oid) -> u32 {
    match type_id {
        pg_sys::INT2OID => i64::BITS - i16::BITS,
        pg_sys::INT4OID | pg_sys::DATEOID => i64::BITS - i32::BITS,
        _ => 0,
    }
}

/// The stored integer of a value of one of the types.
pub fn number(value: Typed) -> i64 {
    let unused = unused_bits(value.type_id());
    (value.datum().value() << unused) as i64 >> unused
}

/// `None` for another type, an infinity, or a number that needs the tag's bits.
#[inline]
pub fn pack(value: Typed) -> Option<Value> {
    packer(value.type_id())?(value.datum())
}

/// The same for many datums of one type.
#[inline]
pub fn packer(type_id: Oid) -> Option<impl Fn(Datum) -> Option<Value>> {
    let (tag, unused) = (place(type_id)? + 1, unused_bits(type_id));
    let (least, most) = match type_id {
        pg_sys::DATEOID => (i64::from(i32::MIN) + 1, i64::from(i32::MAX) - 1),
        _ => (i64::MIN >> TAG_BITS, i64::MAX >> TAG_BITS),
    };
    Some(move |datum: Datum| {
        let number = (datum.value() << unused) as i64 >> unused;
        (least..=most).contains(&number).then_some(Value(
            tag << NUMBER_BITS | (number as usize) << TAG_BITS >> TAG_BITS,
        ))
    })
}

fn split(handle: Value) -> Option<(usize, i64)> {
    let place = (handle.0 >> NUMBER_BITS).checked_sub(1)?;
    Some((place, content(handle)))
}

fn content(handle: Value) -> i64 {
    (handle.0 << TAG_BITS) as i64 >> TAG_BITS
}

pub fn unpack(handle: Value) -> Option<Typed<'static>> {
    let (place, number) = split(handle)?;
    // SAFETY: these types are passed by value.
    Some(unsafe { Typed::new(number.into(), TYPES[place]) })
}

pub fn compare(a: Value, b: Value) -> Option<Ordering> {
    let (a, b) = (split(a)?, split(b)?);
    share_a_line(a.0, b.0).then(|| a.1.cmp(&b.1))
}

/// Where `value` lies between `low` and `high`, if all three are on the line of `column`.
pub fn span(values: [Value; 3], column: Oid) -> Option<Span> {
    let line = place(column)?;
    let [value, low, high] =
        values.map(|handle| split(handle).filter(|(own, _)| share_a_line(*own, line)));
    let origin = low?.1;
    Some(Span {
        offset: (value?.1 - origin) as f64,
        width: (high?.1 - origin) as f64,
    })
}

/// If the ends of an ascending list sit in their handles, so does all that is between them.
pub fn count_below(sorted: &[Value], limit: Value, or_equal: bool) -> Option<usize> {
    compare(*sorted.first()?, limit).and(compare(*sorted.last()?, limit))?;
    let limit = content(limit) + i64::from(or_equal);
    Some(sorted.partition_point(|value| content(*value) < limit))
}
