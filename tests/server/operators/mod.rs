//! The `#` operators, and what is believed of other people's.

mod trust;
mod wrappers;
