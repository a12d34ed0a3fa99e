//! A table with its settings, and the assertions on its estimates.

use std::rc::Rc;

use pg_selectivity::estimate::*;
use pg_selectivity::model::{self, MissingValue, Model, Options};
use pg_selectivity::sample::Codes;

use super::evidence::Fake;
use super::{Cells, Clause, Type, analyze, opaque};

pub struct Table {
    pub columns: Vec<Rc<Column>>,
    pub cells: Vec<Cells>,
    pub options: Options,
    /// How many runs of code one estimate may make.
    pub budget: usize,
    /// Clauses that extended statistics cover, and the server's estimate of them together.
    pub extended: Option<(Vec<ClauseId>, f64)>,
    pub sample: Option<Stored>,
}

#[derive(Default)]
pub struct Stored {
    pub cells: Vec<Cells>,
    pub changed_share: f64,
    /// ANALYZE has run since it was taken.
    pub superseded: bool,
}

impl Stored {
    pub fn dictionary(&self, column: usize) -> Dictionary {
        let cells = &self.cells[column];
        let mut values: Vec<usize> = cells.iter().flatten().copied().collect();
        values.sort_unstable();
        values.dedup();
        let code = |cell: &Option<usize>| {
            cell.map_or(0, |value| {
                values.partition_point(|other| *other <= value) as u32
            })
        };
        let codes = cells.iter().map(code).collect();
        Dictionary {
            column: Rc::new(Coded { values, codes }),
            sorted: true,
        }
    }
}

struct Coded {
    values: Vec<usize>,
    codes: Vec<u32>,
}

impl SampledColumn for Coded {
    fn codes(&self) -> Codes<'_> {
        Codes::Wide(&self.codes)
    }

    fn count(&self) -> usize {
        self.values.len()
    }

    fn value(&self, place: usize) -> Value {
        Value(self.values[place])
    }

    fn has_nulls(&self) -> bool {
        self.codes.contains(&0)
    }
}

impl Table {
    /// Columns that have statistics but no rows to count.
    pub fn described(kind: Type, columns: impl IntoIterator<Item = Statistics>) -> Self {
        let column = |statistics| {
            Rc::new(Column {
                statistics,
                scale: Some(Rc::new(kind)),
            })
        };
        Self {
            columns: columns.into_iter().map(column).collect(),
            cells: Vec::new(),
            options: Options {
                model: Model::Auto,
                method: Method::Sample,
                missing_value: MissingValue::Distinct,
            },
            budget: 4000,
            extended: None,
            sample: None,
        }
    }

    pub fn of(statistics: Statistics) -> Self {
        Self::described(Type::Real, [statistics])
    }

    pub fn analyzed(cells: impl Into<Vec<Cells>>) -> Self {
        let cells = cells.into();
        let described = Self::described(Type::Integer, cells.iter().map(analyze));
        Self { cells, ..described }
    }

    pub fn under(mut self, model: Model, method: Method) -> Self {
        self.options = Options {
            model,
            method,
            ..self.options
        };
        self
    }

    /// Stores the first rows as a sample, shuffled as those of a real one are.
    pub fn sampled(mut self, rows: usize) -> Self {
        let mut order: Vec<usize> = (0..rows).collect();
        fastrand::Rng::with_seed(1).shuffle(&mut order);
        let pick = |cells: &Cells| order.iter().map(|row| cells[*row]).collect();
        let cells = self.cells.iter().map(pick).collect();
        self.sample = Some(Stored {
            cells,
            ..Stored::default()
        });
        self
    }

    pub fn evidence<'a>(&'a self, clause: &'a Clause) -> impl Evidence + 'a {
        Fake::new(self, clause)
    }

    pub fn estimate(&self, clause: &Clause) -> Estimate {
        model::estimate(&clause.predicate, self.options, &self.evidence(clause))
    }

    /// The real selectivity, from the rows that pass.
    pub fn count(&self, clause: &Clause) -> f64 {
        let rows = self.cells[0].len();
        let row = |row: usize| {
            self.cells
                .iter()
                .map(|cells| cells[row])
                .collect::<Vec<_>>()
        };
        let passing = (0..rows).filter(|index| clause.run(&row(*index)) == Some(true));
        passing.count() as f64 / rows as f64
    }

    /// Each test of the first column gets this rule and this selectivity.
    #[track_caller]
    pub fn assert_tests<const N: usize>(&self, cases: [(Test, &str, f64); N]) {
        self.assert_clauses(
            cases.map(|(test, rule, selectivity)| (opaque(0, test), rule, selectivity)),
        );
    }

    /// Each clause gets this rule and this selectivity.
    #[track_caller]
    pub fn assert_clauses<const N: usize>(&self, cases: [(Clause, &str, f64); N]) {
        for (clause, rule, selectivity) in cases {
            assert_estimate(
                &self.estimate(&clause).own,
                rule,
                selectivity,
                EXACT,
                &clause,
            );
        }
    }

    /// Each clause gets this rule, and is within this ratio of the real count.
    #[track_caller]
    pub fn assert_counts<const N: usize>(&self, cases: [(Clause, &str, f64); N]) {
        for (clause, rule, within) in cases {
            assert_estimate(
                &self.estimate(&clause).own,
                rule,
                self.count(&clause),
                within,
                &clause,
            );
        }
    }
}

/// The ratio that allows only for rounding.
pub const EXACT: f64 = 1.0 + 1e-9;

#[track_caller]
pub fn assert_estimate(
    factor: &ClauseEstimate,
    rule: &str,
    share: f64,
    within: f64,
    clause: &Clause,
) {
    assert!(
        factor.derivation.rule.id == rule && is_within(factor.selectivity(), share, within),
        "expected {share} by {rule}, found {factor:?}\nfor {:?}",
        clause.predicate
    );
}

pub fn is_within(found: f64, expected: f64, ratio: f64) -> bool {
    (expected / ratio..=expected * ratio).contains(&found)
}
