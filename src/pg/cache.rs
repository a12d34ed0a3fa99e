//! Per-backend caches that the server's invalidation messages (`inval.c`) empty when operators,
//! functions or types change.

use std::cell::{Cell, RefCell};
use std::ffi::c_int;
use std::hash::Hash;

use pgrx::pg_sys::{self, Datum, Oid, SysCacheIdentifier};
use rustc_hash::FxHashMap;

/// With more changed relations than this, all count as changed. It only bounds the memory.
const MOST_REMEMBERED: usize = 64;

thread_local! {
    static CHANGED: RefCell<Vec<Oid>> = const { RefCell::new(Vec::new()) };
    static GENERATION: Cell<u64> = const { Cell::new(0) };
}

/// The relations that were invalidated since the last call. An invalid oid stands for all.
pub fn take_changed_relations() -> Vec<Oid> {
    CHANGED.take()
}

/// At commit, empties these caches and the cached plans in every connection.
pub fn invalidate_everywhere() {
    // SAFETY: only queues a message.
    unsafe { pg_sys::CacheInvalidateCatalog(pg_sys::OperatorRelationId) };
}

fn watch_tables() {
    unsafe extern "C-unwind" fn changed(_argument: Datum, relation: Oid) {
        _ = CHANGED.try_with(|changed| {
            let mut changed = changed.borrow_mut();
            if changed.len() >= MOST_REMEMBERED {
                *changed = vec![Oid::INVALID];
            }
            changed.push(relation);
        });
    }
    // SAFETY: the callback cannot fail, and the library is never unloaded.
    unsafe { pg_sys::CacheRegisterRelcacheCallback(Some(changed), Datum::null()) };
}

pub(super) fn watch_catalogs() {
    watch_tables();
    unsafe extern "C-unwind" fn changed(_argument: Datum, _cache: c_int, _hash: u32) {
        GENERATION.set(GENERATION.get() + 1);
    }
    for cache in [
        SysCacheIdentifier::OPEROID,
        SysCacheIdentifier::PROCOID,
        SysCacheIdentifier::AMOPOPID,
        SysCacheIdentifier::CLAOID,
        SysCacheIdentifier::CASTSOURCETARGET,
        SysCacheIdentifier::NAMESPACEOID,
    ] {
        // SAFETY: the callback cannot fail, and the library is never unloaded.
        unsafe {
            pg_sys::CacheRegisterSyscacheCallback(cache as c_int, Some(changed), Datum::null())
        };
    }
}

pub struct Cache<K, V> {
    generation: Cell<u64>,
    entries: RefCell<FxHashMap<K, V>>,
}

impl<K, V> Default for Cache<K, V> {
    fn default() -> Self {
        Self {
            generation: Cell::default(),
            entries: RefCell::default(),
        }
    }
}

impl<K: Eq + Hash, V: Clone> Cache<K, V> {
    pub fn get(&self, key: K, load: impl FnOnce() -> V) -> V {
        let generation = GENERATION.get();
        if self.generation.replace(generation) != generation {
            self.entries.borrow_mut().clear();
        }
        if let Some(value) = self.entries.borrow().get(&key) {
            return value.clone();
        }
        let value = load();
        // Loading reads the catalogs, which may itself deliver an invalidation.
        if GENERATION.get() == generation {
            self.entries.borrow_mut().insert(key, value.clone());
        }
        value
    }
}

/// A cache of one value.
pub struct Single<V>(RefCell<Option<(u64, V)>>);

impl<V: Clone> Single<V> {
    pub const fn new() -> Self {
        Self(RefCell::new(None))
    }

    pub fn get(&self, load: impl FnOnce() -> V) -> V {
        let generation = GENERATION.get();
        if let Some((_, value)) = self.0.borrow().as_ref().filter(|kept| kept.0 == generation) {
            return value.clone();
        }
        let value = load();
        self.0.replace(Some((generation, value.clone())));
        value
    }
}
