//! Tests against a real server. `make test` starts one; each test gets a database of its own.

mod cluster;
mod harness;
mod workload;

mod accuracy;
mod advice;
mod attach;
mod auto;
mod bad_input;
mod cases;
mod documents;
mod explain;
mod formats;
mod formulas;
mod joins;
mod life_cycle;
mod operators;
mod paths;
mod planner;
mod properties;
mod queries;
mod safety;
mod samples;
mod scope_all;
mod tpch;
