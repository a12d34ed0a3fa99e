//! Gathers for `describe.rs` what the advice in `report/` needs to know about a clause.

use pgrx::pg_sys::{self, Oid};

use super::context::ExplainContext;
use super::part::Part;
use crate::attach::Target;
use crate::estimate::{Estimate, Method, Shape, Test, Weakness};
use crate::guc::{SCOPE, Scope};
use crate::model::Model;
use crate::operators::{Kind, Operator, Stock};
use crate::pg::datum::position::{is_moment, is_number};
use crate::pg::extension::Extension;
use crate::pg::node::Expr;
use crate::pg::planner::Relation;
use crate::pg::statement::nested;
use crate::pg::{catalog, counters, text};
use crate::query::clause::{self, call_in};
use crate::report::{Advice, Commands, Facts, Policies, Source, Unestimated};
use crate::sample_store;
use crate::stats::Audience;

pub struct Investigator<'a> {
    pub explaining: &'a ExplainContext<'a>,
    pub part: &'a Part,
}

pub fn commands() -> Commands {
    Commands {
        covers_all: SCOPE.get() == Scope::All,
        schema: Extension::get()
            .map(|extension| extension.qualified(""))
            .unwrap_or_default(),
    }
}

impl Investigator<'_> {
    /// One of the planner's expressions, with bare column names.
    pub fn sql(&self, expr: Expr) -> String {
        self.explaining
            .statement
            .planned_sql(self.part.context.planner, expr)
    }

    /// For a leaf, or a range, which answers for the bounds that it hides.
    pub fn facts(&self, estimate: &Estimate) -> Facts {
        let context = &self.part.context;
        let leaves = estimate.leaves();
        let clause = context.clause(leaves[0].clauses[0]);
        let condition = context.condition(leaves[0].clauses[0]);
        let test = condition.as_ref().map(|condition| &condition.test);
        let entry = clause.column.map(|id| context.columns.get(id));
        let working = leaves
            .iter()
            .map(|leaf| context.clause(leaf.clauses[0]).working);
        let relations = context.planner.relations_in(clause.working);
        let is_join = relations.len() > 1;
        let visible = context.columns.access.audience != Audience::Outsider;

        let bounds = leaves.iter().filter(|_| estimate.shape != Shape::Condition);
        let bounds = bounds.filter_map(|leaf| leaf.own.weakness.clone());
        let bounds = bounds.filter(|weakness| *weakness != Weakness::NoPosition);
        let weakness = (estimate.own.weakness.clone().into_iter().chain(bounds))
            .min_by_key(|weakness| !matches!(weakness, Weakness::NotFinite | Weakness::AllNull));
        let sources: Vec<Source> = relations
            .iter()
            .filter_map(|index| self.source(*index, clause.working))
            .collect();
        let hidden = clause
            .working
            .variables()
            .into_iter()
            .any(|column| !context.columns.is_readable(column));

        let operand = entry.as_ref().map(|entry| entry.expr).filter(|_| !is_join);
        let undescribed = entry
            .as_ref()
            .is_some_and(|e| e.column.statistics.gap == Some(Weakness::Expression));
        let definable = |expr: &Expr| {
            undescribed && expr.is_immutable() && !expr.has_parameter() && !expr.has_subquery()
        };
        let type_id = operand.map(|operand| catalog::base_type(operand.type_id()));
        let scale = entry.as_ref().and_then(|entry| entry.scale.as_ref());
        let interpolated = type_id.is_none_or(|t| is_number(t) || is_moment(t))
            || scale.is_some_and(|s| s.is_string());
        Facts {
            weakness: match weakness {
                _ if self.explaining.statement.grouped => Some(Weakness::Aggregate),
                _ if hidden || !visible => Some(Weakness::Hidden),
                other => other,
            },
            sources,
            is_join,
            is_equality: matches!(test, Some(Test::Equal(_) | Test::In(_)))
                && condition.as_ref().is_some_and(|c| !c.negated),
            key: operand.map(|operand| self.sql(operand)),
            expression: operand.filter(definable).map(|operand| self.sql(operand)),
            is_expression: undescribed && !is_join,
            has_parameter: working.clone().any(|leaf| leaf.any(is_users_parameter)),
            unestimated: working
                .clone()
                .filter_map(|leaf| unestimated(leaf, is_join))
                .collect(),
            uninterpolated: (matches!(test, Some(Test::Range(_)))
                && !interpolated
                && !clause::is_ours(clause.working))
            .then(|| type_id.map(catalog::type_label))
            .flatten(),
            target: entry.as_ref().map_or(0.0, |entry| entry.target),
            countable: relations.len() == 1
                && working.clone().all(|leaf| {
                    !leaf.has_parameter() && !leaf.has_subquery() && !leaf.is_volatile()
                }),
            may_be_wide: type_id.is_some_and(|type_id| catalog::type_length(type_id) == -1),
        }
    }

    fn source(&self, index: i32, clause: Expr) -> Option<Source> {
        let context = &self.part.context;
        let relation = context.planner.relation(index)?;
        let own = relation.table()?;
        // A statement on a partitioned table reaches its partitions.
        let parent = self
            .part
            .partition
            .and(self.explaining.scanned())
            .and_then(Relation::table);
        let mut variables = clause.variables();
        variables.retain(|node| {
            node.get::<pg_sys::Var>()
                .is_some_and(|v| v.varno == index && v.varattno > 0)
        });
        let name = |node: &Expr| {
            Some(catalog::column_name(
                own,
                node.get::<pg_sys::Var>()?.varattno,
            ))
        };
        let real = context.columns.access.given.is_none();
        Some(Source {
            relation: catalog::relation_label(parent.unwrap_or(own)),
            columns: variables
                .iter()
                .filter_map(name)
                .map(|name| text::quote_identifier(&name))
                .collect(),
            is_parent: relation.has_children(),
            is_sampled: context.sampled.get().is_some(),
            unanalyzed: real
                && relation.tuples() > 0.0
                && variables
                    .iter()
                    .any(|v| !context.columns.has_statistics(*v)),
            growth: if real { relation.growth() } else { 0.0 },
            changed: counters::changes_since_analyze(own) / relation.tuples().max(1.0),
        })
    }

    /// Says so if the table has a sample that is stale.
    pub fn idle_sample(&self) -> Option<Advice> {
        let options = self.part.context.options;
        let wanted = options.model == Model::Auto
            && options.method == Method::Sample
            && self.explaining.permitted;
        let relation = self.explaining.scanned().filter(|_| wanted)?.table()?;
        let state = sample_store::state(relation, false)?;
        let fate = if state.set_aside.is_some() {
            "set aside"
        } else {
            "out of date"
        };
        let reason = state.reason()?;
        let reason = format!(
            "The sample of {} is {fate}, because {reason}.",
            catalog::relation_label(relation)
        );
        Some(Advice::new(
            reason,
            [format!(
                "SELECT {}selectivity_refresh_samples()",
                commands().schema
            )],
        ))
    }

    /// The guesses in the row security policies, which skew every estimate on the table.
    pub fn policies(&self, count: impl FnOnce() -> Option<i64>) -> Option<Policies> {
        let relation = self
            .explaining
            .scanned()
            .filter(|_| self.explaining.permitted)?;
        relation
            .entry()
            .filter(|entry| !entry.securityQuals.is_null())?;
        let restrictions = relation.restrictions().into_iter();
        let guessed: Vec<Unestimated> = restrictions
            .filter_map(|r| unestimated(r.without_restriction(), false))
            .collect();
        (!guessed.is_empty()).then(|| Policies {
            guessed,
            planner_rows: self.explaining.probe.rows(),
            visible_rows: count(),
            table_rows: relation.tuples(),
        })
    }
}

fn is_users_parameter(node: Expr) -> bool {
    node.get::<pg_sys::Param>().is_some_and(|parameter| {
        parameter.paramkind == pg_sys::ParamKind::PARAM_EXTERN
            && (parameter.paramid as usize) < nested::FIRST_STAND_IN
    })
}

/// The operator or function of a leaf, if the planner has only a constant for it.
fn unestimated(leaf: Expr, is_join: bool) -> Option<Unestimated> {
    let found = |object: Oid, kind: &'static str, label: fn(Oid) -> String| Unestimated {
        kind,
        name: label(object),
        built_in: catalog::is_built_in(object),
        stock_cure: None,
    };
    match clause::target_of(call_in(leaf))? {
        Target::Function(function) => (catalog::support_function(function) == Oid::INVALID)
            .then(|| found(function, "function", catalog::function_label)),
        Target::Operator(oid) => {
            let (operator, row) = (Operator::get(oid)?, catalog::operator_row(oid)?);
            let guessed = match is_join {
                true => [
                    0,
                    pg_sys::F_CONTJOINSEL,
                    pg_sys::F_AREAJOINSEL,
                    pg_sys::F_POSITIONJOINSEL,
                ]
                .contains(&row.oprjoin.to_u32()),
                false => {
                    operator.estimator.is_none()
                        && matches!(operator.stock, Stock::Missing | Stock::Constant)
                }
            };
            let mut unestimated =
                guessed.then(|| found(oid, "operator", catalog::operator_label))?;
            let estimators = match operator.comparison.map(|comparison| comparison.kind) {
                Some(Kind::Eq) => Some("RESTRICT = eqsel, JOIN = eqjoinsel"),
                Some(Kind::Ne) => Some("RESTRICT = neqsel, JOIN = neqjoinsel"),
                _ => None,
            };
            let name = unestimated.name.replacen('(', " (", 1);
            unestimated.stock_cure =
                estimators.map(|estimators| format!("ALTER OPERATOR {name} SET ({estimators})"));
            Some(unestimated)
        }
        Target::Type(_) => None,
    }
}
