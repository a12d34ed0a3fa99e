//! Answers what a model asks of the database, from the context of one estimate.

use std::ops::Range;
use std::rc::Rc;

use super::context::EstimateContext;
use super::{run, server};
use crate::estimate::{
    ClauseId, Column, ColumnId, Connective, Dictionary, Evidence, Program, Sample, Selectivity,
    ServerEstimate, Weakness,
};
use crate::operators::wrapper;
use crate::pg::guard;
use crate::query::clause;
use crate::sample_store::Sampled;

impl Evidence for EstimateContext {
    fn column(&self, id: ColumnId) -> Rc<Column> {
        self.columns.get(id).column.clone()
    }

    fn program(&self, clause: ClauseId) -> Result<Box<dyn Program + '_>, Weakness> {
        let program = run::on_statistics(self, clause, self.clause(clause).working)?;
        Ok(Box::new(program))
    }

    fn operand(&self, clause: ClauseId) -> Result<Box<dyn Program + '_>, Weakness> {
        let entry = self
            .columns
            .get(self.clause(clause).column.ok_or(Weakness::Expression)?);
        if !entry.scale.as_ref().is_some_and(|scale| scale.is_plain()) || !self.is_open() {
            return Err(Weakness::Expression);
        }
        Ok(Box::new(run::on_statistics(self, clause, entry.expr)?))
    }

    fn is_attached(&self, clause: ClauseId) -> bool {
        let working = self.clause(clause).working;
        clause::is_ours(working) && wrapper::unwrap(working).is_none()
    }

    fn server(&self, clause: ClauseId) -> Option<ServerEstimate> {
        server::estimate(self, clause)
    }

    fn has_specialist(&self, clause: ClauseId) -> bool {
        server::has_specialist(self, clause)
    }

    fn has_constant_estimator(&self, clause: ClauseId) -> bool {
        server::has_constant_estimator(self, clause)
    }

    fn server_joint(&self, connective: Connective, clauses: &[ClauseId]) -> Option<Selectivity> {
        server::joint(self, connective, clauses)
    }

    fn has_extended_statistics(&self) -> bool {
        /// Each level of nesting asks about every leaf below it again. This keeps that linear.
        /// A guess.
        const EQUIVALENTS_PER_CLAUSE: usize = 12;
        let clauses = self.clauses.borrow();
        if self.equivalents_made.get() > EQUIVALENTS_PER_CLAUSE * clauses.len() {
            return false;
        }
        let leaves = clauses.iter().filter(|clause| clause.column.is_some());
        let first = leaves
            .map(|leaf| self.planner.relations_in(leaf.working))
            .next();
        let mut relations = first
            .into_iter()
            .flatten()
            .filter_map(|r| self.planner.relation(r));
        self.columns.access.given.is_none() && relations.any(|r| r.has_extended_statistics())
    }

    fn is_shown(&self) -> bool {
        self.is_explained()
    }

    fn sample(&self) -> Option<&dyn Sample> {
        self.sampled.get().map(|_| self as &dyn Sample)
    }

    fn checkpoint(&self) {
        guard::checkpoint();
    }
}

impl EstimateContext {
    fn sampled(&self) -> &Sampled {
        self.sampled
            .get()
            .expect("it is asked only if it has a sample")
    }
}

impl Sample for EstimateContext {
    fn rows(&self) -> Range<usize> {
        self.sampled().rows.clone()
    }

    fn table_rows(&self) -> f64 {
        self.sampled().table_rows()
    }

    fn dictionary(&self, column: ColumnId) -> Option<Dictionary> {
        self.sampled().dictionary(&self.columns, column)
    }

    fn program(
        &self,
        connective: Connective,
        clauses: &[ClauseId],
    ) -> Option<Box<dyn Program + '_>> {
        Some(Box::new(run::on_sample(self, connective, clauses).ok()?))
    }

    fn may_afford(&self, clauses: &[ClauseId], runs: usize) -> bool {
        run::may_afford(self, clauses, runs)
    }

    fn renew_budget(&self) {
        self.columns.budget.renew();
    }

    fn changed_share(&self) -> f64 {
        self.sampled().changed_share()
    }

    fn only_column(&self, clauses: &[ClauseId]) -> Option<ColumnId> {
        let mut used = clauses.iter().flat_map(|id| self.expr(*id).variables());
        let first = used.next()?;
        used.all(|other| other.same(first))
            .then(|| self.columns.exact(first))
    }

    fn is_any_superseded(&self, clauses: &[ClauseId]) -> bool {
        let mut used = clauses.iter().flat_map(|id| self.expr(*id).variables());
        used.any(|column| self.is_superseded(self.columns.exact(column)))
    }

    fn is_superseded(&self, column: ColumnId) -> bool {
        self.sampled().is_superseded(&self.columns, column)
    }
}
