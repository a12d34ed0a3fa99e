//! Values that outlive one estimate: a column's statistics, or a sample's dictionary.

use std::cell::Cell;

use pgrx::pg_sys::{Datum, Oid};

use super::inline;
use super::typed::Typed;
use crate::estimate::{LinkedKeys, SampledColumn, Value};
use crate::pg::mapping::Mapping;
use crate::pg::memory::Arena;
use crate::pg::{catalog, tables};
use crate::sample::{Codes, ColumnMap, Damage, Header, KEYS, Keys, Layout};

/// A value's handle is the number of its list, and then this many bits for its place on it.
pub const PLACE_BITS: u32 = 32;

pub struct CachedValues {
    pub(in crate::pg) number: usize,
    pub(in crate::pg) type_id: Oid,
    /// They point into `memory`.
    pub(in crate::pg) datums: Vec<Datum>,
    pub(in crate::pg) memory: Arena,
    /// A sample's values are here instead.
    mapped: Option<Mapped>,
}

struct Mapped {
    file: Mapping,
    map: ColumnMap,
    by_value: bool,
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
            mapped: None,
        }
    }

    /// One column of a stored sample.
    ///
    /// The lengths are checked. What is inside a value is trusted, as the server trusts a table.
    pub fn of_sample(file: Mapping, header: &Header, layout: &Layout) -> Result<Self, Damage> {
        let mut list = Self::new(catalog::base_type(layout.type_id.into()));
        let (length, by_value) = tables::stored_length(list.type_id);
        if length != layout.length && layout.number != KEYS {
            return Err(Damage::Corrupt);
        }
        let map = ColumnMap::of(file.bytes(), header, layout)?;
        list.mapped = Some(Mapped {
            file,
            map,
            by_value,
        });
        Ok(list)
    }

    fn mapped(&self) -> &Mapped {
        self.mapped.as_ref().expect("it is a sample's")
    }

    pub fn get(&self, place: usize) -> Typed<'_> {
        let datum = match &self.mapped {
            None => self.datums[place],
            Some(Mapped {
                file,
                map,
                by_value,
            }) => {
                let bytes = map
                    .value(file.bytes(), place)
                    .filter(|bytes| !bytes.is_empty())
                    .expect("it was verified");
                match bytes.first_chunk().filter(|_| *by_value) {
                    Some(word) => usize::from_le_bytes(*word).into(),
                    None => bytes.as_ptr().into(),
                }
            }
        };
        // SAFETY: the list has values of its type only, in its own memory.
        unsafe { Typed::new(datum, self.type_id) }
    }

    pub fn handle(&self, place: usize) -> Value {
        let packed = inline::packer(self.type_id).map(|pack| pack(self.get(place).datum()));
        packed.flatten().unwrap_or(self.stored_handle(place))
    }

    fn stored_handle(&self, place: usize) -> Value {
        Value(self.number << PLACE_BITS | place)
    }

    pub fn count(&self) -> usize {
        self.mapped
            .as_ref()
            .map_or(self.datums.len(), |mapped| mapped.map.count)
    }

    pub fn bytes(&self) -> usize {
        let mapped = self
            .mapped
            .as_ref()
            .map_or(0, |mapped| mapped.file.bytes().len());
        self.memory.bytes() + size_of_val(self.datums.as_slice()) + mapped
    }
}

impl SampledColumn for CachedValues {
    fn codes(&self) -> Codes<'_> {
        self.mapped().map.codes(self.mapped().file.bytes())
    }

    fn count(&self) -> usize {
        self.count()
    }

    fn value(&self, place: usize) -> Value {
        self.handle(place)
    }

    fn decode(&self, codes: &[u32], values: &mut [Option<Value>], step: usize) {
        let Mapped { file, map, .. } = self.mapped();
        let each = codes.iter().zip(values.chunks_mut(step));
        let places = each.map(|(code, row)| ((*code as usize).checked_sub(1), &mut row[0]));
        match inline::packer(self.type_id).zip(map.words(file.bytes())) {
            Some((pack, words)) => places.for_each(|(place, value)| {
                let packed = |place: usize| pack(usize::from_le_bytes(words[place]).into());
                *value = place.map(|place| packed(place).unwrap_or(self.stored_handle(place)));
            }),
            None => {
                places.for_each(|(place, value)| *value = place.map(|place| self.handle(place)))
            }
        }
    }

    fn has_nulls(&self) -> bool {
        self.mapped().map.has_nulls
    }
}

impl LinkedKeys for CachedValues {
    fn keys(&self) -> Keys<'_> {
        self.mapped().map.keys(self.mapped().file.bytes())
    }
}
