//! Values that outlive one estimate: a column's statistics, or a sample's dictionary.

use std::cell::{Cell, OnceCell, RefCell};
use std::rc::Rc;

use pgrx::pg_sys::{Datum, Oid};
use rustc_hash::FxHashMap;

use super::inline;
use super::ready::Ready;
use super::strings::Alphabet;
use super::values::Typed;
use crate::estimate::{Distribution, Value};
use crate::pg::cache::Single;
use crate::pg::memory::Arena;

/// A value's handle is its shelf's number, and then this many bits for its place on it.
pub const PLACE_BITS: u32 = 32;
/// All the statistics that one backend keeps.
const MOST_BYTES: usize = 32 << 20;

pub struct Shelf {
    pub number: usize,
    pub type_id: Oid,
    /// They point into `memory`.
    pub datums: Vec<Datum>,
    pub memory: Arena,
}

thread_local! {
    static SHELVES_MADE: Cell<u32> = const { Cell::new(0) };
    static KEPT: Single<Rc<RefCell<Kept>>> = const { Single::new() };
}

impl Shelf {
    pub fn new(type_id: Oid) -> Self {
        SHELVES_MADE.set(SHELVES_MADE.get() % (u32::MAX >> inline::TAG_BITS) + 1);
        Self {
            number: SHELVES_MADE.get() as usize,
            type_id,
            datums: Vec::new(),
            memory: Arena::lasting(),
        }
    }

    pub fn handle(&self, place: usize) -> Value {
        let (datum, type_id) = (self.datums[place], self.type_id);
        inline::pack(Typed { datum, type_id }).unwrap_or(Value(self.number << PLACE_BITS | place))
    }

    pub fn bytes(&self) -> usize {
        self.memory.bytes() + size_of_val(self.datums.as_slice())
    }
}

/// One row of pg_statistic, unpacked, checked and sorted.
pub struct Unpacked {
    pub shelf: Rc<Shelf>,
    pub distribution: Rc<Distribution>,
    pub alphabet: Rc<OnceCell<Alphabet>>,
    pub is_ascending: bool,
    pub has_wide_values: bool,
    /// Every value sits in its handle.
    pub is_inline: bool,
    pub ready: RefCell<Option<Ready>>,
}

/// Which column's statistics.
pub type Key = (Oid, i16, bool);
/// The row's transaction and place, which differ after any ANALYZE or rollback, and its type.
pub type Version = (u32, [u16; 3], Oid);

#[derive(Default)]
struct Kept {
    columns: FxHashMap<Key, (Version, Rc<Unpacked>)>,
    bytes: usize,
}

fn kept() -> Rc<RefCell<Kept>> {
    KEPT.with(|cache| cache.get(Rc::default))
}

impl Unpacked {
    pub fn recall(key: Key, version: Version) -> Option<Rc<Self>> {
        let kept = kept();
        let kept = kept.borrow();
        kept.columns
            .get(&key)
            .filter(|(known, _)| *known == version)
            .map(|(_, unpacked)| unpacked.clone())
    }

    pub fn keep(self: &Rc<Self>, key: Key, version: Version) {
        // A handle, a frequency and a running sum stand beside each value.
        let weigh = |unpacked: &Self| unpacked.shelf.bytes() + 24 * unpacked.shelf.datums.len();
        let kept = kept();
        let mut kept = kept.borrow_mut();
        if kept.bytes + weigh(self) > MOST_BYTES {
            *kept = Kept::default();
        }
        kept.bytes += weigh(self);
        if let Some((_, old)) = kept.columns.insert(key, (version, self.clone())) {
            kept.bytes = kept.bytes.saturating_sub(weigh(&old));
        }
    }
}
