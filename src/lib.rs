//! Selectivity estimators for PostgreSQL that explain themselves. See `docs/architecture.md`.

pub mod estimate;
pub mod model;
pub mod report;
pub mod sample;

#[cfg(feature = "server")]
mod api;
#[cfg(feature = "server")]
mod pg;
#[cfg(feature = "server")]
mod schema;
