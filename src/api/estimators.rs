//! The estimators for `RESTRICT` and `JOIN`. Their names declare what an operator means.

use crate::operators::with_selectivity;
use crate::pg::call::sql_function;
use crate::pg::request::{EstimatorCall, SupportCall};
use crate::selfuncs;

macro_rules! estimators {
    ($($name:ident)*) => {$(
        sql_function!($name as EstimatorCall, |call| selfuncs::estimate(call).get().into());
    )*};
}

estimators!(
    selectivity_eq selectivity_eq_join
    selectivity_ne selectivity_ne_join
    selectivity_lt selectivity_lt_join
    selectivity_le selectivity_le_join
    selectivity_gt selectivity_gt_join
    selectivity_ge selectivity_ge_join
    selectivity_between selectivity_between_join
    selectivity_like selectivity_like_join
    selectivity_match selectivity_match_join
);

sql_function!(selectivity_support as SupportCall, selfuncs::support);

sql_function!(with_selectivity, with_selectivity::execute);
sql_function!(with_selectivity_support as SupportCall, |call| call
    .simplify(|_, call| with_selectivity::simplify(call))
    .unwrap_or_else(|| selfuncs::support(call)));
