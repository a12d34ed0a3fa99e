//! What the models are told of a fake table while they estimate one clause.

use std::cell::Cell;
use std::rc::Rc;

use pg_selectivity::estimate::*;

use super::{Clause, EXPRESSION, Stored, Table, Type, compound};

pub struct Fake<'a> {
    table: &'a Table,
    whole: &'a Clause,
    budget: Cell<usize>,
}

impl<'a> Fake<'a> {
    pub fn new(table: &'a Table, whole: &'a Clause) -> Self {
        Self {
            table,
            whole,
            budget: Cell::new(table.budget),
        }
    }

    fn clause(&self, id: ClauseId) -> &Clause {
        self.whole.find(id).unwrap()
    }

    fn siblings(&self, connective: Connective, clauses: &[ClauseId]) -> Clause {
        compound(
            connective,
            clauses.iter().map(|id| self.clause(*id).clone()).collect(),
        )
    }

    fn compile(&self, clause: Clause) -> Option<Box<dyn Program + '_>> {
        fn can_run(clause: &Clause) -> bool {
            clause.code.is_some() && clause.parts.iter().all(can_run)
        }
        can_run(&clause).then(|| Box::new(Compiled { fake: self, clause }) as _)
    }

    fn stored(&self) -> &Stored {
        self.table.sample.as_ref().unwrap()
    }
}

impl Evidence for Fake<'_> {
    fn column(&self, id: ColumnId) -> Rc<Column> {
        if id != EXPRESSION {
            return self.table.columns[id.0].clone();
        }
        Rc::new(Column {
            statistics: Statistics {
                gap: Some(Weakness::Expression),
                ..Statistics::default()
            },
            scale: Some(Rc::new(Type::Integer)),
        })
    }

    fn program(&self, id: ClauseId) -> Result<Box<dyn Program + '_>, Weakness> {
        self.compile(self.clause(id).clone())
            .ok_or(Weakness::Volatile)
    }

    fn operand(&self, id: ClauseId) -> Result<Box<dyn Program + '_>, Weakness> {
        Evidence::program(self, id)
    }

    fn server(&self, id: ClauseId) -> Option<ServerEstimate> {
        Some(ServerEstimate {
            selectivity: Selectivity::new(self.clause(id).server?),
            informed: true,
        })
    }

    fn has_specialist(&self, id: ClauseId) -> bool {
        self.clause(id).has_specialist
    }

    /// The clauses are independent, except those that extended statistics cover.
    fn server_joint(&self, connective: Connective, clauses: &[ClauseId]) -> Option<Selectivity> {
        let extended = self.table.extended.as_ref();
        let extended =
            extended.filter(|(covered, _)| covered.iter().all(|id| clauses.contains(id)));
        let others = clauses
            .iter()
            .filter(|id| extended.is_none_or(|(covered, _)| !covered.contains(id)));
        let selectivities = others
            .map(|id| self.clause(*id).server)
            .chain(extended.map(|(_, joint)| Some(*joint)));
        let selectivities = selectivities.collect::<Option<Vec<f64>>>()?.into_iter();
        let joint = selectivities.reduce(|a, b| match connective {
            Connective::And => a * b,
            Connective::Or => a + b - a * b,
        });
        joint.map(Selectivity::new)
    }

    fn has_extended_statistics(&self) -> bool {
        self.table.extended.is_some()
    }

    fn sample(&self) -> Option<&dyn Sample> {
        self.table.sample.as_ref().map(|_| self as _)
    }
}

impl Sample for Fake<'_> {
    fn rows(&self) -> std::ops::Range<usize> {
        0..self.stored().cells[0].len()
    }

    fn table_rows(&self) -> f64 {
        self.table.cells[0].len() as f64
    }

    fn dictionary(&self, column: ColumnId) -> Option<Dictionary> {
        (column != EXPRESSION).then(|| self.stored().dictionary(column.0))
    }

    fn program(
        &self,
        connective: Connective,
        clauses: &[ClauseId],
    ) -> Option<Box<dyn Program + '_>> {
        self.compile(self.siblings(connective, clauses))
    }

    fn renew_budget(&self) {
        self.budget.set(self.table.budget);
    }

    fn changed_share(&self) -> f64 {
        self.stored().changed_share
    }

    fn only_column(&self, clauses: &[ClauseId]) -> Option<ColumnId> {
        let inputs = self.siblings(Connective::And, clauses).inputs;
        (inputs.len() == 1).then(|| inputs[0])
    }

    fn is_superseded(&self, _: ColumnId) -> bool {
        self.stored().superseded
    }
}

struct Compiled<'a> {
    fake: &'a Fake<'a>,
    clause: Clause,
}

impl Compiled<'_> {
    fn spend(&self, runs: usize) -> Result<(), Weakness> {
        let left = self.affordable().checked_sub(runs);
        self.fake.budget.set(left.ok_or(Weakness::OverBudget)?);
        Ok(())
    }
}

impl Program for Compiled<'_> {
    fn inputs(&self) -> &[ColumnId] {
        &self.clause.inputs
    }

    fn is_outer(&self, input: ColumnId) -> bool {
        input == ColumnId(0)
    }

    fn affordable(&self) -> usize {
        self.fake.budget.get()
    }

    fn shortfall(&self) -> Weakness {
        Weakness::OverBudget
    }

    fn is_guarded(&self) -> bool {
        false
    }

    fn run(&self, rows: &[Option<Value>]) -> Result<Vec<Verdict>, Weakness> {
        let rows = rows.chunks(self.inputs().len());
        self.spend(rows.len())?;
        let verdict = |values: &[Option<Value>]| {
            let mut row = vec![None; self.fake.table.columns.len()];
            for (input, value) in self.inputs().iter().zip(values) {
                row[input.0] = value.map(|value| value.0);
            }
            self.clause.run(&row).into()
        };
        Ok(rows.map(verdict).collect())
    }

    fn evaluate(&self, rows: &[Option<Value>]) -> Result<Vec<Option<Value>>, Weakness> {
        self.spend(rows.len())?;
        let operand = self.clause.operand.unwrap();
        Ok(rows
            .iter()
            .map(|value| value.map(|value| Value(operand(value.0))))
            .collect())
    }

    fn identical(&self, a: Value, b: Value) -> bool {
        a == b
    }
}
