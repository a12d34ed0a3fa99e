//! Descends from a table's scan into its clauses, with the explanation that `explain_selectivity` gives.

use pgrx::pg_sys::{NodeTag, Oid, RestrictInfo, Var};

use crate::explain::context::ExplainContext;
use crate::explain::describe::{Counting, Describer};
use crate::guc;
use crate::pg::node::Expr;
use crate::pg::planner::Relation;
use crate::pg::statement::Statement;
use crate::pg::statement::parse::{Source, Syntax};
use crate::pg::{catalog, guard, text};
use crate::query::tidy::tidy;
use crate::report::plan::{Clause, WRONG, q_error};
use crate::report::{Advice, Explanation};

/// What the statement asks of a table's rows. The explanation adds the row security policies itself.
pub fn clauses(relation: Relation) -> Vec<Expr> {
    let named = relation.named();
    let policies = named.security_levels();
    let is_asked = |own: &Expr| {
        own.get::<RestrictInfo>()
            .is_some_and(|own| own.security_level as usize >= policies)
    };
    named
        .filter()
        .into_iter()
        .filter(is_asked)
        .map(Expr::without_restriction)
        .collect()
}

pub fn has_subquery(clause: Expr) -> bool {
    clause.has_subquery() || clause.any(|node| node.executor_parameter().is_some())
}

/// False if a subquery's filter tests a recursion, or an aggregate or window function that no sample
/// says anything of.
pub fn can_be_traced(subquery: Relation) -> bool {
    let Some(inner) = subquery
        .inner_query()
        .filter(|own| !own.info().hasRecursion)
    else {
        return false;
    };
    let is_unknown = |node: Expr| {
        let known: &[&str] = match node.tag() {
            NodeTag::T_Aggref => &["count", "sum"],
            NodeTag::T_WindowFunc => &["row_number", "rank", "dense_rank"],
            _ => return false,
        };
        node.built_in_call()
            .is_none_or(|(name, _)| !known.contains(&name.as_str()))
    };
    let outputs = inner.outputs();
    let output =
        |column: Expr| outputs.get(usize::try_from(column.get::<Var>()?.varattno - 1).ok()?);
    let tested = clauses(subquery).into_iter().flat_map(Expr::variables);
    !tested.filter_map(output).any(|own| own.any(is_unknown))
}

/// `None` if the user may not read the table itself, or would find other rows there, as behind a view.
pub fn explain(relation: Relation, counting: Counting) -> Option<Explanation> {
    let named = relation.named();
    let (table, mut clauses) = (named.table()?, clauses(relation));
    let has_policies = catalog::hides_rows(table) || named.security_levels() > 0;
    (!has_policies || named.info().userid == Oid::INVALID).then_some(())?;
    clauses.retain(|own| !has_subquery(*own));
    let explain = || {
        let bare = Statement::parse(table, &Source::new(c"true"));
        let each = clauses
            .iter()
            .map(|own| format!("({})", bare.planned_sql(relation.planner(), *own)));
        let all = each.reduce(|all, next| format!("{all} AND {next}"));
        let statement = all.map_or(bare, |all| {
            Statement::parse(
                table,
                &tidy(&text::to_server(&all), Syntax::Predicate(table)),
            )
        });
        statement
            .plan(Some(statement.predicate), &[])
            .check_permissions();
        Describer::explain(
            &ExplainContext::new(&statement, guc::options(), None, true),
            counting,
            false,
        )
    };
    guard::attempt(explain).ok()
}

/// The planner's rows for the whole filter and the true ones, if they are far apart.
pub fn gap(explanation: &Explanation) -> Option<(f64, f64)> {
    let (planned, actual) = (
        explanation.root.planner_rows?,
        explanation.root.actual_rows? as f64,
    );
    (q_error(planned, actual) >= WRONG).then_some((planned, actual))
}

/// The reasons of all its nodes, and their cures, each once. `None` if there is no reason.
pub fn advice(explanations: &[&Explanation]) -> Option<Advice> {
    let nodes = || {
        explanations
            .iter()
            .flat_map(|own| own.root.flattened())
            .map(|(_, node)| node)
    };
    let (mut reasons, mut cure): (Vec<&str>, Vec<&str>) = Default::default();
    for advice in nodes()
        .flat_map(|node| &node.advice)
        .filter(|own| !own.reason.starts_with("Node "))
    {
        reasons
            .extend((!reasons.contains(&advice.reason.as_str())).then_some(advice.reason.as_str()));
    }
    // An ANALYZE must follow whatever prepares it.
    for statement in nodes().flat_map(|node| node.cure()) {
        cure.retain(|own| *own != statement);
        cure.push(statement);
    }
    (!reasons.is_empty())
        .then(|| Advice::new(reasons.join(" "), cure.into_iter().map(str::to_owned)))
}

/// The parts of the filter, the furthest off first.
pub fn parts(explanation: &Explanation) -> Vec<Clause> {
    let part = |node: &crate::report::Node| {
        Some(Clause {
            text: node.clause.clone(),
            planned: node.planner_rows?,
            actual: node.actual_rows? as f64,
        })
    };
    let mut all: Vec<Clause> = explanation.root.children.iter().filter_map(part).collect();
    all.sort_by(|a, b| q_error(b.planned, b.actual).total_cmp(&q_error(a.planned, a.actual)));
    all
}
