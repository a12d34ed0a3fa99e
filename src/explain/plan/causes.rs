//! The cause of each error where it starts. One is named only if the plan, the catalogs or a count
//! show it.

use std::cell::OnceCell;
use std::time::{Duration, Instant};

use super::cures::Cures;
use super::planned::Planned;
use super::{FindNeeds, scans};
use crate::clausesel::subplans;
use crate::explain::describe::Counting;
use crate::explain::facts::commands;
use crate::explain::{count_cost, explain_conditions};
use crate::guc;
use crate::pg::node::Expr;
use crate::pg::planner::Relation;
use crate::pg::statement::Pasted;
use crate::pg::statement::parse::Source;
use crate::pg::{catalog, compat, guard};
use crate::report::plan::{self, Finding, Kind, Origin, WRONG};
use crate::report::{Advice, Explanation};

/// Costs can be far too low, so all the counts together get this long, and so many times the run. Choices.
const COUNT_TIME: Duration = Duration::from_secs(5);
const COUNT_TIME_RATIO: u32 = 5;

const UNKNOWN: &str = "The cause is unknown.";
const ORDERED: &str = "An ordered scan under LIMIT: the planner takes the matching rows to lie evenly along the index, and they lie far along it.";
const SUBQUERY: &str =
    "A planner constant: the filter has a subquery, whose result the planner does not know.";
const CORRELATED: &str =
    "A planner constant: the filter has a value that each row of an outer query gives it.";
const GENERIC: &str = "A generic plan: it was made without the parameters' values.";

pub struct Inquiry<'a> {
    source: &'a Source,
    statement: &'a Pasted,
    planned: &'a Planned,
    cures: Cures<'a>,
    counting: Counting,
    conditions: OnceCell<Vec<Explanation>>,
}

fn finding(step: usize, advice: Advice, gap: Option<(f64, f64, &'static str)>) -> Finding {
    Finding {
        step,
        cause: advice.reason,
        fix: advice.cure,
        clauses: Vec::new(),
        gap,
    }
}

impl<'a> Inquiry<'a> {
    pub fn new(
        source: &'a Source,
        statement: &'a Pasted,
        planned: &'a Planned,
        needs: FindNeeds,
    ) -> Self {
        let run = Duration::from_secs_f64(planned.steps[0].milliseconds() / 1000.0);
        let end = Instant::now() + COUNT_TIME + run * COUNT_TIME_RATIO;
        Self {
            counting: Counting::Until(count_cost(planned.plan.cost()), end),
            source,
            statement,
            planned,
            cures: Cures::new(source, statement, planned, needs),
            conditions: OnceCell::new(),
        }
    }

    pub fn findings(&self) -> Vec<Finding> {
        let planned = self.planned;
        if !planned.was_run {
            return self.suspects();
        }
        let table_rows = |place: usize| catalog::counted_rows(planned.scanned_table(place)?);
        let (mut all, mut seen): (Vec<Finding>, Vec<usize>) = Default::default();
        for origin in plan::origins(
            &planned.steps,
            &|place| planned.is_lookup(place),
            &table_rows,
        ) {
            guard::checkpoint();
            let place = self.whole_table(origin.step);
            // The errors of partitions matter only if they do not cancel out.
            let is_off = place == origin.step
                || origin.walked.is_some()
                || planned.steps[place]
                    .q_error()
                    .is_none_or(|error| error >= WRONG);
            if is_off && !seen.contains(&place) {
                seen.push(place);
                all.push(self.finding(place, &origin));
            }
        }
        all
    }

    /// For the scan of a partition, the step that appends them all.
    fn whole_table(&self, place: usize) -> usize {
        let parent = self.planned.steps[place].parent;
        parent
            .filter(|own| {
                self.planned.steps[*own].kind == Kind::Append
                    && self.planned.scanned_table(*own).is_some()
            })
            .unwrap_or(place)
    }

    /// Without a run, only what the catalogs hold against a filter is known.
    fn suspects(&self) -> Vec<Finding> {
        let planned = self.planned;
        let suspect = |place: usize| {
            planned
                .scanned_table(place)
                .filter(|_| self.whole_table(place) == place)?;
            let explanation = scans::explain(*planned.subject(place).first()?, Counting::Never)?;
            let advice = scans::advice(&[&explanation]).filter(|own| !own.cure.is_empty())?;
            Some(finding(place, advice, None))
        };
        (0..planned.steps.len()).filter_map(suspect).collect()
    }

    fn finding(&self, place: usize, origin: &Origin) -> Finding {
        let step = &self.planned.steps[place];
        if let Some((expected, read)) = origin.walked {
            return finding(
                origin.step,
                self.tuned(place, ORDERED),
                Some((expected, read, "rows read")),
            );
        }
        let gap = step.actual_whole.map(|actual| (step.whole, actual, "rows"));
        match self
            .planned
            .scanned_table(place)
            .and(self.planned.subject(place).first())
        {
            Some(relation) => self.of_table(place, *relation, gap),
            None if step.kind == Kind::Join => self
                .of_looked_up(place)
                .unwrap_or_else(|| finding(place, self.of_join(place), gap)),
            None => finding(place, self.of_derived(place), gap),
        }
    }

    /// A cause that samples and links can cure. With nothing left to do, it was not the cause.
    fn tuned(&self, place: usize, cause: &str) -> Advice {
        let outdated = self
            .cures
            .lacks(place)
            .outdated
            .filter(|_| guc::SCOPE.get() == guc::Scope::All);
        let cure = self
            .cures
            .by_scope(place)
            .or_else(|| self.cures.by_tuning(place));
        if cure.is_none() && cause != ORDERED && self.planned.is_ours(place) {
            return Advice::new(UNKNOWN, []);
        }
        Advice::offering(outdated.as_deref().unwrap_or(cause), cure)
    }

    /// The same for a shape that they may not cure.
    fn tuned_if(&self, is_curable: bool, place: usize, cause: &str) -> Advice {
        match is_curable {
            true => self.tuned(place, cause),
            false => Advice::offering(cause, self.cures.by_scope(place)),
        }
    }

    fn generic(&self, relations: &[Relation]) -> Option<Advice> {
        let is_given =
            |node: Expr| node.is::<pgrx::pg_sys::Param>() && node.executor_parameter().is_none();
        let mut clauses = relations
            .iter()
            .filter(|_| self.statement.is_generic)
            .flat_map(|own| scans::clauses(*own));
        clauses
            .any(|own| own.any(is_given))
            .then(|| Advice::offering(GENERIC, commands().custom_plans()))
    }

    fn of_table(
        &self,
        place: usize,
        relation: Relation,
        gap: Option<(f64, f64, &'static str)>,
    ) -> Finding {
        let clauses = scans::clauses(relation);
        let explanation = scans::explain(relation, self.counting);
        let subqueries: Vec<Expr> = clauses
            .iter()
            .copied()
            .filter(|own| scans::has_subquery(*own))
            .collect();
        let of_clauses = || {
            scans::advice(&[explanation
                .as_ref()
                .filter(|own| subqueries.is_empty() || scans::gap(own).is_some())?])
        };
        let of_subqueries = || {
            let is_curable = subqueries
                .iter()
                .all(|own| subplans::can_judge(relation.planner(), *own));
            let is_given = |node: Expr| {
                node.executor_parameter().is_some() && relation.planner().giving(node).is_none()
            };
            match subqueries
                .iter()
                .any(|own| !own.has_subquery() && own.any(is_given))
            {
                true => Some(Advice::new(CORRELATED, [])),
                false => {
                    (!subqueries.is_empty()).then(|| self.tuned_if(is_curable, place, SUBQUERY))
                }
            }
        };
        let of_size = || {
            let table = relation
                .named()
                .table()
                .filter(|_| relation.named().filter().is_empty())?;
            let cause = format!(
                "Outdated statistics: {} has another number of rows than the planner knows of.",
                catalog::relation_label(table)
            );
            Some(Advice::new(
                cause,
                compat::may_analyze(table)
                    .then(|| format!("ANALYZE {}", catalog::relation_label(table))),
            ))
        };
        let advice = self
            .generic(&[relation])
            .or_else(of_size)
            .or_else(of_clauses)
            .or_else(of_subqueries);
        let mut advice = advice.unwrap_or_else(|| Advice::new(UNKNOWN, []));
        if !advice.has_remedy() {
            advice = Advice::offering(advice.reason, self.cures.by_scope(place));
        }
        Finding {
            clauses: explanation.as_ref().map(scans::parts).unwrap_or_default(),
            ..finding(place, advice, gap)
        }
    }

    /// A table that a loop looks up shows no rows of its own, so its filter is counted apart.
    fn of_looked_up(&self, join: usize) -> Option<Finding> {
        let (planned, step) = (self.planned, &self.planned.steps[join]);
        let inner = planned
            .under_step(*step.inputs.get(1)?)
            .filter(|own| planned.is_lookup(*own) && self.whole_table(*own) == *own);
        inner
            .filter(|own| planned.scanned_table(*own).is_some())
            .find_map(|place| {
                let relation = *planned
                    .subject(place)
                    .first()
                    .filter(|own| !scans::clauses(**own).is_empty())?;
                let (rows, actual) = scans::gap(&scans::explain(relation, self.counting)?)?;
                ((rows < actual) == (step.ratio()? > 1.0))
                    .then(|| self.of_table(place, relation, Some((rows, actual, "rows"))))
            })
    }

    /// What the catalogs hold against a join's conditions: no estimator, or no statistics.
    fn of_conditions(&self, place: usize) -> Option<Advice> {
        let explain = || {
            guard::attempt(|| explain_conditions(self.source, false, guc::options()))
                .unwrap_or_default()
        };
        let labels = self.planned.table_labels(place);
        let is_its = |own: &&Explanation| {
            own.relation.contains(", ")
                && own
                    .relation
                    .split(", ")
                    .all(|name| labels.iter().any(|own| own == name))
        };
        let own: Vec<&Explanation> = self
            .conditions
            .get_or_init(explain)
            .iter()
            .filter(is_its)
            .collect();
        let is_structural = |own: &&Explanation| {
            let mut facts = own
                .root
                .flattened()
                .into_iter()
                .filter_map(|(_, node)| node.facts.as_ref());
            facts.any(|facts| {
                facts.unestimated.iter().any(|own| !own.built_in)
                    || facts.sources.iter().any(|own| own.unanalyzed)
            })
        };
        scans::advice(&own.into_iter().filter(is_structural).collect::<Vec<_>>())
            .filter(|own| !own.cure.is_empty())
    }

    fn of_join(&self, place: usize) -> Advice {
        let (step, subject) = (&self.planned.steps[place], self.planned.subject(place));
        if let Some(advice) = self.of_conditions(place).or_else(|| self.generic(subject)) {
            return advice;
        }
        let lacks = self.cures.lacks(place);
        let is_outer = step
            .text("Join Type")
            .is_some_and(|own| ["Left", "Right", "Full"].contains(&own));
        let how = if is_outer && step.text("Filter").is_some() {
            "The planner forgets the NULLs that the outer join adds."
        } else if subject.iter().any(|own| !scans::clauses(*own).is_empty()) {
            "The planner takes the rows that pass the filters to be average ones, and misses any skew or correlation with the key."
        } else {
            "The planner takes the key's columns one by one, and misses their correlation and any skew."
        };
        let is_series = |own: &Relation| {
            own.function()
                .is_some_and(|call| Expr::new_series_term(call, 0.0).is_some())
        };
        match &lacks.links[..] {
            _ if subject.iter().any(|own| own.is_derived()) => {
                let cause = "A planner constant: no statistics describe the derived rows that are joined.";
                self.tuned_if(subject.len() == 2 && subject.iter().any(is_series), place, cause)
            }
            [] if lacks.is_linkable => self.tuned(place, &format!("The link is not used, since pg_selectivity.scope is not 'all'. {how}")),
            [] => self.tuned_if(
                subject.len() == 2 && !self.statement.is_volatile(),
                place,
                "A planner constant: the condition is no equality of columns, which statistics say little of.",
            ),
            missing => self.tuned(place, &format!("A missing link: {}. {how}", missing.join("; "))),
        }
    }

    fn of_derived(&self, place: usize) -> Advice {
        let step = &self.planned.steps[place];
        let call = self
            .planned
            .subject(place)
            .first()
            .and_then(|own| own.function());
        let has_filter = !step.conditions().is_empty();
        let (is_curable, cause) = match step.kind {
            Kind::Recursion => (
                false,
                "A planner constant: a recursion is taken to make ten rounds of average size.",
            ),
            Kind::Expansion => (
                false,
                "A planner constant: the function's rows are those that it is declared with.",
            ),
            Kind::Scan if step.is_type(&["Function Scan"]) => (
                call.is_some_and(|call| {
                    Expr::new_length_of(call)
                        .or_else(|| Expr::new_series_term(call, 0.0))
                        .is_some()
                }) && !has_filter,
                "A planner constant: the function's rows are those that it is declared with.",
            ),
            Kind::Scan if step.is_type(&["Subquery Scan", "CTE Scan"]) => (
                self.planned
                    .subject(place)
                    .iter()
                    .all(|own| scans::can_be_traced(*own)),
                "A planner constant: no statistics describe the derived rows that the filter tests.",
            ),
            Kind::Window => (
                true,
                "A planner constant: the planner does not know how many rows have a low rank.",
            ),
            Kind::Group if has_filter => (
                step.conditions().iter().all(|own| {
                    ["min(", "max(", "avg(", "DISTINCT ", " OR "]
                        .iter()
                        .all(|word| !own.contains(word))
                }),
                "A planner constant: no statistics describe the groups that HAVING tests.",
            ),
            Kind::Group if !step.is_type(&["SetOp"]) => (
                true,
                "The planner multiplies the distinct values of the keys' columns, and misses their correlation and what an expression makes of them.",
            ),
            _ => (false, UNKNOWN),
        };
        self.tuned_if(is_curable, place, cause)
    }
}
