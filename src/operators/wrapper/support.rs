//! The planner support function of the `#` operators: casts at plan time, and index conditions.
//! `simplify_function` and `get_index_clause_from_support` call it, as they do `like_support.c`.

use std::collections::HashSet;

use pgrx::pg_sys::{self, Oid};

use super::resolve::{Template, plain_name};
use crate::estimate::Method;
use crate::guc::{self, SCOPE, Scope};
use crate::model::Model;
use crate::operators::meaning::{self, Kind, Operator};
use crate::pg::call::Returned;
use crate::pg::datum::RangeValue;
use crate::pg::node::Expr;
use crate::pg::planner::Planner;
use crate::pg::request::{IndexRequest, SupportCall};
use crate::pg::{catalog, guard, text};

pub fn support(call: &SupportCall) -> Returned {
    let simplified = call.simplify(|planner, call| match planner {
        Some(own) => own.in_planner_context(|| simplify(planner, call)),
        None => simplify(None, call),
    });
    simplified
        .or_else(|| call.index_conditions(index_conditions))
        .unwrap_or_else(Returned::nothing)
}

/// Puts the plain operator's casts on the operands, so that they match indexes and statistics
/// as they would without the `#`.
fn simplify(planner: Option<Planner>, call: Expr) -> Option<Expr> {
    let function = call.get::<pg_sys::FuncExpr>()?;
    let kind = Kind::of_function(function.funcid, "selectivity_operator_", "")?;
    let given = call.pair()?;
    let types = given.map(Expr::type_id);
    let mut template = Template::new(kind, function.funcid, types, function.inputcollid);
    template.planner = planner;
    let plain = template.apply(given);
    let inner = template.operator.function;
    // The planner judged the statement by our function's labels, and is told of the real one's.
    planner.inspect(|planner| planner.depend_on(inner));
    // Our functions are labelled strict and stable, which must not be claimed of others, and
    // which would keep a comparison of constants from being folded.
    let constant = given.iter().all(|side| side.constant().is_some());
    if SCOPE.get() == Scope::Off
        || constant
        || catalog::is_volatile(inner)
        || !catalog::is_strict(inner)
    {
        return Some(template.simplified(plain));
    }
    let arguments = plain.pair()?;
    if kind == Kind::Eq && is_plain_equijoin(&template, arguments) {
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
    Expr::new_operator(general, arguments, collation)
}

/// Tells the planner of the plain operator behind `op ANY (array)`,
/// of which only the estimator hears, one element at a time.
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
    planner.depend_on(guard::attempt(find).ok()?);
    Some(())
}

/// `auto` takes the server's estimate for an equijoin, so there the plain operator loses nothing,
/// and it can be hashed and merged.
fn is_plain_equijoin(template: &Template, sides: [Expr; 2]) -> bool {
    let options = guc::options();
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
    template.planner.is_some()
        && options.model == Model::Auto
        && options.method >= Method::Histogram
        && estimator == Some(pg_sys::F_EQJOINSEL)
        && !relations.iter().any(HashSet::is_empty)
        && relations[0].is_disjoint(&relations[1])
}

/// The `#` operator that takes any two types.
fn general_operator(kind: Kind, schema: Oid) -> Option<Oid> {
    let name = text::to_server(&format!("{}#", plain_name(kind)));
    catalog::operator_named(
        schema,
        &name,
        [pg_sys::ANYELEMENTOID, pg_sys::ANYCOMPATIBLEOID],
    )
}

fn index_conditions(mut request: IndexRequest) -> Option<Vec<Expr>> {
    let (clause, asked) = (request.clause(), *request.info());
    let plain = super::unwrap(clause)?;
    let (oid, collation) = plain.operator()?;
    let operator = Operator::get(oid)?;
    let arguments = plain.pair()?;
    let side = usize::from(asked.indexarg != 0);
    let (key, other) = (arguments[side], arguments[1 - side]);
    if !request.is_fixed(other) || key != clause.pair()?[side] {
        return None;
    }
    let fits = |collation: Oid| [Oid::INVALID, collation].contains(&asked.indexcollation);

    let oriented = match side {
        0 => oid,
        _ => catalog::commutator(oid),
    };
    if fits(collation) && catalog::family_strategy(oriented, asked.opfamily) != 0 {
        request.set_exact();
        return Some(vec![Expr::new_operator(oriented, [key, other], collation)?]);
    }
    if operator.is_containment() && side == 0 {
        let range = RangeValue::of(other)?;
        if range.family != asked.opfamily || !fits(range.collation) {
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
            let comparison = meaning::member(range.family, [declared; 2], kind)?;
            Expr::new_operator(comparison, [key, value], range.collation)
        });
        return Some(conditions.collect());
    }
    // LIKE turns its prefix into a range through a support function of its own.
    request.pass_on(plain)
}
