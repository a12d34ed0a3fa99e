//! Tests against a real server. `make test` starts one; each test gets a database of its own.
//! The folders are named after the layers of `src/`.

mod cluster;
mod harness;
mod league;
mod seeded;
mod tpch;
mod workload;

mod api;
mod attach;
mod clausesel;
mod costsize;
mod explain;
mod operators;
mod pg;
mod sample_store;
mod selfuncs;
mod upkeep;
mod whole;
