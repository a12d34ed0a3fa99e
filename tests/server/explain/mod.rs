//! The explanations.

mod advice;
mod formats;
mod odd_queries;
mod paths;
mod predicates;
mod queries;
