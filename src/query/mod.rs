//! Takes clauses and statements apart, and estimates nothing.

pub mod clause;
pub mod derived;
pub mod siblings;
pub mod tidy;
