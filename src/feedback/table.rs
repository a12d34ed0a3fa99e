//! A table of fixed size in shared memory. A key's hash picks a small set of slots with a lock of its
//! own, and a full set gives up the record that is worth least.

use std::hash::BuildHasher;

use bytemuck::{Pod, Zeroable};
use pgrx::pg_sys::Oid;
use rustc_hash::FxBuildHasher;

use crate::pg::catalog;
use crate::pg::shmem::{Carver, Locked};

const WAYS: usize = 16;

/// That of an empty slot is all zeroes.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Pod, Zeroable)]
#[repr(C)]
pub struct Key {
    pub database: u32,
    /// A statement's role, or the table of a sample or link.
    pub object: u32,
    /// A statement's `queryid`, or a link's number.
    pub id: i64,
}

impl Key {
    /// In this database.
    pub fn new(object: Oid, id: i64) -> Self {
        Self {
            database: catalog::database().to_u32(),
            object: object.to_u32(),
            id,
        }
    }

    pub fn is_here(&self) -> bool {
        self.database == catalog::database().to_u32()
    }

    pub fn only_database(&self) -> Self {
        Self {
            database: self.database,
            ..Self::zeroed()
        }
    }
}

pub trait Record: Pod {
    /// Those that the table has room for.
    const MOST: usize;

    /// A rank, and within it a time.
    fn worth(&self) -> (u8, i64);
}

/// It starts with its key.
fn key_of<T: Record>(record: &T) -> Key {
    bytemuck::pod_read_unaligned(&bytemuck::bytes_of(record)[..size_of::<Key>()])
}

/// What its methods are given runs under a lock, and so must not call the server.
pub struct Table<T: 'static>(&'static [Locked<[T; WAYS]>]);

impl<T: Record> Table<T> {
    pub fn lay_out(carver: &mut Carver) -> Self {
        Self(carver.locked(T::MOST / WAYS))
    }

    fn set(&self, key: Key) -> &Locked<[T; WAYS]> {
        &self.0[FxBuildHasher.hash_one(key) as usize % self.0.len()]
    }

    pub fn get(&self, key: Key) -> Option<T> {
        self.set(key)
            .read(|set| set.iter().find(|own| key_of(*own) == key).copied())
    }

    /// `None` if there is no such record.
    pub fn update<R>(&self, key: Key, work: impl FnOnce(&mut T) -> R) -> Option<R> {
        self.set(key)
            .write(|set| set.iter_mut().find(|own| key_of(*own) == key).map(work))
    }

    /// A new record is all zeroes but for its key.
    pub fn upsert<R>(&self, key: Key, work: impl FnOnce(&mut T) -> R) -> R {
        self.set(key).write(|set| {
            let place = set
                .iter()
                .position(|own| key_of(own) == key)
                .unwrap_or_else(|| {
                    let worth = |place: &usize| {
                        (key_of(&set[*place]).database != 0).then(|| set[*place].worth())
                    };
                    let place = (0..WAYS).min_by_key(worth).unwrap_or(0);
                    set[place] = T::zeroed();
                    bytemuck::bytes_of_mut(&mut set[place])[..size_of::<Key>()]
                        .copy_from_slice(bytemuck::bytes_of(&key));
                    place
                });
            work(&mut set[place])
        })
    }

    pub fn remove(&self, key: Key) {
        self.update(key, |own| *own = T::zeroed());
    }

    pub fn select(&self, is_wanted: impl Fn(&T) -> bool) -> Vec<T> {
        let mut found = Vec::new();
        for set in self.0 {
            set.read(|set| {
                found.extend(
                    set.iter()
                        .filter(|own| key_of(*own).database != 0 && is_wanted(own)),
                )
            });
        }
        found
    }

    pub fn remove_all(&self, is_gone: impl Fn(&Key) -> bool) {
        for record in self.select(|own| is_gone(&key_of(own))) {
            self.remove(key_of(&record));
        }
    }

    pub fn save(&self, bytes: &mut Vec<u8>) {
        let all = self.select(|_| true);
        bytes.extend((all.len() as u32).to_le_bytes());
        bytes.extend(bytemuck::cast_slice::<T, u8>(&all));
    }

    /// Reads what `save` wrote, and returns the rest.
    pub fn load<'a>(&self, bytes: &'a [u8]) -> Option<&'a [u8]> {
        let (count, bytes) = bytes.split_first_chunk()?;
        let (own, rest) =
            bytes.split_at_checked(u32::from_le_bytes(*count) as usize * size_of::<T>())?;
        for record in own
            .chunks_exact(size_of::<T>())
            .map(bytemuck::pod_read_unaligned::<T>)
        {
            self.upsert(key_of(&record), |own| *own = record);
        }
        Some(rest)
    }
}
