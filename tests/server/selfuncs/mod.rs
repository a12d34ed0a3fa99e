//! Our estimators as the planner calls them.

mod joins;
mod planner;
