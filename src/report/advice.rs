//! A reason with its cure, and the wording of what a table or a `Weakness` shows by itself.
//! `diagnosis.rs` chooses among the causes.

use serde::Serialize;

use super::cure::{Cure, HIGHEST_TARGET};
use super::facts::{Facts, Failure, Source};
use crate::estimate::Weakness;

const TO_RUN: &str = " to run: ";
/// For what only a whole statement can be cured of.
pub const TUNE: &str = "Under pg_selectivity.scope = 'all' the planner estimates groups, HAVING, subqueries \
                       and joins from samples and links, which selectivity_tune takes for a statement.";
pub const CUSTOM_PLANS: &str = "The connection that prepares the statement needs custom plans.";

/// The target that stands for `default_statistics_target`.
const DEFAULT_TARGET: f64 = -1.0;

#[derive(Debug, Serialize)]
pub struct Advice {
    pub reason: String,
    /// Statements to run in order. Empty when there is no cure that the reading role may run.
    pub cure: Vec<String>,
}

impl Advice {
    pub fn new(reason: impl Into<String>, cure: impl IntoIterator<Item = String>) -> Self {
        Self {
            reason: reason.into(),
            cure: cure.into_iter().collect(),
        }
    }

    /// With the first of the cures that the role may run. Failing that, the reason says who can run
    /// the first.
    pub fn offering(reason: impl Into<String>, cures: impl IntoIterator<Item = Cure>) -> Self {
        let reason = reason.into();
        match cures.into_iter().min_by_key(|cure| !cure.needs.is_empty()) {
            Some(cure) if !cure.needs.is_empty() => {
                let (who, statements) = (cure.needs.join(" and "), cure.statements.join("; "));
                Self::new(format!("{reason} Ask {who}{TO_RUN}{statements};"), [])
            }
            cure => Self::new(reason, cure.unwrap_or_default().statements),
        }
    }

    /// Whether there is something to run, for this role or for another.
    pub fn has_remedy(&self) -> bool {
        !self.cure.is_empty() || self.reason.contains(TO_RUN)
    }
}

/// A cause, and the cures that are expected to work, the best first.
pub struct Cause {
    pub reason: String,
    pub cures: Vec<Cure>,
}

impl Cause {
    pub fn new(reason: impl Into<String>, cures: impl IntoIterator<Item = Cure>) -> Self {
        Self {
            reason: reason.into(),
            cures: cures.into_iter().collect(),
        }
    }

    pub fn advice(self) -> Advice {
        Advice::offering(self.reason, self.cures)
    }
}

impl Source {
    pub fn never_analyzed(&self) -> Cause {
        let (relation, columns) = (&self.relation, self.columns.join(", "));
        if self.is_switched_off {
            return Cause::new(
                format!("{relation} has no statistics for {columns}: the statistics target is 0."),
                self.set_target(DEFAULT_TARGET),
            );
        }
        let reason = match self.is_parent {
            true => format!(
                "The partitioned parent {relation} has no statistics for {columns}, as autovacuum never analyzes a parent."
            ),
            false => format!("{relation} has no statistics for {columns}: it was never analyzed."),
        };
        Cause::new(reason, [self.analyze()])
    }

    pub fn resized(&self) -> Cause {
        let verb = if self.growth > 0.0 {
            "added"
        } else {
            "removed"
        };
        self.outdated(self.growth.abs(), verb)
    }

    pub fn rewritten(&self) -> Cause {
        self.outdated(self.changed.min(1.0), "written")
    }

    fn outdated(&self, share: f64, verb: &str) -> Cause {
        let reason = format!(
            "{} has outdated statistics: about {}% of its rows were {verb} since ANALYZE.",
            self.relation,
            (share * 100.0).round()
        );
        Cause::new(reason, [self.analyze()])
    }
}

impl Facts {
    /// Why an expression has no statistics, or should get none.
    pub fn expression_reason(&self, was_counted: bool, is_guessed: bool) -> String {
        let Some(key) = &self.key else {
            return "The expression has no statistics.".to_owned();
        };
        let caveat = match (key.failure, self.safe_key(was_counted)) {
            _ if !key.is_definable => {
                " It cannot have any, which takes an immutable expression on ordinary columns."
            }
            (Failure::Never, Some(_)) => "",
            (_, Some(_)) => {
                " It works on every row now. Once it has statistics, a row that it fails on makes ANALYZE fail."
            }
            (Failure::Likely, None) => {
                " Do not create any: ANALYZE would fail for good on one row that its cast or division fails on."
            }
            (Failure::UserCode, None) => {
                " Do not create any: it calls user code, which could fail under autovacuum's search_path, and ANALYZE with it."
            }
            (_, None) => {
                " It is not known to work on every row, and with statistics ANALYZE would fail where it does not."
            }
        };
        let effect = if is_guessed {
            ", so a planner constant stands in"
        } else {
            ""
        };
        format!(
            "The expression {} has no statistics{effect}.{caveat}",
            key.sql
        )
    }

    pub fn weakness_reason(&self, weakness: &Weakness) -> String {
        let columns = self.columns();
        match weakness {
            Weakness::NeverAnalyzed => format!("There are no statistics for {columns}."),
            Weakness::Empty => {
                "The table is empty, so it has no statistics. Analyze it once it has rows.".into()
            }
            Weakness::AllNull => format!(
                "Every sampled value of {columns} is NULL. If that has changed, analyze again."
            ),
            Weakness::Corrupt => {
                format!("The statistics of {columns} contradict themselves and were not used.")
            }
            Weakness::Hidden => {
                "The statistics are hidden from this role, which may not read every row (privileges, row \
                 security or a view). The planner shows them only to leakproof functions.".into()
            }
            Weakness::Expression => self.expression_reason(false, false),
            Weakness::Derived => format!(
                "The value comes out of a view, a subquery or an outer join, where column statistics do not reach. {TUNE}"
            ),
            Weakness::Aggregate => {
                format!("No column statistics describe the groups that HAVING tests. {TUNE}")
            }
            Weakness::NoValues => format!(
                "The statistics keep no values of {columns}: its type has none, or they are wider than 1 kB."
            ),
            Weakness::Parameter if self.has_parameter => {
                format!("The parameter's value is not known in a generic plan. {CUSTOM_PLANS}")
            }
            Weakness::Parameter => format!(
                "The operand is not a constant that can be placed among the values of {columns}."
            ),
            Weakness::NotFinite => {
                "NaN and infinity have no place on a number line, so nothing is interpolated next to them.".into()
            }
            Weakness::NotIndexed => format!(
                "Informix's uniform formulas apply only to the first key of an index, which {} is not.",
                self.key.as_ref().map_or(&columns, |key| &key.sql)
            ),
            Weakness::NoPosition => format!(
                "The type of {columns} has no number line to interpolate on, so a range needs smaller buckets."
            ),
            Weakness::SeveralColumns => "The clause compares columns of one row, which may be correlated. Statistics describe one column at a time.".into(),
            Weakness::Subquery => format!("A subquery is not run for an estimate. {TUNE}"),
            Weakness::Volatile => "A volatile function is never run for an estimate. Mark it STABLE or IMMUTABLE if it is.".into(),
            Weakness::OverBudget => "Running the clause on the known values would cost more than its part of pg_selectivity.budget.".into(),
            Weakness::TooSlow => "Running the clause on the known values takes too long for pg_selectivity.time_limit and the budget.".into(),
            Weakness::Guarded => "The clause is not run on values that the filter's other clauses may keep from it. A sample shows which those are.".into(),
            Weakness::KeepsLocks => "For an estimate, no user code is run while the session holds an advisory lock, and no table is read in a serializable transaction.".into(),
            Weakness::NotWorthRunning => {
                "No user code is run for a tiny table, or where an index finds few rows.".into()
            }
            Weakness::ParallelMode => {
                "No code is run for an estimate during a parallel query.".into()
            }
            Weakness::Failed(message) => format!("Using the known values failed: {message}."),
            Weakness::NoHit if self.target < HIGHEST_TARGET => {
                "No known value passes: the statistics target is too low to tell how rare a match is.".into()
            }
            Weakness::NoHit => {
                "No known value passes: a match is rarer than even the highest statistics target can show.".into()
            }
        }
    }
}
