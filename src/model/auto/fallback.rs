//! What `auto` does when a condition cannot be measured or run: the server's estimate, a uniform
//! formula, or one of the server's constants. `auto/mod.rs`, `join.rs` and `probe.rs` call it.

use crate::estimate::{
    ClauseEstimate, ClauseId, Column, Condition, Connective, Method, Operand, Rule, Selectivity,
    Subquery, Test, Weakness,
};
use crate::model::rdm::Rdm;
use crate::model::vendor::Vendor;
use crate::model::{Context, logic, range, subquery};

const SERVER: Rule = Rule::new("auto.server", "{PostgreSQL's own estimate}");
const NON_NULL: Rule = Rule::new("auto.uniform", "(1 - {null fraction}) * {F}");
const NULLS: Rule = Rule::new("auto.uniform.nulls", "{null fraction}");

/// `DEFAULT_EQ_SEL` in selfuncs.h. `DEFAULT_UNK_SEL`, for IS NULL, is the same.
const EQUAL: (Rule, f64) = (Rule::new("auto.default.equal", "1/200"), 0.005);
const IN: Rule = Rule::new("auto.default.in", "{n} / 200");
/// `DEFAULT_INEQ_SEL`.
const INEQUALITY: (Rule, f64) = (Rule::new("auto.default.inequality", "1/3"), 1.0 / 3.0);
/// `DEFAULT_RANGE_INEQ_SEL`.
const BETWEEN: (Rule, f64) = (Rule::new("auto.default.between", "1/200"), 0.005);
/// `DEFAULT_MATCH_SEL`.
const PATTERN: (Rule, f64) = (Rule::new("auto.default.pattern", "1/200"), 0.005);
/// `DEFAULT_MATCHING_SEL`, as in `matchingsel()`, and not the 0.5 of an operator with no estimator.
const OPERATOR: (Rule, f64) = (Rule::new("auto.default.operator", "1/100"), 0.01);
/// What `function_selectivity()` gives a function that has no support function.
const FUNCTION: (Rule, f64) = (Rule::new("auto.default.function", "1/3"), 1.0 / 3.0);

/// Some of the server's estimators work in single precision.
fn is_near(selectivity: f64, constant: f64) -> bool {
    (selectivity - constant).abs() < f32::EPSILON.into()
}

/// Whether the selectivity is a constant. The server's estimators fall back on one without saying
/// so.
pub fn is_guess(estimate: &ClauseEstimate) -> bool {
    let has_selectivity = |constant: f64| is_near(estimate.selectivity(), constant);
    estimate.method == Method::Default
        || (estimate.derivation.rule == SERVER
            && [PATTERN.1, OPERATOR.1].into_iter().any(has_selectivity))
}

pub fn condition(
    context: Context,
    condition: &Condition,
    column: Option<&Column>,
    obstacle: Option<Weakness>,
) -> ClauseEstimate {
    let test = &condition.test;
    // The server may read values that we may not run the clause on.
    let even = column.and_then(|column| uniform(context, column, test));
    let servers = || server(context, condition);
    let estimate = match even {
        Some(even) if even.derivation.rule == NULLS => even,
        Some(even) => servers()
            .filter(|estimate| !is_guess(estimate))
            .unwrap_or(even),
        None => servers().unwrap_or_else(|| constant(test)),
    };
    let exact = estimate.derivation.rule == NULLS;
    let gap = column.and_then(|column| column.statistics.gap.clone());
    let weakness = match obstacle {
        // A host variable costs an equality little: the average value is the best guess.
        Some(Weakness::Parameter) if estimate.method == Method::Uniform => None,
        Some(Weakness::Parameter) => gap.or(obstacle),
        _ => obstacle.or(gap),
    };
    estimate.weakened(weakness.filter(|_| !exact && context.allows(Method::Uniform)))
}

/// `bounds` are the clauses that the range is the AND of, if it is one. The server can place
/// some that we cannot, such as those on `ctid` or in another order.
pub fn merged_range(
    context: Context,
    column: &Column,
    test: &Test,
    bounds: &[ClauseId],
) -> ClauseEstimate {
    let may_ask = context.allows(Method::Histogram) && !bounds.is_empty();
    let servers = may_ask
        .then(|| context.evidence.server_joint(Connective::And, bounds))
        .flatten();
    let servers = servers.map(Selectivity::get).filter(|selectivity| {
        ![BETWEEN.1, INEQUALITY.1]
            .into_iter()
            .any(|constant| is_near(*selectivity, constant))
    });
    if let Some(selectivity) = servers {
        return ClauseEstimate::new(Method::Histogram, SERVER, selectivity, [selectivity.into()]);
    }
    if let Some(Test::Constant(truth)) = range::simplify(test, column.scale.as_deref()) {
        return logic::constant(truth);
    }
    let parameter = test.operands().contains(&Operand::Unknown);
    let gap = column.statistics.gap.clone();
    uniform(context, column, test).unwrap_or_else(|| {
        let weakness = gap.or(parameter.then_some(Weakness::Parameter));
        constant(test).weakened(weakness.filter(|_| context.allows(Method::Uniform)))
    })
}

/// The constant that the operator's author chose for it, through an estimator such as `areasel`.
pub fn authors_selectivity(context: Context, condition: &Condition) -> Option<f64> {
    let has_one = context.evidence.has_constant_estimator(condition.id);
    Some(has_one.then(|| server(context, condition))??.selectivity())
}

/// The server's selectivity for a pattern, if it has gone by the histogram alone, as
/// `patternsel_common()` does from a hundred bounds on.
pub fn pattern_selectivity(
    context: Context,
    condition: &Condition,
    column: &Column,
) -> Option<f64> {
    let is_pattern = matches!(condition.test, Test::Like(_) | Test::Matches)
        && column.statistics.distribution.as_ref()?.bounds().len() >= 100;
    let estimate = is_pattern.then(|| server(context, condition))??;
    (!is_guess(&estimate)).then(|| estimate.selectivity())
}

/// The planner estimates most subqueries as semi joins, with the statistics of both sides.
pub fn subquery(context: Context, column: Option<&Column>, subquery: &Subquery) -> ClauseEstimate {
    match subquery
        .planned
        .filter(|_| context.allows(Method::Histogram))
    {
        Some(planned) => ClauseEstimate::new(
            Method::Histogram,
            SERVER,
            planned.get(),
            [planned.get().into()],
        ),
        None => subquery::estimate(subquery, |test| {
            column
                .and_then(|column| uniform(context, column, test))
                .unwrap_or_else(|| constant(test))
        }),
    }
}

/// The server's selectivity for the condition's test, which is the clause without its negation.
pub fn server(context: Context, condition: &Condition) -> Option<ClauseEstimate> {
    if !context.allows(Method::Histogram) {
        return None;
    }
    let answer = context.evidence.server(condition.id)?;
    let method = if answer.informed {
        Method::Histogram
    } else {
        Method::Default
    };
    let selectivity = if condition.negated {
        answer.selectivity.complement().get()
    } else {
        answer.selectivity.get()
    };
    Some(ClauseEstimate::new(
        method,
        SERVER,
        selectivity,
        [selectivity.into()],
    ))
}

/// RDM's formulas, which assume uniformity, on the rows that are not NULL. For an equality that is
/// `var_eq_non_const()` without its limit at the most common value's frequency.
fn uniform(context: Context, column: &Column, test: &Test) -> Option<ClauseEstimate> {
    if !context.allows(Method::Uniform) || test.operands().contains(&Operand::Varying) {
        return None;
    }
    if let Some(simpler) = range::simplify(test, column.scale.as_deref()) {
        return uniform(context, column, &simpler);
    }
    let nulls = column.null_fraction();
    let among_values = match test {
        Test::Constant(truth) => return Some(logic::constant(*truth)),
        Test::IsNull => {
            column.statistics.null_fraction?;
            return Some(ClauseEstimate::new(
                Method::Uniform,
                NULLS,
                nulls,
                [nulls.into()],
            ));
        }
        _ if nulls >= 1.0 && test.is_strict() => logic::constant(Some(false)),
        Test::NotDistinct(operand) => Rdm.uniform(column, &Test::Equal(*operand))?,
        Test::Each(connective, tests) => {
            let each = tests.iter().map(|test| Rdm.uniform(column, test));
            logic::within_clause(*connective, &each.collect::<Option<Vec<_>>>()?)
        }
        _ => Rdm.uniform(column, test)?,
    };
    if nulls == 0.0 {
        return Some(among_values);
    }
    let inputs = [nulls.into(), among_values.selectivity().into()];
    let selectivity = (1.0 - nulls) * among_values.selectivity();
    let mut estimate = ClauseEstimate::new(Method::Uniform, NON_NULL, selectivity, inputs);
    estimate.derivation.basis = Some(Box::new(among_values.derivation));
    Some(estimate.with_unknown(if test.is_strict() { nulls } else { 0.0 }))
}

/// PostgreSQL's constants. The values of an IN list are taken to be disjoint, as in
/// `scalararraysel()`.
pub fn constant(test: &Test) -> ClauseEstimate {
    let (rule, selectivity) = match test {
        Test::Constant(truth) => return logic::constant(*truth),
        Test::In(operands) => {
            let count = operands.len();
            return ClauseEstimate::new(
                Method::Default,
                IN,
                count as f64 * EQUAL.1,
                [count.into()],
            );
        }
        Test::Each(connective, tests) => return each(*connective, tests),
        Test::Equal(_) | Test::NotDistinct(_) | Test::IsNull => EQUAL,
        Test::Range(range) if range.is_between() => BETWEEN,
        Test::Range(_) => INEQUALITY,
        Test::Like(_) | Test::Matches => PATTERN,
        Test::Operator => OPERATOR,
        Test::Function | Test::Subquery(_) => FUNCTION,
    };
    ClauseEstimate::constant(rule, selectivity)
}

fn each(connective: Connective, tests: &[Test]) -> ClauseEstimate {
    logic::within_clause(connective, &tests.iter().map(constant).collect::<Vec<_>>())
}
