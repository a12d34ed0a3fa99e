//! A comparison on an order-preserving expression, turned into one on its column for `auto/mod.rs`.
//! `at::date = d` holds for a stretch of `at` that may fall between two bounds. Searching for where
//! the expression passes each constant finds that stretch, however narrow.

use std::cmp::Ordering;

use super::{ValueSet, points};
use crate::estimate::{Column, ColumnId, Condition, Program, Scale, Value};
use crate::model::Context;
use crate::model::histogram::Cut;

/// Each round of the search tries this many values, which leaves a sixteenth of the stretch. The
/// number is a guess at a good size for a batch.
const BRANCHES: usize = 15;
/// Narrows a bucket to one part in 16^8 = 2^32. It is a guess that this is enough.
const MOST_ROUNDS: usize = 8;
/// Most expressions should show within this many values that they keep no order. A guess.
const FIRST_LOOK: usize = 12;

/// The column under the condition's expression, and the values of it that pass. `wanted` is
/// what the expression must give. An expression that is in order on the values tried is assumed to
/// be so between them.
pub fn invert(
    context: Context,
    condition: &Condition,
    expression: &Column,
    wanted: &ValueSet,
) -> Option<(ColumnId, ValueSet)> {
    let program = context.evidence.operand(condition.id).ok()?;
    let [id] = *program.inputs() else {
        return None;
    };
    let column = context.evidence.column(id);
    let (distribution, scale) = column.ordered()?;
    // One made-up value in each bucket keeps evenly spaced bounds from hiding a period.
    let mut inputs = points::spread(&column, 1);
    if inputs.is_empty()
        || program.affordable() < 2 * inputs.len() + wanted.cuts().len() * BRANCHES * MOST_ROUNDS
    {
        return None;
    }
    inputs.extend(distribution.known_values());
    inputs.sort_by(|a, b| scale.compare(*a, *b));
    let mut search = Search {
        program: program.as_ref(),
        input: scale,
        output: expression.scale.as_deref()?,
        direction: Ordering::Less,
    };
    let some: Vec<Value> = inputs
        .iter()
        .copied()
        .step_by(inputs.len().div_ceil(FIRST_LOOK))
        .collect();
    search.ordered_outputs(&some)?;
    let outputs = search.ordered_outputs(&inputs)?;

    let mut cuts = wanted
        .cuts()
        .iter()
        .map(|cut| search.cut(*cut, &inputs, &outputs))
        .collect::<Option<Vec<Cut>>>()?;
    let descending = search.direction == Ordering::Greater;
    if descending {
        cuts.reverse();
    }
    let for_null = (column.null_fraction() > 0.0).then(|| program.evaluate(&[None]));
    let on_null = match for_null.transpose().ok()?.and_then(|outputs| outputs[0]) {
        Some(value) => Some(wanted.contains(value, search.output)),
        None => wanted.on_null,
    };
    let starts_inside = wanted.starts_inside() != (descending && cuts.len() % 2 == 1);
    Some((id, ValueSet::from_cuts(starts_inside, cuts, on_null, scale)))
}

struct Search<'a> {
    program: &'a dyn Program,
    input: &'a dyn Scale,
    output: &'a dyn Scale,
    /// How each output compares with the next, where they differ.
    direction: Ordering,
}

impl Search<'_> {
    fn outputs(&self, inputs: &[Value]) -> Option<Vec<Value>> {
        let inputs: Vec<Option<Value>> = inputs.iter().copied().map(Some).collect();
        let affordable = inputs.len() <= self.program.affordable();
        affordable.then(|| self.program.evaluate(&inputs).ok()?.into_iter().collect())?
    }

    /// `None` unless the outputs never turn back, and are not all the same.
    fn ordered_outputs(&mut self, inputs: &[Value]) -> Option<Vec<Value>> {
        let outputs = self.outputs(inputs)?;
        let steps = outputs
            .windows(2)
            .map(|pair| self.output.compare(pair[0], pair[1]));
        let mut steps = steps.filter(|step| step.is_ne());
        let direction = steps.next()?;
        let steady = steps.all(|step| step == direction);
        self.direction = direction;
        steady.then_some(outputs)
    }

    /// How many of the outputs come before the cut, going along the column.
    fn before(&self, cut: Cut, outputs: &[Value]) -> usize {
        outputs.partition_point(|value| {
            cut.exceeds(*value, self.output) == (self.direction == Ordering::Less)
        })
    }

    fn cut(&self, cut: Cut, inputs: &[Value], outputs: &[Value]) -> Option<Cut> {
        let place = |value: Value, after: bool| Some(Cut { value, after });
        let (mut low, mut high) = match self.before(cut, outputs) {
            0 => return place(inputs[0], false),
            all if all == inputs.len() => return place(inputs[all - 1], true),
            next => (inputs[next - 1], inputs[next]),
        };
        for _ in 0..MOST_ROUNDS {
            let step = |step: usize| {
                self.input
                    .interpolate(low, high, step as f64 / (BRANCHES + 1) as f64)
            };
            let mut between: Vec<Value> = (1..=BRANCHES).filter_map(step).collect();
            between.retain(|value| {
                self.input.compare(low, *value).is_lt() && self.input.compare(*value, high).is_lt()
            });
            if between.is_empty() {
                break;
            }
            let next = self.before(cut, &self.outputs(&between)?);
            low = next.checked_sub(1).map_or(low, |last| between[last]);
            high = between.get(next).copied().unwrap_or(high);
        }
        place(high, false)
    }
}
