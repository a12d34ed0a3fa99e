//! Memory contexts (`mcxt.c`) for the other wrappers.

use std::cell::OnceCell;

use pgrx::pg_sys;

/// The context is made at its first use, which many an estimate never comes to.
pub struct Arena {
    parent: pg_sys::MemoryContext,
    first_block: u32,
    context: OnceCell<pg_sys::MemoryContext>,
}

/// Runs `work` with `context` current.
///
/// # Safety
/// `context` is a memory context that outlives `work`.
pub unsafe fn within<T>(context: pg_sys::MemoryContext, work: impl FnOnce() -> T) -> T {
    struct Restore(pg_sys::MemoryContext);
    impl Drop for Restore {
        fn drop(&mut self) {
            // SAFETY: it was current when `within` began, so it outlives this frame.
            unsafe { pg_sys::MemoryContextSwitchTo(self.0) };
        }
    }
    // SAFETY: the caller's promise.
    let _restore = Restore(unsafe { pg_sys::MemoryContextSwitchTo(context) });
    work()
}

impl Arena {
    pub fn new() -> Self {
        // SAFETY: the caller's context outlives the call from the server.
        unsafe {
            Self::under(
                pg_sys::CurrentMemoryContext,
                pg_sys::ALLOCSET_DEFAULT_INITSIZE,
            )
        }
    }

    /// For a cache, which outlives statements and transactions.
    pub fn lasting() -> Self {
        // SAFETY: that context is never deleted.
        unsafe { Self::under(pg_sys::TopMemoryContext, pg_sys::ALLOCSET_SMALL_INITSIZE) }
    }

    pub fn bytes(&self) -> usize {
        // SAFETY: the context is ours.
        self.context
            .get()
            .map_or(0, |context| unsafe { (**context).mem_allocated })
    }

    /// The word that the bytes spell, or else a copy of them that is aligned for any type.
    pub fn datum_of(&self, bytes: &[u8], by_value: bool) -> pg_sys::Datum {
        if let Some(word) = bytes.first_chunk().filter(|_| by_value) {
            return usize::from_le_bytes(*word).into();
        }
        // SAFETY: the new memory has that length.
        unsafe {
            let copy = pg_sys::MemoryContextAlloc(self.context(), bytes.len());
            copy.cast::<u8>()
                .copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
            copy.into()
        }
    }

    /// # Safety
    /// `parent` outlives the arena.
    unsafe fn under(parent: pg_sys::MemoryContext, first_block: u32) -> Self {
        Self {
            parent,
            first_block,
            context: OnceCell::new(),
        }
    }

    pub(super) fn context(&self) -> pg_sys::MemoryContext {
        // SAFETY: the constructor's promise.
        *self.context.get_or_init(|| unsafe {
            pg_sys::AllocSetContextCreateInternal(
                self.parent,
                c"pg_selectivity".as_ptr(),
                pg_sys::ALLOCSET_DEFAULT_MINSIZE as usize,
                self.first_block as usize,
                pg_sys::ALLOCSET_DEFAULT_MAXSIZE as usize,
            )
        })
    }

    /// `work` must not call the planner, which keeps some of what it allocates.
    pub fn within<T>(&self, work: impl FnOnce() -> T) -> T {
        // SAFETY: the context lives as long as `self`.
        unsafe { within(self.context(), work) }
    }

    /// # Safety
    /// Nothing that was allocated in the arena is used again.
    pub unsafe fn reset(&self) {
        // SAFETY: the caller's promise.
        unsafe { pg_sys::MemoryContextReset(self.context()) };
    }
}

impl Drop for Arena {
    fn drop(&mut self) {
        if let Some(context) = self.context.take() {
            // SAFETY: the context is ours, and `within` has switched away from it.
            unsafe { pg_sys::MemoryContextDelete(context) };
        }
    }
}

/// Moves a node into the current memory context.
pub fn allocate<T>(node: T) -> *mut T {
    // SAFETY: palloc returns enough memory, aligned for any of the server's structs.
    unsafe {
        let place = pg_sys::palloc(size_of::<T>()).cast::<T>();
        place.write(node);
        place
    }
}
