//! What the three vendor models have in common: trying their methods from best to worst.
//! `combine.rs` calls `estimate` for each condition, and `estimate_join` calls `join`.

use super::{Context, logic, range, subquery};
use crate::estimate::{
    ClauseEstimate, Column, Connective, Input, Join, Method, Operand, Pattern, Rule, Test, Weakness,
};

/// A vendor's tables. The tests that reach them hold no NULL and no empty range.
pub trait Vendor {
    fn histogram(&self, context: Context, column: &Column, test: &Test) -> Option<ClauseEstimate>;

    fn uniform(&self, column: &Column, test: &Test) -> Option<ClauseEstimate>;

    fn default(&self, column: Option<&Column>, test: &Test) -> ClauseEstimate;

    /// `t1.col = t2.col` under the uniform method.
    fn equijoin(&self, left: &Column, right: &Column) -> Option<ClauseEstimate>;

    /// Whether a BETWEEN that has no formula of its own is the AND of its two comparisons.
    fn splits_between(&self) -> bool;

    /// A test that the vendor estimates as another.
    fn rewrite(&self, _column: Option<&Column>, _test: &Test) -> Option<Test> {
        None
    }

    /// Why the column has no uniform formula, beyond what holds for every vendor.
    fn obstacle(&self, _column: &Column) -> Option<Weakness> {
        None
    }
}

const SUM: Rule = Rule::new("in.sum", "{sum of the equalities}");
const ANY_INNER_ROW: Rule = Rule::new("join.semi", "1 - (1 - {F}) ^ {inner rows}");

pub fn estimate(
    vendor: &dyn Vendor,
    context: Context,
    column: Option<&Column>,
    test: &Test,
) -> ClauseEstimate {
    context.evidence.checkpoint();
    let again = |test: &Test| estimate(vendor, context, column, test);
    let scale = column.and_then(|column| column.scale.as_deref());
    if let Some(simpler) = range::simplify(test, scale).or_else(|| vendor.rewrite(column, test)) {
        return again(&simpler);
    }
    match test {
        Test::Constant(truth) => return logic::constant(*truth),
        Test::Subquery(subquery) => return subquery::estimate(subquery, again),
        Test::NotDistinct(operand) => return again(&Test::Equal(*operand)),
        Test::Each(connective, tests) => {
            return logic::within_clause(*connective, &tests.iter().map(again).collect::<Vec<_>>());
        }
        Test::In(operands) if operands.contains(&Operand::Null) => {
            let values = operands.iter().filter(|operand| **operand != Operand::Null);
            return again(&Test::In(values.copied().collect())).with_unknown(1.0);
        }
        _ => {}
    }
    let usable = column.filter(|_| !test.operands().contains(&Operand::Varying));
    let by = |method: Method| usable.filter(|_| context.allows(method));
    by(Method::Histogram)
        .and_then(|column| vendor.histogram(context, column, test))
        .or_else(|| by(Method::Uniform).and_then(|column| vendor.uniform(column, test)))
        .unwrap_or_else(|| match test {
            Test::Range(range) if range.is_between() && vendor.splits_between() => {
                let halves = range.halves().map(|half| again(&Test::Range(half)));
                logic::within_clause(Connective::And, &halves)
            }
            _ => {
                let why = context.allows(Method::Uniform);
                let why = why.then(|| why_default(vendor, column, test));
                vendor.default(column, test).weakened(why.flatten())
            }
        })
}

fn why_default(vendor: &dyn Vendor, column: Option<&Column>, test: &Test) -> Option<Weakness> {
    let column = column?;
    let operands = test.operands();
    if operands.contains(&Operand::Varying) {
        return Some(Weakness::SeveralColumns);
    }
    if let Some(gap) = &column.statistics.gap {
        return Some(gap.clone());
    }
    let is_range = matches!(test, Test::Range(_));
    if (is_range && operands.contains(&Operand::Unknown)) || *test == Test::Like(Pattern::Unknown) {
        return Some(Weakness::Parameter);
    }
    if !is_range && !matches!(test, Test::Equal(_) | Test::In(_) | Test::IsNull) {
        return None;
    }
    vendor.obstacle(column).or_else(|| {
        let (scale, ends) = (column.scale.as_deref()?, column.extremes()?);
        let placed = scale.span(ends.min, ends.min, ends.max).is_some();
        (is_range && !placed).then_some(Weakness::NoPosition)
    })
}

/// The equalities of an IN list, each by `equality`; `None` if one has no answer.
pub fn equalities(
    operands: &[Operand],
    equality: impl Fn(&Test) -> Option<ClauseEstimate>,
) -> Option<Vec<ClauseEstimate>> {
    let each = operands.iter().map(|value| equality(&Test::Equal(*value)));
    each.collect()
}

/// The equalities of an IN list are taken to be disjoint, so a repeated value counts twice.
pub fn sum(parts: &[ClauseEstimate]) -> ClauseEstimate {
    let selectivities: Vec<f64> = parts.iter().map(ClauseEstimate::selectivity).collect();
    let total = selectivities.iter().sum();
    let estimate = ClauseEstimate::new(
        logic::weakest(parts),
        SUM,
        total,
        [Input::Sum(selectivities)],
    );
    logic::inherit(estimate, parts)
}

/// An equality has the vendor's uniform formula, if there is one. Anything else has its constant,
/// for the side with more distinct values.
pub fn join(vendor: &dyn Vendor, context: Context, join: &Join) -> ClauseEstimate {
    let column = |id| context.evidence.column(id);
    let (left, right) = (join.condition.column.map(column), join.partner.map(column));
    let test = &join.condition.test;
    let uniform = match (test, &left, &right) {
        (Test::Equal(_), Some(left), Some(right)) if context.allows(Method::Uniform) => {
            vendor.equijoin(left, right)
        }
        _ => None,
    };
    let mut pair = uniform.unwrap_or_else(|| {
        let distinct = |column: &&Column| column.statistics.distinct.unwrap_or(0.0);
        let sides = left.as_deref().into_iter().chain(right.as_deref());
        vendor.default(
            sides.max_by(|a, b| distinct(a).total_cmp(&distinct(b))),
            test,
        )
    });
    if join.condition.negated {
        pair = logic::negate(pair);
    }
    match join.inner_rows {
        Some(rows) => any_inner_row(pair, rows),
        None => pair,
    }
}

/// A semi join as Informix's `op ANY (subquery)`: an OR of one comparison for each inner row, taken
/// as independent.
pub fn any_inner_row(pair: ClauseEstimate, rows: f64) -> ClauseEstimate {
    let selectivity = pair.selectivity.at_least_once(rows).get();
    let inputs = [pair.selectivity().into(), rows.into()];
    let mut estimate = ClauseEstimate::new(pair.method, ANY_INNER_ROW, selectivity, inputs);
    estimate.derivation.basis = Some(Box::new(pair.derivation));
    estimate.weakened(pair.weakness)
}
