//! State that is kept for a query while it is being planned, and freed with the planner's memory.
//! `budget/`, `clausesel/`, `selfuncs/` and `costsize/` each keep some.

use std::cell::RefCell;
use std::ffi::c_void;
use std::thread::LocalKey;

use pgrx::pg_sys;
use rustc_hash::FxHashMap;

use super::planner::Planner;

pub struct Memo<T>(RefCell<FxHashMap<Planner, T>>);

struct Registered<T: 'static> {
    callback: pg_sys::MemoryContextCallback,
    kept: (&'static LocalKey<Memo<T>>, Planner),
}

impl<T> Default for Memo<T> {
    fn default() -> Self {
        Self(RefCell::default())
    }
}

impl<T: Default + 'static> Memo<T> {
    /// `None` if nothing has been kept for the query.
    pub fn peek<R>(
        memo: &'static LocalKey<Self>,
        planner: Planner,
        read: impl FnOnce(&T) -> R,
    ) -> Option<R> {
        memo.with(|memo| memo.0.borrow().get(&planner).map(read))
    }

    /// `work` must not call the server, which could come back here.
    pub fn with<R>(
        memo: &'static LocalKey<Self>,
        planner: Planner,
        work: impl FnOnce(&mut T) -> R,
    ) -> R {
        unsafe extern "C-unwind" fn forget<T: 'static>(argument: *mut c_void) {
            // SAFETY: what was registered below, in the context now being freed.
            let (memo, planner) = unsafe { (*argument.cast::<Registered<T>>()).kept };
            _ = memo.try_with(|memo| memo.0.borrow_mut().remove(&planner));
        }
        if !memo.with(|memo| memo.0.borrow().contains_key(&planner)) {
            // SAFETY: the callback lives in the context that holds the planner's state, and runs
            // just before that is freed, so no address can be reused while it is a key here.
            unsafe {
                let context = planner.info().planner_cxt;
                let registered = pg_sys::MemoryContextAlloc(context, size_of::<Registered<T>>())
                    .cast::<Registered<T>>();
                registered.write(Registered {
                    callback: pg_sys::MemoryContextCallback {
                        func: Some(forget::<T>),
                        arg: registered.cast(),
                        next: std::ptr::null_mut(),
                    },
                    kept: (memo, planner),
                });
                pg_sys::MemoryContextRegisterResetCallback(
                    context,
                    &raw mut (*registered).callback,
                );
            }
        }
        memo.with(|memo| work(memo.0.borrow_mut().entry(planner).or_default()))
    }
}
