//! Gives their rows to the steps that come after a query level's join, from `create_upper_paths_hook`.

use pgrx::pg_sys::{self, SetOperation, UpperRelationKind as Stage};

use super::distinct::{self, Distinct};
use super::draws::Rows;
use super::{functions, summaries};
use crate::estimate::Connective;
use crate::model::groups;
use crate::pg::guard;
use crate::pg::memo::Memo;
use crate::pg::node::Expr;
use crate::pg::planner::{Planner, SetTree, UpperPaths};
use crate::query::derived::{self, Branch, Source, Tracer};

/// The conditions that a query level's windows have applied, and the rows that they were given.
#[derive(Clone)]
pub struct Applied {
    pub clauses: Vec<Expr>,
    pub input: f64,
}

thread_local! {
    static APPLIED: Memo<Option<Applied>> = Memo::default();
}

pub fn applied(planner: Planner) -> Applied {
    Memo::peek(&APPLIED, planner, Option::clone)
        .flatten()
        .unwrap_or_else(|| Applied {
            clauses: Vec::new(),
            input: planner.result_rows().unwrap_or(1.0),
        })
}

fn group_by(paths: &UpperPaths) -> Option<()> {
    let (planner, tracer) = (paths.planner, Tracer::default());
    let rows = Rows::of_query(planner)?;
    let mut sets = planner.grouping_sets()?;
    if sets.is_empty() {
        sets.push(planner.group_keys());
    }
    let each = |keys: &Vec<Expr>| distinct::among(&tracer, rows, keys);
    /// A CUBE may have thousands. A choice.
    const MOST_SETS: usize = 16;
    let counts: Vec<Distinct> =
        (sets.len() <= MOST_SETS).then(|| sets.iter().map(each).collect())?;
    let (count, having) = (
        counts.iter().map(|own| own.count).sum::<f64>(),
        planner.having(),
    );
    let passing = (!having.is_empty())
        .then(|| summaries::share(&tracer, planner, count, &having))
        .flatten();
    (passing.is_some() || counts.iter().any(|own| own.is_ours)).then_some(())?;
    let passing = passing.unwrap_or_else(|| planner.selectivity(Connective::And, &having, 0).get());
    paths.regroup(count, count * passing, &|part| {
        groups::left_of(count, rows.count, part)
    });
    Some(())
}

fn distinct(paths: &UpperPaths) -> Option<()> {
    let (planner, input) = (paths.planner, paths.input_rows()?);
    let keys = planner.distinct_keys();
    (!planner.query().hasTargetSRFs && !keys.iter().any(|key| derived::is_summary(*key)))
        .then_some(())?;
    let found = distinct::among(&Tracer::default(), Rows::of_query(planner)?, &keys);
    let count = found.is_ours.then_some(found.count.min(input))?;
    paths.regroup(count, count, &|part| groups::left_of(count, input, part));
    Some(())
}

fn window(paths: &UpperPaths) -> Option<()> {
    let (planner, input, clauses) = (paths.planner, paths.input_rows()?, paths.run_conditions());
    let share = (!clauses.is_empty())
        .then(|| summaries::share(&Tracer::default(), planner, input, &clauses))
        .flatten();
    let applied = Applied {
        clauses: if share.is_some() { clauses } else { Vec::new() },
        input,
    };
    Memo::with(&APPLIED, planner, |known| *known = Some(applied));
    paths.set_rows(input * share?);
    Some(())
}

fn leaves(tree: &SetTree) -> usize {
    guard::checkpoint();
    match tree {
        SetTree::Leaf(_) => 1,
        SetTree::Operation { sides, .. } => sides.iter().map(leaves).sum(),
    }
}

/// The most distinct rows that an operation can have, since nothing says what its sides share.
fn most_distinct(tracer: &Tracer, planner: Planner, tree: &SetTree) -> Option<f64> {
    match tree {
        SetTree::Leaf(leaf) => {
            let inner = planner.relation(*leaf)?.inner_query()?;
            let branch = Branch {
                source: Source::Query(inner),
                rows: inner.result_rows()?,
                exprs: inner.outputs(),
                is_picked: false,
            };
            let is_simple = inner.query().setOperations.is_null() && !inner.query().hasTargetSRFs;
            Some(
                is_simple
                    .then(|| distinct::in_branch(tracer, &branch))
                    .flatten()
                    .unwrap_or(branch.rows),
            )
        }
        SetTree::Operation { kind, sides, .. } => {
            let side = |side: usize| most_distinct(tracer, planner, &sides[side]);
            match *kind {
                SetOperation::SETOP_UNION => Some(side(0)? + side(1)?),
                SetOperation::SETOP_INTERSECT => Some(side(0)?.min(side(1)?)),
                _ => side(0),
            }
        }
    }
}

/// Only the last operation of a query level is estimated, and only if it has few leaves.
fn set_operation(paths: &UpperPaths) -> Option<()> {
    const MOST_LEAVES: usize = 32;
    let planner = paths.planner;
    let tree = (paths.leaves() <= MOST_LEAVES).then(|| planner.set_tree())??;
    let SetTree::Operation {
        kind,
        is_all: false,
        ..
    } = tree
    else {
        return None;
    };
    (leaves(&tree) == paths.leaves() && !planner.info().hasRecursion).then_some(())?;
    let count = most_distinct(&Tracer::default(), planner, &tree)?;
    match kind {
        SetOperation::SETOP_UNION if count < paths.rows()? => {
            paths.regroup(count, count, &|part| part.min(count))
        }
        SetOperation::SETOP_UNION => {}
        _ => paths.set_rows(count),
    }
    Some(())
}

/// The sets of a select list are expanded side by side.
fn expansion(paths: &UpperPaths) -> Option<()> {
    let (planner, mut calls) = (paths.planner, Vec::new());
    for output in planner.outputs() {
        output.any(|node| {
            let is_set = node
                .get::<pg_sys::FuncExpr>()
                .is_some_and(|call| call.funcretset);
            calls.extend(is_set.then_some(node));
            false
        });
    }
    let each = calls
        .iter()
        .map(|call| functions::rows(planner, *call))
        .collect::<Option<Vec<f64>>>()?;
    paths.set_expansion(each.into_iter().reduce(f64::max)?);
    Some(())
}

pub type Step = fn(&UpperPaths) -> Option<()>;

/// What there is to do at this stage, if anything.
pub fn due(paths: &UpperPaths) -> Option<Step> {
    let (query, has_rows) = (paths.planner.query(), || {
        paths.input_rows().is_some_and(|rows| rows > 1.0)
    });
    match paths.stage {
        Stage::UPPERREL_GROUP_AGG if !query.groupClause.is_null() && has_rows() => Some(group_by),
        Stage::UPPERREL_DISTINCT if has_rows() => Some(distinct),
        Stage::UPPERREL_WINDOW if has_rows() && !paths.planner.info().parent_root.is_null() => {
            Some(window)
        }
        Stage::UPPERREL_SETOP => Some(set_operation),
        Stage::UPPERREL_FINAL if query.hasTargetSRFs && !paths.planner.is_grouped() => {
            Some(expansion)
        }
        _ => None,
    }
}
