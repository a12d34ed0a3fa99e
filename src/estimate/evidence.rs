//! What a model may ask of the database. `clausesel/` implements these traits over the planner, and
//! the models' tests fake them, so no rule needs a server.

use std::ops::Range;
use std::rc::Rc;

use rustc_hash::FxHashSet;

use super::{ClauseId, Column, ColumnId, Connective, Selectivity, Value, Weakness};
use crate::sample::{Codes, Keys};

/// Only the columns must be offered. By default nothing can be run, and the server says nothing.
pub trait Evidence {
    fn column(&self, id: ColumnId) -> Rc<Column>;

    /// The clause as code to run on known values, or why it may not be run.
    fn program(&self, _: ClauseId) -> Result<Box<dyn Program + '_>, Weakness> {
        Err(Weakness::NotWorthRunning)
    }

    /// The same for the expression that the clause tests.
    fn operand(&self, _: ClauseId) -> Result<Box<dyn Program + '_>, Weakness> {
        Err(Weakness::NotWorthRunning)
    }

    /// Whether a superuser gave the clause's operator the estimator that says what it means.
    fn is_attached(&self, _: ClauseId) -> bool {
        false
    }

    /// What PostgreSQL's own estimators say of one clause, with our operators in it replaced by
    /// their stock equivalents. `None` when there is no stock equivalent or it may not be asked.
    fn server(&self, _: ClauseId) -> Option<ServerEstimate> {
        None
    }

    /// Whether the server has an estimator made for this clause's type, such as that for arrays.
    fn has_specialist(&self, _: ClauseId) -> bool {
        false
    }

    /// Whether the clause's operator has, or had, an estimator that only returns a constant.
    fn has_constant_estimator(&self, _: ClauseId) -> bool {
        false
    }

    /// The server's selectivity for sibling clauses taken together.
    fn server_joint(&self, _: Connective, _: &[ClauseId]) -> Option<Selectivity> {
        None
    }

    fn has_extended_statistics(&self) -> bool {
        false
    }

    /// Whether anyone will see the parts of the estimate. The planner needs only its result.
    fn is_shown(&self) -> bool {
        true
    }

    /// The table's stored rows, if they may be used.
    fn sample(&self) -> Option<&dyn Sample> {
        None
    }

    /// Lets a cancel through, and stops recursion before the stack ends.
    fn checkpoint(&self) {}
}

pub trait Sample {
    /// Which of each column's codes are this table's.
    fn rows(&self) -> Range<usize>;

    fn table_rows(&self) -> f64;

    /// `None` unless the column was sampled and the user may read all of it.
    fn dictionary(&self, column: ColumnId) -> Option<Dictionary>;

    /// Sibling clauses as code to run on sampled rows. Each input has a dictionary.
    fn program(
        &self,
        connective: Connective,
        clauses: &[ClauseId],
    ) -> Option<Box<dyn Program + '_>>;

    /// False if so many runs of the clauses are surely over budget. It is far quicker than a program.
    fn may_afford(&self, _: &[ClauseId], _runs: usize) -> bool {
        true
    }

    fn renew_budget(&self);

    /// The share of the table's rows that were added or changed after the sample was taken.
    fn changed_share(&self) -> f64;

    /// The column that the clauses use, if there is but one.
    fn only_column(&self, clauses: &[ClauseId]) -> Option<ColumnId>;

    /// Whether the column's statistics tell of a later state of the table than the sample does.
    fn is_superseded(&self, column: ColumnId) -> bool;

    /// The same for any column of the clauses.
    fn is_any_superseded(&self, clauses: &[ClauseId]) -> bool {
        self.only_column(clauses)
            .is_some_and(|id| self.is_superseded(id))
    }
}

/// A sampled column, read where it is stored.
pub trait SampledColumn {
    fn codes(&self) -> Codes<'_>;

    /// The distinct values, NULL aside.
    fn count(&self) -> usize;

    fn value(&self, place: usize) -> Value;

    /// Puts the values of some codes in every `step`th place. `None` is NULL.
    fn decode(&self, codes: &[u32], values: &mut [Option<Value>], step: usize) {
        for (code, value) in codes.iter().zip(values.iter_mut().step_by(step)) {
            *value = code.checked_sub(1).map(|place| self.value(place as usize));
        }
    }

    fn has_nulls(&self) -> bool;
}

/// The column of a link's keys, likewise.
pub trait LinkedKeys {
    fn keys(&self) -> Keys<'_>;
}

pub struct Dictionary {
    pub column: Rc<dyn SampledColumn>,
    /// The values ascend on the column's scale.
    pub sorted: bool,
}

impl Dictionary {
    /// `None` is NULL.
    pub fn value(&self, code: usize) -> Option<Value> {
        Some(self.column.value(code.checked_sub(1)?))
    }

    /// The first code past those of all the values.
    pub fn end(&self) -> usize {
        self.column.count() + 1
    }

    /// The code of the first sorted value that is not below, by a binary search.
    pub fn search(&self, is_below: impl Fn(Value) -> bool) -> usize {
        let mut places = 0..self.column.count();
        while !places.is_empty() {
            let middle = places.start.midpoint(places.end);
            match is_below(self.column.value(middle)) {
                true => places.start = middle + 1,
                false => places.end = middle,
            }
        }
        places.start + 1
    }

    /// The codes that occur in these rows. The others belong to other partitions.
    pub fn codes_in(&self, rows: Range<usize>) -> Vec<usize> {
        let all = self.column.codes();
        if rows.len() == all.rows() {
            return (usize::from(!self.column.has_nulls())..self.end()).collect();
        }
        let found: FxHashSet<usize> = rows.map(|row| all.get(row)).collect();
        let mut codes = Vec::from_iter(found);
        codes.sort_unstable();
        codes
    }
}

pub struct ServerEstimate {
    pub selectivity: Selectivity,
    /// The estimator had statistics to read.
    pub informed: bool,
}

/// What running a clause on one row gave.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Holds,
    Fails,
    Null,
    /// The clauses that are tested before it would have kept the row from it, so it was not run.
    /// The clause's selectivity is then taken among the other rows.
    Guarded,
}

impl From<Option<bool>> for Verdict {
    fn from(truth: Option<bool>) -> Self {
        match truth {
            Some(true) => Self::Holds,
            Some(false) => Self::Fails,
            None => Self::Null,
        }
    }
}

impl Verdict {
    /// `None` is NULL, or not run.
    pub fn truth(self) -> Option<bool> {
        matches!(self, Self::Holds | Self::Fails).then_some(self == Self::Holds)
    }

    #[must_use]
    pub fn negated_if(self, negated: bool) -> Self {
        self.truth()
            .map_or(self, |holds| Some(holds != negated).into())
    }

    pub fn count_in(self, verdicts: &[Self]) -> usize {
        verdicts.iter().filter(|verdict| **verdict == self).count()
    }
}

/// A clause with its columns left open.
pub trait Program {
    fn inputs(&self) -> &[ColumnId];

    /// For a join, whether the input comes from the side of the condition's own column.
    fn is_outer(&self, input: ColumnId) -> bool;

    /// How many more runs the budget pays for.
    fn affordable(&self) -> usize;

    /// Why there are not more.
    fn shortfall(&self) -> Weakness;

    /// Whether some rows may be [`Verdict::Guarded`].
    fn is_guarded(&self) -> bool;

    /// Runs the clause once for each row of `inputs().len()` values. `None` is NULL.
    fn run(&self, rows: &[Option<Value>]) -> Result<Vec<Verdict>, Weakness>;

    /// Runs an operand in the same way, for its values. A guarded row is an error.
    fn evaluate(&self, rows: &[Option<Value>]) -> Result<Vec<Option<Value>>, Weakness>;

    /// Whether two values are the same, byte for byte.
    fn identical(&self, a: Value, b: Value) -> bool;
}
