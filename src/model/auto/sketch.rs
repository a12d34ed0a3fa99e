//! A column's distribution in a few bars, each with the part that a clause keeps. `explain/` calls
//! `sketch`, and `report/histogram.rs` draws the bars. No estimate depends on them.

use super::{ValueSet, measure, points};
use crate::estimate::{
    ClauseId, Column, ColumnId, Condition, Connective, Estimate, Evidence, Operand, Range, Scale,
    Shape, Test, Truth, Value, Verdict,
};

/// An arbitrary limit, to keep the picture short.
const MOST_BARS: usize = 10;

/// Shares of the table's rows.
#[derive(Clone, Copy, Debug)]
pub struct Bar {
    /// The least value, and the value before which the bar ends. `None` is the bar for NULL.
    pub values: Option<(Value, Option<Value>)>,
    pub share: f64,
    pub kept: f64,
}

type Conditions<'a> = &'a dyn Fn(ClauseId) -> Option<Condition>;

/// For a leaf or a range on one column: that column, and its bars.
pub fn sketch(
    estimate: &Estimate,
    conditions: Conditions,
    evidence: &dyn Evidence,
) -> Option<(ColumnId, Vec<Bar>)> {
    let exact = || {
        let id = conditions(estimate.leaves()[0].clauses[0])?.column?;
        let column = evidence.column(id);
        let kept = set_of(estimate, conditions, column.ordered()?.1)?;
        let measure = |bar: ValueSet| {
            let both = ValueSet::combine(
                Connective::And,
                vec![bar, kept.clone()],
                column.scale.as_deref(),
            );
            measure::estimate(&column, &both).selectivity()
        };
        Some((id, bars(&column, measure)?))
    };
    let by_running = || {
        let program = evidence
            .program(
                *estimate
                    .clauses
                    .first()
                    .filter(|_| estimate.shape == Shape::Condition)?,
            )
            .ok()?;
        let [id] = *program.inputs() else {
            return None;
        };
        let column = evidence.column(id);
        let known = points::thin(points::known(&column).ok()?, program.affordable().max(1));
        let results = program
            .run(&known.iter().map(|point| point.value).collect::<Vec<_>>())
            .ok()?;
        let scale = column.scale.as_deref()?;
        let measure = |bar: ValueSet| {
            let inside = known.iter().zip(&results).filter(|(point, result)| {
                **result == Verdict::Holds
                    && point.value.map_or(bar.on_null == Some(true), |value| {
                        bar.contains(value, scale)
                    })
            });
            inside.map(|(point, _)| point.weight).sum()
        };
        Some((id, bars(&column, measure)?))
    };
    exact().or_else(by_running)
}

fn set_of(estimate: &Estimate, conditions: Conditions, scale: &dyn Scale) -> Option<ValueSet> {
    let mut parts = estimate
        .children
        .iter()
        .map(|child| set_of(child, conditions, scale));
    match estimate.shape {
        Shape::Range(connective) => Some(ValueSet::combine(
            connective,
            parts.collect::<Option<_>>()?,
            Some(scale),
        )),
        Shape::Truth(truth) => Some(parts.next()??.under(truth)),
        _ => {
            let condition = conditions(estimate.clauses[0]).filter(|c| c.faithful)?;
            let set = ValueSet::of(&condition.test, scale)?;
            Some(if condition.negated {
                set.under(Truth::NOT)
            } else {
                set
            })
        }
    }
}

/// Where the bars start: at each value if there are few, else evenly along the number line, or
/// through the known values if the type cannot make new ones.
fn edges(column: &Column) -> Option<(Vec<Value>, bool)> {
    let (distribution, scale) = column.ordered()?;
    let known = distribution.sorted_values(scale);
    if known.len() <= MOST_BARS {
        return Some((known, distribution.bounds().is_empty()));
    }
    let (low, high) = (known[0], known[known.len() - 1]);
    let even =
        (0..MOST_BARS).map(|bar| scale.interpolate(low, high, bar as f64 / MOST_BARS as f64));
    let by_rank = || {
        (0..MOST_BARS)
            .map(|bar| known[bar * known.len() / MOST_BARS])
            .collect()
    };
    let mut edges: Vec<Value> = even.collect::<Option<_>>().unwrap_or_else(by_rank);
    edges.dedup_by(|a, b| scale.compare(*a, *b).is_eq());
    Some((edges, false))
}

fn bars(column: &Column, kept: impl Fn(ValueSet) -> f64) -> Option<Vec<Bar>> {
    let scale = column.scale.as_deref()?;
    let (edges, single) = edges(column)?;
    let bar = |values, test: Test| {
        let set = ValueSet::of(&test, scale)?;
        let share = measure::estimate(column, &set).selectivity();
        Some(Bar {
            values,
            share,
            kept: kept(set).min(share),
        })
    };
    let steps = edges
        .iter()
        .enumerate()
        .map(|(index, edge)| match edges.get(index + 1) {
            _ if single => bar(
                Some((*edge, Some(*edge))),
                Test::Equal(Operand::Known(*edge)),
            ),
            next => {
                let range = Range {
                    high: next.and_then(|next| Range::below(Operand::Known(*next), false).high),
                    ..Range::above(Operand::Known(*edge), true)
                };
                bar(Some((*edge, next.copied())), Test::Range(range))
            }
        });
    let nulls = (column.null_fraction() > 0.0).then(|| bar(None, Test::IsNull));
    steps.chain(nulls).collect()
}
