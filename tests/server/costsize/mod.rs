//! The hook that sets a relation's rows.

mod comparisons;
mod derived;
mod doubts;
mod indexes;
mod linked;
mod ordered;
mod pairs;
mod postponed;
pub mod scope_all;
mod scope_safety;
