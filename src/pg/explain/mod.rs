//! Explains one predicate on one relation.

mod describe;
mod outline;
mod parse;
mod part;
mod statement;

use std::ffi::CString;
use std::rc::Rc;

use pgrx::pg_sys::Oid;

pub use statement::install_hook;

use super::column::{self, Access, Given};
use super::node::Expr;
use super::table::Setting;
use crate::model::Options;
use crate::report::Node;
use describe::Describer;
use outline::Outline;
use part::Part;
use statement::Statement;

pub struct Question {
    pub relation: Oid,
    pub predicate: CString,
    pub actual: bool,
    pub options: Options,
    /// What-if statistics, as JSON.
    pub statistics: Option<String>,
}

pub fn explain(question: &Question) -> Node {
    let figures = question.statistics.as_deref().map(Given::parse);
    let statement = Statement::parse(question.relation, &question.predicate);
    // Planning checks the user's privileges, so nothing is estimated without them.
    statement.plan(Some(statement.predicate), &[]);
    let outline = Outline::of(statement.predicate);

    // The planner says what each column is behind a view, or in a partition.
    let mut variables = statement.predicate.variables();
    let mut named = Vec::new();
    if let Some(figures) = &figures {
        let missing = |kind: &str, name: &str| -> ! {
            let relation = super::catalog::relation_label(statement.relation);
            column::invalid(format!("{relation} has no {kind} \"{name}\"")).raise()
        };
        for name in figures.columns.keys() {
            named.push(variables.len());
            variables.push(
                statement
                    .column(name)
                    .unwrap_or_else(|| missing("column", name)),
            );
        }
        if let Some(name) = figures
            .indexes
            .keys()
            .find(|name| !statement.has_index(name))
        {
            missing("index", name);
        }
    }
    let probe = statement.plan(None, &variables);
    let outputs = probe.outputs();
    let given = figures.map(|figures| {
        let columns: Vec<Expr> = named.iter().map(|index| outputs[*index]).collect();
        Rc::new(Given::new(figures, columns))
    });
    let setting = Setting {
        planner: probe.planner,
        relation: 0,
        join: None,
        options: question.options,
        access: Access {
            audience: probe.audience(),
            setback: None,
            given: given.clone(),
        },
    };
    // A mistake in the given figures is an error, not a reason for a weaker estimate.
    let trial = setting.table(None);
    for column in given.iter().flat_map(|given| given.columns()) {
        trial.columns.exact(*column);
    }

    let by_partition = outline.planned_by_us && given.is_none();
    let parts = Part::estimate_all(&setting, probe, &outline, &variables, by_partition);
    Describer {
        statement: &statement,
        parts: &parts,
        actual: question.actual,
    }
    .describe()
}
