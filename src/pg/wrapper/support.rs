//! The planner support function of the `#` operators: casts at plan time, and index conditions.

use std::collections::HashSet;
use std::ffi::c_int;

use pgrx::pg_sys::{self, Datum, NodeTag, Oid};

use super::Template;
use super::resolve::plain_name;
use crate::estimate::Method;
use crate::model::Model;
use crate::pg::call::{Call, Returned};
use crate::pg::node::{self, Expr};
use crate::pg::operator::{self, Kind, Operator};
use crate::pg::planner::Planner;
use crate::pg::read::RangeValue;
use crate::pg::settings::{self, SCOPE, Scope};
use crate::pg::{catalog, guard, text};

pub fn support(call: &Call) -> Returned {
    let request = call.arguments().first().map_or(Datum::null(), |a| a.value);
    // SAFETY: only the planner can pass `internal`; it passes a node, whose tag gives its type.
    let answer = unsafe {
        match request
            .cast_mut_ptr::<pg_sys::Node>()
            .as_ref()
            .map(|n| n.type_)
        {
            Some(NodeTag::T_SupportRequestSimplify) => {
                let request: &pg_sys::SupportRequestSimplify = &*request.cast_mut_ptr();
                let simple = match Planner::new(request.root) {
                    Some(planner) => planner.lastingly(|| simplify(request)),
                    None => simplify(request),
                };
                simple.map(|expr| Datum::from(expr.raw()))
            }
            Some(NodeTag::T_SupportRequestIndexCondition) => {
                index_conditions(&mut *request.cast_mut_ptr())
                    .map(|clauses| node::list(clauses.into_iter().map(Expr::raw)).into())
            }
            _ => None,
        }
    };
    Returned(Some(answer.unwrap_or(Datum::null())))
}

/// Puts the plain operator's casts on the operands, so that they match indexes and statistics
/// as they would without the `#`.
fn simplify(request: &pg_sys::SupportRequestSimplify) -> Option<Expr> {
    // SAFETY: the request holds a function call.
    let call = unsafe { Expr::new(request.fcall)? };
    let function = call.get::<pg_sys::FuncExpr>()?;
    let kind = Kind::of_function(function.funcid, "selectivity_operator_", "")?;
    let given = call.pair()?;
    let types = given.map(Expr::type_id);
    let mut template = Template::new(kind, function.funcid, types, function.inputcollid);
    // SAFETY: NULL, or the state of the query that the call is in.
    template.planner = unsafe { Planner::new(request.root) };
    let plain = template.apply(given);
    let inner = template.operator.function;
    depend_on(template.planner, inner);
    // Our functions are labelled strict and stable, which must not be claimed of others, and
    // which would keep a comparison of constants from being folded.
    let constant = given.iter().all(|side| side.constant().is_some());
    if SCOPE.get() == Scope::Off
        || constant
        || catalog::is_volatile(inner)
        || !catalog::is_strict(inner)
    {
        return Some(plain.simplified_for(template.planner));
    }
    let arguments = plain.pair()?;
    if kind == Kind::Eq && is_plain_equijoin(request, &template, arguments) {
        return Some(plain);
    }
    if arguments == given {
        return None;
    }
    let (_, collation) = plain.operator()?;
    // A cast can hide the type in whose schema the operator was found.
    let again = || {
        Template::new(
            kind,
            function.funcid,
            arguments.map(Expr::type_id),
            collation,
        )
    };
    if !catalog::is_built_in(template.operator.oid)
        && !guard::attempt(again).is_ok_and(|again| again.operator.oid == template.operator.oid)
    {
        return None;
    }
    let general = general_operator(kind, catalog::function_schema(function.funcid))?;
    Some(Expr::new_operator(general, &arguments, collation))
}

/// The planner judged the statement by our function's labels, and is told of the real one's.
fn depend_on(planner: Option<Planner>, function: Oid) {
    let Some(planner) = planner.filter(|_| !catalog::is_built_in(function)) else {
        return;
    };
    // SAFETY: the planner's state is valid, and it reads these flags before it makes paths.
    unsafe {
        planner.lastingly(|| pg_sys::record_plan_function_dependency(planner.raw(), function));
        if !catalog::is_parallel_safe(function) {
            let global = &mut *planner.info().glob;
            (global.parallelModeOK, global.parallelModeNeeded) = (false, false);
            global.maxParallelHazard = pg_sys::PROPARALLEL_UNSAFE as _;
            for relation in planner.and_outer().flat_map(Planner::relations) {
                (*relation.raw()).consider_parallel = false;
            }
        }
    }
}

/// The same for `op ANY (array)`, of which only the estimator hears, one element at a time.
pub fn note_use(planner: Planner, call: Expr) -> Option<()> {
    let (operator, collation) = call.operator()?;
    let operator = Operator::get(operator)?;
    let types = call.pair()?.map(Expr::type_id);
    let kind = operator
        .wrapper
        .filter(|_| !types.into_iter().all(catalog::is_built_in))?;
    let find = || {
        Template::new(kind, operator.function, types, collation)
            .operator
            .function
    };
    depend_on(Some(planner), guard::attempt(find).ok()?);
    Some(())
}

/// `auto` takes the server's estimate for an equijoin, so there the plain operator loses nothing,
/// and it can be hashed and merged.
fn is_plain_equijoin(
    request: &pg_sys::SupportRequestSimplify,
    template: &Template,
    sides: [Expr; 2],
) -> bool {
    let options = settings::options();
    let estimator = catalog::operator_row(template.operator.oid).map(|row| row.oprjoin.to_u32());
    let relations = sides.map(|side| {
        let variables = side.variables();
        let numbers = variables
            .iter()
            .filter_map(|node| node.get::<pg_sys::Var>());
        numbers
            .map(|v| (v.varlevelsup, v.varno))
            .collect::<HashSet<_>>()
    });
    !request.root.is_null()
        && options.model == Model::Auto
        && options.method >= Method::Histogram
        && estimator == Some(pg_sys::F_EQJOINSEL)
        && !relations.iter().any(HashSet::is_empty)
        && relations[0].is_disjoint(&relations[1])
}

/// The `#` operator that takes any two types.
fn general_operator(kind: Kind, schema: Oid) -> Option<Oid> {
    let name = text::to_server(&format!("{}#", plain_name(kind)));
    // SAFETY: that cache's keys are a name, two types and a schema.
    catalog::valid(unsafe {
        pg_sys::GetSysCacheOid(
            pg_sys::SysCacheIdentifier::OPERNAMENSP as c_int,
            pg_sys::Anum_pg_operator_oid as i16,
            name.as_ptr().into(),
            pg_sys::ANYELEMENTOID.into(),
            pg_sys::ANYCOMPATIBLEOID.into(),
            schema.into(),
        )
    })
}

fn index_conditions(request: &mut pg_sys::SupportRequestIndexCondition) -> Option<Vec<Expr>> {
    // SAFETY: the request holds the clause.
    let clause = unsafe { Expr::new(request.node)? };
    let plain = super::unwrap(clause)?;
    let (oid, collation) = plain.operator()?;
    let operator = Operator::get(oid)?;
    let arguments = plain.pair()?;
    let side = usize::from(request.indexarg != 0);
    let (key, other) = (arguments[side], arguments[1 - side]);
    // SAFETY: the request holds the planner's state and the index.
    let fixed =
        unsafe { pg_sys::is_pseudo_constant_for_index(request.root, other.raw(), request.index) };
    if !fixed || key != clause.pair()?[side] {
        return None;
    }
    let fits = |collation: Oid| [Oid::INVALID, collation].contains(&request.indexcollation);

    let oriented = match side {
        0 => oid,
        // SAFETY: a catalog lookup by value.
        _ => unsafe { pg_sys::get_commutator(oid) },
    };
    if fits(collation) && catalog::family_strategy(oriented, request.opfamily) != 0 {
        request.lossy = false;
        return Some(vec![Expr::new_operator(oriented, &[key, other], collation)]);
    }
    if operator.is_containment() && side == 0 {
        let range = RangeValue::of(other)?;
        if range.family != request.opfamily || !fits(range.collation) {
            return None;
        }
        let declared = catalog::ordering(range.subtype)?.declared;
        let bounds = [
            (range.low, Kind::Gt, Kind::Ge),
            (range.high, Kind::Lt, Kind::Le),
        ];
        let conditions = bounds.into_iter().filter_map(|(bound, open, closed)| {
            let (value, inclusive) = bound?;
            let kind = if inclusive { closed } else { open };
            let comparison = operator::member(range.family, [declared; 2], kind)?;
            Some(Expr::new_operator(
                comparison,
                &[key, value],
                range.collation,
            ))
        });
        return Some(conditions.collect());
    }
    // LIKE turns its prefix into a range through a support function of its own.
    let delegate = catalog::valid(catalog::support_function(operator.function))?;
    request.funcid = operator.function;
    request.node = plain.raw();
    // SAFETY: a support function takes a request and answers this one with a list of clauses.
    unsafe {
        let request = Datum::from(std::ptr::from_mut(request));
        let answer = pg_sys::OidFunctionCall1Coll(delegate, Oid::INVALID, request);
        Some(Expr::all(answer.cast_mut_ptr()))
    }
}
