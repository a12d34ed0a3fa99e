//! The C functions that `sql/` declares. Each reads its arguments, calls one layer below, and
//! shapes the result.

mod attach;
mod ddl;
mod estimators;
mod explain;
mod links;
mod operators;
mod samples;
mod upkeep;

use crate::pg::error::{Code, Error};

fn required<T>(argument: Option<T>, name: &str) -> T {
    argument.unwrap_or_else(|| {
        let message = format!("{name} must not be null");
        Error::new(Code::ERRCODE_NULL_VALUE_NOT_ALLOWED, message).raise()
    })
}
