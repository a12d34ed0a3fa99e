//! `NOT IN (subquery)`, which the planner makes a filter and takes to keep half the rows. On a link
//! it is an anti join, but for NULLs.

use std::rc::Rc;

use pgrx::pg_sys;

use super::filtered::Filtered;
use super::graph::plain_column;
use crate::estimate::Connective;
use crate::model::linked::{self, Existence, Wanted};
use crate::pg::catalog;
use crate::pg::node::Expr;
use crate::pg::planner::Relation;
use crate::sample_store::linked::Linked;

pub struct Exclusion {
    restriction: Expr,
    pub inner: Relation,
    /// The columns that are compared.
    pub key: Vec<[i16; 2]>,
}

impl Exclusion {
    fn of(relation: Relation, restriction: Expr) -> Option<Self> {
        let clause = restriction.without_restriction();
        (clause.get::<pg_sys::BoolExpr>()?.boolop == pg_sys::BoolExprType::NOT_EXPR)
            .then_some(())?;
        let (test, inner, outputs) = relation.planner().listed_by(*clause.arguments().first()?)?;
        let compared = |equality: Expr| {
            let ((operator, collation), [own, parameter]) =
                equality.operator().zip(equality.pair())?;
            let number = parameter.without_relabel().get::<pg_sys::Param>()?.paramid;
            let columns = [own, outputs.iter().find(|output| output.0 == number)?.1];
            let is_family = |family| {
                catalog::family_strategy(operator, family) == pg_sys::BTEqualStrategyNumber
            };
            let [a, b] = columns.map(|column| plain_column(column, is_family, collation));
            equality.is::<pg_sys::OpExpr>().then_some([a?.1, b?.1])
        };
        let parts = if test.connective() == Some(Connective::And) {
            test.arguments()
        } else {
            vec![test]
        };
        let key = parts.into_iter().map(compared).collect::<Option<_>>()?;
        Some(Self {
            restriction,
            inner,
            key,
        })
    }

    pub fn all(relation: Relation) -> impl Iterator<Item = Self> {
        let restrictions = if relation.is_base() {
            relation.restrictions()
        } else {
            Vec::new()
        };
        restrictions
            .into_iter()
            .filter_map(move |restriction| Self::of(relation, restriction))
    }

    /// The share of the rows that pass the relation's other restrictions, which are so many.
    fn selectivity(&self, relation: Relation, rows: f64) -> Option<f64> {
        let link = |[from, to]: [Relation; 2], end: usize| {
            let is_it = |link: &Linked| {
                let own = &link.reach().key;
                let has = |pair: &[i16; 2]| own.contains(&[pair[end], pair[1 - end]]);
                to.table() == Some(link.table())
                    && own.len() == self.key.len()
                    && self.key.iter().all(has)
            };
            Linked::all_from(from)
                .into_iter()
                .find(is_it)
                .filter(|link| link.may_use(from, to))
        };
        let (forth, back) = (
            link([relation, self.inner], 0)?,
            link([self.inner, relation], 1)?,
        );
        let mut others = relation.filter();
        others.retain(|other| *other != self.restriction);
        let (outer, inner) = (
            Filtered::by(relation, others, rows)?,
            Filtered::of(self.inner)?,
        );
        // With one column, a NULL fails its own row, and one in the subquery fails all. No row fails
        // against a subquery that is empty.
        let nulls = |side: &Filtered, link| {
            let share = side.null_share(link).unwrap_or(0.0);
            match self.key.len() == 1 && self.inner.info().rows > 1.0 {
                true => share,
                false => 0.0,
            }
        };
        let keyed = 1.0 - nulls(&outer, &forth);
        if keyed == 0.0 || nulls(&inner, &back) > 0.0 {
            return Some(0.0);
        }
        let side = match keyed < 1.0 {
            true => Rc::new(outer.side.without(forth.null_keys()?)),
            false => outer.side.clone(),
        };
        let (arm, reverse) = (
            inner.reached_by(&forth, Some(&back), side)?,
            outer.reached_by(&back, Some(&forth), inner.side.clone()),
        );
        let joined = linked::joined_rows(&arm, || reverse.as_deref());
        let unmatched = Existence::new(arm, Wanted::Unmatched, joined, 1.0)?
            .multiplier()
            .0;
        // The server's own figure is a half.
        let room = (outer.new_rows() + inner.new_rows()) / rows;
        Some(keyed * outer.age.and(inner.age).allow_for(unmatched, 0.5, room))
    }
}

/// The relation's rows, if a link counts one of its restrictions.
pub fn rows(relation: Relation) -> Option<f64> {
    let mut found = None;
    for exclusion in Exclusion::all(relation) {
        let guessed = relation
            .planner()
            .selectivity(Connective::And, &[exclusion.restriction], 0)
            .get();
        let without = found.unwrap_or(relation.info().rows) / guessed;
        found = exclusion
            .selectivity(relation, without)
            .map(|kept| kept * without)
            .or(found);
    }
    found.filter(|rows| rows.is_finite())
}
