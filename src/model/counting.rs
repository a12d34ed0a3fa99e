//! Decides which nodes of a predicate are counted on the sample, for `combine.rs` and `mod.rs`.
//! Whatever can be marked for every row is, from the leaves up. The rest is run row by row, as high
//! up as possible, so that the budget goes to the whole and not to its parts.

use super::auto::aged::{self, Dispute};
use super::auto::{self, sampled};
use super::node::Node;
use super::{Context, logic};
use crate::estimate::{
    ClauseEstimate, ClauseId, ColumnId, Connective, Estimate, Method, Sample, Selectivity, Shape,
};
use crate::sample::Marks;
use crate::sample::combine::{ENOUGH_HITS, Prior};

/// Counts a node that will not be merged any further, if that is cheap.
pub fn mark(context: Context, sample: &dyn Sample, node: &mut Node) {
    if node.marks.is_some() || node.settled {
        return;
    }
    let column = node.column.map(|id| (id, context.evidence.column(id)));
    let by_set = || {
        sampled::marks_of_set(
            sample,
            column.as_ref()?.0,
            &column.as_ref()?.1,
            node.set.as_ref()?,
            context.needs_unknown,
        )
    };
    let connective = node.estimate.connective().unwrap_or(Connective::And);
    node.marks =
        by_set().or_else(|| sampled::marks_by_value(sample, &node.estimate.clauses, connective));
    if let Some((id, column)) = &column
        && node.unmeasured
        && (node
            .marks
            .as_ref()
            .is_none_or(|marks| marks.holds.count() < ENOUGH_HITS)
            || sample.is_superseded(*id))
    {
        node.measure(column);
    }
    node.unmeasured = false;
    let estimate = &mut node.estimate;
    if estimate.shape == Shape::Foreign
        && let Some(theirs) = context
            .evidence
            .server_joint(Connective::And, &estimate.clauses)
    {
        estimate.own = ClauseEstimate {
            selectivity: theirs,
            method: Method::Uniform,
            ..estimate.own.clone()
        };
    }
    let measured_on = column
        .as_ref()
        .map(|(_, column)| column.as_ref())
        .filter(|_| node.set.is_some());
    // A lookup by unique key is one row, which no count improves on. 1.5 allows for rounding.
    let is_key = measured_on.is_some_and(|column| {
        column.statistics.unique && estimate.own.selectivity() * column.statistics.rows <= 1.5
    });
    if let Some(marks) = node.marks.as_ref().filter(|_| !is_key) {
        let counted = sampled::estimate(sample, marks, sampled::prior(&estimate.own, measured_on));
        let measured = node.column.filter(|_| node.set.is_some());
        let overruled = overruled(
            context,
            sample,
            estimate,
            measured,
            &counted,
            marks.holds.count() > 0,
        );
        node.overruled = overruled.is_some();
        estimate.own = overruled.unwrap_or(counted);
    }
}

/// What stands in the place of a count that must give way. `measured` is the column whose
/// distribution the estimate was measured on, if it was.
fn overruled(
    context: Context,
    sample: &dyn Sample,
    estimate: &Estimate,
    measured: Option<ColumnId>,
    counted: &ClauseEstimate,
    has_hits: bool,
) -> Option<ClauseEstimate> {
    let on_its_column = || {
        let id = measured.or_else(|| sample.only_column(&estimate.clauses))?;
        let dispute = Dispute {
            id,
            column: &context.evidence.column(id),
            expected: &estimate.own,
            is_measured: measured.is_some(),
            counted,
            has_hits,
        };
        aged::overruled(sample, &dispute)
    };
    let run_among = measured.is_none().then_some(1.0);
    on_its_column().or_else(|| {
        yielding(
            context,
            sample,
            &[estimate],
            run_among,
            estimate.own.selectivity(),
            counted,
        )
    })
}

/// The count of some parts, moved toward what newer statistics expect, unless that is a default.
///
/// If the parts were run on the statistics, `run_among` is the share of the rows that they are
/// counted among. A few bounds then say little against the count. But where the server goes by the
/// same bounds, the count yields all the same, so that it is never the worse of the two.
fn yielding(
    context: Context,
    sample: &dyn Sample,
    parts: &[&Estimate],
    run_among: Option<f64>,
    expected: f64,
    counted: &ClauseEstimate,
) -> Option<ClauseEstimate> {
    /// The random rows that 100 evenly spaced bounds are worth. A guess.
    const BOUNDS_WORTH: f64 = 200.0;
    (sample.changed_share() > 0.0).then_some(())?;
    let leaves: Vec<&Estimate> = parts.iter().flat_map(|part| part.leaves()).collect();
    let clauses: Vec<ClauseId> = leaves
        .iter()
        .flat_map(|leaf| &leaf.clauses)
        .copied()
        .collect();
    if leaves.iter().any(|leaf| leaf.own.method == Method::Default)
        || !sample.is_any_superseded(&clauses)
    {
        return None;
    }
    let is_informed = |id: &ClauseId| {
        context
            .evidence
            .server(*id)
            .is_some_and(|server| server.informed)
    };
    let blurred = run_among.filter(|_| !clauses.iter().all(is_informed));
    aged::moved(
        sample,
        expected,
        blurred.map_or(0.0, |among| among / BOUNDS_WORTH),
        counted,
    )
}

/// A compound is a guess if any clause in it is.
fn prior_of(parts: &[&Estimate], selectivity: f64) -> Prior {
    let mut leaves = parts.iter().flat_map(|part| part.leaves());
    match leaves.any(|leaf| auto::is_guess(&leaf.own)) {
        true => Prior::guess(selectivity),
        false => Prior::informed(selectivity),
    }
}

/// The AND or OR of parts that have marks.
fn marked_together(
    sample: &dyn Sample,
    connective: Connective,
    parts: &[(&Node, &Marks)],
    extended: Option<&ClauseEstimate>,
) -> Option<(ClauseEstimate, Marks)> {
    let now: Vec<(&ClauseEstimate, &Marks)> = parts
        .iter()
        .map(|(part, marks)| (&part.estimate.own, *marks))
        .collect();
    if let [(own, marks)] = now[..] {
        return Some((own.clone(), marks.clone()));
    }
    if !parts.iter().any(|(part, _)| part.overruled) {
        return sampled::together(sample, connective, &now, extended);
    }
    let as_counted = |(part, marks): &(&Node, &Marks)| {
        let mut own = part.estimate.own.clone();
        if part.overruled {
            own.selectivity =
                Selectivity::new(marks.holds.count() as f64 / sample.rows().len() as f64);
        }
        own
    };
    let then: Vec<ClauseEstimate> = parts.iter().map(as_counted).collect();
    let then: Vec<(&ClauseEstimate, &Marks)> = then
        .iter()
        .zip(parts)
        .map(|(own, part)| (own, part.1))
        .collect();
    let (counted, marks) = sampled::together(sample, connective, &then, None)?;
    let [then, now]: [Vec<&ClauseEstimate>; 2] =
        [then, now].map(|all| all.iter().map(|part| part.0).collect());
    let adjusted = || aged::adjusted(connective, &counted, &then, &now);
    Some((extended.cloned().unwrap_or_else(adjusted), marks))
}

/// The selectivity of marked parts, and of an AND's other parts run on the rows that those leave.
/// Parts that cannot be run are taken as independent of those. `extended` is what extended
/// statistics say of all the parts.
pub fn together(
    context: Context,
    sample: &dyn Sample,
    connective: Connective,
    parts: &[Node],
    extended: Option<&ClauseEstimate>,
) -> Option<(ClauseEstimate, Option<Marks>)> {
    let marked: Vec<(&Node, &Marks)> = parts
        .iter()
        .filter_map(|part| Some((part, part.marks.as_ref()?)))
        .collect();
    if marked.len() == parts.len() {
        let (whole, marks) = marked_together(sample, connective, &marked, extended)?;
        let moved = extended.and_then(|extended| {
            let estimates: Vec<&Estimate> = parts.iter().map(|part| &part.estimate).collect();
            yielding(
                context,
                sample,
                &estimates,
                None,
                extended.selectivity(),
                &whole,
            )
        });
        return Some((moved.unwrap_or(whole), Some(marks)));
    }
    if connective == Connective::Or || extended.is_some() {
        return extended.map(|whole| (whole.clone(), None));
    }
    let counted = marked_together(sample, connective, &marked, None);

    let others = parts.iter().filter(|part| part.marks.is_none());
    let can_run = |part: &&Node| {
        !part.settled
            && sample
                .program(Connective::And, &part.estimate.clauses)
                .is_some()
    };
    let (runnable, mut apart): (Vec<&Node>, Vec<&Node>) = others.partition(can_run);
    let estimates: Vec<&Estimate> = runnable.iter().map(|part| &part.estimate).collect();
    let clauses: Vec<ClauseId> = estimates
        .iter()
        .flat_map(|estimate| &estimate.clauses)
        .copied()
        .collect();
    let prior = prior_of(
        &estimates,
        estimates
            .iter()
            .map(|estimate| estimate.own.selectivity())
            .product(),
    );
    let run = match &counted {
        _ if clauses.is_empty() => None,
        Some((counted, marks)) => {
            sampled::by_surviving_row(sample, (counted, marks), &clauses, prior)
        }
        None => sampled::by_row(sample, Connective::And, &clauses, prior).map(|(run, _)| run),
    };
    let among = counted
        .as_ref()
        .map_or(1.0, |(counted, _)| counted.selectivity());
    let run = run.map(|run| {
        yielding(
            context,
            sample,
            &estimates,
            Some(among),
            among * prior.selectivity,
            &run,
        )
        .unwrap_or(run)
    });
    apart.extend(runnable.into_iter().filter(|_| run.is_none()));
    let known = run.or(counted.map(|(counted, _)| counted))?;
    if apart.is_empty() {
        return Some((known, None));
    }
    let pieces: Vec<&ClauseEstimate> = [&known]
        .into_iter()
        .chain(apart.iter().map(|part| &part.estimate.own))
        .collect();
    let mut whole = logic::independent(connective, &pieces);
    whole.derivation.basis = Some(Box::new(known.derivation));
    Some((whole, None))
}

/// Runs a node row by row, unless it has been counted, in whole or in part.
/// `measured` is as for [`overruled`].
pub fn run(
    context: Context,
    sample: &dyn Sample,
    estimate: &mut Estimate,
    measured: Option<ColumnId>,
) {
    let is_counted = |estimate: &Estimate| {
        estimate.own.method == Method::Sample
            || estimate.own.derivation.rule.id == "auto.unique"
            || aged::has_overruled(&estimate.own)
    };
    let negates_a_count =
        matches!(estimate.shape, Shape::Truth(_)) && is_counted(&estimate.children[0]);
    if is_counted(estimate)
        || negates_a_count
        || estimate
            .leaves()
            .iter()
            .any(|leaf| leaf.own.method == Method::Declared)
    {
        return;
    }
    let connective = estimate.connective().unwrap_or(Connective::And);
    let prior = match auto::is_extended(&estimate.own) {
        true => sampled::prior(&estimate.own, None),
        false => prior_of(&[estimate], estimate.own.selectivity()),
    };
    if let Some((counted, has_hits)) = sampled::by_row(sample, connective, &estimate.clauses, prior)
    {
        estimate.own =
            overruled(context, sample, estimate, measured, &counted, has_hits).unwrap_or(counted);
    }
}

/// For an explanation, counts the nodes below the whole too, each with a budget of its own.
pub fn run_parts(context: Context, sample: &dyn Sample, estimate: &mut Estimate) {
    context.evidence.checkpoint();
    for child in estimate
        .children
        .iter_mut()
        .filter(|_| !matches!(estimate.shape, Shape::Range(_)))
    {
        sample.renew_budget();
        run(context, sample, child, None);
        run_parts(context, sample, child);
    }
}
