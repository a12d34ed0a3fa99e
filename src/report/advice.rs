//! The reason for a weak estimate, and the statements that cure it.

use std::fmt;

use crate::estimate::Weakness;

/// What a piece of advice is about. Names are quoted as SQL needs them.
#[derive(Debug, Default)]
pub struct Subject {
    pub relation: String,
    pub columns: Vec<String>,
    /// The operand, if it is an expression that statistics or an index can be made for.
    pub expression: Option<String>,
    pub has_parameter: bool,
}

#[derive(Debug)]
pub struct Advice {
    pub reason: String,
    /// Statements to run in order. Empty when there is no cure.
    pub cure: Vec<String>,
}

impl fmt::Display for Advice {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(&self.reason)?;
        if !self.cure.is_empty() {
            write!(out, " Run: {};", self.cure.join("; "))?;
        }
        Ok(())
    }
}

pub fn advise(weakness: &Weakness, subject: &Subject) -> Advice {
    let relation = &subject.relation;
    let columns = match subject.columns.join(", ") {
        names if names.is_empty() => "the column".to_owned(),
        names => names,
    };
    let analyze = format!("ANALYZE {relation}");
    let finer = || {
        let each = subject.columns.iter();
        let each =
            each.map(|name| format!("ALTER TABLE {relation} ALTER {name} SET STATISTICS 10000"));
        each.chain([analyze.clone()]).collect()
    };
    let none = Vec::new;
    let (reason, cure): (String, Vec<String>) = match weakness {
        Weakness::NeverAnalyzed => (
            format!("{relation} has no statistics for {columns}: it has not been analyzed."),
            vec![analyze],
        ),
        Weakness::Empty => (
            format!("{relation} is empty, so it has no statistics. Analyze it once it has rows."),
            vec![analyze],
        ),
        Weakness::AllNull => (
            format!("Every sampled value of {columns} is NULL. If that has changed, analyze again."),
            vec![analyze],
        ),
        Weakness::Corrupt => (
            format!("The statistics of {columns} contradict themselves and were not used."),
            vec![analyze],
        ),
        Weakness::Hidden => (
            "The statistics are hidden from this role, which may not read every row (privileges, \
             row security or a view). Ask as a role that may."
                .to_owned(),
            none(),
        ),
        Weakness::Expression => match &subject.expression {
            Some(expression) => (
                format!("The expression {expression} has no statistics."),
                vec![statistics_on(subject, expression), analyze],
            ),
            None => (
                "The expression has no statistics, and cannot have any unless it is immutable and on one table."
                    .to_owned(),
                none(),
            ),
        },
        Weakness::Derived => (
            "The value is computed in a view or subquery, where statistics do not reach.".to_owned(),
            none(),
        ),
        Weakness::NoValues => (
            format!("The statistics keep no values of {columns}: its type has none, or they are too wide."),
            none(),
        ),
        Weakness::Parameter if subject.has_parameter => (
            "The parameter's value is not known in a generic plan.".to_owned(),
            vec!["SET plan_cache_mode = force_custom_plan".to_owned()],
        ),
        Weakness::Parameter => (
            format!("The operand is not a constant that can be placed among the values of {columns}."),
            none(),
        ),
        Weakness::NotFinite => (
            "NaN and infinity have no place on a number line, so nothing is interpolated next to them."
                .to_owned(),
            none(),
        ),
        Weakness::NotIndexed => {
            let key = subject.expression.as_ref().map_or(columns.clone(), |e| format!("({e})"));
            (
                format!("Informix's uniform formulas apply only to the first key of an index, which {key} is not."),
                vec![format!("CREATE INDEX ON {relation} ({key})")],
            )
        }
        Weakness::NoPosition => (
            format!("The type of {columns} has no number line, so a range cannot be placed inside a bucket."),
            finer(),
        ),
        Weakness::SeveralColumns => (
            "Both sides change from row to row, and statistics describe one column at a time.".to_owned(),
            none(),
        ),
        Weakness::Subquery => ("A subquery is not run for an estimate.".to_owned(), none()),
        Weakness::Volatile => (
            "A volatile function is never run for an estimate. Mark it STABLE or IMMUTABLE if it is."
                .to_owned(),
            none(),
        ),
        Weakness::OverBudget => (
            "Running the clause on the known values would cost more than pg_selectivity.budget.".to_owned(),
            none(),
        ),
        Weakness::ParallelMode => (
            "Only leakproof functions are run for an estimate during a parallel query.".to_owned(),
            none(),
        ),
        Weakness::Failed(message) => (
            format!("Using the known values failed: {message}."),
            none(),
        ),
        Weakness::NoHit => (
            "No known value passes, so the statistics target is too low to tell how rare a match is."
                .to_owned(),
            finer(),
        ),
    };
    Advice { reason, cure }
}

/// PostgreSQL 15 needs a name, which is made from the definition so that advice never collides.
fn statistics_on(subject: &Subject, expression: &str) -> String {
    let definition = format!("ON ({expression}) FROM {}", subject.relation);
    let digest = definition.bytes().fold(0_u32, |sum, byte| {
        sum.wrapping_mul(31).wrapping_add(byte.into())
    });
    format!("CREATE STATISTICS IF NOT EXISTS stats_{digest:08x} {definition}")
}
