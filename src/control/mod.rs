//! What a DBA calls: turns upkeep on and off, says how it is doing, and lists what is still wrong.

pub mod misestimates;
pub mod status;
pub mod switch;

use crate::pg::extension::Extension;

/// A statement that calls one of our functions, whatever the search path.
fn call(function: &str, arguments: &str) -> String {
    let name = Extension::get().map_or(function.to_owned(), |own| own.qualified(function));
    format!("SELECT {name}({arguments});")
}
