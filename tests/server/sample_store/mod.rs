//! Taking, storing and loading samples.

mod aged_samples;
mod dumps;
mod freshness;
mod links;
mod locks;
mod memory;
pub mod ours;
mod replication;
mod sample_life;
mod sample_privacy;
pub mod samples;
mod upkeep;
