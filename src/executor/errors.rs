//! Where the errors of one run start, found as `explain_plan_selectivity` finds them.

use pgrx::pg_sys::Oid;

use crate::feedback::findings::Misestimate;
use crate::pg::runs::{Ending, Run};
use crate::pg::statement::Described;
use crate::pg::{catalog, guard, settings, store, tables};
use crate::report::plan::{self, Count, Kind, Origin, Step, q_error};
use crate::report::without_constants;
use crate::sample_store::tune::Needs;

/// What is kept of one statement. Choices, to fit its record.
const MOST_ERRORS: usize = 3;
const MOST_RELATIONS: usize = 32;
const MOST_BYTES: usize = 300;

/// The worst comes first. `None` if the run does not tell.
pub fn of(run: &Run, needs: &Needs) -> Option<Vec<Misestimate>> {
    let counts = run.is_counted.then(|| run.counts())?;
    if run.ending == Ending::Cancelled {
        return so_far(&counts, needs).map(|error| vec![error]);
    }
    if !counts.iter().any(Count::may_be_origin) {
        return Some(Vec::new());
    }
    guard::can_trap().then_some(())?;
    let find = || guard::in_own_memory(|| in_plan(&run.describe()?, needs));
    guard::attempt(find).ok()?
}

/// An unfinished run shows only where there were too many rows, and the plan can no longer be named.
fn so_far(counts: &[Count], needs: &Needs) -> Option<Misestimate> {
    let excess = |count: &&Count| count.actual_rows / count.rows.max(1.0);
    let wrong = counts
        .iter()
        .filter(|count| count.is_wrong() && excess(count) > 1.0);
    let worst = wrong.max_by(|a, b| excess(a).total_cmp(&excess(b)))?;
    (!needs.tables.is_empty()).then(|| Misestimate {
        relations: needs
            .tables
            .iter()
            .take(MOST_RELATIONS)
            .map(|table| table.to_u32())
            .collect(),
        operation: "Cancelled".to_owned(),
        clause: None,
        rows: worst.rows,
        actual_rows: worst.actual_rows,
    })
}

fn shortened(mut text: String) -> String {
    if text.len() > MOST_BYTES {
        text.truncate(text.floor_char_boundary(MOST_BYTES));
        text += "...";
    }
    text
}

/// The planner's state is gone, so a lookup is known by its conditions alone.
fn is_lookup(steps: &[Step], place: usize) -> bool {
    plan::looped_by(steps, place)
        .any(|outer| plan::under(steps, place).any(|own| plan::is_given(steps, own, outer)))
}

/// A join's own conditions may all have gone into the lookup under it.
fn conditions(steps: &[Step], place: usize) -> Vec<&str> {
    let step = &steps[place];
    let mut all = step.conditions();
    if let [outer, inner] = step.inputs[..]
        && step.is_type(&["Nested Loop"])
    {
        let given = plan::under(steps, inner).find(|own| plan::is_given(steps, *own, outer));
        all.extend(given.into_iter().flat_map(|own| steps[own].conditions()));
    }
    all
}

fn in_plan(described: &Described, needs: &Needs) -> Option<Vec<Misestimate>> {
    let steps = plan::steps(&described.json, &described.endings, settings::divisor)?;
    let table = |place: usize| {
        let alias = steps[place].text("Alias")?;
        described.scans.iter().find(|own| own.alias == alias)?.table
    };
    let origins = plan::origins(&steps, &|place| is_lookup(&steps, place), &|place| {
        catalog::counted_rows(table(place)?)
    });
    let gap = |origin: &Origin| {
        let step = &steps[origin.step];
        origin
            .walked
            .unwrap_or((step.whole, step.actual_whole.unwrap_or(step.whole)))
    };
    let mut ranked: Vec<(usize, (f64, f64))> =
        origins.iter().map(|own| (own.step, gap(own))).collect();
    ranked.sort_by(|a, b| q_error(b.1.0, b.1.1).total_cmp(&q_error(a.1.0, a.1.1)));
    let families: Vec<Vec<Oid>> = needs
        .tables
        .iter()
        .map(|own| tables::inheritors(*own))
        .collect();
    let named = |table: Oid| {
        families
            .iter()
            .find(|own| own.contains(&table))
            .map_or(table, |own| own[0])
    };
    let misestimate = |(place, (rows, actual_rows)): (usize, (f64, f64))| {
        let mut relations: Vec<Oid> = plan::under(&steps, place)
            .filter_map(table)
            .map(named)
            .collect();
        // The scan of a CTE has its tables elsewhere in the plan.
        if plan::under(&steps, place)
            .any(|own| steps[own].kind == Kind::Scan && steps[own].is_type(&["CTE Scan"]))
        {
            relations.extend(&needs.tables);
        }
        relations.retain(|table| !catalog::is_built_in(*table) && !store::is_ours(*table));
        let mut relations: Vec<u32> = relations.into_iter().map(Oid::to_u32).collect();
        relations.sort_unstable();
        relations.dedup();
        relations.truncate(MOST_RELATIONS);
        let scrubbed: Vec<String> = conditions(&steps, place)
            .into_iter()
            .map(without_constants)
            .collect();
        (!relations.is_empty()).then(|| Misestimate {
            relations,
            operation: shortened(steps[place].operation.clone()),
            clause: (!scrubbed.is_empty()).then(|| shortened(scrubbed.join(" AND "))),
            rows,
            actual_rows,
        })
    };
    Some(
        ranked
            .into_iter()
            .filter_map(misestimate)
            .take(MOST_ERRORS)
            .collect(),
    )
}
