//! Running code for an estimate, which the server would not have run while planning.
//!
//! | File | Decides |
//! |---|---|
//! | `program` | whether a clause can be run on known values, and runs it |
//! | `hazard` | what an expression could do to a value that it is given |
//! | `guards` | which other clauses would keep a value from it |
//! | `stake` | how many runs the estimate is worth, which `budget/` then accounts for |
//! | `verdicts` | which values the code has been run on already |

mod guards;
mod hazard;
mod program;
mod stake;
mod verdicts;

pub use guards::{Family, turn};
pub use hazard::is_harmless;
pub use program::{Runnable, may_afford, on_rows, on_sample, on_statistics};
pub use stake::{JoinStake, Stake, affordable_runs, statement_share};
pub use verdicts::Verdicts;
