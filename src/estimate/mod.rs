//! The vocabulary that `model/`, `report/` and their callers share. Nothing here calls the server:
//! `stats/` builds the `Column`s, and `clausesel/` reads the `Predicate`s and implements
//! `Evidence`.

mod answer;
mod column;
mod derivation;
mod evidence;
mod predicate;
mod selectivity;
mod weakness;
pub mod what_if;

pub use answer::{ClauseEstimate, Estimate, Method, Shape};
pub use column::{
    Column, Common, Distribution, Extremes, ROWS_PER_TARGET, Scale, Span, Statistics, Value,
};
pub use derivation::{Derivation, Input, Rule, format_number, shorten};
pub use evidence::{
    Dictionary, Evidence, LinkedKeys, Program, Sample, SampledColumn, ServerEstimate, Verdict,
};
pub use predicate::{
    Bound, ClauseId, ColumnId, Condition, Join, Operand, Pattern, Predicate, Range, Subquery, Test,
};
pub use selectivity::Selectivity;
pub use weakness::Weakness;

pub use crate::sample::{Connective, Truth};
