//! Which steps of a plan are run for each row of a nested loop, with values from that row.

use std::ops::Range;

use super::{Kind, Step};

/// The step and all that are under it.
pub fn under(steps: &[Step], place: usize) -> Range<usize> {
    let below = steps[place + 1..]
        .iter()
        .take_while(|own| own.depth > steps[place].depth);
    place..place + 1 + below.count()
}

/// The outer sides of the loops that repeat a scan or a join, the nearest first.
pub fn looped_by(steps: &[Step], place: usize) -> impl Iterator<Item = usize> {
    let is_fit = [Kind::Scan, Kind::Join, Kind::Append].contains(&steps[place].kind);
    let chain = std::iter::successors(is_fit.then_some(place), |own| steps[*own].parent);
    chain.filter_map(|own| {
        let parent = &steps[steps[own].parent?];
        (parent.is_type(&["Nested Loop"]) && parent.inputs.get(1) == Some(&own))
            .then(|| parent.inputs[0])
    })
}

/// Whether a step's conditions name a relation under `outer`.
pub fn is_given(steps: &[Step], place: usize, outer: usize) -> bool {
    let conditions = steps[place].conditions();
    let aliases = under(steps, outer).filter_map(|own| steps[own].text("Alias"));
    let mut aliases = aliases.flat_map(|alias| [format!("{alias}."), format!("{alias}\".")]);
    aliases.any(|alias| conditions.iter().any(|own| own.contains(&alias)))
}
