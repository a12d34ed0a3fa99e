//! Gathers copies of CTEs from several query levels into one WITH list, for `detach.rs`.

use std::cmp::Reverse;
use std::ffi::CStr;

use pgrx::pg_sys::{self, CommonTableExpr, Query};

use crate::pg::list::{self, Few};
use crate::pg::text;

/// Where a CTE was defined. Its name alone may mean another at another level.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Place {
    /// Counted outward, from 0.
    pub level: usize,
    position: usize,
}

pub struct Ctes {
    defined: Vec<Few<*mut CommonTableExpr>>,
    taken: Vec<(Place, *mut CommonTableExpr)>,
}

impl Ctes {
    /// # Safety
    /// `levels` are analysed queries, the innermost first, that outlive the result.
    pub unsafe fn of(levels: &[*mut Query]) -> Self {
        // SAFETY: the caller's promise.
        let list = |level: &*mut Query| unsafe { list::items((**level).cteList) };
        Self {
            defined: levels.iter().map(list).collect(),
            taken: Vec::new(),
        }
    }

    fn is_named(cte: *mut CommonTableExpr, name: &CStr) -> bool {
        // SAFETY: one of ours, and every CTE has a name.
        unsafe { CStr::from_ptr((*cte).ctename) == name }
    }

    pub fn find(&self, level: usize, name: &CStr) -> Place {
        let position = self.defined[level]
            .iter()
            .position(|cte| Self::is_named(*cte, name));
        Place {
            level,
            position: position.expect("the parser has found it there"),
        }
    }

    /// Counts a reference to the copy, and says whether it is the first.
    pub fn take(&mut self, place: Place) -> (*mut CommonTableExpr, bool) {
        // SAFETY: only our copies are changed.
        unsafe {
            if let Some((_, copy)) = self.taken.iter().find(|(from, _)| *from == place) {
                (**copy).cterefcount += 1;
                return (*copy, false);
            }
            let original = self.defined[place.level][place.position];
            let copy = pg_sys::copyObjectImpl(original.cast()).cast::<CommonTableExpr>();
            (*copy).cterefcount = 1;
            while self
                .taken
                .iter()
                .any(|(_, other)| Self::is_named(*other, CStr::from_ptr((*copy).ctename)))
            {
                let primed = text::to_server(&(text::read((*copy).ctename) + "'"));
                (*copy).ctename = pg_sys::pstrdup(primed.as_ptr());
            }
            self.taken.push((place, copy));
            (copy, true)
        }
    }

    /// Each comes before those that use it, as the planner needs.
    pub fn taken(mut self) -> Vec<*mut CommonTableExpr> {
        self.taken
            .sort_by_key(|(place, _)| (Reverse(place.level), place.position));
        self.taken.into_iter().map(|(_, copy)| copy).collect()
    }
}
