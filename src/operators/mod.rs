//! What operators mean, and the operators and the function that we add to queries.

pub mod meaning;
pub mod with_selectivity;
pub mod wrapper;

pub use meaning::{Kind, Operator, Stock};
