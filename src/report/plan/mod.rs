//! A whole plan, explained: its nodes as the server describes them (`node.rs`), where their errors
//! start (`origins.rs`), and the text for a terminal (`text.rs`). `explain/plan/` adds the causes.

mod loops;
mod node;
mod origins;
mod stops;
mod text;

pub use loops::{is_given, looped_by, under};
pub use node::{Kind, Step, steps};
pub use origins::{Count, Origin, WRONG, origins};
pub use stops::Endings;
pub use text::to_lines;

/// The ratio of the larger to the smaller, each counted as one row at least.
pub fn q_error(estimate: f64, actual: f64) -> f64 {
    let ratio = estimate.max(1.0) / actual.max(1.0);
    ratio.max(ratio.recip())
}

/// One condition of a scan, with the rows that the planner gives it alone and those that it has.
pub struct Clause {
    pub text: String,
    pub planned: f64,
    pub actual: f64,
}

pub struct Finding {
    /// The place of its step.
    pub step: usize,
    pub cause: String,
    pub fix: Vec<String>,
    pub clauses: Vec<Clause>,
    /// The rows that were expected and met, and what they are rows of. Nothing is known without a run.
    pub gap: Option<(f64, f64, &'static str)>,
}

pub struct Report {
    pub steps: Vec<Step>,
    /// For each step, the evidence that was used, and the rows that it has with the extension off.
    pub evidence: Vec<&'static str>,
    pub stock_rows: Vec<Option<f64>>,
    /// The one that costs most comes first.
    pub findings: Vec<Finding>,
    pub was_run: bool,
    /// Why it was not, if a run was asked for.
    pub refusal: Option<String>,
}

impl Finding {
    pub fn fix_text(&self) -> Option<String> {
        (!self.fix.is_empty()).then(|| self.fix.join("; ") + ";")
    }
}
