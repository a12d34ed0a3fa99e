//! A type's own 64-bit hash function, under which values that are equal hash alike.

use std::ffi::c_int;

use pgrx::pg_sys::{self, Oid};

use super::Typed;
use crate::pg::catalog;

pub struct Hasher {
    type_id: Oid,
    collation: Oid,
    /// Types hash alike if they have the same family, which for enums and the like is not enough.
    pub line: (Oid, Oid),
    function: *mut pg_sys::FmgrInfo,
}

impl Hasher {
    pub fn of(type_id: Oid, collation: Oid) -> Option<Self> {
        let type_id = catalog::base_type(type_id);
        let wanted = pg_sys::TYPECACHE_HASH_OPFAMILY | pg_sys::TYPECACHE_HASH_EXTENDED_PROC_FINFO;
        // SAFETY: type cache entries are never freed.
        let entry = unsafe { &mut *pg_sys::lookup_type_cache(type_id, wanted as c_int) };
        catalog::valid(entry.hash_extended_proc_finfo.fn_oid)?;
        let own = if catalog::is_pseudo_type(entry.hash_opintype) {
            type_id
        } else {
            Oid::INVALID
        };
        Some(Self {
            type_id,
            collation,
            line: (entry.hash_opf, own),
            function: &raw mut entry.hash_extended_proc_finfo,
        })
    }

    pub fn hash(&self, value: Typed, seed: u64) -> u64 {
        assert!(value.type_id() == self.type_id);
        // SAFETY: the function takes a value of this type and a seed.
        unsafe {
            pg_sys::FunctionCall2Coll(self.function, self.collation, value.datum(), seed.into())
        }
        .value() as u64
    }
}
