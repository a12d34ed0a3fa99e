//! Selectivity estimators for PostgreSQL that explain themselves. See `docs/architecture.md`.

pub mod estimate;
pub mod model;
pub mod report;
pub mod restraint;
pub mod sample;

#[cfg(feature = "server")]
mod api;
#[cfg(feature = "server")]
mod attach;
#[cfg(feature = "server")]
mod budget;
#[cfg(feature = "server")]
mod clausesel;
#[cfg(feature = "server")]
mod control;
#[cfg(feature = "server")]
mod costsize;
#[cfg(feature = "server")]
mod executor;
#[cfg(feature = "server")]
mod explain;
#[cfg(feature = "server")]
mod feedback;
#[cfg(feature = "server")]
mod guc;
#[cfg(feature = "server")]
mod init;
#[cfg(feature = "server")]
mod operators;
#[cfg(feature = "server")]
mod pg;
#[cfg(feature = "server")]
mod query;
#[cfg(feature = "server")]
mod sample_store;
#[cfg(feature = "server")]
mod schema;
#[cfg(feature = "server")]
mod selfuncs;
#[cfg(feature = "server")]
mod stats;
#[cfg(feature = "server")]
mod worker;
