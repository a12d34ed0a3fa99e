//! What running statements have shown, in memory that all backends share. `executor/` writes it,
//! `worker/` acts on it and `control/` shows it. Nothing here is transactional.

pub mod board;
pub mod findings;
pub mod lacks;
pub mod local;
pub mod presence;
pub mod records;
mod table;

pub use table::Key;

/// In the microseconds of the server's clock.
pub const SECOND: i64 = 1_000_000;
