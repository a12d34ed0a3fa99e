//! Gathers for `describe.rs` what the advice in `report/` needs to know about a clause.

use pgrx::pg_sys::{self, Oid};

use super::context::ExplainContext;
use super::failure;
use super::part::Part;
use crate::attach::Target;
use crate::estimate::{Column, Estimate, Method, Shape, Test, Weakness};
use crate::guc::{SCOPE, Scope};
use crate::model::Model;
use crate::operators::{Kind, Operator, Stock};
use crate::pg::datum::position::{is_moment, is_number};
use crate::pg::extension::Extension;
use crate::pg::node::Expr;
use crate::pg::planner::Relation;
use crate::pg::statement::nested;
use crate::pg::{catalog, compat, database, settings, text};
use crate::query::clause::{self, call_in};
use crate::report::{Advice, Commands, Facts, Form, Key, Policies, Source, Unestimated, literal};
use crate::sample_store;
use crate::stats::Audience;

/// A B-tree refuses an entry of about a third of a page, with its headers.
const WIDEST_INDEX_KEY: usize = pg_sys::BLCKSZ as usize / 4;

pub struct Investigator<'a> {
    pub explaining: &'a ExplainContext<'a>,
    pub part: &'a Part,
}

pub fn commands() -> Commands {
    let is_superuser = catalog::is_current_superuser();
    let session = database::session_libraries();
    let covers_all = SCOPE.get() == Scope::All;
    let scope = database::for_database(c"pg_selectivity.scope");
    // The server shows that setting to few roles.
    let others = match is_superuser || session.is_empty() {
        true => session.iter().map(|path| literal(path)).collect(),
        false => vec!["<its present libraries>".to_owned()],
    };
    Commands {
        schema: Extension::get()
            .map(|extension| extension.qualified(""))
            .unwrap_or_default(),
        covers_all,
        database_covers_all: scope.is_some_and(|scope| scope.eq_ignore_ascii_case("all")),
        plans_each_time: settings::forces_custom_plans(),
        database: text::quote_identifier(&catalog::database_name()),
        is_superuser,
        owns_database: compat::owns_database(),
        other_libraries: (!database::preloads_us()).then_some(others),
        quote: text::quote_identifier,
        has_statistics: catalog::has_statistics_object,
    }
}

impl Investigator<'_> {
    /// One of the planner's expressions, with bare column names.
    pub fn sql(&self, expr: Expr) -> String {
        self.explaining
            .statement
            .planned_sql(self.part.context.planner, expr.with_collate_clauses())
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
        let operand = entry.as_ref().map(|entry| entry.expr).filter(|_| !is_join);
        let scanned = relations
            .iter()
            .filter_map(|index| context.planner.relation(*index));
        let sources: Vec<Source> = scanned
            .clone()
            .filter_map(|relation| self.source(relation, clause.working, operand))
            .collect();
        let hidden = clause
            .working
            .variables()
            .into_iter()
            .any(|column| !context.columns.is_readable(column));

        let gap = entry.as_ref().and_then(|e| e.column.statistics.gap.clone());
        let key = operand.map(|operand| Key {
            sql: self.sql(operand),
            is_column: operand.without_relabel().is::<pg_sys::Var>(),
            is_definable: operand.is_immutable()
                && !operand.has_parameter()
                && !operand.has_subquery()
                && !operand.any(|node| node.get::<pg_sys::Var>().is_some_and(|v| v.varattno <= 0)),
            is_ordered: catalog::ordering(catalog::base_type(operand.type_id()))
                .is_some_and(|order| order.usable),
            fits_index: operand
                .greatest_size()
                .is_some_and(|size| size <= WIDEST_INDEX_KEY),
            failure: failure::of(operand),
        });
        let mut stored = sources.iter().flat_map(|source| &source.stored);
        let undescribed = gap == Some(Weakness::Expression)
            || (key.as_ref().is_some_and(|key| !key.is_column)
                && stored.any(|table| !table.describes_key));
        let is_nullable = scanned.clone().any(Relation::is_nullable);
        let negated = condition.as_ref().is_some_and(|c| c.negated);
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
            form: match test {
                Some(Test::Equal(_) | Test::In(_)) if !negated => Form::Equality,
                Some(Test::IsNull) if !negated => Form::IsNull,
                Some(Test::Range(_) | Test::Like(_) | Test::Matches) => Form::Bucketed,
                _ => Form::Other,
            },
            key,
            has_subquery: working.clone().any(Expr::has_subquery),
            calls_user_code: working.clone().any(Expr::calls_user_code),
            is_indexed: entry.as_ref().is_some_and(|e| e.column.statistics.indexed),
            is_nullable,
            frequencies: entry.as_ref().and_then(|entry| frequencies(&entry.column)),
            sees_every_row: self.sees_every_row(),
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
                && !is_nullable
                && !working.clone().any(|leaf| leaf.any(is_system_column))
                && working.clone().all(|leaf| {
                    !leaf.has_parameter() && !leaf.has_subquery() && !leaf.is_volatile()
                }),
            may_be_wide: type_id.is_some_and(|type_id| catalog::type_length(type_id) == -1),
        }
    }

    fn sees_every_row(&self) -> bool {
        let table = self.explaining.scanned().and_then(Relation::table);
        table.is_some_and(|table| {
            self.explaining.statement.relation() == Some(table) && !catalog::hides_rows(table)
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
        let label = catalog::relation_label(relation);
        Some(Advice::offering(
            format!("{label} has an outdated sample. It is {fate}, because {reason}."),
            [commands().refresh_sample(&label, compat::owns_relation(relation))],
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

/// The least and the greatest share of the rows that one value has.
fn frequencies(column: &Column) -> Option<(f64, f64)> {
    let common = column.statistics.distribution.as_ref()?.common();
    let others = column.statistics.distinct? - common.len() as f64;
    let typical = (others >= 1.0).then(|| column.rest() / others);
    let listed = common.iter().map(|value| value.frequency);
    let all = listed.chain(typical.filter(|share| *share > 0.0));
    Some((all.clone().reduce(f64::min)?, all.reduce(f64::max)?))
}

fn is_system_column(node: Expr) -> bool {
    (node.get::<pg_sys::Var>()).is_some_and(|column| column.varattno < 0)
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
        is_owned: false,
        stock_estimators: None,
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
            unestimated.is_owned = catalog::acts_as(row.oprowner);
            unestimated.stock_estimators =
                match operator.comparison.map(|comparison| comparison.kind) {
                    Some(Kind::Eq) => Some("RESTRICT = eqsel, JOIN = eqjoinsel"),
                    Some(Kind::Ne) => Some("RESTRICT = neqsel, JOIN = neqjoinsel"),
                    _ => None,
                };
            Some(unestimated)
        }
        Target::Type(_) => None,
    }
}
