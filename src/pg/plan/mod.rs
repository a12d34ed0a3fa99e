//! Answers the planner's calls to our estimators.

mod answers;
mod join;
mod siblings;

use std::ffi::c_int;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, Oid};

pub use join::{JoinCall, estimate as estimate_join};

use super::call::Call;
use super::column::{Access, Audience};
use super::node::Expr;
use super::operator::Operator;
use super::planner::Planner;
use super::settings::{self, SCOPE, Scope};
use super::table::Setting;
use super::{catalog, guard, wrapper};
use crate::estimate::Selectivity;

/// What the planner passes to a restriction or join estimator.
struct Request {
    planner: Planner,
    /// The planner's own list of the arguments, which identifies the clause.
    arguments: *mut pg_sys::List,
    /// The clause, made again from its parts.
    clause: Expr,
    /// The arguments after the first three.
    rest: Vec<Datum>,
}

impl Request {
    /// `None` unless the call is about a binary boolean operator.
    fn new(call: &Call, expected: usize) -> Option<Self> {
        let given = call.arguments();
        if given.len() != expected || given.iter().any(|argument| argument.isnull) {
            return None;
        }
        let list = given[2].value.cast_mut_ptr::<pg_sys::List>();
        // SAFETY: `internal` cannot be passed from SQL, so this is the planner, which passes its
        // state, an operator and a list of expressions.
        let (planner, arguments) = unsafe {
            (
                Planner::new(given[0].value.cast_mut_ptr())?,
                Expr::all(list),
            )
        };
        let operator = Operator::get(Oid::from(given[1].value.value() as u32))?;
        let arguments: [Expr; 2] = arguments.try_into().ok()?;
        // This node stands for an element of an array that the planner cannot see into.
        let arguments = arguments.map(|argument| match argument.tag() {
            pg_sys::NodeTag::T_CaseTestExpr => {
                Expr::new_slot(0, argument.type_id(), argument.collation())
            }
            _ => argument,
        });
        let is_boolean = catalog::operator_row(operator.oid)?.oprresult == pg_sys::BOOLOID;
        is_boolean.then(|| Self {
            planner,
            arguments: list,
            clause: Expr::new_operator(operator.oid, arguments, call.collation()),
            rest: given[3..].iter().map(|argument| argument.value).collect(),
        })
    }

    fn setting(&self, relation: c_int, join: Option<JoinCall>) -> Setting {
        Setting {
            planner: self.planner,
            relation,
            join,
            options: settings::options(),
            access: Access {
                audience: Audience::Planner,
                setback: None,
                given: None,
            },
        }
    }

    /// Under `scope = off`, a `#` operator has the plain one's estimate, and any other has none.
    fn former(&self, relation: c_int, join: Option<JoinCall>) -> Option<Selectivity> {
        let plain = guard::attempt(|| wrapper::unwrap(self.clause)).ok()??;
        let (kind, special) =
            join.map_or((pg_sys::JoinType::JOIN_INNER, null_mut()), JoinCall::raw);
        // SAFETY: the clause and the join are those of the planner's own call.
        Some(Selectivity::new(unsafe {
            pg_sys::clause_selectivity(self.planner.raw(), plain.raw(), relation, kind, special)
        }))
    }
}

/// All restriction estimators do the same. Which of them an operator carries says what it means.
pub fn estimate_restriction(call: &Call) -> Selectivity {
    let answer = || {
        let request = Request::new(call, 4)?;
        let relation = request.rest[0].value() as c_int;
        match SCOPE.get() {
            Scope::Off => request.former(relation, None),
            Scope::Attached => answers::find(&request, relation),
        }
    };
    answer().unwrap_or(Selectivity::UNINFORMED)
}
