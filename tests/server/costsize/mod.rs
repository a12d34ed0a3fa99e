//! The hook that sets a relation's rows.

mod indexes;
mod linked;
mod pairs;
pub mod scope_all;
mod scope_safety;
