//! The model that aims at the truth: it picks the best evidence for each condition.
//! `model/combine.rs` calls it for each leaf, and for siblings on one column.

pub mod aged;
mod extended;
mod fallback;
mod join;
mod measure;
mod monotone;
mod one_to_one;
mod points;
mod probe;
pub mod sampled;
mod sequel;
mod set;
mod sketch;
mod together;

pub use extended::{correlated, is_extended};
pub use fallback::is_guess;
pub use join::join;
pub use measure::estimate as measure_set;
pub use set::ValueSet;
pub use sketch::{Bar, sketch};
pub use together::{Results, estimate as run_together};

use super::{Context, Model, logic, range};
use crate::estimate::{
    ClauseEstimate, ClauseId, Column, ColumnId, Condition, Connective, Method, Operand, Pattern,
    Test, Weakness,
};

pub fn can_measure(context: Context, column: &Column) -> bool {
    context.options.model == Model::Auto
        && context.allows(Method::Histogram)
        && column.ordered().is_some()
}

/// The values that pass `test`, if the column's distribution can measure them.
pub fn set_of(context: Context, column: &Column, test: &Test) -> Option<ValueSet> {
    can_measure(context, column).then(|| ValueSet::of(test, column.ordered()?.1))?
}

/// What is learned of a condition's test, which is the clause without its negation.
pub struct Finding {
    pub estimate: ClauseEstimate,
    /// The column that `set` or `results` is about, if that is not the condition's own.
    pub column: Option<ColumnId>,
    pub set: Option<ValueSet>,
    pub results: Option<Results>,
    /// The operator may be taken to mean the test, on the condition's own column.
    pub means_its_test: bool,
}

impl From<ClauseEstimate> for Finding {
    fn from(estimate: ClauseEstimate) -> Self {
        Self {
            estimate,
            column: None,
            set: None,
            results: None,
            means_its_test: true,
        }
    }
}

/// Takes the first that applies: measuring on the distribution, the type's own estimator, running
/// the clause on known values, and `fallback.rs`.
pub fn condition(context: Context, condition: &Condition, column: Option<&Column>) -> Finding {
    let test = &condition.test;
    match (test, range::simplify(test, None)) {
        (_, Some(Test::Constant(None))) => return logic::constant(None).into(),
        (Test::Constant(truth), _) => return logic::constant(*truth).into(),
        (Test::Subquery(subquery), _) => {
            return fallback::subquery(context, column, subquery).into();
        }
        _ => {}
    }
    column
        .and_then(|column| measured(context, condition, column))
        .unwrap_or_else(|| {
            informed(context, condition, column).unwrap_or_else(|weakness| {
                fallback::condition(context, condition, column, weakness).into()
            })
        })
}

/// Looks the test's values up in a distribution.
fn measured(context: Context, condition: &Condition, column: &Column) -> Option<Finding> {
    let test = &condition.test;
    if let Some(set) = set_of(context, column, test)
        && (condition.faithful || probe::confirms(context, condition, column, &set))
    {
        let estimate = measure::estimate(column, &set);
        return Some(Finding {
            set: Some(set),
            ..estimate.into()
        });
    }
    if let Test::In(operands) = test
        && operands.contains(&Operand::Null)
    {
        let values = operands.iter().filter(|operand| **operand != Operand::Null);
        let without_nulls = Condition {
            test: Test::In(values.copied().collect()),
            faithful: true,
            ..condition.clone()
        };
        let estimate = self::condition(context, &without_nulls, Some(column)).estimate;
        return Some(estimate.with_unknown(1.0).into());
    }
    let is_expression = column.statistics.gap == Some(Weakness::Expression);
    let scale = column
        .scale
        .as_deref()
        .filter(|_| is_expression && condition.faithful && context.allows(Method::Histogram))?;
    let Some((id, set)) = monotone::invert(context, condition, column, &ValueSet::of(test, scale)?)
    else {
        let is_equality = matches!(test, Test::Equal(_) | Test::In(_));
        let estimate = is_equality.then(|| one_to_one::equality(context, condition, column))??;
        return Some(Finding {
            means_its_test: false,
            ..estimate.into()
        });
    };
    let estimate = measure::estimate(&context.evidence.column(id), &set)
        .noted("the expression keeps its column's order");
    Some(Finding {
        column: Some(id),
        set: Some(set),
        means_its_test: false,
        ..estimate.into()
    })
}

/// Asks the type's own estimator, or runs the clause on known values.
fn informed(
    context: Context,
    condition: &Condition,
    column: Option<&Column>,
) -> Result<Finding, Option<Weakness>> {
    let found = |estimate: ClauseEstimate| Finding {
        means_its_test: false,
        ..estimate.into()
    };
    if !context.allows(Method::Histogram) {
        return Err(None);
    }
    if context.evidence.has_specialist(condition.id)
        && let Some(estimate) = fallback::server(context, condition)
        && estimate.method == Method::Histogram
    {
        return Ok(found(estimate));
    }
    let described = column.filter(|column| column.statistics.null_fraction.is_some());
    let unlisted = described.is_some_and(|column| column.statistics.distribution.is_none());
    let varies = condition.test.operands().contains(&Operand::Varying);
    if (unlisted && !varies) || (described.is_some() && condition.test == Test::IsNull) {
        return Err(None);
    }
    let program = context.evidence.program(condition.id)?;
    let program = program.as_ref();
    let own = column.filter(|_| condition.column.as_slice() == program.inputs() && !varies);
    let first = context.evidence.column(program.inputs()[0]);
    let (estimate, results) = match (&condition.test, own) {
        (Test::Equal(_) | Test::In(_), Some(column)) => {
            (probe::equality(condition, column, program)?, None)
        }
        _ if program.inputs().len() == 1 && first.is_rest_unlisted() => (
            probe::listed_only(context, condition, &first, program)?,
            None,
        ),
        (Test::Like(Pattern::Prefix { .. }), Some(column)) if condition.faithful => {
            probe::prefix(context, condition, column, program)?
        }
        (Test::Operator | Test::Function, _) => probe::general(context, condition, program)?,
        // Columns that are compared with each other tend to move together, which values taken
        // from separate statistics do not.
        _ if program.inputs().len() > 1 => return Err(Some(Weakness::SeveralColumns)),
        _ => probe::general(context, condition, program)?,
    };
    Ok(Finding {
        column: results.as_ref().map(|_| program.inputs()[0]),
        results,
        ..found(estimate)
    })
}

/// The range that several bounds on one column leave. `set` has its values, if they are known.
pub fn merged_range(
    context: Context,
    column: &Column,
    test: &Test,
    set: Option<&ValueSet>,
    bounds: &[ClauseId],
) -> ClauseEstimate {
    match set {
        Some(set) => measure::estimate(column, set),
        None => fallback::merged_range(context, column, test, bounds),
    }
}

/// Several tests on one column, taken as the one set of values that they describe.
pub fn merged_sets(
    column: &Column,
    connective: Connective,
    sets: Vec<ValueSet>,
) -> (ClauseEstimate, ValueSet) {
    let set = ValueSet::combine(connective, sets, column.scale.as_deref());
    let mut estimate = measure::estimate(column, &set);
    estimate.method = Method::Combined;
    (estimate.noted("clauses on one column count together"), set)
}
