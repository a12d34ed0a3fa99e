//! Walks a predicate for `model::estimate`, taking together the siblings that are not independent.
//! Mirrors `clause_selectivity_ext()` and `clauselist_selectivity_ext()` in clausesel.c.

use smallvec::{SmallVec, smallvec};

use super::auto::{self, Finding};
use super::node::Node;
use super::range::{self, Reach};
use super::{Context, counting, logic, vendor};
use crate::estimate::{
    ClauseEstimate, ClauseId, Column, ColumnId, Condition, Connective, Estimate, Method, Operand,
    Predicate, Rule, Selectivity, Shape, Test, Weakness,
};

const FOREIGN: Rule = Rule::new("server.foreign", "left to PostgreSQL");

pub fn estimate(context: Context, predicate: &Predicate) -> Node {
    context.evidence.checkpoint();
    match predicate {
        Predicate::Condition(condition) => leaf(context, condition),
        Predicate::Truth(id, truth, argument) => {
            let context = Context {
                needs_unknown: true,
                ..context
            };
            let mut node = estimate(context, argument);
            context
                .evidence
                .sample()
                .inspect(|sample| counting::mark(context, *sample, &mut node));
            let mut node = node.under(*truth);
            node.estimate = Estimate {
                clauses: smallvec![*id],
                shape: Shape::Truth(*truth),
                own: logic::truth(*truth, &node.estimate.own),
                children: vec![node.estimate],
            };
            node
        }
        Predicate::Compound(id, connective, parts) => {
            let parts = parts.iter().map(|part| estimate(context, part));
            let mut node = compound(context, *connective, parts.collect());
            if node.estimate.connective().is_some() {
                node.estimate.clauses = smallvec![*id];
            }
            node
        }
    }
}

fn leaf(context: Context, condition: &Condition) -> Node {
    let alone = |shape: Shape, own: ClauseEstimate| {
        Node::new(Estimate {
            clauses: smallvec![condition.id],
            shape,
            own,
            children: Vec::new(),
        })
    };
    if let Some(own) = condition.settled.clone() {
        return Node {
            settled: true,
            ..alone(Shape::Condition, own)
        };
    }
    let column = condition.column.map(|id| context.evidence.column(id));
    let column = column.as_deref();
    let mut found: Finding = match context.options.model.vendor() {
        _ if condition.foreign => Finding {
            set: (column.filter(|_| condition.faithful))
                .and_then(|column| auto::set_of(context, column, &condition.test)),
            means_its_test: condition.faithful,
            ..ClauseEstimate::constant(FOREIGN, 1.0).into()
        },
        Some(rules) => vendor::estimate(rules, context, column, &condition.test).into(),
        None => auto::condition(context, condition, column),
    };
    if column.is_some_and(|c| c.statistics.gap == Some(Weakness::AllNull)) {
        found.estimate.weakness = Some(Weakness::AllNull);
    } else if context.evidence.is_shown()
        && column.is_some_and(|column| meets_infinity(column, &condition.test))
    {
        found.estimate.weakness = Some(Weakness::NotFinite);
    }
    let shape = if condition.foreign {
        Shape::Foreign
    } else {
        Shape::Condition
    };
    let node = Node {
        column: found.column.or(condition.column),
        reach: if found.means_its_test {
            Reach::of(&condition.test)
        } else {
            Reach::default()
        },
        set: found.set,
        results: found.results,
        ..alone(shape, found.estimate)
    };
    if condition.negated {
        node.negated()
    } else {
        node
    }
}

/// Whether NaN or an infinity is among the constants, or at an end of what a range is cut from.
fn meets_infinity(column: &Column, test: &Test) -> bool {
    let Some(scale) = column.scale.as_deref() else {
        return false;
    };
    let distribution = column.statistics.distribution.iter();
    let distribution = distribution.filter(|_| matches!(test, Test::Range(_)));
    let ends = distribution.flat_map(|lists| lists.outermost());
    let constants = test.operands().into_iter().filter_map(Operand::known);
    constants.chain(ends).any(|value| !scale.is_finite(value))
}

/// Merges the parts on each column: bounds into a range, then sets of values into one set, then
/// clauses that were run. What is left is counted on the sample, or else taken as independent.
/// Without extended statistics, the server merges only the bounds, and only under AND.
fn compound(context: Context, connective: Connective, parts: Vec<Node>) -> Node {
    let reach = |node: &Node| match connective {
        Connective::And => node.reach.inside,
        Connective::Or => node.reach.outside,
    };
    let parts = merge(
        parts,
        |node| reach(node).is_some(),
        |id, members| {
            let column = context.evidence.column(id);
            let ranges = members.iter().filter_map(reach);
            let test = Test::Range(range::intersect(ranges, column.scale.as_deref()));
            // A bound with a known operand and no set is not in the column's order.
            let is_placed = |member: &Node| {
                member.set.is_some() || reach(member).is_some_and(|range| !range.is_known())
            };
            let set = members
                .iter()
                .all(is_placed)
                .then(|| auto::set_of(context, &column, &test))
                .flatten();
            let unmeasured = connective == Connective::And
                && set.is_some()
                && !context.evidence.is_shown()
                && context.evidence.sample().is_some();
            let own = match context.options.model.vendor() {
                _ if unmeasured => logic::constant(Some(true)),
                Some(rules) => vendor::estimate(rules, context, Some(&column), &test),
                None => {
                    let bounds = members
                        .iter()
                        .filter(|_| set.is_none() && connective == Connective::And);
                    let bounds: Vec<ClauseId> =
                        bounds.map(|member| member.estimate.clauses[0]).collect();
                    auto::merged_range(context, &column, &test, set.as_ref(), &bounds)
                }
            };
            let node = Node {
                column: Some(id),
                reach: Reach::of(&test),
                set,
                unmeasured,
                ..Node::group(Shape::Range(connective), own, members)
            };
            match connective {
                Connective::And => node,
                Connective::Or => node.negated(),
            }
        },
    );
    let parts = merge(
        parts,
        |node| node.set.is_some(),
        |id, mut members| {
            let column = context.evidence.column(id);
            members.iter_mut().for_each(|node| node.measure(&column));
            let sets = members.iter_mut().filter_map(|node| node.set.take());
            let (own, set) = auto::merged_sets(&column, connective, sets.collect());
            Node {
                column: Some(id),
                set: Some(set),
                ..Node::group(Shape::Compound(connective), own, members)
            }
        },
    );
    let mut parts = merge(
        parts,
        |node| !node.is_foreign() && (node.set.is_some() || node.results.is_some()),
        |id, mut members| {
            let column = context.evidence.column(id);
            members.iter_mut().for_each(|node| node.measure(&column));
            let parts: Vec<_> = members
                .iter()
                .map(|m| (&m.estimate.own, m.set.as_ref(), m.results.as_ref()))
                .collect();
            let (own, results) = auto::run_together(&column, connective, &parts);
            Node {
                column: Some(id),
                results,
                ..Node::group(Shape::Compound(connective), own, members)
            }
        },
    );
    if parts.len() == 1 {
        return parts.swap_remove(0);
    }
    let counted = context.evidence.sample().and_then(|sample| {
        let extended = context.evidence.has_extended_statistics().then(|| {
            for part in &mut parts {
                part.column
                    .inspect(|id| part.measure(&context.evidence.column(*id)));
            }
            together(context, connective, &parts)
        });
        parts
            .iter_mut()
            .for_each(|part| counting::mark(context, sample, part));
        counting::together(
            context,
            sample,
            connective,
            &parts,
            extended.filter(auto::is_extended).as_ref(),
        )
    });
    let (own, marks) = counted.unwrap_or_else(|| (together(context, connective, &parts), None));
    Node {
        marks,
        ..Node::group(Shape::Compound(connective), own, parts)
    }
}

/// Replaces the `eligible` parts on each column by one node, in the place of the first.
/// Parts that are all foreign stay apart, since the planner combines those itself.
fn merge(
    parts: Vec<Node>,
    eligible: impl Fn(&Node) -> bool,
    combine: impl Fn(ColumnId, Vec<Node>) -> Node,
) -> Vec<Node> {
    let keyed = parts.iter().enumerate().filter(|(_, part)| eligible(part));
    let mut keyed: SmallVec<[(usize, usize); 16]> = keyed
        .filter_map(|(place, part)| Some((part.column?.0, place)))
        .collect();
    keyed.sort_unstable();
    let mut groups: SmallVec<[&[(usize, usize)]; 8]> = keyed.chunk_by(|a, b| a.0 == b.0).collect();
    groups.retain(|group| {
        group.len() > 1 && !group.iter().all(|(_, place)| parts[*place].is_foreign())
    });
    if groups.is_empty() {
        return parts;
    }
    let mut places: Vec<Option<Node>> = parts.into_iter().map(Some).collect();
    for group in groups {
        let mut members = Vec::with_capacity(group.len());
        members.extend(group.iter().filter_map(|(_, place)| places[*place].take()));
        let (column, first) = group[0];
        places[first] = Some(combine(ColumnId(column), members));
    }
    let mut merged = Vec::with_capacity(places.len());
    merged.extend(places.into_iter().flatten());
    merged
}

/// The selectivity of parts that were not merged. They are taken as independent, which is wrong for
/// correlated columns, so `auto` applies the correction from any extended statistics.
fn together(context: Context, connective: Connective, parts: &[Node]) -> ClauseEstimate {
    let (foreign, ours): (Vec<&Node>, Vec<&Node>) = parts.iter().partition(|n| n.is_foreign());
    let foreign: Vec<ClauseId> = foreign.iter().map(|n| n.estimate.clauses[0]).collect();
    let theirs = (!foreign.is_empty()).then(|| {
        let joint = context.evidence.server_joint(connective, &foreign);
        ClauseEstimate::constant(FOREIGN, joint.unwrap_or(Selectivity::UNINFORMED).get())
    });
    let estimates = ours.iter().map(|node| &node.estimate.own);
    let estimates: Vec<&ClauseEstimate> = estimates.chain(&theirs).collect();
    let independent = logic::independent(connective, &estimates);
    if context.options.model.vendor().is_some() {
        return independent;
    }
    let clauses = ours.iter().map(|node| node.estimate.clauses.as_slice());
    let clauses = clauses.chain(theirs.is_some().then_some(foreign.as_slice()));
    let is_declared = |place: usize| {
        let mut leaves = ours
            .get(place)
            .into_iter()
            .flat_map(|node| node.estimate.leaves());
        leaves.any(|leaf| leaf.own.method == Method::Declared)
    };
    auto::correlated(
        context,
        connective,
        independent,
        &estimates,
        clauses,
        is_declared,
    )
}
