//! Informix's rules for subqueries. `vendor.rs` applies them for all three vendors, and
//! `auto/fallback.rs` when it cannot use the planner's estimate.

use crate::estimate::{ClauseEstimate, Connective, Rule, Subquery, Test};

const EXISTS: Rule = Rule::new(
    "subquery.exists",
    "1, as the subquery is estimated to return a row",
);
const EMPTY: Rule = Rule::new("subquery.empty", "0, as the subquery is known to be empty");
const ANY: Rule = Rule::new("subquery.any", "1 - (1 - {F}) ^ {subquery rows}");
const ALL: Rule = Rule::new("subquery.all", "{F} ^ {subquery rows}");

/// `comparison` gives the selectivity of the test with one of the subquery's rows. Each row is
/// taken as an independent trial, which overstates ANY when the rows repeat a value.
pub fn estimate(
    subquery: &Subquery,
    comparison: impl Fn(&Test) -> ClauseEstimate,
) -> ClauseEstimate {
    let rows = subquery.rows;
    let Some((connective, test)) = &subquery.each else {
        return match rows > 0.0 {
            true => ClauseEstimate::constant(EXISTS, 1.0),
            false => ClauseEstimate::constant(EMPTY, 0.0),
        };
    };
    let one = comparison(test);
    let (rule, selectivity) = match connective {
        Connective::Or => (ANY, one.selectivity.at_least_once(rows).get()),
        Connective::And => (ALL, one.selectivity().powf(rows)),
    };
    let mut estimate = ClauseEstimate::new(
        one.method,
        rule,
        selectivity,
        [one.selectivity().into(), rows.into()],
    );
    estimate.derivation.basis = Some(Box::new(one.derivation));
    estimate
}
