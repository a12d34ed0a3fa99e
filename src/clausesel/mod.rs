//! Estimates a list of clauses, as the server's `clausesel.c` does.
//!
//! `selfuncs/`, `costsize/` and `explain/` all come here. `read/` turns the clauses into a
//! `Predicate` within a context, and `model::estimate` then asks that context for its evidence.

mod comparisons;
mod context;
mod declared;
mod evidence;
pub mod filter;
pub mod filtered;
pub mod join;
pub mod known;
mod own;
pub mod pairs;
pub mod population;
mod previous;
pub mod read;
pub mod record;
mod run;
mod server;
pub mod stored;
pub mod subplans;

pub use comparisons::Comparisons;
pub use context::{EstimateContext, EstimateParams};
pub use previous::PreviousEstimator;
pub use run::is_harmless;
