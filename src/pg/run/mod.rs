//! Running code for an estimate, which the server would not have run while planning.
//!
//! | File | Decides |
//! |---|---|
//! | `program` | whether a clause can be run on known values, and runs it |
//! | `hazard` | what an expression could do to a value that it is given |
//! | `guards` | which other clauses would keep a value from it |
//! | `stake`, `budget`, `costs` | how many runs the statement is worth |
//! | `sandbox`, `alarm`, `locks` | that a run ends, and leaves nothing behind |

mod alarm;
mod budget;
mod costs;
mod guards;
mod hazard;
mod locks;
mod program;
mod sandbox;
mod stake;

pub use budget::{Budget, EXHAUSTED};
pub use costs::Shape;
pub use guards::Family;
pub use program::{on_sample, on_statistics};
pub use sandbox::install_hook;
pub use stake::{Stake, statement_share};
