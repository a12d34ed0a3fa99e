//! A database in memory: columns of whole numbers, clauses as closures, and a stored sample.

mod clause;
mod column;
mod evidence;
mod table;

pub use clause::*;
pub use column::*;
pub use table::*;
