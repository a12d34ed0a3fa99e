//! Explains the plan that a statement really gets: plans it as the server would, runs it if asked, and
//! gives a cause for each error where it starts.

mod causes;
mod cures;
mod planned;
mod scans;

use super::without_writing;
use crate::model::Options;
use crate::pg::error::{self, Error};
use crate::pg::statement::Pasted;
use crate::pg::statement::parse::Source;
use crate::pg::statement::parse::Syntax;
use crate::query::tidy;
use crate::report::plan::{Kind, Report};
use crate::report::{Advice, Explanation, Node};
use crate::sample_store::tune::Needs;
use causes::Inquiry;
use planned::Planned;

/// What `selectivity_tune` would make for a statement. That is noted by the hooks, which lie beside
/// this layer.
pub type FindNeeds = fn(&Source) -> Needs;

fn report(source: &Source, statement: &Pasted, planned: Planned, needs: FindNeeds) -> Report {
    let stock = Planned::under(statement, c"off");
    let findings = Inquiry::new(source, statement, &planned, needs).findings();
    let places = || 0..planned.steps.len();
    Report {
        evidence: places().map(|place| planned.evidence(place)).collect(),
        stock_rows: planned.rows_in(&stock),
        findings,
        was_run: planned.was_run,
        steps: planned.steps,
    }
}

pub fn explain(source: &std::ffi::CStr, actual: bool, needs: FindNeeds) -> Report {
    without_writing(|| {
        let source = tidy::tidy(source, Syntax::Statement);
        let statement = Pasted::parse(&source);
        let mut planned = Planned::of(&statement);
        let complain = |error: Error| {
            error::warn(&format!(
                "the statement was not run, because {}",
                error.message()
            ))
        };
        if actual {
            planned.run(&statement).unwrap_or_else(complain);
        }
        report(&source, &statement, planned, needs)
    })
}

/// The errors that no condition shows alone, as rows for `explain_query_selectivity`.
pub(super) fn beyond_conditions(
    source: &Source,
    options: Options,
    needs: FindNeeds,
) -> Option<Vec<Explanation>> {
    let statement = Some(Pasted::parse(source)).filter(|own| !own.is_volatile())?;
    let mut planned = Planned::of(&statement);
    planned.run(&statement).ok()?;
    let findings = Inquiry::new(source, &statement, &planned, needs).findings();
    let found = findings.into_iter().filter_map(|finding| {
        let (step, (rows, actual, _)) = (&planned.steps[finding.step], finding.gap?);
        let is_filter = planned.scanned_table(finding.step).is_some()
            && step.kind != Kind::Join
            && !step.may_stop;
        let conditions = step.conditions().join(" AND ");
        (!is_filter).then(|| Explanation {
            relation: planned.table_labels(finding.step).join(", "),
            options,
            table_rows: rows,
            root: Node::of_plan(
                format!("{} {conditions}", step.operation)
                    .trim_end()
                    .to_owned(),
                [rows, actual],
                Advice::new(finding.cause, finding.fix),
            ),
        })
    });
    Some(found.collect())
}
