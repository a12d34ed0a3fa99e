//! Taking, storing and loading samples.

mod aged_samples;
mod sample_life;
mod sample_privacy;
pub mod samples;
