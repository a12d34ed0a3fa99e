//! Tests against a real server. `make test` starts one; each test gets a database of its own.

mod cluster;
mod harness;
mod workload;

mod accuracy;
mod advice;
mod attach;
mod auto;
mod bad_input;
mod caches;
mod cases;
mod documents;
mod explain;
mod formats;
mod formulas;
mod fuzz;
mod joins;
mod life_cycle;
mod odd_queries;
mod operators;
mod paths;
mod planner;
mod privileges;
mod properties;
mod queries;
mod release;
mod safety;
mod sample_life;
mod sample_privacy;
mod samples;
mod scope_all;
mod scope_safety;
mod stress;
mod tpch;
mod trust;
mod upgrade;
