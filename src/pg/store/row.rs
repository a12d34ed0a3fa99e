//! The fields of a store's rows, checked against the columns' types both ways.

use std::ffi::{CStr, CString, c_int};

use pgrx::FromDatum;
use pgrx::pg_sys::{self, Datum, HeapTuple, Oid, TupleDesc};

use crate::pg::datum::{self, parts};
use crate::pg::node::Expr;
use crate::pg::{catalog, memory, text};

/// A field of a new row, or a key. `None` is NULL.
#[derive(Clone, Copy)]
pub enum Written<'a> {
    /// The type, which is `oid`, `regclass` or `xid`, and the value.
    Oid(Oid, Option<Oid>),
    SmallInt(i16),
    Int(i32),
    Float(Option<f64>),
    Moment(i64),
    Uuid([u8; 16]),
    Name(Option<&'a CStr>),
    Text(Option<&'a str>),
    /// For a column of any type of variable length that holds plain bytes.
    Bytes(&'a [u8]),
    /// The array's type, and its elements.
    Oids(Oid, Option<&'a [Oid]>),
    Names(Option<&'a [String]>),
}

impl Written<'_> {
    pub fn oid(oid: Oid) -> Self {
        Self::Oid(pg_sys::OIDOID, Some(oid))
    }

    /// # Safety
    /// The descriptor is a relation's.
    pub(super) unsafe fn fits(&self, descriptor: TupleDesc, column: i16) -> bool {
        // SAFETY: the caller's promise. A number out of range gives an invalid type.
        let found = unsafe { pg_sys::SPI_gettypeid(descriptor, column.into()) };
        found
            == match *self {
                Self::Oid(type_id, _) | Self::Oids(type_id, _) => type_id,
                Self::SmallInt(_) => pg_sys::INT2OID,
                Self::Int(_) => pg_sys::INT4OID,
                Self::Float(_) => pg_sys::FLOAT8OID,
                Self::Moment(_) => pg_sys::TIMESTAMPTZOID,
                Self::Uuid(_) => pg_sys::UUIDOID,
                Self::Name(_) => pg_sys::NAMEOID,
                Self::Text(_) => pg_sys::TEXTOID,
                Self::Names(_) => pg_sys::NAMEARRAYOID,
                Self::Bytes(_) => return catalog::type_length(found) == -1,
            }
    }

    /// The function by which a key of this type is compared.
    pub(super) fn equality(&self) -> u32 {
        match self {
            Self::Oid(_, Some(_)) => pg_sys::F_OIDEQ,
            Self::SmallInt(_) => pg_sys::F_INT2EQ,
            Self::Int(_) => pg_sys::F_INT4EQ,
            Self::Uuid(_) => pg_sys::F_UUID_EQ,
            Self::Name(Some(_)) => pg_sys::F_NAMEEQ,
            _ => unreachable!("no store has such a key"),
        }
    }

    pub(in crate::pg) fn datum(&self) -> Option<Datum> {
        let array = |type_id: Oid, elements: Vec<Datum>| {
            // SAFETY: each arm below makes its elements for its array's type.
            let element =
                |datum| unsafe { Expr::new_constant(catalog::element_type(type_id), Some(datum)) };
            let constants: Vec<Expr> = elements.into_iter().map(element).collect();
            Expr::new_array(type_id, &constants)
                .simplified()
                .constant()?
        };
        let name = |name: &CStr| datum::parse(pg_sys::NAMEOID, name);
        Some(match *self {
            Self::Oid(type_id, oid) => {
                assert!([pg_sys::OIDOID, pg_sys::REGCLASSOID, pg_sys::XIDOID].contains(&type_id));
                oid?.into()
            }
            Self::SmallInt(number) => number.into(),
            Self::Int(number) => number.into(),
            Self::Float(number) => number?.to_bits().into(),
            Self::Moment(moment) => moment.into(),
            Self::Uuid(bytes) => memory::allocate(bytes).into(),
            Self::Name(value) => name(value?),
            Self::Text(value) => text::datum(text::to_server(value?).to_bytes()),
            Self::Bytes(bytes) => text::datum(bytes),
            Self::Oids(type_id, oids) => {
                assert!(
                    [
                        pg_sys::OIDARRAYOID,
                        pg_sys::REGTYPEARRAYOID,
                        pg_sys::REGCLASSARRAYOID,
                        pg_sys::INT2ARRAYOID
                    ]
                    .contains(&type_id)
                );
                array(type_id, oids?.iter().map(|oid| (*oid).into()).collect())?
            }
            Self::Names(names) => {
                let names = names?.iter().map(|each| name(&text::to_server(each)));
                array(pg_sys::NAMEARRAYOID, names.collect())?
            }
        })
    }
}

pub struct Row {
    tuple: HeapTuple,
    descriptor: TupleDesc,
}

impl Row {
    /// # Safety
    /// The tuple has that descriptor, and both outlive the result.
    pub(in crate::pg) unsafe fn new(tuple: HeapTuple, descriptor: TupleDesc) -> Self {
        Self { tuple, descriptor }
    }

    pub(super) fn address(&self) -> pg_sys::ItemPointerData {
        // SAFETY: the constructor's promise.
        unsafe { (*self.tuple).t_self }
    }

    /// The transaction that wrote it.
    pub fn writer(&self) -> u32 {
        // SAFETY: a row of a table has a header.
        unsafe { (*(*self.tuple).t_data).t_choice.t_heap.t_xmin }.into()
    }

    /// `None` if the column is NULL, or is not there with a type that fits.
    fn field(&self, column: &CStr, fits: impl Fn(Oid) -> bool) -> Option<Datum> {
        // SAFETY: the tuple has this descriptor, and the column's number is checked.
        unsafe {
            let number: c_int = pg_sys::SPI_fnumber(self.descriptor, column.as_ptr());
            if number <= 0 || !fits(pg_sys::SPI_gettypeid(self.descriptor, number)) {
                return None;
            }
            let mut is_null = false;
            let value =
                pg_sys::SPI_getbinval(self.tuple, self.descriptor, number, &raw mut is_null);
            (!is_null).then_some(value)
        }
    }

    fn typed(&self, column: &CStr, type_id: Oid) -> Option<Datum> {
        self.field(column, |found| found == type_id)
    }

    pub fn text(&self, column: &CStr) -> Option<String> {
        // SAFETY: the field is text.
        let bytes = unsafe { text::varlena(self.typed(column, pg_sys::TEXTOID)?) };
        Some(text::from_server(&CString::new(bytes).ok()?))
    }

    pub fn name(&self, column: &CStr) -> Option<CString> {
        let name = self.typed(column, pg_sys::NAMEOID)?;
        // SAFETY: the field is a name.
        Some(text::name(unsafe { &*name.cast_mut_ptr() }).to_owned())
    }

    pub fn float(&self, column: &CStr) -> Option<f64> {
        // SAFETY: the field is a float8.
        unsafe { f64::from_datum(self.typed(column, pg_sys::FLOAT8OID)?, false) }
    }

    /// A field of a type that is stored as an integer.
    pub fn number(&self, column: &CStr, type_id: Oid) -> Option<i64> {
        Some(self.typed(column, type_id)?.value() as i64)
    }

    /// A field of `oid` or of one of its aliases.
    pub fn oid(&self, column: &CStr, type_id: Oid) -> Option<Oid> {
        Some(Oid::from(self.number(column, type_id)? as u32))
    }

    pub fn names(&self, column: &CStr) -> Option<Vec<String>> {
        // SAFETY: the field is an array of names.
        Some(unsafe { parts::names(self.typed(column, pg_sys::NAMEARRAYOID)?) })
    }

    fn varlena(&self, column: &CStr) -> Option<Datum> {
        self.field(column, |found| catalog::type_length(found) == -1)
    }

    pub fn texts(&self, column: &CStr) -> Vec<String> {
        // SAFETY: it is an array of text.
        let read = |array| unsafe {
            let items = crate::pg::syscache::items(array).into_iter();
            items
                .map(|item| text::read(pg_sys::text_to_cstring(item.cast_mut_ptr())))
                .collect()
        };
        self.typed(column, pg_sys::TEXTARRAYOID)
            .map(read)
            .unwrap_or_default()
    }

    /// The length of a field's content, without fetching it.
    pub fn size(&self, column: &CStr) -> usize {
        // SAFETY: the field is a varlena.
        let size = |bytes| unsafe { pg_sys::toast_raw_datum_size(bytes) } - pg_sys::VARHDRSZ;
        self.varlena(column).map_or(0, size)
    }

    pub fn with_bytes<T>(&self, column: &CStr, read: impl FnOnce(&[u8]) -> T) -> Option<T> {
        let (field, memory) = (self.varlena(column)?, memory::Arena::new());
        // SAFETY: the field is a varlena, and `memory` outlives the use of its content.
        Some(read(memory.within(|| unsafe { text::varlena(field) })))
    }

    pub fn uuid(&self, column: &CStr) -> Option<[u8; 16]> {
        // SAFETY: a uuid is 16 bytes.
        Some(unsafe { *self.typed(column, pg_sys::UUIDOID)?.cast_mut_ptr() })
    }

    pub fn column_numbers(&self, column: &CStr) -> Vec<i16> {
        let numbers = self.oids(column, pg_sys::INT2ARRAYOID).into_iter();
        numbers.map(|number| number.to_u32() as i16).collect()
    }

    /// An array of `oid` or of one of its aliases.
    pub fn oids(&self, column: &CStr, array_type: Oid) -> Vec<Oid> {
        // SAFETY: the field has that type.
        let elements = (self.typed(column, array_type))
            .map(|array| unsafe { parts::present(array_type, array) });
        let oid = |datum: Datum| Oid::from(datum.value() as u32);
        elements.into_iter().flatten().map(oid).collect()
    }
}
