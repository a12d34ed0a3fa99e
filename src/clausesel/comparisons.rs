//! Estimates the commonest filter: built-in comparisons of a table's columns with constants, where there
//! is nothing to go by but those columns' statistics.
//!
//! The model gets the predicate that `read/` would give it. But nothing can be run or asked of the
//! server, so no context is made, and the columns are kept from plan to plan.

use smallvec::SmallVec;

use super::context::is_infallible;
use super::own::Clauses;
use super::read;
use crate::attach::Target;
use crate::estimate::{
    ClauseId, ColumnId, Condition, Connective, Estimate, Method, Operand, Predicate, Selectivity,
};
use crate::guc;
use crate::model::{self, Model};
use crate::operators::Operator;
use crate::pg::node::Expr;
use crate::pg::planner::Relation;
use crate::sample_store;
use crate::stats::{CachedColumn, Loan};

/// The restrictions have their places for ids, and their AND has the next.
pub struct Comparisons<'a> {
    relation: Relation,
    restrictions: &'a [Expr],
    columns: SmallVec<[(Expr, Loan); 4]>,
}

impl<'a> Comparisons<'a> {
    /// `None` for any other filter.
    pub fn estimate(relation: Relation, restrictions: &'a [Expr]) -> Option<(Self, Estimate)> {
        let options = guc::options();
        let is_candidate = |own: &Expr| own.without_restriction().column_and_constant().is_some();
        let mut tables = relation.and_parents().filter_map(Relation::table);
        (options.model == Model::Auto
            && options.method >= Method::Histogram
            && restrictions.iter().all(is_candidate)
            && relation.table().is_some()
            && !relation.has_expression_statistics()
            && !tables.any(sample_store::exists))
        .then_some(())?;
        let mut all = Self {
            relation,
            restrictions,
            columns: SmallVec::new(),
        };
        let predicate = match restrictions.len() {
            0 => return None,
            1 => all.read(ClauseId(0))?,
            count => {
                let mut parts = Vec::with_capacity(count);
                for place in 0..count {
                    parts.push(all.read(ClauseId(place))?);
                }
                Predicate::Compound(ClauseId(count), Connective::And, parts)
            }
        };
        let estimate = model::on_columns(&predicate, options, &|id| {
            all.columns[id.0].1.column().clone()
        });
        Some((all, estimate))
    }

    fn read(&mut self, id: ClauseId) -> Option<Predicate> {
        let clause = self.shown(id)?;
        let ([variable, constant], (oid, collation)) =
            clause.column_and_constant().zip(clause.operator())?;
        let operator = Operator::get(oid).filter(|own| is_infallible(own, [variable, constant]))?;
        let comparison = operator
            .comparison
            .filter(|_| !Target::Operator(oid).attachment().is_declared())?;
        let place = self.place(variable).or_else(|| {
            self.columns
                .push((variable, CachedColumn::lend(self.relation, variable)?));
            Some(self.columns.len() - 1)
        })?;
        let column = &self.columns[place].1;
        let scale = column.scale();
        (scale.collation == collation && scale.order.family() == comparison.family).then_some(())?;
        let kind = match self.varies(clause.pair()?[0]) {
            true => comparison.kind,
            false => comparison.kind.commuted(),
        };
        let value = column.value(constant)?;
        let (test, negated) = read::compared(kind, || Operand::Known(value));
        Some(Predicate::Condition(Condition {
            id,
            column: Some(ColumnId(place)),
            test,
            negated,
            faithful: true,
            settled: None,
            foreign: false,
        }))
    }

    fn place(&self, variable: Expr) -> Option<usize> {
        self.columns.iter().position(|own| own.0.same(variable))
    }
}

impl Clauses for Comparisons<'_> {
    fn shown(&self, id: ClauseId) -> Option<Expr> {
        Some(self.restrictions.get(id.0)?.without_restriction())
    }

    fn varies(&self, operand: Expr) -> bool {
        operand.without_relabel().constant().is_none()
    }

    fn null_share(&self, subject: Expr) -> f64 {
        let place = self.place(subject.without_relabel());
        place.map_or(0.0, |place| self.columns[place].1.column().null_fraction())
    }

    fn servers(&self, _: &[ClauseId]) -> Option<Selectivity> {
        None
    }
}
