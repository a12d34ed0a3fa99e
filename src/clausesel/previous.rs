//! The planner's figures as they were before anything was attached: for `scope = off`, and for a
//! model that asks what the server would say.
//!
//! The previous estimators answer. But the planner no longer knows them as its own, so what
//! `clauselist_selectivity` and `scalararraysel` would do with their answers is done here.

use pgrx::pg_sys::{self, Oid};

use crate::attach::Target;
use crate::estimate::{Connective, Selectivity};
use crate::operators::{Kind, Operator, Stock, wrapper};
use crate::pg::node::Expr;
use crate::pg::planner::Question;
use crate::pg::{catalog, datum, guard};
use crate::query::clause::{self, Structure, call_in};

// From the server's clausesel.c and selfuncs.h.
const FUNCTION: f64 = 0.333_333_3;
const INEQUALITY: f64 = 1.0 / 3.0;
const RANGE: f64 = 0.005;
const EMPTY_RANGE: f64 = 1e-10;

#[derive(Clone, Copy)]
pub struct PreviousEstimator(pub Question);

impl PreviousEstimator {
    /// The estimator that an operator had, or has if it is not ours.
    pub fn estimator(self, operator: Oid) -> Option<Oid> {
        let (row, attachment) = (
            catalog::operator_row(operator)?,
            Target::Operator(operator).attachment(),
        );
        let (current, previous) = match self.0.join {
            Some(_) => (row.oprjoin, attachment.join),
            None => (row.oprrest, attachment.restrict),
        };
        match catalog::our_symbol(catalog::valid(current)?) {
            Some(_) => previous,
            None => Some(current),
        }
    }

    /// What the previous estimator says of a call of a plain operator or a function, if it had one.
    pub fn ask(self, call: Expr) -> Option<Selectivity> {
        match clause::target_of(call)? {
            Target::Operator(operator) => self.0.ask(self.estimator(operator)?, call),
            function => self.0.ask_support(function.attachment().support?, call),
        }
    }

    pub fn leaf(self, leaf: Expr) -> Selectivity {
        let call = call_in(leaf);
        let call = wrapper::unwrap(call).unwrap_or(call);
        if let Some(array) = call.get::<pg_sys::ScalarArrayOpExpr>() {
            return self.array(call, array).unwrap_or(Selectivity::UNINFORMED);
        }
        let selectivity = self
            .ask(call)
            .unwrap_or(match call.is::<pg_sys::FuncExpr>() {
                true => Selectivity::new(FUNCTION),
                false => Selectivity::UNINFORMED,
            });
        leaf.distinct()
            .map_or(selectivity, |_| selectivity.complement())
    }

    fn array(self, call: Expr, array: &pg_sys::ScalarArrayOpExpr) -> Option<Selectivity> {
        let stock = Stock::of(self.estimator(array.opno)?);
        let [left, right] = call.pair()?.map(|side| self.0.planner.evaluate(side));
        let elements = datum::elements(right);
        let kind = if array.useOr { Kind::Eq } else { Kind::Ne };
        let disjoint = elements.is_some() && stock == Stock::Kind(kind, false);
        let as_or = |selectivity: Selectivity| {
            if array.useOr {
                selectivity
            } else {
                selectivity.complement()
            }
        };
        let (mut sum, mut missed) = (0.0, 1.0);
        for element in elements.unwrap_or_else(|| clause::unseen_elements(right)) {
            guard::check_for_interrupts();
            let one = Expr::new_operator(array.opno, [left, element], array.inputcollid)?;
            let selectivity = as_or(self.ask(one)?).get();
            (sum, missed) = (sum + selectivity, missed * (1.0 - selectivity));
        }
        Some(as_or(Selectivity::new(if disjoint && sum <= 1.0 {
            sum
        } else {
            1.0 - missed
        })))
    }

    /// The answer for each of our leaves in the AND of `clauses`.
    pub fn answers(
        self,
        clauses: &[Expr],
        connective: Option<Connective>,
    ) -> Vec<(Expr, Selectivity)> {
        guard::checkpoint();
        let mut answers = Vec::new();
        let mut bounds: Vec<Vec<Bound>> = Vec::new();
        for clause in clauses.iter().map(|clause| clause.without_restriction()) {
            let parts = Structure::of(clause).parts();
            if !parts.is_empty() {
                answers.extend(self.answers(&parts, clause.connective()));
            } else if let Some(bound) = self
                .bound(clause)
                .filter(|_| connective == Some(Connective::And))
            {
                match bounds
                    .iter_mut()
                    .find(|group| group[0].column.same(bound.column))
                {
                    Some(group) => group.push(bound),
                    None => bounds.push(vec![bound]),
                }
            } else if clause::is_ours(clause) {
                answers.push((clause, self.leaf(clause)));
            }
        }
        for group in bounds {
            let (ours, theirs): (Vec<&Bound>, Vec<&Bound>) =
                group.iter().partition(|b| clause::is_ours(b.clause));
            let mut left = self.paired(&group.iter().collect::<Vec<_>>()) / self.paired(&theirs);
            for bound in ours {
                answers.push((
                    bound.clause,
                    Selectivity::new(std::mem::replace(&mut left, 1.0)),
                ));
            }
        }
        answers
    }

    fn bound(self, clause: Expr) -> Option<Bound> {
        let operator = Operator::get(clause.get::<pg_sys::OpExpr>()?.opno)?;
        let [left, right] = clause.pair()?;
        let (column, commuted) =
            match [left, right].map(|side| self.0.planner.relations_in(side).is_empty()) {
                [false, true] if !right.is_volatile() => (left, false),
                [true, false] if !left.is_volatile() => (right, true),
                _ => return None,
            };
        let is_lower = match Stock::of(self.estimator(operator.oid)?) {
            Stock::Kind(Kind::Gt | Kind::Ge, _) => !commuted,
            Stock::Kind(Kind::Lt | Kind::Le, _) => commuted,
            _ => return None,
        };
        Some(Bound {
            clause,
            column,
            is_lower,
            selectivity: self.ask(clause)?.get(),
        })
    }

    /// The server's rule for the bounds on one column.
    fn paired(self, bounds: &[&Bound]) -> f64 {
        let tightest = |lower: bool| {
            let side = bounds.iter().filter(|bound| bound.is_lower == lower);
            side.map(|bound| bound.selectivity).reduce(f64::min)
        };
        let (Some(low), Some(high)) = (tightest(true), tightest(false)) else {
            return tightest(true).or(tightest(false)).unwrap_or(1.0);
        };
        let nulls = self.0.planner.null_share(bounds[0].column, self.0.relation);
        match low + high - 1.0 + nulls {
            _ if low == INEQUALITY || high == INEQUALITY => RANGE,
            selectivity if selectivity < -0.01 => RANGE,
            selectivity => selectivity.max(EMPTY_RANGE),
        }
    }
}

struct Bound {
    clause: Expr,
    column: Expr,
    is_lower: bool,
    selectivity: f64,
}
