//! Tests against a real server. `make test` starts one; each test gets a database of its own.

mod cluster;
mod harness;

mod attach;
mod auto;
mod bad_input;
mod cases;
mod explain;
mod formulas;
mod joins;
mod life_cycle;
mod operators;
mod planner;
mod properties;
mod safety;
mod workloads;
