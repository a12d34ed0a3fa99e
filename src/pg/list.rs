//! The server's lists and sets (`pg_list.h`, `bitmapset.h`), for the wrappers beside this file.

use std::ffi::c_int;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, List};
use smallvec::SmallVec;

/// A list that is usually short enough to need no allocation.
pub type Few<T> = SmallVec<[T; 4]>;

/// The items of a list of pointers.
///
/// # Safety
/// `list` is NIL or a list of `T`.
pub unsafe fn items<T>(list: *const List) -> Few<*mut T> {
    // SAFETY: the caller's promise.
    Few::from_slice(unsafe { cells(list) })
}

/// # Safety
/// `list` is NIL or a list of `T`, which stays as it is while the slice is used.
pub unsafe fn cells<'a, T>(list: *const List) -> &'a [T] {
    const { assert!(size_of::<T>() == size_of::<pg_sys::ListCell>()) };
    // SAFETY: the caller's promise; a list has `length` cells.
    unsafe {
        list.as_ref().map_or(&[], |list| {
            std::slice::from_raw_parts(list.elements.cast(), list.length as usize)
        })
    }
}

pub fn of<T>(items: impl IntoIterator<Item = *mut T>) -> *mut List {
    // SAFETY: appending does not look at the pointer.
    let append = |list, item: *mut T| unsafe { pg_sys::lappend(list, item.cast()) };
    items.into_iter().fold(null_mut(), append)
}

/// # Safety
/// `set` is NULL or a set that stays as it is while the iterator is used.
pub unsafe fn members(set: *const pg_sys::Bitmapset) -> impl Iterator<Item = c_int> {
    // SAFETY: the caller's promise; a set has `nwords` words.
    let words = unsafe {
        set.as_ref()
            .map_or(&[][..], |set| set.words.as_slice(set.nwords as usize))
    };
    let (mut words, mut word, mut end) = (words.iter(), 0, 0);
    std::iter::from_fn(move || {
        while word == 0 {
            word = *words.next()?;
            end += pg_sys::bitmapword::BITS;
        }
        let member = end - pg_sys::bitmapword::BITS + word.trailing_zeros();
        word &= word - 1;
        Some(member as c_int)
    })
}
