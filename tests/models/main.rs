//! The rules of `src/model/`, against a fake database and with no server.
//!
//! An expected value is a formula of `docs/formulas.md` worked by hand, or a count of the fake
//! table's rows.

mod fake;

mod access;
mod aged_sample;
mod db2;
mod extended;
mod fallback;
mod groups;
mod informix;
mod joins;
mod logic;
mod measuring;
mod monotone;
mod one_to_one;
mod properties;
mod rdm;
mod running;
mod sample;
mod sketch;
