//! The number lines of the built-in types that are not strings, for `stats/scale.rs`. This is
//! `convert_to_scalar`, but exact for whole numbers.

use pgrx::pg_sys::{self, Datum, Oid};
use pgrx::{FromDatum, IntoDatum};

use super::typed::Typed;
use crate::pg::text;

const MICROSECONDS_PER_DAY: i64 = 86_400_000_000;

/// Whole numbers stay exact, so that neighbouring bigints and uuids keep their distance.
#[derive(Clone, Copy, Debug)]
pub enum Position {
    Whole(i128),
    Real(f64),
}

impl Position {
    pub fn real(self) -> f64 {
        match self {
            Self::Whole(whole) => whole as f64,
            Self::Real(real) => real,
        }
    }

    pub fn minus(self, origin: Self) -> f64 {
        match (self, origin) {
            (Self::Whole(a), Self::Whole(b)) => a.saturating_sub(b) as f64,
            _ => self.real() - origin.real(),
        }
    }
}

pub fn is_number(type_id: Oid) -> bool {
    use pg_sys::{FLOAT4OID, FLOAT8OID, INT2OID, INT4OID, INT8OID, NUMERICOID};
    [INT2OID, INT4OID, INT8OID, NUMERICOID, FLOAT4OID, FLOAT8OID].contains(&type_id)
}

pub fn is_moment(type_id: Oid) -> bool {
    use pg_sys::{DATEOID, TIMESTAMPOID, TIMESTAMPTZOID};
    [DATEOID, TIMESTAMPOID, TIMESTAMPTZOID].contains(&type_id)
}

pub fn is_whole(type_id: Oid) -> bool {
    use pg_sys::{DATEOID, INT2OID, INT4OID, INT8OID, MONEYOID, OIDOID};
    [INT2OID, INT4OID, INT8OID, OIDOID, MONEYOID, DATEOID].contains(&type_id)
}

/// # Safety
/// `function` is built in and takes one argument, of the datum's type.
unsafe fn convert(function: u32, datum: Datum) -> Datum {
    // SAFETY: the caller's promise.
    unsafe { pg_sys::OidFunctionCall1Coll(Oid::from(function), Oid::INVALID, datum) }
}

fn big_endian(bytes: &[u8]) -> u128 {
    bytes
        .iter()
        .fold(0, |sum, byte| sum << 8 | u128::from(*byte))
}

/// The value's place on the number line of a column of type `column`, if it has one.
pub fn position(value: Typed, column: Oid) -> Option<Position> {
    use Position::{Real, Whole};
    let (datum, type_id) = (value.datum(), value.type_id());
    let word = datum.value();
    // SAFETY: each arm reads the datum as its type says. 64-bit types are passed by value on
    // every platform that pgrx supports.
    unsafe {
        let fixed = |length| std::slice::from_raw_parts(datum.cast_mut_ptr::<u8>(), length);
        Some(match type_id {
            pg_sys::BOOLOID | pg_sys::CHAROID => Whole((word as u8).into()),
            pg_sys::INT2OID => Whole((word as i16).into()),
            pg_sys::INT4OID => Whole((word as i32).into()),
            pg_sys::OIDOID => Whole((word as u32).into()),
            pg_sys::INT8OID | pg_sys::MONEYOID | pg_sys::TIMEOID => Whole((word as i64).into()),
            pg_sys::PG_LSNOID => Whole(word as i128),
            pg_sys::FLOAT4OID => Real(f32::from_datum(datum, false)?.into()),
            pg_sys::FLOAT8OID => Real(f64::from_datum(datum, false)?),
            pg_sys::NUMERICOID => Real(pgrx::direct_function_call(
                pg_sys::numeric_float8_no_overflow,
                &[Some(datum)],
            )?),
            _ if is_moment(type_id) => moment(value, column),
            pg_sys::TIMETZOID => {
                let time = datum.cast_mut_ptr::<pg_sys::TimeTzADT>();
                Whole(i128::from((*time).time) + i128::from((*time).zone) * 1_000_000)
            }
            pg_sys::INTERVALOID => {
                let span = *datum.cast_mut_ptr::<pg_sys::Interval>();
                let days = i128::from(span.month) * 30 + i128::from(span.day);
                match (span.month, span.day, span.time) {
                    (i32::MAX, i32::MAX, i64::MAX) => Real(f64::INFINITY),
                    (i32::MIN, i32::MIN, i64::MIN) => Real(f64::NEG_INFINITY),
                    _ => Whole(days * i128::from(MICROSECONDS_PER_DAY) + i128::from(span.time)),
                }
            }
            pg_sys::UUIDOID => Whole((big_endian(fixed(16)) ^ 1 << 127) as i128 >> 1),
            pg_sys::MACADDROID => Whole(big_endian(fixed(6)) as i128),
            pg_sys::MACADDR8OID => Whole(big_endian(fixed(8)) as i128),
            // The family and the mask length come first. Every IPv4 address sorts before IPv6.
            pg_sys::INETOID | pg_sys::CIDROID => match text::varlena(datum).get(2..)? {
                address if address.len() == 4 => Whole(big_endian(address) as i128),
                address => Whole((1 << 32) + (big_endian(address) >> 2) as i128),
            },
            _ => return None,
        })
    }
}

/// A date or timestamp in the column's own unit and time zone.
fn moment(value: Typed, column: Oid) -> Position {
    use pg_sys::{DATEOID, TIMESTAMPOID, TIMESTAMPTZOID};
    let (datum, type_id) = (value.datum(), value.type_id());
    let word = datum.value();
    let (ticks, least, most) = match type_id {
        DATEOID => ((word as i32).into(), i32::MIN.into(), i32::MAX.into()),
        _ => (word as i64, i64::MIN, i64::MAX),
    };
    if ticks == least || ticks == most {
        return Position::Real(f64::INFINITY.copysign(ticks as f64));
    }
    // SAFETY: each function takes the type that its arm matches.
    let converted = |function: u32| unsafe { convert(function, datum) }.value() as i64;
    let microseconds: i128 = match (type_id, column) {
        (DATEOID, DATEOID) => return Position::Whole(ticks.into()),
        (DATEOID, TIMESTAMPTZOID) => converted(pg_sys::F_TIMESTAMPTZ_DATE).into(),
        (DATEOID, _) => i128::from(ticks) * i128::from(MICROSECONDS_PER_DAY),
        (TIMESTAMPOID, TIMESTAMPTZOID) => converted(pg_sys::F_TIMESTAMPTZ_TIMESTAMP).into(),
        (TIMESTAMPTZOID, DATEOID | TIMESTAMPOID) => {
            converted(pg_sys::F_TIMESTAMP_TIMESTAMPTZ).into()
        }
        _ => ticks.into(),
    };
    match column {
        DATEOID => Position::Real(microseconds as f64 / MICROSECONDS_PER_DAY as f64),
        _ => Position::Whole(microseconds),
    }
}

/// A value of `type_id` that lies `fraction` of the way from `low` to `high`.
pub(super) fn interpolate(
    type_id: Oid,
    low: Position,
    high: Position,
    fraction: f64,
) -> Option<Datum> {
    let step = high.minus(low) * fraction;
    if !step.is_finite() {
        return None;
    }
    match (type_id, low) {
        (pg_sys::FLOAT4OID, _) => ((low.real() + step) as f32).into_datum(),
        (pg_sys::FLOAT8OID, _) => (low.real() + step).into_datum(),
        (pg_sys::NUMERICOID, _) => {
            let real = (low.real() + step).into_datum()?;
            // SAFETY: the function takes a float8.
            Some(unsafe { convert(pg_sys::F_NUMERIC_FLOAT8, real) })
        }
        (_, Position::Whole(low))
            if is_whole(type_id) || is_moment(type_id) || type_id == pg_sys::TIMEOID =>
        {
            let Position::Whole(high) = high else {
                return None;
            };
            Some(Datum::from((low + step.round() as i128).min(high) as i64))
        }
        _ => None,
    }
}
