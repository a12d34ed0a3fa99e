//! A memory context that is deleted with its owner.

use pgrx::pg_sys;

pub struct Arena(pg_sys::MemoryContext);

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
        // SAFETY: the parent is the caller's context, which outlives the call from the server.
        Self(unsafe {
            pg_sys::AllocSetContextCreateInternal(
                pg_sys::CurrentMemoryContext,
                c"pg_selectivity".as_ptr(),
                pg_sys::ALLOCSET_DEFAULT_MINSIZE as usize,
                pg_sys::ALLOCSET_DEFAULT_INITSIZE as usize,
                pg_sys::ALLOCSET_DEFAULT_MAXSIZE as usize,
            )
        })
    }

    /// `work` must not call the planner, which keeps some of what it allocates.
    pub fn within<T>(&self, work: impl FnOnce() -> T) -> T {
        // SAFETY: the context lives as long as `self`.
        unsafe { within(self.0, work) }
    }

    /// # Safety
    /// Nothing that was allocated in the arena is used again.
    pub unsafe fn reset(&self) {
        // SAFETY: the caller's promise.
        unsafe { pg_sys::MemoryContextReset(self.0) };
    }
}

impl Drop for Arena {
    fn drop(&mut self) {
        // SAFETY: the context is ours, and `within` has switched away from it.
        unsafe { pg_sys::MemoryContextDelete(self.0) };
    }
}
