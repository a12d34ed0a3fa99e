//! Decides which causes explain a poor estimate of one clause, the planner's or ours, and which
//! cures are expected to work. `explain/` gathers the `Facts` and calls `diagnose`.

use super::advice::{CUSTOM_PLANS, Cause, TUNE};
use super::combination::withhold_partial_cures;
use super::cure::{Cure, HIGHEST_TARGET};
use super::{Advice, Commands, Explanation, Facts, Form, Node, Policies, Unestimated};
use crate::estimate::{Method, Weakness, format_number};
use crate::model::Model;

/// An estimate with a q-error under this is good. The threshold is a guess.
pub(super) const GOOD: f64 = 2.0;
/// A cure is offered only if it is expected to bring the q-error down to this. A guess.
pub(super) const CURED: f64 = 3.0;
/// Growth that is stale in itself. A guess: twice the default `autovacuum_analyze_scale_factor`.
const STALE: f64 = 0.2;
/// Growth that may explain an estimate known to be wrong. A guess.
const SUSPECT: f64 = 0.01;
/// Matches that fill this many buckets all miss the bounds with a chance of e^-5, under 1%, if they
/// are scattered at random.
const UNMISSABLE_BUCKETS: f64 = 5.0;
/// Fresh statistics can be wrong by a bucket at each end of a range.
const BLURRED_BUCKETS: f64 = 2.0;
/// The rows of a default sample, and those that the default budget runs a PL/pgSQL function on.
const SAMPLED_ROWS: f64 = 30_000.0;
const ROWS_RUN: f64 = 4_000.0;
/// A count on a sample is seldom off by `CURED` once it expects this many matches.
const ENOUGH_MATCHES: f64 = 3.0;
/// With no match it still gives a bound, which is near enough down to this many. A guess.
const BOUNDED_MATCHES: f64 = 0.25;

/// The ratio of the larger to the smaller. Each counts as at least one row, as after
/// `clamp_row_est()`.
pub(super) fn q_error(estimate: f64, actual: f64) -> f64 {
    let (estimate, actual) = (estimate.max(1.0), actual.max(1.0));
    estimate.max(actual) / estimate.min(actual)
}

impl Node {
    pub(super) fn planner_error(&self) -> Option<f64> {
        Some(q_error(self.planner_rows?, self.actual_rows? as f64))
    }

    fn own_error(&self) -> Option<f64> {
        Some(q_error(self.rows, self.actual_rows? as f64))
    }

    /// Whether a count shows that the planner is wrong.
    pub(super) fn is_off(&self) -> bool {
        self.planner_error().is_some_and(|error| error >= GOOD)
    }

    fn is_disputed(&self) -> bool {
        self.planner_rows
            .is_some_and(|planned| q_error(planned, self.rows) >= GOOD)
    }
}

pub(super) struct Doctor<'a> {
    pub commands: &'a Commands,
    model: Model,
    pub table_rows: f64,
}

pub fn diagnose(explanation: &mut Explanation, commands: &Commands, policies: Option<Policies>) {
    let doctor = Doctor {
        commands,
        model: explanation.options.model,
        table_rows: explanation.table_rows,
    };
    let root = &mut explanation.root;
    let mut pending = vec![&mut *root];
    while let Some(node) = pending.pop() {
        let causes = match &node.facts {
            Some(facts) => doctor.leaf(node, facts),
            None => doctor.combination(node).into_iter().collect(),
        };
        node.advice = causes.into_iter().map(Cause::advice).collect();
        pending.extend(&mut node.children);
    }

    root.advice.splice(
        0..0,
        policies
            .iter()
            .flat_map(|policies| doctor.policies(policies)),
    );
    withhold_partial_cures(root);
    root.advice.extend(doctor.blame(root));
}

impl Doctor<'_> {
    fn leaf(&self, node: &Node, facts: &Facts) -> Vec<Cause> {
        let weakness = facts.weakness.as_ref();
        let explain = |weakness: &Weakness| self.weakness(node, facts, weakness);
        // These hold whether or not this estimate happened to come out right.
        if let Some(weakness @ (Weakness::Hidden | Weakness::Empty)) = weakness {
            return vec![explain(weakness)];
        }
        let unanalyzed = facts.sources.iter().filter(|source| source.unanalyzed);
        let mut causes: Vec<Cause> = unanalyzed.map(|source| source.never_analyzed()).collect();
        causes.dedup_by(|a, b| a.cures == b.cures);
        if !causes.is_empty() {
            return causes;
        }
        if let Some(weakness @ (Weakness::AllNull | Weakness::Corrupt | Weakness::NotFinite)) =
            weakness
        {
            return vec![explain(weakness)];
        }
        if let Some(cause) = outer_join(node, facts).or_else(|| self.skewed_parameter(facts)) {
            return vec![cause];
        }

        let counted = node.planner_error().is_some();
        let we_are_off = node.own_error().is_some_and(|error| error >= GOOD);
        if node.method == Method::Declared
            || (counted && !node.is_off())
            || facts.sources.is_empty()
        {
            let worth_saying = |weakness: &&Weakness| {
                we_are_off
                    || node.is_off()
                    || (!counted && **weakness != Weakness::Parameter)
                    || facts.has_parameter
            };
            return weakness
                .filter(worth_saying)
                .map(explain)
                .into_iter()
                .collect();
        }
        if let Some(cause) = unbuilt_statistics(node, facts) {
            return vec![cause];
        }
        let structural = self.structure(node, facts);
        let unexplained = we_are_off || (node.is_off() && structural.is_empty());
        let limit = if unexplained { SUSPECT } else { STALE };
        let stale = facts
            .sources
            .iter()
            .filter(|source| source.growth.abs() >= limit);
        causes.extend(stale.map(|source| source.resized()));
        causes.extend(structural);
        if causes.is_empty() {
            causes.extend(match node.is_off() {
                true => Some(self.resolution(node, facts)),
                false => weakness.map(explain),
            });
        }
        if node.is_off()
            && causes.iter().all(|cause| cause.cures.is_empty())
            && let Some(last) = causes.last_mut()
        {
            last.cures.extend(self.sample(node, &[facts]));
        }
        causes
    }

    fn weakness(&self, node: &Node, facts: &Facts, weakness: &Weakness) -> Cause {
        let has_grown = facts.sources.iter().any(|source| source.growth >= SUSPECT);
        let cure = match weakness {
            Weakness::Expression => return self.expression(node, facts),
            Weakness::NeverAnalyzed | Weakness::Corrupt => facts.analyze(),
            Weakness::AllNull if has_grown || node.is_off() => facts.analyze(),
            Weakness::Parameter if facts.has_parameter => self.commands.custom_plans(),
            Weakness::NotIndexed => facts.index(),
            Weakness::NoPosition | Weakness::NoHit => self.finer(node, facts),
            _ => None,
        };
        Cause::new(facts.weakness_reason(weakness), cure)
    }

    /// A higher target, unless even its buckets would be far larger than the rows that match.
    fn finer(&self, node: &Node, facts: &Facts) -> Option<Cure> {
        let is_too_rare =
            |rows: i64| (rows.max(1) as f64) * CURED < self.table_rows / HIGHEST_TARGET;
        let in_vain = facts.form == Form::Bucketed && node.actual_rows.is_some_and(is_too_rare);
        // The planner never runs an expression on its column's values.
        let unheeded = facts.is_expression && !self.commands.covers_all && node.is_off();
        facts.finer().filter(|_| !in_vain && !unheeded)
    }

    /// The cure for what statistics cannot see.
    pub(super) fn sample(&self, node: &Node, leaves: &[&Facts]) -> Option<Cure> {
        let blocked = |facts: &&Facts| {
            !facts.countable
                || matches!(
                    facts.weakness,
                    Some(
                        Weakness::Hidden
                            | Weakness::NotWorthRunning
                            | Weakness::TooSlow
                            | Weakness::KeepsLocks
                    )
                )
        };
        let seen = match leaves.iter().any(|facts| facts.calls_user_code) {
            true => ROWS_RUN,
            false => SAMPLED_ROWS,
        };
        let actual = node.actual_rows?.max(1) as f64;
        let needed = match node.planner_rows? > actual {
            true => BOUNDED_MATCHES,
            false => ENOUGH_MATCHES,
        };
        let source = leaves.iter().find_map(|facts| facts.sources.first())?;
        // Our own estimate already shows what a sample that exists can do.
        let helps = match source.is_sampled && self.model == Model::Auto {
            true => node.own_error()? <= CURED,
            false => self.table_rows <= seen || actual * seen / self.table_rows >= needed,
        };
        (helps && !leaves.iter().any(blocked) && !self.is_too_cheap_to_count(node))
            .then(|| self.commands.sample(source))?
    }

    /// Whether handing the clause to `auto` is expected to put it right.
    fn auto_can(&self, node: &Node, facts: &Facts) -> bool {
        let blocked = matches!(&facts.weakness, Some(weakness) if !matches!(weakness, Weakness::NoHit | Weakness::NoPosition));
        self.model != Model::Auto
            || (!blocked
                && node.method != Method::Default
                && node.own_error().is_none_or(|error| error <= CURED))
    }

    fn scope_all(&self, node: &Node, facts: &Facts) -> Option<Cure> {
        let helps = self.model == Model::Auto && !facts.is_join && self.auto_can(node, facts);
        self.commands.widen_scope().filter(|_| helps)
    }

    /// Causes that lie in the clause's form, and that no ANALYZE would cure.
    fn structure(&self, node: &Node, facts: &Facts) -> Vec<Cause> {
        let helps = self.auto_can(node, facts);
        let obstacle = || Some(self.weakness(node, facts, facts.weakness.as_ref()?));
        let is_wrong = node.is_off() || node.is_disputed();
        let matters = is_wrong || !helps;
        let is_ours = self.commands.covers_all && !facts.is_join && node.method != Method::Default;
        let guessed =
            (facts.unestimated.iter()).filter(|target| !is_ours && (matters || !target.built_in));
        let mut causes: Vec<Cause> = guessed
            .map(|target| {
                let reason = format!(
                    "The {} {} has no estimator, so a planner constant stands in.",
                    target.kind, target.name
                );
                let attach = self.commands.attach(target, "").filter(|_| helps);
                let cures = [target.stock_cure(), attach, self.scope_all(node, facts)];
                Cause::new(reason, cures.into_iter().flatten())
            })
            .collect();
        if !causes.is_empty() {
            causes.extend(obstacle().filter(|_| !helps));
        } else if facts.weakness == Some(Weakness::Parameter) && facts.has_parameter {
            causes.extend(obstacle());
        } else if facts.is_expression
            && matters
            && !facts.has_subquery
            && facts.weakness != Some(Weakness::SeveralColumns)
        {
            causes.push(self.expression(node, facts));
        } else if let Some(type_name) = facts.uninterpolated.as_ref().filter(|_| is_wrong) {
            let reason = format!(
                "The planner cannot interpolate on type {type_name}, so it guesses inside a bucket."
            );
            let scope = self
                .scope_all(node, facts)
                .filter(|_| facts.weakness.is_none());
            causes.push(Cause::new(
                reason,
                scope.into_iter().chain(self.finer(node, facts)),
            ));
        }
        causes
    }

    fn expression(&self, node: &Node, facts: &Facts) -> Cause {
        let was_counted = node.actual_rows.is_some();
        let is_guessed = !self.commands.covers_all || node.method == Method::Default;
        let reason = facts.expression_reason(was_counted, is_guessed);
        // An operator with no estimator would not read them.
        let statistics = (facts.safe_key(was_counted).zip(facts.sources.first()))
            .filter(|_| facts.unestimated.is_empty())
            .and_then(|(key, source)| self.commands.statistics(source, &[key]));
        let mut cures = [statistics, self.scope_all(node, facts)];
        // A row that is yet to come could make it fail, and ANALYZE with it.
        if facts.safe_key(false).is_none() {
            cures.reverse();
        }
        Cause::new(reason, cures.into_iter().flatten())
    }

    /// One estimate must serve for values that are far apart.
    fn skewed_parameter(&self, facts: &Facts) -> Option<Cause> {
        let (least, most) = (facts.frequencies)
            .filter(|_| facts.has_parameter && facts.form == Form::Equality && !facts.is_join)?;
        let [least, most] = [least, most].map(|share| (share * self.table_rows).round().max(1.0));
        let reason = format!(
            "The parameter's value is not known in a generic plan, and {} has skew: one value has \
             from {least} to {most} rows. {CUSTOM_PLANS}",
            facts.key.as_ref()?.sql
        );
        (most / least >= GOOD * GOOD).then(|| Cause::new(reason, self.commands.custom_plans()))
    }

    /// The planner is off although it has an estimator, and the table has kept its size.
    fn resolution(&self, node: &Node, facts: &Facts) -> Cause {
        let columns = facts.columns();
        let buckets = |rows: f64| rows / self.table_rows * facts.target;
        let (actual, planned) = (
            node.actual_rows.unwrap_or(0) as f64,
            node.planner_rows.unwrap_or(0.0),
        );
        let is_blur = facts.key.is_some() && buckets((actual - planned).abs()) <= BLURRED_BUCKETS;
        let is_measured = facts.key.is_some() && facts.form != Form::Other;
        let rewritten = facts.sources.iter().find(|source| source.changed >= STALE);
        match (&facts.weakness, rewritten) {
            _ if facts.has_subquery || facts.is_join => Cause::new(
                format!(
                    "The cause is unknown. Statistics of single columns do not show how the rows of \
                     two tables match. {TUNE}"
                ),
                [],
            ),
            (Some(Weakness::NoHit), _)
                if facts.may_be_wide && buckets(actual) >= UNMISSABLE_BUCKETS =>
            {
                Cause::new(
                    format!(
                        "The statistics hold none of the many matching values of {columns}. They leave out values wider than 1 kB."
                    ),
                    [],
                )
            }
            (Some(weakness), _) => self.weakness(node, facts, weakness),
            (None, Some(source)) if is_measured && !is_blur => source.rewritten(),
            _ if facts.target >= HIGHEST_TARGET && is_blur => Cause::new(
                format!(
                    "Even the highest statistics target is too low for this value of {columns}."
                ),
                [],
            ),
            _ if is_blur => {
                let kind = match facts.form {
                    Form::Equality => "the skew among the values that the statistics do not list",
                    _ => "what lies inside a bucket",
                };
                let reason = format!(
                    "The error is smaller than the statistics of {columns} can show: the statistics \
                     target is too low for {kind}."
                );
                Cause::new(reason, self.finer(node, facts))
            }
            _ => Cause::new("The cause is unknown.", self.scope_all(node, facts)),
        }
    }

    fn policies(&self, policies: &Policies) -> Vec<Advice> {
        let visible = policies.visible_rows.map(|rows| rows as f64);
        if visible.is_some_and(|rows| q_error(policies.planner_rows, rows) < GOOD) {
            return Vec::new();
        }
        // The statistics are hidden from the policy's function too, so only a constant helps.
        let selectivity = visible
            .filter(|_| policies.guessed.len() == 1)
            .map(|rows| rows / policies.table_rows.max(rows).max(1.0));
        let advise = |target: &Unestimated| {
            let reason = format!(
                "A row security policy calls the {} {}, which has no estimator, so a planner constant stands in.",
                target.kind, target.name
            );
            let constant =
                selectivity.map(|share| format!(", constant => {}", format_number(share)));
            let attach = constant.and_then(|constant| self.commands.attach(target, &constant));
            Advice::offering(reason, attach)
        };
        policies.guessed.iter().map(advise).collect()
    }
}

/// The expression's statistics object exists, and ANALYZE is expected to get through building it.
fn unbuilt_statistics(node: &Node, facts: &Facts) -> Option<Cause> {
    let (key, source) = facts.key.as_ref().zip(facts.sources.first())?;
    let works =
        facts.safe_key(false).is_some() || (node.actual_rows.is_some() && facts.sees_every_row);
    let is_read = facts.is_expression && facts.unestimated.is_empty();
    let reason = format!(
        "The expression {} has no statistics yet: ANALYZE has not run since CREATE STATISTICS.",
        key.sql
    );
    (works && is_read && source.awaits_analyze(&[key]))
        .then(|| Cause::new(reason, [source.analyze()]))
}

/// The usual way to ask for rows without a match, which the planner sees only on a join's key.
fn outer_join(node: &Node, facts: &Facts) -> Option<Cause> {
    let is_blind = node.actual_rows.is_none() && !node.is_disputed();
    let reason = format!(
        "The clause keeps the rows that an outer join found no match for, and the planner goes by the \
         NULLs of {} in its own table. Write it as NOT EXISTS. {TUNE}",
        facts.columns()
    );
    (facts.is_nullable && facts.form == Form::IsNull && (node.is_off() || is_blind))
        .then(|| Cause::new(reason, []))
}
