//! `IN (subquery)` and EXISTS where the planner cannot make a join of them, as under OR or in
//! NOT IN. It takes them to keep half the rows. On a link they are counted as semi joins are.

use std::cell::LazyCell;
use std::rc::Rc;

use pgrx::pg_sys::{self, SubLinkType};
use rustc_hash::FxHashMap;

use super::only_table;
use crate::clausesel::context::EstimateContext;
use crate::clausesel::filter;
use crate::clausesel::filtered::Filtered;
use crate::estimate::{ClauseEstimate, Connective, Method, Rule};
use crate::model::groups;
use crate::model::linked::{self, Existence, Wanted};
use crate::pg::memo::Memo;
use crate::pg::node::Expr;
use crate::pg::planner::{Planner, Relation, Subplan};
use crate::query::clause;
use crate::sample_store::linked::Linked;

const LINKED: Rule = Rule::new(
    "auto.member_linked",
    "link: {share} of the rows have a match",
);
const DESCRIBED: Rule = Rule::new(
    "auto.member",
    "{subquery values} / {distinct values}, and at most 1/2",
);

/// The server's figure.
const HALF: f64 = 0.5;

/// A test of whether some row of one table has the same key as a row of another.
pub struct Membership {
    pub outer: Relation,
    pub inner: Relation,
    /// Each pair of columns, with the outer one first.
    columns: Vec<[Expr; 2]>,
    /// The inner table's other restrictions.
    filter: Vec<Expr>,
    /// IN is NULL where a NULL leaves it open, and EXISTS false.
    may_be_null: bool,
}

thread_local! {
    /// A filter is read again for each link that it is marked on.
    static ESTIMATES: Memo<FxHashMap<Expr, Option<ClauseEstimate>>> = Memo::default();
}

/// The column that an equality compares with a parameter, and the column that this stands for.
fn compared(equality: Expr, parameters: &[(i32, Expr)]) -> Option<[Expr; 2]> {
    let [a, b] = equality.pair()?;
    let given = |side: Expr| {
        let number = side.without_relabel().executor_parameter()?;
        Some(parameters.iter().find(|own| own.0 == number)?.1)
    };
    clause::equated_columns(
        equality,
        given(b)
            .map(|own| [a, own])
            .or_else(|| Some([b, given(a)?]))?,
    )
}

impl Membership {
    pub fn of(planner: Planner, node: Expr) -> Option<Self> {
        let Subplan {
            kind,
            planner: query,
            test,
            columns,
            arguments,
        } = planner.subplan(node)?;
        let inner = only_table(query).filter(|_| !query.query().hasAggs)?;
        let is_given = |node: Expr| {
            arguments
                .iter()
                .any(|own| Some(own.0) == node.executor_parameter())
        };
        let (correlated, filter): (Vec<Expr>, Vec<Expr>) = inner
            .filter()
            .into_iter()
            .partition(|own| own.without_restriction().any(is_given));
        let of_inner =
            |own: &Expr| compared(own.without_restriction(), &arguments).map(|[a, b]| [b, a]);
        let mut pairs: Vec<[Expr; 2]> = correlated.iter().map(of_inner).collect::<Option<_>>()?;
        if kind != SubLinkType::EXISTS_SUBLINK {
            let test = test.filter(|_| kind == SubLinkType::ANY_SUBLINK)?;
            let outputs: Vec<(i32, Expr)> = columns.into_iter().zip(query.outputs()).collect();
            let parts = if test.connective() == Some(Connective::And) {
                test.arguments()
            } else {
                vec![test]
            };
            pairs.extend(
                parts
                    .into_iter()
                    .map(|own| compared(own, &outputs))
                    .collect::<Option<Vec<_>>>()?,
            );
        }
        let owner = |pair: &[Expr; 2]| planner.relation(pair[0].get::<pg_sys::Var>()?.varno);
        let outer = owner(pairs.first()?)
            .filter(|outer| pairs.iter().all(|own| owner(own) == Some(*outer)))?;
        Some(Self {
            outer,
            inner,
            columns: pairs,
            filter,
            may_be_null: test.is_some(),
        })
    }

    pub fn key(&self) -> Vec<[i16; 2]> {
        let number = |column: Expr| column.get::<pg_sys::Var>().map_or(0, |own| own.varattno);
        self.columns.iter().map(|pair| pair.map(number)).collect()
    }

    /// Among the rows that pass those of the outer table's restrictions that have no subquery.
    fn on_link(&self) -> Option<ClauseEstimate> {
        let key = self.key();
        let link = |[from, to]: [Relation; 2], end: usize| {
            let is_it = |link: &Linked| {
                let own = &link.reach().key;
                let has = |pair: &[i16; 2]| own.contains(&[pair[end], pair[1 - end]]);
                to.table() == Some(link.table()) && own.len() == key.len() && key.iter().all(has)
            };
            Linked::all_from(from)
                .into_iter()
                .find(is_it)
                .filter(|link| link.may_use(from, to))
        };
        let (forth, back) = (
            link([self.outer, self.inner], 0)?,
            link([self.inner, self.outer], 1)?,
        );
        let mut others = self.outer.filter();
        others.retain(|other| !other.without_restriction().has_subquery());
        let is_all = self.filter.len() == self.inner.filter().len();
        let outer = Filtered::by(self.outer, others, None)?;
        let inner = Filtered::by(
            self.inner,
            self.filter.clone(),
            is_all.then(|| self.inner.info().rows),
        )?;
        // With one column, a NULL leaves its own row open, and one in the subquery all that have no
        // match. Nothing is open against a subquery that is empty.
        let is_open = self.may_be_null && key.len() == 1 && inner.side.rows > 1.0;
        let nulls =
            |side: &Filtered, link| side.null_share(link).filter(|_| is_open).unwrap_or(0.0);
        let keyed = 1.0 - nulls(&outer, &forth);
        let among_keyed = || {
            let side = match keyed < 1.0 {
                true => Rc::new(outer.side.without(forth.null_keys()?)),
                false => outer.side.clone(),
            };
            let arm = inner.reached_by(&forth, Some(&back), side)?;
            let reverse =
                LazyCell::new(|| outer.reached_by(&back, Some(&forth), inner.side.clone()));
            let joined = linked::joined_rows(&arm, || reverse.as_deref());
            // The rows with a match or those without may be asked for, so the fewer are counted.
            let share = |wanted| {
                Some(
                    Existence::new(arm.clone(), wanted, joined, 1.0)?
                        .multiplier()
                        .0,
                )
            };
            let room = (outer.new_rows() + inner.new_rows()) / outer.side.rows;
            let aged = |share: f64| outer.age.and(inner.age).allow_for(share, HALF, room);
            Some(match share(Wanted::Matched)? {
                matched @ ..HALF => aged(matched),
                _ => 1.0 - aged(share(Wanted::Unmatched)?),
            })
        };
        let matched = if keyed > 0.0 {
            keyed * among_keyed()?
        } else {
            0.0
        };
        let unknown = if nulls(&inner, &back) > 0.0 {
            1.0
        } else {
            1.0 - keyed
        };
        Some(
            ClauseEstimate::new(Method::Sample, LINKED, matched, [matched.into()])
                .with_unknown(unknown),
        )
    }

    /// The distinct values of the inner table's passing rows, if the key is one column.
    fn listed(&self) -> Option<(Expr, f64)> {
        let [[own, other]] = self.columns[..] else {
            return None;
        };
        let theirs = distinct(
            &EstimateContext::for_values(self.inner.planner(), &[other]),
            other,
        )?;
        let kept = match self.filter.is_empty() {
            true => 1.0,
            false => filter::of_relation(self.inner, &self.filter)
                .filter(|own| !own.is_guess)?
                .whole
                .get(),
        };
        let rows = self.inner.tuples().max(1.0);
        Some((own, groups::left_of(theirs, rows, kept * rows)))
    }
}

fn distinct(context: &EstimateContext, column: Expr) -> Option<f64> {
    context
        .columns
        .get(context.columns.exact(column))
        .column
        .statistics
        .distinct
}

/// Any other list has no more values than rows.
fn listed_rows(planner: Planner, leaf: Expr) -> Option<(Expr, f64)> {
    let plan = planner
        .subplan(leaf)
        .filter(|own| own.kind == SubLinkType::ANY_SUBLINK && own.arguments.is_empty())?;
    let [own, _] = clause::equated_columns(plan.test?, [plan.test?.pair()?[0]; 2])?;
    Some((own, plan.planner.result_rows()?))
}

/// As `eqjoinsel_semi` has it, the subquery's values are taken to be among those of the column. That
/// cannot tell how few rows lack a match, so it only ever lowers the server's figure, and leaves that of
/// NOT IN and NOT EXISTS as it is.
fn on_statistics(
    context: &EstimateContext,
    (column, listed): (Expr, f64),
) -> Option<ClauseEstimate> {
    let values = distinct(context, column)?;
    let (matched, inputs) = ((listed / values).min(HALF), [listed.into(), values.into()]);
    Some(
        ClauseEstimate::new(Method::Uniform, DESCRIBED, matched, inputs)
            .with_unknown(HALF - matched),
    )
}

pub(in crate::clausesel) fn estimate(
    context: &EstimateContext,
    leaf: Expr,
) -> Option<ClauseEstimate> {
    let planner = context.planner;
    (leaf.is::<pg_sys::SubPlan>() || leaf.is::<pg_sys::AlternativeSubPlan>()).then_some(())?;
    Memo::peek(&ESTIMATES, planner, |known| known.get(&leaf).cloned())
        .flatten()
        .unwrap_or_else(|| {
            let found = match Membership::of(planner, leaf) {
                Some(own) => own
                    .on_link()
                    .or_else(|| on_statistics(context, own.listed()?)),
                None => {
                    listed_rows(planner, leaf).and_then(|listed| on_statistics(context, listed))
                }
            };
            Memo::with(&ESTIMATES, planner, |known| {
                known.insert(leaf, found.clone())
            });
            found
        })
}
