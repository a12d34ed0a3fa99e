//! All the layers together, on workloads and on generated cases.

mod accuracy;
pub mod cases;
mod differential;
mod fuzz;
mod league;
mod secrecy;
mod stress;
mod tpch;
