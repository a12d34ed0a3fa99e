//! Sets the planner up to estimate conditions on one statement. Every explanation starts here.

use std::rc::Rc;

use pgrx::pg_sys::{self, Oid};

use super::outline::Outline;
use super::part::Part;
use crate::clausesel::EstimateParams;
use crate::estimate::{Selectivity, Subquery};
use crate::model::Options;
use crate::pg::node::Expr;
use crate::pg::planner::Relation;
use crate::pg::statement::{Plan, Statement, nested};
use crate::pg::{catalog, guard};
use crate::stats::{self, Access, Audience, WhatIfStats};

pub struct ExplainContext<'a> {
    pub statement: &'a Statement,
    /// Whether the user may run the statement. If not, they learn only the default selectivities.
    pub permitted: bool,
    /// The statement without its condition, selecting `variables`.
    pub probe: Plan,
    pub params: EstimateParams,
    variables: Vec<Expr>,
    /// What the planner makes of each variable, behind a view for instance.
    pub outputs: Vec<Expr>,
}

impl<'a> ExplainContext<'a> {
    pub fn new(
        statement: &'a Statement,
        options: Options,
        statistics: Option<&str>,
        permitted: bool,
    ) -> Self {
        let figures = statistics.map(WhatIfStats::parse);
        let mut variables = if statement.grouped {
            Vec::new()
        } else {
            nested::columns(statement.predicate)
        };
        let own = variables.len();
        if let Some(figures) = &figures {
            let missing = |kind: &str, name: &str| -> ! {
                stats::invalid(format!("{} has no {kind} \"{name}\"", statement.label())).raise()
            };
            let named = figures.columns.keys();
            variables.extend(named.map(|name| {
                statement
                    .column(name)
                    .unwrap_or_else(|| missing("column", name))
            }));
            if let Some(name) = figures
                .indexes
                .keys()
                .find(|name| !statement.has_index(name))
            {
                missing("index", name);
            }
        }
        let probe = statement.plan(None, &variables);
        let outputs = probe.outputs();
        let given =
            figures.map(|figures| Rc::new(WhatIfStats::new(figures, outputs[own..].to_vec())));
        let params = EstimateParams {
            planner: probe.planner,
            relation: 0,
            join: None,
            options,
            access: Access {
                unprotected: false,
                audience: if permitted {
                    audience(probe)
                } else {
                    Audience::Outsider
                },
                retry_reason: None,
                given: given.clone(),
            },
        };
        // A mistake in the given figures is an error, not a reason for a weaker estimate.
        let trial = params.context(None);
        for column in given.iter().flat_map(|given| given.columns()) {
            trial.columns.exact(*column);
        }
        Self {
            statement,
            permitted,
            probe,
            params,
            variables,
            outputs,
        }
    }

    /// The only relation that the statement scans, if there is but one.
    pub fn scanned(&self) -> Option<Relation> {
        let mut bases = self
            .probe
            .planner
            .relations()
            .filter(|relation| relation.is_base());
        bases
            .next()
            .filter(|_| bases.next().is_none() && !self.statement.grouped)
    }

    /// The rows that the condition's selectivity applies to.
    pub fn rows(&self) -> f64 {
        let given = self
            .params
            .access
            .given
            .as_ref()
            .and_then(|given| given.rows());
        let empty = self
            .scanned()
            .is_some_and(|only| only.table().is_some() && only.tuples() == 0.0);
        given.unwrap_or(if empty || !self.permitted {
            0.0
        } else {
            self.probe.rows()
        })
    }

    /// The estimate for the statement, or for each of its partitions, the largest first.
    pub fn estimate(&self, outline: &Outline) -> Vec<Part> {
        let planner = self.probe.planner;
        let mut parts: Vec<Part> = match self
            .scanned()
            .filter(|only| self.goes_by_partition(*only, outline))
        {
            Some(parent) => {
                let estimate = |child: Relation| {
                    let translate = |output: &Expr| child.translate_from(parent, *output);
                    let outputs: Vec<Expr> =
                        self.outputs.iter().map(translate).collect::<Option<_>>()?;
                    Some(self.part(
                        outline,
                        &outputs,
                        Some(child),
                        child.info().rows.min(child.tuples()),
                    ))
                };
                let leaves = planner
                    .relations()
                    .filter(|r| planner.parent_of(*r).is_some() && !r.has_children());
                leaves.filter_map(estimate).collect()
            }
            None => Vec::new(),
        };
        if parts.is_empty() {
            parts.push(self.part(outline, &self.outputs, None, self.rows()));
        }
        parts.sort_by(|a, b| b.rows.total_cmp(&a.rows));
        parts
    }

    /// The planner goes partition by partition. So do we where it asks us, or where the parent
    /// has no statistics of its own.
    fn goes_by_partition(&self, parent: Relation, outline: &Outline) -> bool {
        let columns = self.params.context(None).columns;
        let described = self
            .outputs
            .iter()
            .any(|output| columns.has_statistics(output.without_relabel()));
        parent.has_children()
            && self.permitted
            && self.params.access.given.is_none()
            && !self.outputs.iter().any(|output| output.has_subquery())
            && (outline.planned_by_us || !described)
    }

    pub fn part(
        &self,
        outline: &Outline,
        outputs: &[Expr],
        partition: Option<Relation>,
        rows: f64,
    ) -> Part {
        let output =
            |column: Expr| Some(outputs[self.variables.iter().position(|v| v.same(column))?]);
        let translate = |leaf: Expr| {
            outline
                .simplified(leaf)
                .rewrite(|node| match self.statement.grouped {
                    _ if node.is::<pg_sys::Query>() => {
                        Some(nested::with_outer_columns(node, output))
                    }
                    // After grouping, no statistics describe a column or an aggregate.
                    true => nested::levels_up(node).map(|_| nested::opaque(node)),
                    false => output(node.is::<pg_sys::Var>().then_some(node)?),
                })
        };
        Part::estimate(
            &self.params,
            outline.root,
            &translate,
            &|link| self.subquery(link),
            partition,
            rows,
        )
    }

    fn subquery(&self, link: Expr) -> Option<Subquery> {
        let measure = || {
            let kept = self.statement.plan(Some(link), &[]).rows();
            Some(Subquery {
                rows: self.statement.subquery_rows(link)?,
                each: None,
                planned: Some(Selectivity::new(kept / self.probe.rows().max(1.0))),
            })
        };
        let measured = || guard::in_own_memory(|| guard::attempt(measure).ok()?);
        self.permitted.then(measured)?
    }
}

/// A view runs with its owner's privileges, but shows statistics only by the user's own.
fn audience(plan: Plan) -> Audience {
    let is_view = |relation: &Oid| catalog::relation_kind(*relation) == pg_sys::RELKIND_VIEW;
    let (views, tables): (Vec<Oid>, Vec<Oid>) =
        plan.named_relations().into_iter().partition(is_view);
    match views.is_empty()
        || tables
            .into_iter()
            .all(|table| catalog::may_read(table, None))
    {
        true => Audience::User,
        false => Audience::Outsider,
    }
}
