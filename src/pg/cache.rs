//! Per-backend caches that the server's invalidation messages (`inval.c`) empty when operators,
//! functions or types change.

use std::cell::{Cell, RefCell};
use std::convert::Infallible;
use std::ffi::c_int;
use std::hash::Hash;

use pgrx::pg_sys::{self, Datum, Oid, SysCacheIdentifier};
use rustc_hash::{FxHashMap, FxHashSet};

/// The relations that a cache depends on.
#[derive(Default)]
struct Watched {
    unchanged: FxHashSet<Oid>,
    changed: Vec<Oid>,
}

thread_local! {
    static WATCHED: RefCell<Watched> = RefCell::default();
    static GENERATION: Cell<u64> = const { Cell::new(0) };
}

/// Has [`take_changed_relations`] tell of the relation's next invalidation.
pub fn watch(relation: Oid) {
    WATCHED.with_borrow_mut(|watched| watched.unchanged.insert(relation));
}

pub fn take_changed_relations() -> Vec<Oid> {
    WATCHED.with_borrow_mut(|watched| std::mem::take(&mut watched.changed))
}

/// At commit, empties these caches and the cached plans in every connection.
pub fn invalidate_everywhere() {
    // SAFETY: only queues a message.
    unsafe { pg_sys::CacheInvalidateCatalog(pg_sys::OperatorRelationId) };
}

fn watch_tables() {
    unsafe extern "C-unwind" fn changed(_argument: Datum, relation: Oid) {
        super::lookups::forget_all();
        _ = WATCHED.try_with(|watched| {
            let Watched { unchanged, changed } = &mut *watched.borrow_mut();
            match relation {
                Oid::INVALID => changed.extend(unchanged.drain()),
                _ => changed.extend(unchanged.take(&relation)),
            }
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
        let Ok(value) = self.try_get(|| Ok::<V, Infallible>(load()));
        value
    }

    /// A failure is not kept.
    pub fn try_get<E>(&self, load: impl FnOnce() -> Result<V, E>) -> Result<V, E> {
        let generation = GENERATION.get();
        if let Some((_, value)) = self.0.borrow().as_ref().filter(|kept| kept.0 == generation) {
            return Ok(value.clone());
        }
        let value = load()?;
        self.0.replace(Some((generation, value.clone())));
        Ok(value)
    }
}

/// This connection plans each of its prepared statements again.
pub fn forget_plans() {
    // SAFETY: it only marks them, as an invalidation does.
    unsafe { pg_sys::ResetPlanCache() };
}
