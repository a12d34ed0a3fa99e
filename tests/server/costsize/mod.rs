//! The hook that sets a relation's rows.

mod derived;
mod doubts;
mod indexes;
mod linked;
mod ordered;
mod pairs;
pub mod scope_all;
mod scope_safety;
