//! The arguments and results of a function that SQL calls (`fmgr.h`, `funcapi.h`), for `api/`.

use std::ffi::{CStr, CString};

use pgrx::pg_sys::{self, Datum, FunctionCallInfo, NullableDatum, Oid};
use pgrx::{FromDatum, IntoDatum};

use super::datum::{self, parts};
use super::error::{self, Code, Error};
use super::node::Expr;
use super::store::{Row, Written};
use super::{catalog, executor, memory, text};

/// Exports `$name` to the server. `$body` takes a [`Call`] and returns a [`Returned`]. With `as`,
/// it takes that kind of call instead, and SQL must declare the function as such.
macro_rules! sql_function {
    ($name:ident, $body:expr) => {
        sql_function!($name as $crate::pg::call::Call, $body);
    };
    ($name:ident as $call:ty, $body:expr) => {
        #[allow(unsafe_code)]
        const _: () = {
            use pgrx::pg_sys::{Datum, FunctionCallInfo, Pg_finfo_record};

            #[unsafe(export_name = concat!("pg_finfo_", stringify!($name)))]
            extern "C" fn calling_convention() -> &'static Pg_finfo_record {
                &Pg_finfo_record { api_version: 1 }
            }

            #[unsafe(export_name = stringify!($name))]
            unsafe extern "C-unwind" fn function(info: FunctionCallInfo) -> Datum {
                let body: fn(&$call) -> $crate::pg::call::Returned = $body;
                // SAFETY: only the server calls this, with a valid `info`.
                unsafe { <$call>::enter(info, body) }
            }
        };
    };
}
pub(crate) use sql_function;

pub struct Call(pub(super) FunctionCallInfo);

/// A result, or NULL.
pub struct Returned(pub(super) Option<Datum>);

impl From<f64> for Returned {
    fn from(number: f64) -> Self {
        Self(number.into_datum())
    }
}

impl From<Option<bool>> for Returned {
    fn from(truth: Option<bool>) -> Self {
        Self(truth.map(Datum::from))
    }
}

impl Returned {
    /// The result of a function that returns `void`, or of a trigger.
    pub fn nothing() -> Self {
        Self(Some(Datum::null()))
    }

    pub fn oid(oid: Option<Oid>) -> Self {
        Self(oid.map(Datum::from))
    }

    pub fn text(value: &str) -> Self {
        Self(Some(text::datum(text::to_server(value).to_bytes())))
    }

    pub fn json(json: &str) -> Self {
        Self(Some(datum::parse(pg_sys::JSONBOID, &text::to_server(json))))
    }
}

/// One field of a result row.
pub enum Field {
    Boolean(bool),
    Int(i32),
    BigInt(Option<i64>),
    Float(Option<f64>),
    /// A timestamptz, as the server stores it.
    Moment(Option<i64>),
    Text(Option<String>),
    Oid(Oid),
    Relation(Oid),
    Relations(Vec<Oid>),
    Names(Vec<String>),
}

impl Field {
    fn into_datum(self) -> (Oid, Option<Datum>) {
        match self {
            Self::Boolean(value) => (pg_sys::BOOLOID, value.into_datum()),
            Self::Int(value) => (pg_sys::INT4OID, value.into_datum()),
            Self::BigInt(value) => (pg_sys::INT8OID, value.into_datum()),
            Self::Moment(value) => (pg_sys::TIMESTAMPTZOID, value.into_datum()),
            Self::Relation(value) => (pg_sys::REGCLASSOID, Some(value.into())),
            Self::Oid(value) => (pg_sys::OIDOID, Some(value.into())),
            Self::Relations(all) => (
                pg_sys::REGCLASSARRAYOID,
                Written::Oids(pg_sys::REGCLASSARRAYOID, Some(&all)).datum(),
            ),
            Self::Names(names) => (pg_sys::NAMEARRAYOID, Written::Names(Some(&names)).datum()),
            Self::Float(value) => (pg_sys::FLOAT8OID, value.into_datum()),
            Self::Text(value) => (
                pg_sys::TEXTOID,
                value.map(|value| text::datum(text::to_server(&value).to_bytes())),
            ),
        }
    }
}

fn mismatch() -> ! {
    let message = "the function's SQL definition does not match the pg_selectivity library";
    Error::new(Code::ERRCODE_INVALID_FUNCTION_DEFINITION, message)
        .hint("Run ALTER EXTENSION pg_selectivity UPDATE.")
        .raise()
}

impl Call {
    /// # Safety
    /// `info` is the call in progress, and the caller's frame holds nothing to drop.
    pub unsafe fn enter(
        info: FunctionCallInfo,
        body: impl FnOnce(&Self) -> Returned + Copy,
    ) -> Datum {
        // SAFETY: the caller's promise.
        unsafe {
            let Returned(result) = error::boundary(|| body(&Self(info)));
            (*info).isnull = result.is_none();
            result.unwrap_or(Datum::null())
        }
    }

    /// The result of a boolean expression on the call's two arguments. `make` is given their types
    /// and the collation, and is called once for each call site.
    pub fn delegate(&self, make: impl FnOnce([Oid; 2], Oid) -> Expr) -> Returned {
        // SAFETY: `fn_extra` is ours to use and lives in `fn_mcxt`, as does the compiled
        // expression. Its slots are checked against the types of this call site's arguments.
        unsafe {
            let info = (*self.0).flinfo;
            if info.is_null() || (*info).fn_extra.is_null() {
                let types = [0, 1].map(|index| pg_sys::get_fn_expr_argtype(info, index));
                if types.contains(&Oid::INVALID) || self.arguments().len() != 2 {
                    let message = "could not determine the operand types of a # operator";
                    Error::new(Code::ERRCODE_INDETERMINATE_DATATYPE, message).raise();
                }
                (*info).fn_extra = memory::within((*info).fn_mcxt, || {
                    let expr = make(types, self.collation());
                    let mut slots = types.into_iter().zip(executor::slot_types(expr, 2));
                    assert!(slots.all(|(given, slot)| executor::fits(given, slot)));
                    memory::allocate(executor::State::new(expr, 2)).cast()
                });
            }
            let arguments = self.arguments().iter().take(2);
            let arguments = arguments.map(|argument| (!argument.isnull).then_some(argument.value));
            let result = (*(*info).fn_extra.cast::<executor::State>()).evaluate(arguments);
            result.map(|datum| datum.value() != 0).into()
        }
    }

    /// The arguments as they were passed. This costs no lookup, for a function that runs on each
    /// row.
    pub fn arguments(&self) -> &[NullableDatum] {
        // SAFETY: the server allocates `nargs` arguments.
        unsafe { (*self.0).args.as_slice((*self.0).nargs as usize) }
    }

    pub(super) fn collation(&self) -> Oid {
        // SAFETY: the call is in progress.
        unsafe { (*self.0).fncollation }
    }

    pub fn function(&self) -> Oid {
        // SAFETY: the call is in progress; a direct call from C has no `flinfo`.
        unsafe { (*self.0).flinfo.as_ref() }.map_or(Oid::INVALID, |info| info.fn_oid)
    }

    /// An argument, after checking that SQL declares it with the `expected` type.
    fn typed(&self, index: usize, expected: Oid) -> Option<Datum> {
        if catalog::signature(self.function()).0.get(index) != Some(&expected) {
            mismatch();
        }
        let argument = self.arguments().get(index).unwrap_or_else(|| mismatch());
        (!argument.isnull).then_some(argument.value)
    }

    pub fn boolean(&self, index: usize) -> Option<bool> {
        Some(self.typed(index, pg_sys::BOOLOID)?.value() != 0)
    }

    /// An argument of `oid` or one of its aliases, such as `regclass`.
    pub fn oid(&self, index: usize, alias: Oid) -> Option<Oid> {
        // SAFETY: an oid is passed by value.
        unsafe { Oid::from_datum(self.typed(index, alias)?, false) }
    }

    /// Text in the server's encoding, as its parser wants it.
    pub fn source(&self, index: usize) -> Option<CString> {
        let datum = self.typed(index, pg_sys::TEXTOID)?;
        // SAFETY: the argument is text.
        CString::new(unsafe { text::varlena(datum) }).ok()
    }

    pub fn text(&self, index: usize) -> Option<String> {
        Some(text::from_server(&self.source(index)?))
    }

    pub fn integer(&self, index: usize) -> Option<i32> {
        Some(self.typed(index, pg_sys::INT4OID)?.value() as i32)
    }

    pub fn big_integer(&self, index: usize) -> Option<i64> {
        Some(self.typed(index, pg_sys::INT8OID)?.value() as i64)
    }

    pub fn names(&self, index: usize) -> Option<Vec<String>> {
        // SAFETY: the argument is an array of names.
        Some(unsafe { parts::names(self.typed(index, pg_sys::NAMEARRAYOID)?) })
    }

    pub fn name(&self, index: usize) -> Option<String> {
        let name = self.typed(index, pg_sys::NAMEOID)?;
        // SAFETY: the argument is a name.
        Some(text::from_server(text::name(unsafe {
            &*name.cast_mut_ptr()
        })))
    }

    /// Reads an argument of any row type.
    pub fn row<T>(&self, index: usize, read: impl FnOnce(&Row) -> T) -> Option<T> {
        let declared = catalog::signature(self.function()).0.get(index).copied();
        // SAFETY: a catalog lookup by value.
        let is_row = |type_id: &Oid| unsafe { pg_sys::type_is_rowtype(*type_id) };
        let datum = self.typed(index, declared.filter(is_row).unwrap_or_else(|| mismatch()))?;
        // SAFETY: the argument is a row, which names its own type.
        unsafe {
            let data: pg_sys::HeapTupleHeader =
                pg_sys::pg_detoast_datum(datum.cast_mut_ptr()).cast();
            let own = (*data).t_choice.t_datum;
            let descriptor =
                pg_sys::lookup_rowtype_tupdesc_copy(own.datum_typeid, own.datum_typmod);
            let mut tuple = pg_sys::HeapTupleData {
                t_len: pgrx::varsize_4b(data.cast()) as u32,
                t_data: data,
                ..Default::default()
            };
            Some(read(&Row::new(&raw mut tuple, descriptor)))
        }
    }

    pub fn json(&self, index: usize) -> Option<String> {
        let datum = self.typed(index, pg_sys::JSONBOID)?;
        // SAFETY: the argument is jsonb, and an output function returns a C string.
        let json = unsafe {
            CStr::from_ptr(pg_sys::OidOutputFunctionCall(
                Oid::from(pg_sys::F_JSONB_OUT),
                datum,
            ))
        };
        Some(text::from_server(json))
    }

    /// The result of a function that `RETURNS TABLE`.
    pub fn rows(&self, rows: impl IntoIterator<Item = Vec<Field>>) -> Returned {
        // SAFETY: InitMaterializedSRF checks the calling context and fills in the store and its
        // descriptor. Each row is checked against that descriptor before it is stored.
        unsafe {
            // A set of plain values has no row type but the one that the executor expects.
            let is_scalar = catalog::signature(self.function()).1 != pg_sys::RECORDOID;
            pg_sys::InitMaterializedSRF(
                self.0,
                if is_scalar {
                    pg_sys::MAT_SRF_USE_EXPECTED_DESC
                } else {
                    0
                },
            );
            let result = &*(*self.0).resultinfo.cast::<pg_sys::ReturnSetInfo>();
            let columns = 1..=(*result.setDesc).natts;
            let types: Vec<Oid> = columns
                .map(|number| pg_sys::SPI_gettypeid(result.setDesc, number))
                .collect();
            for row in rows {
                let (given, fields): (Vec<Oid>, Vec<Option<Datum>>) =
                    row.into_iter().map(Field::into_datum).unzip();
                if given != types {
                    mismatch();
                }
                let mut nulls: Vec<bool> = fields.iter().map(Option::is_none).collect();
                let values = fields.iter().map(|field| field.unwrap_or(Datum::null()));
                let mut values: Vec<Datum> = values.collect();
                pg_sys::tuplestore_putvalues(
                    result.setResult,
                    result.setDesc,
                    values.as_mut_ptr(),
                    nulls.as_mut_ptr(),
                );
            }
        }
        Returned::nothing()
    }
}
