//! Runs expressions on the sampled rows of two tables, as far as `run/` allows.

use std::cell::OnceCell;

use pgrx::pg_sys::BoolTestType;

use super::{Join, clause_of, equality};
use crate::clausesel::context::EstimateContext;
use crate::clausesel::declared;
use crate::clausesel::run::{self, JoinStake, Runnable};
use crate::estimate::{ColumnId, Connective, Dictionary, Program, Value, Verdict};
use crate::model::pairs::{Operand, PairTest, Side};
use crate::pg::node::Expr;
use crate::pg::planner::Relation;
use crate::sample_store::Sampled;

pub struct Samples<'a> {
    pub context: &'a EstimateContext,
    join: &'a Join,
    pub relations: [Relation; 2],
    pub sampled: [Sampled; 2],
    /// The rows have passed all that the executor tests before the conditions.
    pub is_guarded: bool,
    sharers: usize,
    stake: OnceCell<JoinStake>,
}

impl<'a> Samples<'a> {
    pub fn new(
        context: &'a EstimateContext,
        join: &'a Join,
        sampled: [Sampled; 2],
        sharers: usize,
    ) -> Self {
        Self {
            context,
            join,
            relations: join.relations,
            sampled,
            is_guarded: false,
            sharers,
            stake: OnceCell::new(),
        }
    }

    pub fn reverse(&mut self) {
        self.relations.reverse();
        self.sampled.reverse();
    }

    pub fn stake(&self) -> &JoinStake {
        self.stake.get_or_init(|| {
            let clauses: Vec<Expr> = self
                .join
                .conditions
                .iter()
                .copied()
                .map(clause_of)
                .collect();
            JoinStake::of(self.context, self.relations, &clauses, self.sharers)
        })
    }

    /// What can be spent before that part of the allowance is.
    pub fn left(&self, part: f64, tested: f64) -> f64 {
        let (context, allowance) = (self.context, self.stake().allowance(tested));
        let budget = &context.columns.budget;
        budget.left_for(None, part * allowance, context.is_open())
    }

    /// The side that an expression is on, if it uses just one.
    pub fn side_of(&self, expr: Expr) -> Option<usize> {
        let [only] = self.context.planner.relations_in(expr)[..] else {
            return None;
        };
        let mut relations = self.relations.iter();
        relations.position(|own| own.info().relid as i32 == only)
    }

    /// A column's side and its values. Newer statistics overrule a sample if the table has changed,
    /// or if they are all that the server needs.
    pub fn column(&self, id: ColumnId) -> Option<(usize, Dictionary)> {
        let columns = &self.context.columns;
        let side = self.side_of(columns.get(id).expr)?;
        let sampled = &self.sampled[side];
        let is_overruled = sampled.is_superseded(columns, id)
            && (sampled.changed_share() > 0.0 || self.join.is_simple());
        (!is_overruled).then_some(())?;
        Some((side, sampled.dictionary(columns, id)?))
    }

    /// A selectivity that was declared stands.
    pub fn can_count(&self, condition: Expr) -> bool {
        let clause = clause_of(condition);
        !declared::is_in(clause)
            && (equality::is_of_columns(self, condition) || Code::of(self, &[clause]).is_some())
    }
}

pub struct Code<'a> {
    samples: &'a Samples<'a>,
    program: Runnable<'a>,
    /// The side and the values of each of its inputs.
    inputs: Vec<(usize, Dictionary)>,
    /// The share of the pairs that equalities leave to it, if there are any.
    among: Option<f64>,
}

impl<'a> Code<'a> {
    /// One expression, or conditions of which each is run only where those before it hold.
    pub fn of(samples: &'a Samples<'a>, exprs: &[Expr]) -> Option<Self> {
        let (last, earlier) = exprs.split_last()?;
        let earlier = earlier.iter().map(|own| own.tested(BoolTestType::IS_TRUE));
        let parts: Vec<Expr> = earlier.chain([*last]).collect();
        let whole = Expr::joined(Connective::And, &parts);
        let program = run::on_rows(samples.context, whole, samples.is_guarded).ok()?;
        let inputs = program.inputs().iter().map(|id| samples.column(*id));
        Some(Self {
            samples,
            inputs: inputs.collect::<Option<_>>()?,
            program,
            among: None,
        })
    }

    pub fn for_pairs(samples: &'a Samples, clauses: &[Expr], among: Option<f64>) -> Option<Self> {
        let code = Self::of(samples, clauses)?;
        let is_slight = samples.stake().is_slight(among.unwrap_or(1.0));
        (!is_slight || !clauses.iter().any(|own| own.calls_user_code())).then_some(())?;
        Some(Self { among, ..code })
    }

    pub fn cost(&self) -> f64 {
        self.program.cost()
    }

    /// The most calls that [`Self::evaluate`] makes.
    pub fn calls_for(&self, side: &Side) -> usize {
        match &self.inputs[..] {
            [(_, only)] => only.end().min(side.rows.len()),
            _ => side.rows.len(),
        }
    }

    /// Runs an expression on one side: once for each value if it has one column, or else each row.
    pub fn evaluate(&self, side: &Side) -> Option<Operand> {
        let (codes, given) = match &self.inputs[..] {
            [(_, only)] => {
                let (all, mut places) = (only.column.codes(), vec![None; only.end()]);
                let mut given = Vec::new();
                let place = |row: &u32| {
                    let code = all.get(*row as usize);
                    *places[code].get_or_insert_with(|| {
                        given.push(only.value(code));
                        given.len() as u32 - 1
                    })
                };
                (side.rows.iter().map(place).collect(), given)
            }
            _ => (
                (0..side.rows.len() as u32).collect(),
                self.values(side.rows.iter().map(|row| [*row; 2])),
            ),
        };
        Some(Operand::of_results(
            codes,
            &self.program.evaluate(&given).ok()?,
        ))
    }

    fn values(&self, pairs: impl ExactSizeIterator<Item = [u32; 2]>) -> Vec<Option<Value>> {
        let inputs = self.inputs.iter();
        let inputs: Vec<_> = inputs
            .map(|(side, own)| (*side, own, own.column.codes()))
            .collect();
        let mut values = Vec::with_capacity(pairs.len() * inputs.len());
        for pair in pairs {
            for (side, dictionary, codes) in &inputs {
                values.push(dictionary.value(codes.get(pair[*side] as usize)));
            }
        }
        values
    }
}

impl PairTest for Code<'_> {
    fn affordable(&self, part: f64, passing: f64) -> usize {
        let tested = self
            .among
            .unwrap_or_else(|| self.samples.stake().tested(passing));
        (self.samples.left(part, tested) / self.cost()) as usize
    }

    fn run(&self, pairs: &[[u32; 2]]) -> Option<Vec<bool>> {
        let verdicts = self.program.run(&self.values(pairs.iter().copied())).ok()?;
        Some(verdicts.iter().map(|own| *own == Verdict::Holds).collect())
    }
}
