//! Estimates of clauses, the statistics behind them, and the code that they run.

mod auto;
mod budget;
mod formulas;
mod guards;
mod leaks;
mod no_worse;
pub mod properties;
pub mod safety;
