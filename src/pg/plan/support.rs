//! `selectivity_support`: estimates a boolean function, and passes every other request on.

use pgrx::pg_sys::{self, Datum, NodeTag, Oid};

use super::{JoinCall, Request};
use crate::pg::attach::Target;
use crate::pg::call::{Call, Returned};
use crate::pg::node::Expr;
use crate::pg::planner::Planner;

pub fn support(call: &Call) -> Returned {
    let request = call.arguments().first().map_or(Datum::null(), |a| a.value);
    // SAFETY: only the planner can pass `internal`; it passes a node, whose tag gives its type.
    let answer = unsafe {
        let function = match request
            .cast_mut_ptr::<pg_sys::Node>()
            .as_ref()
            .map(|node| node.type_)
        {
            Some(NodeTag::T_SupportRequestSelectivity) => {
                let answered = estimate(&mut *request.cast_mut_ptr());
                return Returned(Some(answered.map_or(Datum::null(), |()| request)));
            }
            Some(NodeTag::T_SupportRequestSimplify) => {
                (*(*request.cast_mut_ptr::<pg_sys::SupportRequestSimplify>()).fcall).funcid
            }
            Some(NodeTag::T_SupportRequestCost) => {
                (*request.cast_mut_ptr::<pg_sys::SupportRequestCost>()).funcid
            }
            Some(NodeTag::T_SupportRequestIndexCondition) => {
                (*request.cast_mut_ptr::<pg_sys::SupportRequestIndexCondition>()).funcid
            }
            _ => Oid::INVALID,
        };
        let former = Target::Function(function).attachment().support;
        former.map(|former| pg_sys::OidFunctionCall1Coll(former, Oid::INVALID, request))
    };
    Returned(Some(answer.unwrap_or(Datum::null())))
}

fn estimate(asked: &mut pg_sys::SupportRequestSelectivity) -> Option<()> {
    // SAFETY: the request holds the planner's state and the call's arguments.
    let (planner, arguments) = unsafe { (Planner::new(asked.root)?, Expr::all(asked.args)) };
    let request = Request {
        planner,
        arguments: asked.args,
        clause: Expr::new_call(asked.funcid, pg_sys::BOOLOID, &arguments, asked.inputcollid),
        relation: asked.varRelid,
        join: JoinCall::new(asked.jointype, asked.sjinfo, None).filter(|_| asked.is_join),
    };
    asked.selectivity = request.answer()?.get();
    Some(())
}
