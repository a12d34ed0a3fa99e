//! Values that outlive one estimate: a column's statistics, or a sample's dictionary.

use std::cell::Cell;

use pgrx::pg_sys::{Datum, Oid};

use super::inline;
use super::typed::Typed;
use crate::estimate::Value;
use crate::pg::memory::Arena;
use crate::pg::store::StoredBytes;
use crate::pg::{catalog, tables};
use crate::sample::{Codes, Damage, EncodedColumn, Header, Layout};

/// A value's handle is the number of its list, and then this many bits for its place on it.
pub const PLACE_BITS: u32 = 32;

pub struct CachedValues {
    pub(in crate::pg) number: usize,
    pub(in crate::pg) type_id: Oid,
    /// They point into `memory`.
    pub(in crate::pg) datums: Vec<Datum>,
    pub(in crate::pg) memory: Arena,
}

thread_local! {
    static MADE: Cell<u32> = const { Cell::new(0) };
}

impl CachedValues {
    pub(in crate::pg) fn new(type_id: Oid) -> Self {
        MADE.set(MADE.get() % (u32::MAX >> inline::TAG_BITS) + 1);
        Self {
            number: MADE.get() as usize,
            type_id,
            datums: Vec::new(),
            memory: Arena::lasting(),
        }
    }

    /// One column of a stored sample. `None` if it belongs to another sample than the header does.
    ///
    /// The lengths are checked. What is inside a value is trusted, as the server trusts a table.
    pub fn decode(
        stored: StoredBytes,
        header: &Header,
        layout: &Layout,
    ) -> Result<Option<(Self, Codes)>, Damage> {
        let mut list = Self::new(catalog::base_type(layout.type_id.into()));
        let (length, by_value) = tables::stored_length(list.type_id);
        if length != layout.length {
            return Err(Damage::Corrupt);
        }
        let Some(column) = EncodedColumn::decode(stored.get(), header, layout)? else {
            return Ok(None);
        };
        list.datums = column
            .values
            .iter()
            .map(|value| list.memory.datum_of(value, by_value))
            .collect();
        Ok(Some((list, column.codes)))
    }

    pub(in crate::pg) fn get(&self, place: usize) -> Typed<'_> {
        // SAFETY: the list has values of its type only, in its own memory.
        unsafe { Typed::new(self.datums[place], self.type_id) }
    }

    pub fn handle(&self, place: usize) -> Value {
        inline::pack(self.get(place)).unwrap_or(Value(self.number << PLACE_BITS | place))
    }

    pub fn type_id(&self) -> Oid {
        self.type_id
    }

    pub fn count(&self) -> usize {
        self.datums.len()
    }

    pub fn bytes(&self) -> usize {
        self.memory.bytes() + size_of_val(self.datums.as_slice())
    }
}
