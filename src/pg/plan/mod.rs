//! Answers the planner's calls to our estimators.

mod answers;
pub mod filter;
mod former;
mod join;
mod lone;
mod siblings;
mod support;

use std::ffi::c_int;

use pgrx::pg_sys::{self, Oid};

pub use answers::were_asked;
pub use former::Former;
pub use join::{JoinCall, explain as explain_join};
pub use support::support;

use super::call::Call;
use super::catalog;
use super::node::Expr;
use super::operator::Kind;
use super::planner::Planner;
use super::settings::{SCOPE, Scope};
use super::table::Setting;
use crate::estimate::Selectivity;

/// The planner's question about one clause.
struct Request {
    planner: Planner,
    /// The planner's own list of the arguments, which identifies the clause.
    arguments: *mut pg_sys::List,
    /// The clause, made again from its parts.
    clause: Expr,
    /// The planner's `varRelid`.
    relation: c_int,
    join: Option<JoinCall>,
}

impl Request {
    /// Reads the call of a restriction or a join estimator.
    fn new(call: &Call) -> Option<Self> {
        let given = call.arguments();
        if given.iter().any(|argument| argument.isnull) {
            return None;
        }
        let (relation, join) = match given {
            [_, _, _, relation] => (relation.value.value() as c_int, None),
            [_, _, _, kind, special] => {
                let declared = Kind::of_function(call.function(), "selectivity_", "_join");
                let kind = kind.value.value() as i16 as pg_sys::JoinType::Type;
                (
                    0,
                    Some(JoinCall::new(kind, special.value.cast_mut_ptr(), declared)?),
                )
            }
            _ => return None,
        };
        let list = given[2].value.cast_mut_ptr::<pg_sys::List>();
        // SAFETY: `internal` cannot be passed from SQL, so this is the planner, which passes its
        // state, an operator and a list of expressions.
        let (planner, mut arguments) = unsafe {
            (
                Planner::new(given[0].value.cast_mut_ptr())?,
                Expr::all(list),
            )
        };
        let operator = catalog::operator_row(Oid::from(given[1].value.value() as u32))?;
        let expected = 1 + usize::from(operator.oprleft != Oid::INVALID);
        // This node stands for an element of an array that the planner cannot see into.
        for argument in &mut arguments {
            if argument.tag() == pg_sys::NodeTag::T_CaseTestExpr {
                *argument = Expr::new_slot(0, argument.type_id(), argument.collation());
            }
        }
        (operator.oprresult == pg_sys::BOOLOID && arguments.len() == expected).then(|| Self {
            planner,
            arguments: list,
            clause: Expr::new_operator(operator.oid, &arguments, call.collation()),
            relation,
            join,
        })
    }

    fn answer(&self) -> Option<Selectivity> {
        super::wrapper::note_use(self.planner, self.clause);
        match (self.join, SCOPE.get()) {
            (None, _) => answers::find(self),
            (Some(_), Scope::Off) => Some(self.former(0).leaf(self.clause)),
            (Some(_), _) => {
                let beside = || join::conditions_beside(self.planner, self.clause);
                Some(join::estimate(&self.setting(0), self.clause, &beside)?.selectivity)
            }
        }
    }

    fn setting(&self, relation: c_int) -> Setting {
        Setting::for_planner(self.planner, relation, self.join)
    }

    fn former(&self, relation: c_int) -> Former {
        Former {
            planner: self.planner,
            relation,
            join: self.join,
        }
    }
}

/// All the estimators do the same. Which of them an operator carries says what it means.
pub fn estimate(call: &Call) -> Selectivity {
    let answer = lone::answer(call).or_else(|| Request::new(call)?.answer());
    answer.unwrap_or(Selectivity::UNINFORMED)
}
