//! The explanations.

mod advice;
mod causes;
mod cures;
mod formats;
mod nesting;
mod odd_queries;
mod pasted;
mod paths;
mod plan_cases;
mod plans;
mod predicates;
mod queries;
