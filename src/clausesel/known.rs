//! The values that one column of a table is known to have, from its sample or else its statistics,
//! for what depends on that column alone.

use pgrx::pg_sys;

use super::context::EstimateContext;
use super::filtered::Filtered;
use super::population::{number_alike, number_in};
use super::{run, stored};
use crate::estimate::{ColumnId, Program, Value};
use crate::model::extreme::{self, Fidelity, Point};
use crate::model::groups::Seen;
use crate::pg::node::Expr;
use crate::pg::planner::Relation;

/// A value, or NULL, and the rows that it was met in or stands for.
#[derive(Clone, Copy)]
struct Met {
    value: Option<Value>,
    rows: f64,
    is_counted: bool,
}

pub struct Known {
    context: EstimateContext,
    relation: Relation,
    id: ColumnId,
    /// They ascend if `is_sorted`.
    values: Vec<Met>,
    is_sorted: bool,
    /// No row has another value.
    is_whole: bool,
}

impl Known {
    /// For an expression on one column, with no values yet.
    fn empty(relation: Relation, expr: Expr) -> Option<Self> {
        let [column] = expr.variables()[..] else {
            return None;
        };
        (column.get::<pg_sys::Var>()?.varno == relation.info().relid as i32).then_some(())?;
        let context = EstimateContext::for_values(relation.planner(), &[expr]);
        Some(Self {
            id: context.columns.exact(column),
            context,
            relation,
            values: Vec::new(),
            is_sorted: false,
            is_whole: false,
        })
    }

    /// From at most so many of the sampled rows that pass the table's filter.
    pub fn sampled(relation: Relation, expr: Expr, most: usize) -> Option<Self> {
        let filtered =
            Filtered::of(relation).filter(|own| own.is_exact() && own.side.passing > 0)?;
        let mut known = Self::empty(relation, expr)?;
        let sampled = stored::rows(&known.context, relation, None)?;
        let is_outdated =
            filtered.age.changed > 0.0 && sampled.is_superseded(&known.context.columns, known.id);
        let dictionary = sampled
            .dictionary(&known.context.columns, known.id)
            .filter(|_| !is_outdated)?;
        let mut rows = vec![0_u32; dictionary.end()];
        for code in dictionary.column.codes().gather(&filtered.side.first(most)) {
            rows[code as usize] += 1;
        }
        let met = |(code, rows): (usize, &u32)| Met {
            value: dictionary.value(code),
            rows: (*rows).into(),
            is_counted: true,
        };
        known.values = rows
            .iter()
            .enumerate()
            .filter(|(_, rows)| **rows > 0)
            .map(met)
            .collect();
        known.is_sorted = dictionary.sorted;
        known.is_whole = filtered.side.coverage == 1.0 && filtered.side.passing <= most;
        Some(known)
    }

    /// From the statistics, which know nothing of the table's filter.
    pub fn described(relation: Relation, expr: Expr) -> Option<Self> {
        let mut known = Self::empty(relation, expr)?;
        let entry = known.context.columns.get(known.id);
        let (column, statistics) = (&entry.column, &entry.column.statistics);
        let lists = statistics
            .distribution
            .as_ref()
            .filter(|_| entry.readable && !column.is_rest_unlisted())?;
        let met = |value: Option<Value>, share: f64, is_counted: bool| Met {
            value,
            rows: share * statistics.sampled_rows,
            is_counted,
        };
        let common = lists
            .common()
            .iter()
            .map(|own| met(Some(own.value), own.frequency, true));
        let each = column.rest() / lists.bounds().len() as f64;
        known.values = common
            .chain(
                lists
                    .bounds()
                    .iter()
                    .map(|own| met(Some(*own), each, false)),
            )
            .collect();
        if let Some(scale) = column.scale.as_deref() {
            let order = |a: &Met, b: &Met| Some(scale.compare(a.value?, b.value?));
            known
                .values
                .sort_by(|a, b| order(a, b).expect("none is NULL yet"));
            known.is_sorted = true;
        }
        known
            .values
            .extend(Some(met(None, column.null_fraction(), true)).filter(|own| own.rows > 0.0));
        Some(known)
    }

    /// What the expression gives for each of some values of its column.
    fn results(&self, expr: Expr, given: Vec<Option<Value>>) -> Option<Vec<Option<Value>>> {
        if expr.without_relabel().is::<pg_sys::Var>() {
            return Some(given);
        }
        let program = run::on_rows(&self.context, expr, false).ok()?;
        let rows = self.relation.info().rows;
        (given.len() <= run::affordable_runs(&self.context, expr, program.cost(), rows))
            .then_some(())?;
        program.evaluate(&given).ok()
    }

    /// The mean of a number where it is not NULL, and the share of the rows in which it is not.
    pub fn mean(&self, expr: Expr) -> Option<(f64, f64)> {
        let results = self.results(expr, self.values.iter().map(|own| own.value).collect())?;
        let (mut sum, mut rows) = (0.0, 0.0);
        for (met, result) in self.values.iter().zip(results) {
            if let Some(result) = result {
                sum += met.rows * number_in(&self.context, result)?;
                rows += met.rows;
            }
        }
        let all: f64 = self.values.iter().map(|own| own.rows).sum();
        Some((sum / rows.max(f64::MIN_POSITIVE), rows / all))
    }

    /// The column's highest or lowest known value.
    pub fn extreme(&self, is_highest: bool) -> Option<(Expr, Fidelity)> {
        /// The middle half of so many values is measured well enough. A choice.
        const MOST_PLACED: usize = 64;
        let mut values: Vec<&Met> = self
            .values
            .iter()
            .filter(|own| self.is_sorted && own.value.is_some())
            .collect();
        if is_highest {
            values.reverse();
        }
        let first = Expr::new_value(self.context.columns.values.get(values.first()?.value?));
        let (end, rest) = values.split_at(values.len().min(MOST_PLACED));
        let point = |chunk: &[&Met]| Point {
            position: chunk[0].value.and_then(|own| number_in(&self.context, own)),
            rows: chunk.iter().map(|own| own.rows).sum(),
            is_counted: chunk[0].is_counted,
        };
        let chunks = end
            .chunks(1)
            .chain(rest.chunks(rest.len().div_ceil(MOST_PLACED).max(1)));
        let points: Vec<Point> = chunks.map(point).collect();
        Some((
            first,
            if self.is_whole {
                Fidelity::Exact
            } else {
                extreme::fidelity(&points)
            },
        ))
    }

    /// The distinct values of an expression in the whole table, from the statistics. It is run on the
    /// common values, and on random ones of the histogram until enough of their results repeat.
    pub fn distinct(&self, expr: Expr) -> Option<f64> {
        /// So many points are tried in turn. Choices.
        const POINTS: [usize; 2] = [256, 2048];
        let column = self.context.columns.get(self.id).column.clone();
        let bounds = column.statistics.distribution.as_ref()?.bounds();
        let counted = || {
            self.values
                .iter()
                .filter(|own| own.is_counted)
                .map(|own| own.value)
        };
        let (certain, mut random) = (counted().count(), fastrand::Rng::with_seed(0));
        let mut between = || {
            let bucket = random.usize(..Some(bounds.len()).filter(|bounds| *bounds > 1)? - 1);
            column
                .scale
                .as_ref()?
                .interpolate(bounds[bucket], bounds[bucket + 1], random.f64())
        };
        let mut found = None;
        for points in POINTS {
            let drawn: Option<Vec<Value>> = (0..points).map(|_| between()).collect();
            let is_last = drawn.is_none();
            let drawn = drawn.unwrap_or_else(|| bounds.to_vec());
            let given = counted().chain(drawn.iter().copied().map(Some)).collect();
            let Some(results) = self.results(expr, given) else {
                break;
            };
            let numbers = number_alike(&self.context, &results);
            let (sure, drawn) = numbers.split_at(certain);
            let others = drawn.iter().copied().filter(|own| !sure.contains(own));
            let rate = drawn.len() as f64 / (column.rest() * column.statistics.rows).max(1.0);
            let seen = Seen::new(others, numbers.len(), rate.min(0.5));
            found = Some(sure.iter().max().map_or(0.0, |last| f64::from(last + 1)) + seen.count());
            if is_last || seen.count() < 2.0 * seen.met() {
                break;
            }
        }
        Some(found?.min(column.statistics.distinct? + 1.0))
    }
}
