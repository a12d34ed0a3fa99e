//! The SQL interface as a release: its input, its documents and its upgrades.

mod bad_input;
mod documents;
mod release;
mod upgrade;
