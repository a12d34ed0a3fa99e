//! Explains predicates, statements, access paths and distributions for `api/`. It has the server
//! plan them, estimates them through `clausesel/` as the planner does, and hands the result to
//! `report/`.

mod context;
mod describe;
mod facts;
mod failure;
mod outline;
mod part;
mod paths;
pub mod plan;
mod source;

use std::ffi::{CStr, CString};

use pgrx::pg_sys::Oid;

use crate::estimate::Weakness;
use crate::guc;
use crate::model::Options;
use crate::pg::error::{self, Code, Error};
use crate::pg::statement::parse::{Source, Syntax};
use crate::pg::statement::{Conditions, Statement};
use crate::pg::{catalog, guard, text};
use crate::query::tidy;
use crate::report::{Explanation, HistogramRow, histogram_rows};
use context::ExplainContext;
use describe::{Counting, Describer};
use paths::AccessPath;

/// A condition alone can cost far more than its statement, as a join does without its filters.
/// Counting one may cost this many times the statement, and this much in any case.
/// Both are guesses.
const COUNT_COST_RATIO: f64 = 10.0;
const COUNT_COST_ALLOWANCE: f64 = 5e6;

pub struct Subject {
    pub relation: Oid,
    pub predicate: CString,
    pub options: Options,
    /// What-if statistics, as JSON.
    pub statistics: Option<String>,
}

impl Subject {
    /// Nothing is estimated for a user who could not run the query.
    fn statement(&self) -> Statement {
        let statement = Statement::parse(
            self.relation,
            &tidy::tidy(&self.predicate, Syntax::Predicate(self.relation)),
        );
        statement
            .plan(Some(statement.predicate), &[])
            .check_permissions();
        statement
    }
}

/// Planning runs stable functions, and one of those may call something that writes.
fn without_writing<T>(work: impl FnOnce() -> T) -> T {
    guard::read_only(work).unwrap_or_else(|error| error.raise())
}

pub fn explain(subject: &Subject, actual: bool, pictures: bool) -> Explanation {
    without_writing(|| explain_predicate(subject, actual, pictures))
}

pub fn explain_query(
    source: &CStr,
    actual: bool,
    options: Options,
    needs: plan::FindNeeds,
) -> Vec<Explanation> {
    without_writing(|| {
        let source = tidy::tidy(source, Syntax::Statement);
        let mut all = explain_conditions(&source, actual, options);
        let beyond = actual
            .then(|| guard::attempt(|| plan::beyond_conditions(&source, options, needs)).ok());
        all.extend(beyond.flatten().into_iter().flatten());
        all
    })
}

fn count_cost(statement_cost: f64) -> f64 {
    COUNT_COST_ALLOWANCE + COUNT_COST_RATIO * statement_cost
}

pub fn access_paths(subject: &Subject) -> Vec<AccessPath> {
    without_writing(|| paths::access_paths(subject))
}

fn explain_predicate(subject: &Subject, actual: bool, pictures: bool) -> Explanation {
    let statement = subject.statement();
    let explaining = ExplainContext::new(
        &statement,
        subject.options,
        subject.statistics.as_deref(),
        true,
    );
    let counting = if actual {
        Counting::Always
    } else {
        Counting::Never
    };
    Describer::explain(&explaining, counting, pictures)
}

fn explain_conditions(source: &Source, actual: bool, options: Options) -> Vec<Explanation> {
    let conditions = Conditions::of(source);
    let counting = match actual {
        true => Counting::UpTo(count_cost(conditions.cost)),
        false => Counting::Never,
    };
    let explain = |statement: &Statement| {
        // Inside a view, the user may lack the privileges that the view lends.
        let plan = statement.plan(Some(statement.predicate), &[]);
        let permitted = guard::attempt(|| plan.check_permissions()).is_ok();
        Describer::explain(
            &ExplainContext::new(statement, options, None, permitted),
            counting,
            false,
        )
    };
    // A part may not stand alone, as when it reads a view that only another view may.
    let or_warn = |statement: &Statement| {
        let complain = |error: &Error| {
            let label = statement.label();
            error::warn(&format!(
                "the conditions on {label} are left out: {}",
                error.message()
            ));
        };
        guard::attempt(|| explain(statement))
            .inspect_err(complain)
            .ok()
    };
    conditions.statements.iter().filter_map(or_warn).collect()
}

pub fn histogram(relation: Oid, column: &str) -> Vec<HistogramRow> {
    let missing = || -> ! {
        let relation = catalog::relation_label(relation);
        let message = format!("column \"{column}\" of relation {relation} does not exist");
        Error::new(Code::ERRCODE_UNDEFINED_COLUMN, message).raise()
    };
    Statement::parse(relation, &Source::new(c"true"))
        .column(column)
        .unwrap_or_else(|| missing());
    let subject = Subject {
        relation,
        predicate: text::to_server(&format!("{} IS NULL", text::quote_identifier(column))),
        options: guc::options(),
        statistics: None,
    };
    let statement = subject.statement();
    let explaining = ExplainContext::new(&statement, subject.options, None, true);
    let outcome = explaining.params.run(|context| {
        let entry = context.columns.get(
            context
                .columns
                .exact(explaining.outputs[0].without_relabel()),
        );
        let label = |value| context.columns.values.text(value);
        (
            histogram_rows(&entry.column, &label),
            entry.column.statistics.gap.clone(),
        )
    });
    let (rows, gap) = outcome.unwrap_or_else(|error| error.raise());
    let message = format!("the statistics of column \"{column}\"");
    match gap {
        Some(Weakness::Hidden) => Error::new(
            Code::ERRCODE_INSUFFICIENT_PRIVILEGE,
            format!("permission denied for {message}"),
        )
        .detail("They are shown only to a role that may read every row.")
        .raise(),
        Some(_) if rows.is_empty() => {
            error::warn(&format!("{message} hold no values; ANALYZE may add them"))
        }
        _ => {}
    }
    rows
}
