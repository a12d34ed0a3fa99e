//! Explains the plan that a statement really gets: plans it as the server would, runs it if asked, and
//! gives a cause for each error where it starts.

mod causes;
mod cures;
mod planned;
mod scans;

use super::without_writing;
use crate::feedback::presence;
use crate::guc;
use crate::model::Options;
use crate::pg::statement::Pasted;
use crate::pg::statement::parse::Source;
use crate::pg::statement::parse::Syntax;
use crate::pg::{error, guard};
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
        refusal: None,
        steps: planned.steps,
    }
}

fn as_really_planned(statement: &Pasted) -> Planned {
    let planned = Planned::of(statement);
    let is_watched = guc::upkeep() && guc::SCOPE.get() == guc::Scope::All;
    let history = is_watched
        .then(|| presence::history(statement.id()))
        .flatten();
    if !history.is_some_and(|own| own.bars(planned.plan.shape())) {
        return planned;
    }
    error::notify(
        "the statement is planned with stock's estimates, because ours gave it a slower plan",
    );
    Planned::under(statement, c"off")
}

pub fn explain(source: &std::ffi::CStr, actual: bool, needs: FindNeeds) -> Report {
    without_writing(|| {
        let source = tidy::tidy(source, Syntax::Statement);
        let statement = Pasted::parse(&source);
        let mut planned = as_really_planned(&statement);
        let refusal = actual
            .then(|| planned.run(&statement).err())
            .flatten()
            .map(|error| error.message());
        if let Some(why) = &refusal {
            error::warn(&format!("the statement was not run, because {why}"));
        }
        Report {
            refusal,
            ..report(&source, &statement, planned, needs)
        }
    })
}

/// Each condition may be right alone, so a plan with a join gets no all-clear without a run.
fn unchecked(planned: &Planned, options: Options, why: &str) -> Option<Explanation> {
    let place = planned
        .steps
        .iter()
        .position(|own| own.kind == Kind::Join)?;
    let step = &planned.steps[place];
    let reason = format!("The joins were not checked under their filters, because {why}.");
    Some(Explanation {
        relation: planned.table_labels(place).join(", "),
        options,
        table_rows: step.whole,
        root: Node::of_plan(
            step.operation.clone(),
            step.whole,
            None,
            Advice::new(reason, []),
        ),
    })
}

/// The errors that no condition shows alone, as rows for `explain_query_selectivity`.
pub(super) fn beyond_conditions(
    source: &Source,
    options: Options,
    needs: FindNeeds,
) -> Vec<Explanation> {
    let statement = Pasted::parse(source);
    let mut planned = Planned::of(&statement);
    let refusal = match statement.is_volatile() {
        true => Some(
            "it calls a volatile function. Ask explain_plan_selectivity() to run it".to_owned(),
        ),
        false => guard::attempt(|| planned.run(&statement))
            .flatten()
            .err()
            .map(|error| error.message()),
    };
    if let Some(why) = refusal {
        return unchecked(&planned, options, &why).into_iter().collect();
    }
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
                rows,
                Some(actual),
                Advice::new(finding.cause, finding.fix),
            ),
        })
    });
    found.collect()
}
