//! Memory that all backends share, with no need for `shared_preload_libraries`. It is a pinned dynamic
//! segment, whose handle takes a few of the server's spare shared bytes, as in pg_prewarm.

use std::cell::UnsafeCell;
use std::ffi::{CString, c_int};
use std::ptr::null_mut;
use std::sync::atomic::AtomicI64;

use bytemuck::Pod;
use pgrx::pg_sys::{self, LWLock, LWLockMode};

/// `AddinShmemInitLock`, which has this place in every version.
const INIT_LOCK: usize = 21;

struct Held(*mut LWLock);

impl Held {
    /// # Safety
    /// The lock has been initialised.
    unsafe fn new(lock: *mut LWLock, mode: LWLockMode::Type) -> Self {
        // SAFETY: the caller's promise.
        unsafe { pg_sys::LWLockAcquire(lock, mode) };
        Self(lock)
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        // SAFETY: it is ours. A server error zeroes that count, and its abort releases the lock.
        unsafe {
            if pg_sys::InterruptHoldoffCount > 0 {
                pg_sys::LWLockRelease(self.0);
            }
        }
    }
}

/// The work that is done under its lock must be short, and must not call the server or take another.
#[repr(C, align(64))]
pub struct Locked<T> {
    lock: UnsafeCell<LWLock>,
    value: UnsafeCell<T>,
}

impl<T> Locked<T> {
    pub fn read<R>(&self, work: impl FnOnce(&T) -> R) -> R {
        // SAFETY: only `Carver` makes one, with a lock, which keeps writers out.
        unsafe {
            let _held = Held::new(self.lock.get(), LWLockMode::LW_SHARED);
            work(&*self.value.get())
        }
    }

    pub fn write<R>(&self, work: impl FnOnce(&mut T) -> R) -> R {
        // SAFETY: as above, and it keeps everyone out.
        unsafe {
            let _held = Held::new(self.lock.get(), LWLockMode::LW_EXCLUSIVE);
            work(&mut *self.value.get())
        }
    }
}

/// Hands out the parts of a segment in turn. With no segment it only measures them.
pub struct Carver {
    base: *mut u8,
    used: usize,
    room: usize,
    /// That of the locks, while the segment is new.
    tranche: Option<c_int>,
}

impl Carver {
    /// # Safety
    /// Any bytes that an earlier carver left there, or zeroes, are a `T`.
    unsafe fn carve<T>(&mut self, count: usize) -> &'static [T] {
        let start = self.used.next_multiple_of(align_of::<T>());
        self.used = start + count * size_of::<T>();
        if self.base.is_null() {
            return &[];
        }
        assert!(self.used <= self.room);
        // SAFETY: the mapping starts a page, has this room, and lasts as long as the backend.
        unsafe { std::slice::from_raw_parts(self.base.add(start).cast(), count) }
    }

    pub fn locked<T: Pod>(&mut self, count: usize) -> &'static [Locked<T>] {
        // SAFETY: any bytes are a `Pod`, and no one else has the segment while its locks are made.
        unsafe {
            let all = self.carve::<Locked<T>>(count);
            for (own, tranche) in all.iter().zip(self.tranche.into_iter().cycle()) {
                pg_sys::LWLockInitialize(own.lock.get(), tranche);
            }
            all
        }
    }

    pub fn counters(&mut self, count: usize) -> &'static [AtomicI64] {
        // SAFETY: any bytes are one.
        unsafe { self.carve(count) }
    }
}

#[repr(C)]
#[derive(Clone, Copy)]
struct Anchor {
    /// 0 until the segment has been made.
    handle: pg_sys::dsm_handle,
    tranche: c_int,
}

/// Maps the segment that `lay_out` describes, which is the same each time. The first backend makes it
/// of zeroes, and has `fill` it before any other can see it. `format` tells layouts apart.
pub fn attach<T>(format: u32, lay_out: fn(&mut Carver) -> T, fill: fn(&T)) -> T {
    let carver = |base, room, tranche| Carver {
        base,
        used: 0,
        room,
        tranche,
    };
    let mut measure = carver(null_mut(), 0, None);
    lay_out(&mut measure);
    let bytes = measure.used;
    let name = CString::new(format!("pg_selectivity {format} {bytes}")).unwrap_or_default();
    // SAFETY: the protocol for an add-in's shared memory. A pinned segment outlives its backends, and a
    // pinned mapping its resource owner, which until then would free it after an error.
    unsafe {
        let lock = pg_sys::MainLWLockArray.add(INIT_LOCK).cast();
        let _held = Held::new(lock, LWLockMode::LW_EXCLUSIVE);
        let mut is_known = false;
        let anchor = pg_sys::ShmemInitStruct(name.as_ptr(), size_of::<Anchor>(), &raw mut is_known);
        let anchor = anchor.cast::<Anchor>();
        if !is_known {
            anchor.write(Anchor {
                handle: 0,
                tranche: pg_sys::LWLockNewTrancheId(),
            });
        }
        let Anchor { handle, tranche } = *anchor;
        pg_sys::LWLockRegisterTranche(tranche, c"pg_selectivity".as_ptr());
        let is_new = handle == 0;
        let segment = match is_new {
            true => pg_sys::dsm_create(bytes, 0),
            false => pg_sys::dsm_attach(handle),
        };
        assert!(!segment.is_null());
        let base = pg_sys::dsm_segment_address(segment).cast::<u8>();
        if is_new {
            base.write_bytes(0, bytes);
        }
        let parts = lay_out(&mut carver(base, bytes, is_new.then_some(tranche)));
        if is_new {
            fill(&parts);
            pg_sys::dsm_pin_segment(segment);
            (*anchor).handle = pg_sys::dsm_segment_handle(segment);
        }
        pg_sys::dsm_pin_mapping(segment);
        parts
    }
}
