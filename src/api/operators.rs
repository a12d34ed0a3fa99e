//! The functions behind the `#` operators.

use crate::operators::{Kind, wrapper};
use crate::pg::call::sql_function;
use crate::pg::request::SupportCall;

macro_rules! operators {
    ($($name:ident = $kind:ident),* $(,)?) => {$(
        sql_function!($name, |call| wrapper::execute(call, Kind::$kind));
    )*};
}

operators!(
    selectivity_operator_eq = Eq,
    selectivity_operator_ne = Ne,
    selectivity_operator_lt = Lt,
    selectivity_operator_le = Le,
    selectivity_operator_gt = Gt,
    selectivity_operator_ge = Ge,
    selectivity_operator_between = Between,
    selectivity_operator_like = Like,
);

sql_function!(
    selectivity_operator_support as SupportCall,
    wrapper::support
);
