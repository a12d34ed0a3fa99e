//! Decides which causes explain a poor estimate, the planner's or ours. `explain/` gathers the
//! `Facts` and calls `diagnose`, and `advice.rs` has most of the wording.

use super::advice::HIGHEST_TARGET;
use super::{Advice, Commands, Explanation, Facts, Node, Unestimated};
use crate::estimate::{Method, Weakness, format_number, shorten};
use crate::model::Model;

/// An estimate with a q-error under this is good. The threshold is a guess.
const GOOD: f64 = 2.0;
/// A cure is offered only if it is expected to bring the q-error down to this. A guess.
const CURED: f64 = 3.0;
/// Growth that is stale in itself. A guess: twice the default `autovacuum_analyze_scale_factor`.
const STALE: f64 = 0.2;
/// Growth that may explain an estimate known to be wrong. A guess.
const SUSPECT: f64 = 0.01;
/// Matches that fill this many buckets all miss the bounds with a chance of e^-5, under 1%, if they
/// are scattered at random.
const UNMISSABLE_BUCKETS: f64 = 5.0;

/// Row security policies that the planner guesses about.
pub struct Policies {
    pub guessed: Vec<Unestimated>,
    pub planner_rows: f64,
    pub visible_rows: Option<i64>,
    pub table_rows: f64,
}

/// The ratio of the larger to the smaller. Each counts as at least one row, as after
/// `clamp_row_est()`.
fn q_error(estimate: f64, actual: f64) -> f64 {
    let (estimate, actual) = (estimate.max(1.0), actual.max(1.0));
    estimate.max(actual) / estimate.min(actual)
}

impl Node {
    fn planner_error(&self) -> Option<f64> {
        Some(q_error(self.planner_rows?, self.actual_rows? as f64))
    }

    fn own_error(&self) -> Option<f64> {
        Some(q_error(self.rows, self.actual_rows? as f64))
    }
}

struct Doctor<'a> {
    commands: &'a Commands,
    model: Model,
    table_rows: f64,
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
        node.advice = match &node.facts {
            Some(facts) => doctor.leaf(node, facts),
            None => doctor.combination(node).into_iter().collect(),
        };
        pending.extend(&mut node.children);
    }
    root.advice.extend(blame(root));
    root.advice.splice(
        0..0,
        policies
            .iter()
            .flat_map(|policies| doctor.policies(policies)),
    );
}

/// Points at the leaf that is furthest off, when the whole is.
fn blame(root: &Node) -> Option<Advice> {
    root.planner_error()
        .filter(|error| *error >= GOOD && root.advice.is_empty())?;
    let numbered = root
        .flattened()
        .into_iter()
        .map(|(_, node)| node)
        .zip(1..)
        .skip(1);
    let causes = numbered.filter(|(node, _)| node.children.is_empty() || !node.advice.is_empty());
    let errors = causes.filter_map(|(node, number)| Some((node.planner_error()?, number, node)));
    let (error, number, node) = errors.max_by(|a, b| a.0.total_cmp(&b.0).then(b.1.cmp(&a.1)))?;
    let (clause, error) = (
        shorten(node.clause.clone(), 60),
        format_number((error * 10.0).round() / 10.0),
    );
    Some(Advice::new(
        format!(
            "Node {number} ({clause}) adds most to the error: the planner is off by {error}x there."
        ),
        [],
    ))
}

impl Doctor<'_> {
    fn leaf(&self, node: &Node, facts: &Facts) -> Vec<Advice> {
        let weakness = facts.weakness.as_ref();
        let explain = |weakness: &Weakness| vec![facts.weakness_advice(weakness)];
        // These hold whether or not this estimate happened to come out right.
        if let Some(weakness @ (Weakness::Hidden | Weakness::Empty)) = weakness {
            return explain(weakness);
        }
        let unanalyzed = facts.sources.iter().filter(|source| source.unanalyzed);
        let mut advice: Vec<Advice> = unanalyzed
            .map(|source| source.unanalyzed_advice())
            .collect();
        advice.dedup_by(|a, b| a.cure == b.cure);
        if !advice.is_empty() {
            return advice;
        }
        if let Some(weakness @ (Weakness::AllNull | Weakness::Corrupt | Weakness::NotFinite)) =
            weakness
        {
            return explain(weakness);
        }

        let counted = node.planner_error().is_some();
        let planner_is_off = node.planner_error().is_some_and(|error| error >= GOOD);
        let we_are_off = node.own_error().is_some_and(|error| error >= GOOD);
        if node.method == Method::Declared
            || (counted && !planner_is_off)
            || facts.sources.is_empty()
        {
            let worth_saying = |weakness: &&Weakness| {
                we_are_off || (!counted && **weakness != Weakness::Parameter) || facts.has_parameter
            };
            return weakness
                .filter(worth_saying)
                .map(explain)
                .unwrap_or_default();
        }
        let structural = self.structure(node, facts, planner_is_off);
        let unexplained = we_are_off || (planner_is_off && structural.is_empty());
        let limit = if unexplained { SUSPECT } else { STALE };
        let stale = facts
            .sources
            .iter()
            .filter(|source| source.growth.abs() >= limit);
        advice.extend(stale.map(|source| source.stale_advice()));
        advice.extend(structural);
        if advice.is_empty() {
            advice.extend(match planner_is_off {
                true => Some(self.resolution(node, facts)),
                false => weakness.map(|weakness| facts.weakness_advice(weakness)),
            });
        }
        if planner_is_off
            && let Some(last) = advice
                .iter()
                .all(|advice| advice.cure.is_empty())
                .then(|| advice.last_mut())
                .flatten()
        {
            last.cure = self.sample(&[facts]);
        }
        advice
    }

    /// The cure for what statistics cannot see.
    fn sample(&self, leaves: &[&Facts]) -> Vec<String> {
        let blocked = |facts: &&Facts| {
            !facts.countable
                || matches!(
                    facts.weakness,
                    Some(
                        Weakness::Hidden
                            | Weakness::Failed(_)
                            | Weakness::NotWorthRunning
                            | Weakness::TooSlow
                            | Weakness::KeepsLocks
                    )
                )
        };
        let source = leaves
            .iter()
            .find_map(|facts| facts.sources.first())
            .filter(|_| !leaves.iter().any(blocked));
        source
            .map(|source| self.commands.sample(source))
            .unwrap_or_default()
    }

    /// Whether handing the clause to `auto` is expected to put it right.
    fn auto_can(&self, node: &Node, facts: &Facts) -> bool {
        let blocked = matches!(&facts.weakness, Some(weakness) if !matches!(weakness, Weakness::NoHit | Weakness::NoPosition));
        self.model != Model::Auto
            || (!blocked
                && node.method != Method::Default
                && node.own_error().is_none_or(|error| error <= CURED))
    }

    fn scope_all(&self, node: &Node, facts: &Facts) -> Option<String> {
        let helps = self.model == Model::Auto && !facts.is_join && self.auto_can(node, facts);
        self.commands.scope_all().filter(|_| helps)
    }

    /// Causes that lie in the clause's form, and that no ANALYZE would cure.
    fn structure(&self, node: &Node, facts: &Facts, planner_is_off: bool) -> Vec<Advice> {
        let helps = self.auto_can(node, facts);
        let obstacle = || {
            facts
                .weakness
                .as_ref()
                .map(|weakness| facts.weakness_advice(weakness))
        };
        let disagree = node
            .planner_rows
            .is_some_and(|planned| q_error(planned, node.rows) >= GOOD);
        let matters = planner_is_off || disagree || !helps;
        let mut advice: Vec<Advice> = Vec::new();
        for target in facts
            .unestimated
            .iter()
            .filter(|target| matters || !target.built_in)
        {
            let reason = format!(
                "The {} {} has no estimator, so the planner uses a constant.",
                target.kind, target.name
            );
            let cure = match &target.stock_cure {
                _ if target.built_in => self.scope_all(node, facts),
                Some(statement) => Some(statement.clone()),
                None => helps.then(|| self.commands.attach(target, "")),
            };
            advice.push(Advice::new(reason, cure));
        }
        if !advice.is_empty() {
            advice.extend(obstacle().filter(|_| !helps));
        } else if facts.weakness == Some(Weakness::Parameter) && facts.has_parameter {
            advice.extend(obstacle());
        } else if facts.is_expression && matters && facts.weakness != Some(Weakness::SeveralColumns)
        {
            let mut stock = facts.expression_advice();
            stock.cure.extend(
                self.scope_all(node, facts)
                    .filter(|_| facts.expression.is_none()),
            );
            advice.push(stock);
        } else if let Some(type_name) = facts
            .uninterpolated
            .as_ref()
            .filter(|_| planner_is_off || disagree)
        {
            let reason = format!(
                "The planner cannot interpolate on type {type_name}, so it guesses inside a bucket."
            );
            let cure = self
                .scope_all(node, facts)
                .filter(|_| facts.weakness.is_none());
            advice.push(Advice::new(
                reason,
                cure.map_or_else(|| facts.finer(), |cure| vec![cure]),
            ));
        }
        advice
    }

    /// The planner is off although it has an estimator and fresh statistics.
    fn resolution(&self, node: &Node, facts: &Facts) -> Advice {
        let columns = facts.columns();
        let buckets = node.actual_rows.unwrap_or(0) as f64 / self.table_rows * facts.target;
        let changed = facts.sources.iter().any(|source| source.changed >= STALE);
        match &facts.weakness {
            Some(Weakness::NoHit) if facts.may_be_wide && buckets >= UNMISSABLE_BUCKETS => {
                Advice::new(
                    format!(
                        "The statistics hold none of the many matching values of {columns}. They leave out values wider than 1 kB."
                    ),
                    [],
                )
            }
            Some(weakness) => facts.weakness_advice(weakness),
            None if facts.is_join => Advice::new(
                "The join's keys are correlated or skewed in a way that statistics of single tables do not show.",
                [],
            ),
            None if facts.target >= HIGHEST_TARGET && !changed => Advice::new(
                format!(
                    "Even the highest statistics target is too low for this value of {columns}."
                ),
                [],
            ),
            None => {
                let or_stale = if changed {
                    ", or the statistics are stale"
                } else {
                    ""
                };
                let reason = format!(
                    "The statistics target of {columns} is too low for this value{or_stale}."
                );
                Advice::new(
                    reason,
                    facts.sources.iter().flat_map(|source| source.finer()),
                )
            }
        }
    }

    /// Parts that are each right, and wrong together.
    fn combination(&self, node: &Node) -> Option<Advice> {
        let is_good = |part: &Node| part.planner_error().is_some_and(|error| error < GOOD);
        if node.planner_error()? < GOOD
            || node.children.len() < 2
            || !node.children.iter().all(is_good)
        {
            return None;
        }
        let leaves: Vec<&Facts> = node
            .flattened()
            .into_iter()
            .filter_map(|(_, node)| node.facts.as_ref())
            .collect();
        let mut keys: Vec<String> = Vec::new();
        for facts in &leaves {
            let key = facts.key.as_ref().map(|key| {
                if *key == facts.columns() {
                    key.clone()
                } else {
                    format!("({key})")
                }
            });
            keys.extend(key.filter(|key| !keys.contains(key)));
        }
        let reason =
            "Each clause alone is right, but the combination is not: the columns are correlated.";
        // Extended statistics cover at most eight keys (`STATS_MAX_DIMENSIONS`), and their
        // dependencies only equalities.
        let stock = leaves
            .iter()
            .all(|facts| facts.is_equality && !facts.is_join)
            && (2..=8).contains(&keys.len());
        // If one clause keeps little more than all of them, its column determines the others.
        let fewest = node
            .children
            .iter()
            .filter_map(|part| part.actual_rows)
            .min()?;
        let determined = q_error(fewest as f64, node.actual_rows? as f64) < GOOD;
        let source = leaves
            .iter()
            .find_map(|facts| facts.sources.first())
            .filter(|source| stock && determined && !source.is_sampled);
        let cure = source.map(|source| source.statistics_on("(dependencies) ", &keys.join(", ")));
        Some(Advice::new(
            reason,
            cure.unwrap_or_else(|| self.sample(&leaves)),
        ))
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
                "A row security policy calls the {} {}, which has no estimator.",
                target.kind, target.name
            );
            let constant = selectivity
                .filter(|_| !target.built_in)
                .map(|selectivity| format!(", constant => {}", format_number(selectivity)));
            Advice::new(
                reason,
                constant.map(|constant| self.commands.attach(target, &constant)),
            )
        };
        policies.guessed.iter().map(advise).collect()
    }
}
