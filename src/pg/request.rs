//! What the planner asks of an estimator or a support function (`supportnodes.h`), and the answers.
//!
//! SQL cannot pass a value of type `internal`, so only the planner makes these calls.

use std::ffi::c_int;

use pgrx::pg_sys::{self, Datum, FunctionCallInfo, JoinType, NodeTag, Oid};

use super::call::{Call, Returned};
use super::node::Expr;
use super::planner::{JoinCall, Planner, Question};
use super::{catalog, list};
use crate::estimate::Selectivity;

/// The planner's question about one clause.
pub struct Request {
    pub question: Question,
    /// Identifies the clause, as [`Expr::arguments_id`] does.
    pub arguments_id: usize,
    /// The clause, made again from its parts.
    pub clause: Expr,
}

/// A restriction estimator's call about a binary operator, read with no allocation.
pub struct Operands {
    pub question: Question,
    pub arguments_id: usize,
    pub operator: Oid,
    pub sides: [Expr; 2],
}

/// The call of a function that SQL declares as a restriction or a join estimator.
pub struct EstimatorCall(Call);

/// The call of a function that SQL declares as a support function.
pub struct SupportCall(Call);

/// The question whether a clause can be turned into conditions on one key of an index.
pub struct IndexRequest<'a>(&'a mut pg_sys::SupportRequestIndexCondition);

impl EstimatorCall {
    /// # Safety
    /// As for [`Call::enter`], and the function is declared as an estimator.
    pub unsafe fn enter(info: FunctionCallInfo, body: fn(&Self) -> Returned) -> Datum {
        // SAFETY: the caller's promise.
        unsafe { Call::enter(info, |call| body(&Self(Call(call.0)))) }
    }

    /// The operator and the list of its arguments.
    fn read(&self) -> Option<(Question, Oid, *mut pg_sys::List)> {
        let given = Some(self.0.arguments())
            .filter(|given| given.iter().all(|argument| !argument.isnull))?;
        // SAFETY: the planner passes its state, and for a join that one's description.
        let question = unsafe {
            let (relation, join) = match given {
                [_, _, _, relation] => (relation.value.value() as c_int, None),
                [_, _, _, kind, special] => {
                    let kind = kind.value.value() as i16 as JoinType::Type;
                    (
                        0,
                        Some(JoinCall::new(
                            kind,
                            special.value.cast_mut_ptr(),
                            self.0.function(),
                        )?),
                    )
                }
                _ => return None,
            };
            Question {
                planner: Planner::new(given[0].value.cast_mut_ptr())?,
                relation,
                join,
            }
        };
        Some((
            question,
            Oid::from(given[1].value.value() as u32),
            given[2].value.cast_mut_ptr(),
        ))
    }

    pub fn operands(&self) -> Option<Operands> {
        let (question, operator, list) = self
            .read()
            .filter(|(question, ..)| question.join.is_none())?;
        // SAFETY: a list of expressions.
        let sides = unsafe { Expr::two(list) }?;
        Some(Operands {
            question,
            arguments_id: list.addr(),
            operator,
            sides,
        })
    }

    pub fn request(&self) -> Option<Request> {
        let (question, operator, list) = self.read()?;
        // SAFETY: a list of expressions.
        let (row, mut arguments) = (catalog::operator_row(operator)?, unsafe { Expr::all(list) });
        let expected = 1 + usize::from(row.oprleft != Oid::INVALID);
        // This node stands for an element of an array that the planner cannot see into.
        for argument in &mut arguments {
            if argument.tag() == NodeTag::T_CaseTestExpr {
                *argument = Expr::new_slot(0, argument.type_id(), argument.collation());
            }
        }
        (row.oprresult == pg_sys::BOOLOID && arguments.len() == expected).then(|| Request {
            question,
            arguments_id: list.addr(),
            // SAFETY: the planner took the operator and its arguments from one call.
            clause: unsafe {
                Expr::new_operator_unchecked(operator, &arguments, self.0.collation())
            },
        })
    }
}

/// Each method that takes an `answer` gives `None` for another kind of request.
impl SupportCall {
    /// # Safety
    /// As for [`Call::enter`], and the function is declared as a support function.
    pub unsafe fn enter(info: FunctionCallInfo, body: fn(&Self) -> Returned) -> Datum {
        // SAFETY: the caller's promise.
        unsafe { Call::enter(info, |call| body(&Self(Call(call.0)))) }
    }

    /// The request, if it has that tag.
    fn tagged<T>(&self, tag: NodeTag) -> Option<*mut T> {
        let request = self
            .0
            .arguments()
            .first()?
            .value
            .cast_mut_ptr::<pg_sys::Node>();
        // SAFETY: NULL or a node.
        (unsafe { request.as_ref() }?.type_ == tag).then_some(request.cast())
    }

    /// `answer` is given a function's call, and may give a simpler expression of the same type.
    pub fn simplify(
        &self,
        answer: impl FnOnce(Option<Planner>, Expr) -> Option<Expr>,
    ) -> Option<Returned> {
        let request =
            self.tagged::<pg_sys::SupportRequestSimplify>(NodeTag::T_SupportRequestSimplify)?;
        // SAFETY: the request holds a call, and NULL or the state of the query that it is in.
        let (planner, call) =
            unsafe { (Planner::new((*request).root), Expr::of((*request).fcall)) };
        let simple = answer(planner, call)
            .filter(|simple| catalog::base_type(simple.type_id()) == call.type_id());
        Some(Returned(Some(
            simple.map_or(Datum::null(), |simple| simple.raw().into()),
        )))
    }

    pub fn selectivity(
        &self,
        answer: impl FnOnce(Request) -> Option<Selectivity>,
    ) -> Option<Returned> {
        let asked =
            self.tagged::<pg_sys::SupportRequestSelectivity>(NodeTag::T_SupportRequestSelectivity)?;
        // SAFETY: the request holds the planner's state and the parts of a boolean call.
        unsafe {
            let pg_sys::SupportRequestSelectivity {
                args,
                funcid,
                inputcollid,
                jointype,
                sjinfo,
                is_join,
                ..
            } = *asked;
            let request = Request {
                question: Question {
                    planner: Planner::new((*asked).root)?,
                    relation: (*asked).varRelid,
                    join: JoinCall::new(jointype, sjinfo, Oid::INVALID).filter(|_| is_join),
                },
                arguments_id: args.addr(),
                clause: Expr::new_call(funcid, pg_sys::BOOLOID, &Expr::all(args), inputcollid),
            };
            Some(
                answer(request).map_or_else(Returned::nothing, |selectivity| {
                    (*asked).selectivity = selectivity.get();
                    Returned(Some(asked.into()))
                }),
            )
        }
    }

    pub fn index_conditions(
        &self,
        answer: impl FnOnce(IndexRequest) -> Option<Vec<Expr>>,
    ) -> Option<Returned> {
        let request = self.tagged(NodeTag::T_SupportRequestIndexCondition)?;
        // SAFETY: the tag gives its type.
        let conditions = answer(IndexRequest(unsafe { &mut *request })).unwrap_or_default();
        Some(Returned(Some(
            list::of(conditions.into_iter().map(Expr::raw)).into(),
        )))
    }

    /// Has another support function answer. `find` is given the function that the request is about.
    pub fn pass_on(&self, find: impl FnOnce(Oid) -> Option<Oid>) -> Option<Returned> {
        let simplify =
            self.tagged::<pg_sys::SupportRequestSimplify>(NodeTag::T_SupportRequestSimplify);
        let cost = self.tagged::<pg_sys::SupportRequestCost>(NodeTag::T_SupportRequestCost);
        let index = self.tagged::<pg_sys::SupportRequestIndexCondition>(
            NodeTag::T_SupportRequestIndexCondition,
        );
        // SAFETY: the tags give the types, and a support function takes any request.
        unsafe {
            let function = (simplify.map(|request| (*(*request).fcall).funcid))
                .or_else(|| Some((*cost?).funcid))
                .or_else(|| Some((*index?).funcid))?;
            let support =
                find(function).filter(|support| catalog::is_support_function(*support))?;
            let request = self.0.arguments()[0].value;
            Some(Returned(Some(pg_sys::OidFunctionCall1Coll(
                support,
                Oid::INVALID,
                request,
            ))))
        }
    }
}

impl IndexRequest<'_> {
    pub fn info(&self) -> &pg_sys::SupportRequestIndexCondition {
        self.0
    }

    pub fn clause(&self) -> Expr {
        // SAFETY: the request holds the clause.
        unsafe { Expr::of(self.0.node) }
    }

    /// Whether the expression stays the same throughout a scan of the index.
    pub fn is_fixed(&self, expr: Expr) -> bool {
        // SAFETY: the request holds the planner's state and the index.
        unsafe { pg_sys::is_pseudo_constant_for_index(self.0.root, expr.raw(), self.0.index) }
    }

    /// Says that the conditions are all that the clause tests.
    pub fn set_exact(&mut self) {
        self.0.lossy = false;
    }

    /// Asks the support function of another operator's call, which has the key in the same place.
    pub fn pass_on(self, call: Expr) -> Option<Vec<Expr>> {
        let function = catalog::operator_function(call.get::<pg_sys::OpExpr>()?.opno);
        let support = catalog::valid(catalog::support_function(function))?;
        (self.0.funcid, self.0.node) = (function, call.raw());
        // SAFETY: a support function answers this request with a list of clauses.
        unsafe {
            let answer = pg_sys::OidFunctionCall1Coll(
                support,
                Oid::INVALID,
                std::ptr::from_mut(self.0).into(),
            );
            Some(Expr::all(answer.cast_mut_ptr()))
        }
    }
}
