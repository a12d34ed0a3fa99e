//! Finds the plain operator that a `#` operator stands for, by the rules of `parse_oper.c`. The
//! rest of this folder builds on it.

use std::ffi::CString;

use pgrx::pg_sys::{self, Oid};

use crate::operators::meaning::{Kind, Operator};
use crate::pg::error::{Code, Error};
use crate::pg::node::Expr;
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

impl Template {
    /// `wrapper` is the `#` operator's function, and `collation` the one that its call was given.
    pub fn new(kind: Kind, wrapper: Oid, types: [Oid; 2], collation: Oid) -> Self {
        // That type shares its schema with the operators' functions.
        let literal =
            catalog::type_named(catalog::function_schema(wrapper), c"selectivity_literal")
                .unwrap_or_default();
        let slot = |index: usize| {
            let collatable = catalog::valid(catalog::type_collation(types[index]));
            let collation = collatable.map_or(Oid::INVALID, |_| collation);
            Expr::new_slot(index, types[index], collation)
        };
        let typed = [0, 1].map(|index| match types[index] {
            given if given == literal => Expr::new_null(pg_sys::UNKNOWNOID),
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
            given if given == literal => slot(index).cast(resolved[index].type_id()),
            _ => resolved[index],
        });
        Self {
            call: call.with_operator(oid, arguments).with_collations(),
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
        self.simplified(filled)
    }

    pub fn simplified(&self, expr: Expr) -> Expr {
        self.planner
            .map_or_else(|| expr.simplified(), |planner| planner.simplify(expr))
    }
}

/// Reads a literal now, as the parser would have. Folding would leave that to each row for the
/// types whose input depends on a setting, such as dates.
fn read_literal(literal: Expr, conversion: &pg_sys::CoerceViaIO) -> Option<Expr> {
    // A `selectivity_literal` is stored as text.
    let source = CString::new(literal.value()?.varlena()?).ok()?;
    Some(Expr::new_parsed(
        conversion.resulttype,
        &source,
        conversion.resultcollid,
    ))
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
    schemas.retain(|schema| catalog::has_operator(*schema, name));
    if schemas.is_empty() {
        return Expr::new_parsed_operator(&["pg_catalog", name], operands);
    }
    let mut path = vec!["pg_catalog".to_owned()];
    for schema in schemas.into_iter().map(catalog::schema_name) {
        // The search path passes over a schema that the user may not use, which would pick
        // another operator in silence. This raises the error instead.
        catalog::check_schema_usage(&schema);
        path.push(text::quote_identifier(&schema));
    }
    let path = text::to_server(&path.join(", "));
    let call = guard::with_setting(c"search_path", &path, || {
        Expr::new_parsed_operator(&[name], operands)
    });
    // To pass over it would be to change the result in silence.
    let found = call
        .operator()
        .and_then(|(oid, _)| catalog::operator_row(oid));
    if let Some(row) = found.filter(|row| !trusted(row.oprowner)) {
        let operator = catalog::operator_label(row.oid);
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
