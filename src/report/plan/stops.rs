//! Which steps of a plan need not have been run to their end, so that too few rows are no error.

use super::Step;

/// What EXPLAIN does not say of that.
#[derive(Default)]
pub struct Endings {
    /// The names of the subqueries whose every row is read.
    pub finished_subplans: Vec<String>,
    /// Some LIMIT is no constant, so the plan's rows do not tell whether it was reached.
    pub has_open_limit: bool,
    /// The statement was asked for its first rows only.
    pub is_stopped: bool,
}

/// Whether a step may leave one of its inputs unfinished.
fn leaves_unfinished(steps: &[Step], parent: &Step, child: &Step, endings: &Endings) -> bool {
    let is_inner = child.is("Parent Relationship", &["Inner"]);
    let keeps_all = match is_inner {
        true => parent.is("Join Type", &["Right", "Right Anti", "Full"]),
        false => parent.is("Join Type", &["Left", "Anti", "Full"]),
    };
    let is_empty = |inner: &usize| steps[*inner].actual_rows == Some(0.0);
    let stops = match parent.text("Node Type").unwrap_or_default() {
        "Sort" | "Hash" | "Bitmap Heap Scan" => return false,
        "Aggregate" | "SetOp" if !parent.is("Strategy", &["Sorted", "Mixed"]) => return false,
        "Limit" => endings.has_open_limit || parent.actual_rows >= Some(parent.rows),
        "Merge Join" => !keeps_all,
        "Hash Join" => !keeps_all && parent.inputs.last().is_some_and(is_empty),
        "Nested Loop" => {
            is_inner && (parent.flag("Inner Unique") || parent.is("Join Type", &["Semi", "Anti"]))
        }
        "WindowAgg" => parent.text("Run Condition").is_some(),
        _ => false,
    };
    stops || parent.may_stop
}

fn may_stop(steps: &[Step], step: &Step, endings: &Endings) -> bool {
    // It was asked for a row, and had none.
    if step.loops() == 1.0 && step.actual_rows == Some(0.0) {
        return false;
    }
    let Some(name) = step.text("Subplan Name") else {
        let by = |parent: usize| leaves_unfinished(steps, &steps[parent], step, endings);
        return step.parent.map_or(endings.is_stopped, by);
    };
    match name.strip_prefix("CTE ") {
        Some(cte) => steps
            .iter()
            .filter(|own| own.is_type(&["CTE Scan"]) && own.is("CTE Name", &[cte]))
            .any(|reader| reader.may_stop),
        None => !endings.finished_subplans.iter().any(|own| own == name),
    }
}

/// A CTE may come before its readers, so this goes round until nothing changes.
pub fn mark(steps: &mut [Step], endings: &Endings) {
    let mut is_changed = true;
    while std::mem::take(&mut is_changed) {
        for place in 0..steps.len() {
            if !steps[place].may_stop && may_stop(steps, &steps[place], endings) {
                (steps[place].may_stop, is_changed) = (true, true);
            }
        }
    }
}
