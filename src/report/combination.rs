//! The causes that lie in an AND or an OR, and in none of its parts. `diagnosis.rs` asks.

use super::advice::Cause;
use super::diagnosis::{CURED, Doctor, GOOD, q_error};
use super::facts::{Facts, Form, Key};
use super::{Advice, Node};
use crate::estimate::{format_number, shorten};

/// Extended statistics cover at most this many keys (`STATS_MAX_DIMENSIONS`).
const MOST_KEYS: usize = 8;

/// A scan that an index narrows to fewer rows than this pays for too few runs of a clause on a
/// sample. A guess.
const CHEAP_SCAN: f64 = 1_000.0;

impl Node {
    fn leaves(&self) -> Vec<(&Self, &Facts)> {
        let nodes = self.flattened().into_iter();
        nodes
            .filter_map(|(_, node)| Some((node, node.facts.as_ref()?)))
            .collect()
    }
}

impl Doctor<'_> {
    /// Whether a clause must be run row by row, on a budget that the others cut short by finding
    /// few rows in an index.
    pub(super) fn is_too_cheap_to_count(&self, node: &Node) -> bool {
        let is_run = |facts: &Facts| {
            facts.calls_user_code || facts.sources.iter().any(|source| source.columns.len() > 1)
        };
        let (run, looked_up): (Vec<_>, Vec<_>) = node
            .leaves()
            .into_iter()
            .partition(|(_, facts)| is_run(facts));
        let shares = looked_up
            .iter()
            .filter_map(|(leaf, _)| Some(leaf.planner_rows? / self.table_rows));
        !run.is_empty()
            && looked_up.iter().any(|(_, facts)| facts.is_indexed)
            && shares.product::<f64>() * self.table_rows < CHEAP_SCAN
    }

    /// What is still wrong once each part is right.
    pub(super) fn combination(&self, node: &Node) -> Option<Cause> {
        let actual = node.actual_rows? as f64;
        if !node.is_off() || node.children.len() < 2 {
            return None;
        }
        let parts = node.children.iter();
        let counts: Vec<f64> =
            (parts.clone().map(|part| Some(part.actual_rows? as f64))).collect::<Option<_>>()?;
        let leaves = node.leaves();
        let all_facts: Vec<&Facts> = leaves.iter().map(|(_, facts)| *facts).collect();
        let fewest = counts.iter().copied().reduce(f64::min)?;
        // Only an AND keeps no more than each of its parts.
        let is_and = actual <= fewest;
        let independent = |rows: &[f64]| {
            let shares = rows.iter().map(|rows| (rows / self.table_rows).min(1.0));
            let share: f64 = match is_and {
                true => shares.product(),
                false => 1.0 - shares.map(|share| 1.0 - share).product::<f64>(),
            };
            share * self.table_rows
        };
        let some_are_off = parts.clone().any(Node::is_off);
        if some_are_off {
            let cured = |(part, count): (&Node, &f64)| {
                part.planner_rows
                    .filter(|_| !part.is_off())
                    .unwrap_or(*count)
            };
            let foreseen = independent(&parts.zip(&counts).map(cured).collect::<Vec<_>>());
            // Behind a view or a policy, the rows that the shares are of are only an estimate.
            if q_error(foreseen, actual) < CURED || !all_facts.iter().all(|f| f.sees_every_row) {
                return None;
            }
        }
        let sample = self.sample(node, &all_facts);
        if q_error(independent(&counts), actual) < GOOD.sqrt() {
            let reason = "The clauses are independent, but the errors of their estimates add up.";
            return Some(Cause::new(reason, sample));
        }
        let reason = match some_are_off {
            true => {
                "Even with each clause right, the combination would not be: the columns are correlated."
            }
            false => {
                "Each clause alone is right, but the combination is not: the columns are correlated."
            }
        };
        let reason = match self.is_too_cheap_to_count(node) {
            true => format!(
                "{reason} A sample can show that only with a higher pg_selectivity.budget, as the scan is planned to be cheap."
            ),
            false => reason.to_owned(),
        };
        // If one clause keeps little more than all of them, its column determines the others.
        let determined = is_and && q_error(fewest, actual) < GOOD;
        let source = all_facts.iter().find_map(|facts| facts.sources.first());
        let statistics = (source.filter(|source| determined && !source.is_sampled))
            .zip(dependent_keys(&leaves))
            .and_then(|(source, keys)| self.commands.statistics(source, &keys));
        Some(Cause::new(reason, statistics.into_iter().chain(sample)))
    }

    /// Points at the part that is furthest off, or else at one that nothing is known of.
    pub(super) fn blame(&self, root: &Node) -> Option<Advice> {
        if !root.is_off() || !root.advice.is_empty() {
            return None;
        }
        let nodes = root.flattened().into_iter().map(|(_, node)| node);
        let causes = (nodes.zip(1..).skip(1))
            .filter(|(node, _)| node.children.is_empty() || !node.advice.is_empty());
        let name = |node: &Node, number: i32| {
            format!("Node {number} ({})", shorten(node.clause.clone(), 60))
        };
        let errors = (causes.clone().filter(|(node, _)| node.is_off()))
            .filter_map(|(node, number)| Some((node.planner_error()?, number, node)));
        if let Some((error, number, node)) =
            errors.max_by(|a, b| a.0.total_cmp(&b.0).then(b.1.cmp(&a.1)))
        {
            let (name, error) = (
                name(node, number),
                format_number((error * 10.0).round() / 10.0),
            );
            let reason =
                format!("{name} adds most to the error: the planner is off by {error}x there.");
            return Some(Advice::new(reason, []));
        }
        let reason = match causes.clone().find(|(node, _)| node.actual_rows.is_none()) {
            Some((node, number)) => format!(
                "{} cannot be counted alone, and the clauses that can are right. Whether the error \
                 is its own or the combination's is unknown.",
                name(node, number)
            ),
            None => "The cause is unknown.".to_owned(),
        };
        let leaves: Vec<&Facts> = root.leaves().into_iter().map(|(_, facts)| facts).collect();
        Some(Advice::offering(reason, self.sample(root, &leaves)))
    }
}

/// Whoever runs every cure may expect the whole to be right. So where one error has none, the
/// others' statements go into their reasons.
pub(super) fn withhold_partial_cures(root: &mut Node) {
    let is_far_off = |node: &Node| node.planner_error().is_some_and(|error| error > CURED);
    let stays = |node: &Node| is_far_off(node) && !node.advice.is_empty() && node.cure().is_empty();
    let mut pending = vec![&*root];
    let mut is_partial = false;
    while let Some(node) = pending.pop() {
        is_partial |= stays(node);
        // The cure of an AND or an OR counts it whole.
        pending.extend(node.children.iter().filter(|_| node.cure().is_empty()));
    }
    let mut pending = Vec::from_iter((is_partial && is_far_off(root)).then_some(root));
    while let Some(node) = pending.pop() {
        for advice in node.advice.iter_mut().filter(|a| !a.cure.is_empty()) {
            let statements = std::mem::take(&mut advice.cure).join("; ");
            advice.reason +=
                &format!(" This would cure the part, but not the whole: {statements};");
        }
        pending.extend(&mut node.children);
    }
}

/// The keys for `dependencies`, which serve only equalities.
fn dependent_keys<'a>(leaves: &[(&Node, &'a Facts)]) -> Option<Vec<&'a Key>> {
    let mut keys: Vec<&Key> = Vec::new();
    for (node, facts) in leaves {
        let key = (facts.safe_key(node.actual_rows.is_some()))
            .filter(|key| key.is_ordered && facts.form == Form::Equality && facts.countable)?;
        if keys.iter().all(|seen| seen.sql != key.sql) {
            keys.push(key);
        }
    }
    (2..=MOST_KEYS).contains(&keys.len()).then_some(keys)
}
