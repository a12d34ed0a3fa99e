//! Tests against a real server. `make test` starts one; each test gets a database of its own.

mod harness;

mod auto;
mod bad_input;
mod explain;
mod formulas;
mod joins;
mod operators;
mod planner;
mod properties;
mod safety;
mod workloads;
