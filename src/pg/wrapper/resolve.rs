//! Finds the plain operator that a `#` operator stands for.

use std::ffi::{CString, c_int};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Oid};

use crate::pg::error::{Code, Error};
use crate::pg::node::{self, Expr};
use crate::pg::operator::{Kind, Operator};
use crate::pg::planner::Planner;
use crate::pg::{catalog, guard, text};

/// A call of the plain operator on two slots, with the casts that the parser would add.
pub struct Template {
    pub call: Expr,
    pub operator: Operator,
    literal: Oid,
    /// The planner, if what is made from the template will be part of a plan.
    pub planner: Option<Planner>,
}

pub fn plain_name(kind: Kind) -> &'static str {
    match kind {
        Kind::Eq => "=",
        Kind::Ne => "<>",
        Kind::Lt => "<",
        Kind::Le => "<=",
        Kind::Gt => ">",
        Kind::Ge => ">=",
        Kind::Between => "<@",
        Kind::Like | Kind::Match => "~~",
    }
}

/// `selectivity_literal`, which shares its schema with the operators' functions.
fn literal_type(function: Oid) -> Oid {
    let (cache, none) = (
        pg_sys::SysCacheIdentifier::TYPENAMENSP,
        pg_sys::Datum::null(),
    );
    let name = c"selectivity_literal".as_ptr().into();
    let schema = catalog::function_schema(function).into();
    // SAFETY: that cache's keys are a name and a schema.
    unsafe {
        let column = pg_sys::Anum_pg_type_oid as i16;
        pg_sys::GetSysCacheOid(cache as c_int, column, name, schema, none, none)
    }
}

/// An explicit cast, or the expression itself if it has that type.
pub fn cast(expr: Expr, to: Oid) -> Expr {
    // SAFETY: the parser's state is optional; with no way to cast, the result is NULL.
    let cast = unsafe {
        Expr::new(pg_sys::coerce_to_target_type(
            null_mut(),
            expr.raw(),
            expr.type_id(),
            to,
            -1,
            pg_sys::CoercionContext::COERCION_EXPLICIT,
            pg_sys::CoercionForm::COERCE_IMPLICIT_CAST,
            -1,
        ))
    };
    cast.unwrap_or_else(|| {
        let [from, to] = [expr.type_id(), to].map(catalog::type_label);
        let message = format!("cannot cast type {from} to {to}");
        Error::new(Code::ERRCODE_CANNOT_COERCE, message).raise()
    })
}

impl Template {
    /// `wrapper` is the `#` operator's function, and `collation` the one that its call was given.
    pub fn new(kind: Kind, wrapper: Oid, types: [Oid; 2], collation: Oid) -> Self {
        let literal = literal_type(wrapper);
        let slot = |index: usize| {
            let collatable = catalog::valid(catalog::type_collation(types[index]));
            let collation = collatable.map_or(Oid::INVALID, |_| collation);
            Expr::new_slot(index, types[index], collation)
        };
        let typed = [0, 1].map(|index| match types[index] {
            given if given == literal => Expr::new_constant(pg_sys::UNKNOWNOID, None),
            _ => slot(index),
        });
        let call = parse_call(plain_name(kind), typed);
        let (oid, _) = call.operator().expect("the parser makes an operator call");
        if call.type_id() != pg_sys::BOOLOID
            || call.get::<pg_sys::OpExpr>().is_some_and(|c| c.opretset)
        {
            let message = format!("operator {} must return a boolean", plain_name(kind));
            Error::new(Code::ERRCODE_DATATYPE_MISMATCH, message).raise();
        }
        let resolved = call.pair().expect("a binary operator has two arguments");
        let arguments = [0, 1].map(|index| match types[index] {
            given if given == literal => cast(slot(index), resolved[index].type_id()),
            _ => resolved[index],
        });
        let call = call.with_operator(oid, arguments);
        // SAFETY: the tree is new and ours alone, and has no subquery for the parser to miss.
        unsafe { pg_sys::assign_expr_collations(pg_sys::make_parsestate(null_mut()), call.raw()) };
        Self {
            call,
            operator: Operator::get(oid).expect("the parser found this operator"),
            literal,
            planner: None,
        }
    }

    pub fn apply(&self, arguments: [Expr; 2]) -> Expr {
        let parts = self
            .call
            .pair()
            .expect("a binary operator has two arguments");
        let filled = parts.map(|part| self.fill(part, arguments));
        self.call.with_operator(self.operator.oid, filled)
    }

    /// One side of the call, with its slot replaced by the argument.
    pub fn fill(&self, side: Expr, arguments: [Expr; 2]) -> Expr {
        let argument = |node: Expr| Some(arguments[node.get::<pg_sys::Param>()?.paramid as usize]);
        if let Some(unchanged) = argument(side) {
            return unchanged;
        }
        let filled = side.rewrite(|node| {
            argument(node).or_else(|| {
                let conversion = node.get::<pg_sys::CoerceViaIO>()?;
                let given = argument(node.arguments()[0])?;
                (given.type_id() == self.literal).then(|| read_literal(given, conversion))?
            })
        });
        filled.simplified_for(self.planner)
    }
}

/// Reads a literal now, as the parser would have. Folding would leave that to each row for the
/// types whose input depends on a setting, such as dates.
fn read_literal(literal: Expr, conversion: &pg_sys::CoerceViaIO) -> Option<Expr> {
    let datum = literal.constant()??;
    // SAFETY: a `selectivity_literal` is stored as text, and the constant is new.
    unsafe {
        let source = CString::new(text::varlena(datum)).ok()?;
        let value = crate::pg::column::parse_value(conversion.resulttype, &source);
        let constant = Expr::new_constant(conversion.resulttype, Some(value));
        (*constant.raw().cast::<pg_sys::Const>()).constcollid = conversion.resultcollid;
        Some(constant)
    }
}

fn make_call(name: &[&str], [left, right]: [Expr; 2]) -> Expr {
    // SAFETY: the name is a list of strings, and the operands are expressions. The parser raises
    // its usual error if there is no such operator.
    unsafe {
        let part =
            |part: &&str| pg_sys::makeString(pg_sys::pstrdup(text::to_server(part).as_ptr()));
        let name = node::list(name.iter().map(part));
        let state = pg_sys::make_parsestate(null_mut());
        (*state).p_expr_kind = pg_sys::ParseExprKind::EXPR_KIND_WHERE;
        Expr::of(pg_sys::make_op(
            state,
            name,
            left.raw(),
            right.raw(),
            null_mut(),
            -1,
        ))
    }
}

/// Resolves `name` among the built-in operators and those that came with the operands' types.
/// The caller's search path has no say, so nobody can slip another operator in.
fn parse_call(name: &str, operands: [Expr; 2]) -> Expr {
    let types = operands.map(Expr::type_id);
    let types = types
        .into_iter()
        .flat_map(|given| [given, catalog::base_type(given)]);
    let homes: Vec<(Oid, Oid)> = types
        .filter(|type_id| !catalog::is_built_in(*type_id))
        .filter_map(catalog::type_home)
        .collect();
    let trusted =
        |owner: Oid| catalog::is_superuser(owner) || homes.iter().any(|home| home.1 == owner);
    let mut schemas: Vec<Oid> = homes.iter().map(|home| home.0).collect();
    schemas.retain(|schema| has_operator(*schema, name));
    if schemas.is_empty() {
        return make_call(&["pg_catalog", name], operands);
    }
    let mut path = vec!["pg_catalog".to_owned()];
    for schema in schemas.into_iter().map(catalog::schema_name) {
        // The search path passes over a schema that the user may not use, which would pick
        // another operator in silence. This raises the error instead.
        // SAFETY: a catalog lookup by name.
        unsafe { pg_sys::LookupExplicitNamespace(text::to_server(&schema).as_ptr(), false) };
        path.push(text::quote_identifier(&schema));
    }
    let path = text::to_server(&path.join(", "));
    let call = guard::with_setting(c"search_path", &path, || make_call(&[name], operands));
    // To pass over it would be to change the result in silence.
    let found = call
        .operator()
        .and_then(|(oid, _)| catalog::operator_row(oid));
    if let Some(row) = found.filter(|row| !trusted(row.oprowner)) {
        let operator = catalog::label(pg_sys::F_REGOPERATOROUT, row.oid);
        Error::new(
            Code::ERRCODE_INSUFFICIENT_PRIVILEGE,
            format!("{name}# cannot stand for operator {operator}"),
        )
        .detail(
            "That operator belongs neither to a superuser nor to the owner of an operand's type.",
        )
        .raise();
    }
    call
}

fn has_operator(schema: Oid, name: &str) -> bool {
    let (name, mut found) = (text::to_server(name), false);
    let read = |row: &pg_sys::FormData_pg_operator| found |= row.oprnamespace == schema;
    // SAFETY: the first key of that cache is a name, and its rows are pg_operator's.
    unsafe {
        catalog::rows(
            pg_sys::SysCacheIdentifier::OPERNAMENSP,
            name.as_ptr().into(),
            read,
        )
    };
    found
}
