//! Each backend's cache of the rows of pg_statistic that `Columns` has unpacked, checked and
//! sorted.

use std::cell::{OnceCell, RefCell};
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::cached_column::CachedColumn;
use super::strings::Alphabet;
use crate::estimate::Distribution;
use crate::pg::cache::Single;
use crate::pg::datum::CachedValues;
use crate::pg::planner::Relation;
use crate::pg::statistic::{Key, Version};

/// All the statistics that one backend keeps. The figure is a choice.
const MOST_BYTES: usize = 32 << 20;

thread_local! {

    static KEPT: Single<Rc<RefCell<Kept>>> = const { Single::new() };
}

/// One row of pg_statistic, unpacked, checked and sorted.
pub struct Unpacked {
    pub listed: Rc<CachedValues>,
    pub distribution: Rc<Distribution>,
    pub alphabet: Rc<OnceCell<Alphabet>>,
    pub is_ascending: bool,
    pub has_wide_values: bool,
    pub cached: RefCell<Option<Rc<CachedColumn>>>,
}

#[derive(Default)]
struct Kept {
    columns: FxHashMap<Key, (Version, Rc<Unpacked>)>,
    bytes: usize,
}

fn kept() -> Rc<RefCell<Kept>> {
    KEPT.with(|cache| cache.get(Rc::default))
}

impl Unpacked {
    /// If the column ascends with the table, the share of the rows that were added since ANALYZE.
    pub fn appended(&self, relation: Relation) -> f64 {
        match self.is_ascending {
            true => relation.growth().max(0.0),
            false => 0.0,
        }
    }

    pub fn recall(key: Key, version: Version) -> Option<Rc<Self>> {
        let kept = kept();
        let kept = kept.borrow();
        kept.columns
            .get(&key)
            .filter(|(known, _)| *known == version)
            .map(|(_, unpacked)| unpacked.clone())
    }

    pub fn keep(self: &Rc<Self>, key: Key, version: Version) {
        /// About what a [`CachedColumn`] takes, whether it has one yet or not.
        const WHOLE_COLUMN: usize = 2 << 10;
        // Two handles, a frequency and a running sum stand beside each value.
        let weigh =
            |unpacked: &Self| WHOLE_COLUMN + unpacked.listed.bytes() + 32 * unpacked.listed.count();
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
