//! Makes new expression nodes.

use std::ffi::c_int;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, NodeTag, Oid};

use super::{Expr, allocate, list};
use crate::estimate::Connective;
use crate::pg::catalog;

impl Expr {
    pub(in crate::pg) fn new_constant(type_id: Oid, value: Option<Datum>) -> Self {
        // SAFETY: the node only stores the datum, which the caller made for this type.
        unsafe {
            let node = pg_sys::makeNullConst(type_id, -1, pg_sys::get_typcollation(type_id));
            (*node).constisnull = value.is_none();
            (*node).constvalue = value.unwrap_or(Datum::null());
            Self::of(node)
        }
    }

    /// A placeholder that [`Compiled`](crate::pg::compiled::Compiled) fills in.
    pub(in crate::pg) fn new_slot(index: usize, type_id: Oid, collation: Oid) -> Self {
        let node = allocate(pg_sys::Param {
            xpr: pg_sys::Expr {
                type_: NodeTag::T_Param,
            },
            paramkind: pg_sys::ParamKind::PARAM_EXEC,
            paramid: index as c_int,
            paramtype: type_id,
            paramtypmod: -1,
            paramcollid: collation,
            location: -1,
        });
        // SAFETY: just allocated.
        unsafe { Self::of(node) }
    }

    /// `operator` must be boolean and take the arguments' types.
    pub(in crate::pg) fn new_operator(operator: Oid, arguments: &[Self], collation: Oid) -> Self {
        let left = arguments[0].raw().cast();
        let right = arguments
            .get(1)
            .map_or(null_mut(), |right| right.raw().cast());
        // SAFETY: the arguments are expressions.
        unsafe {
            let (result, none) = (pg_sys::BOOLOID, Oid::INVALID);
            let node = pg_sys::make_opclause(operator, result, false, left, right, none, collation);
            pg_sys::set_opfuncid(node.cast());
            Self::of(node)
        }
    }

    /// For `(a, b) > (x, y)`, the `a > x` that the server estimates it by and searches an index for.
    /// For anything else, the expression itself.
    pub(in crate::pg) fn leading_comparison(self) -> Self {
        let Some(rows) = self.get::<pg_sys::RowCompareExpr>() else {
            return self;
        };
        // SAFETY: each list has an item for each pair of fields, and there is a pair.
        unsafe {
            let [operator, collation] =
                [rows.opnos, rows.inputcollids].map(|list| (*(*list).elements).oid_value);
            Self::new_operator(
                operator,
                &[rows.largs, rows.rargs].map(|list| Self::all(list)[0]),
                collation,
            )
        }
    }

    /// `function` must take the arguments' types and return `result`.
    pub(in crate::pg) fn new_call(
        function: Oid,
        result: Oid,
        arguments: &[Self],
        collation: Oid,
    ) -> Self {
        let arguments = list(arguments.iter().map(|argument| argument.raw()));
        let form = pg_sys::CoercionForm::COERCE_EXPLICIT_CALL;
        // SAFETY: a list of expressions.
        unsafe {
            Self::of(pg_sys::makeFuncExpr(
                function,
                result,
                arguments,
                Oid::INVALID,
                collation,
                form,
            ))
        }
    }

    /// The same call with another operator of the same types, or other arguments.
    pub(in crate::pg) fn with_operator(self, operator: Oid, arguments: [Self; 2]) -> Self {
        let args = list(arguments.map(Self::raw));
        // SAFETY: a catalog lookup, and copies of nodes whose types were checked.
        unsafe {
            let (opno, opfuncid) = (operator, pg_sys::get_opcode(operator));
            if let Some(call) = self.get::<pg_sys::ScalarArrayOpExpr>() {
                return Self::of(allocate(pg_sys::ScalarArrayOpExpr {
                    opno,
                    opfuncid,
                    hashfuncid: Oid::INVALID,
                    negfuncid: Oid::INVALID,
                    args,
                    ..*call
                }));
            }
            let call = self.get::<pg_sys::OpExpr>().or_else(|| self.distinct());
            Self::of(allocate(pg_sys::OpExpr {
                opno,
                opfuncid,
                args,
                ..*call.expect("an operator call")
            }))
        }
    }

    pub(in crate::pg) fn new_logic(kind: pg_sys::BoolExprType::Type, parts: &[Self]) -> Self {
        let parts = list(parts.iter().map(|part| part.raw()));
        // SAFETY: a list of expressions.
        unsafe { Self::of(pg_sys::makeBoolExpr(kind, parts, -1)) }
    }

    /// A boolean expression under IS TRUE or one of its kind.
    pub(in crate::pg) fn tested(self, test: pg_sys::BoolTestType::Type) -> Self {
        let node = allocate(pg_sys::BooleanTest {
            xpr: pg_sys::Expr {
                type_: NodeTag::T_BooleanTest,
            },
            arg: self.raw().cast(),
            booltesttype: test,
            location: -1,
        });
        // SAFETY: just allocated.
        unsafe { Self::of(node) }
    }

    /// `ARRAY[elements]`, of type `array`.
    pub(in crate::pg) fn new_array(array: Oid, elements: &[Self]) -> Self {
        let element = catalog::element_type(array);
        let node = allocate(pg_sys::ArrayExpr {
            xpr: pg_sys::Expr {
                type_: NodeTag::T_ArrayExpr,
            },
            array_typeid: array,
            array_collid: catalog::type_collation(element),
            element_typeid: element,
            elements: list(elements.iter().map(|element| element.raw())),
            location: -1,
            ..Default::default()
        });
        // SAFETY: just allocated.
        unsafe { Self::of(node) }
    }

    /// The AND or OR of at least one part.
    pub(in crate::pg) fn joined(connective: Connective, parts: &[Self]) -> Self {
        match (parts, connective) {
            ([only], _) => *only,
            (_, Connective::And) => Self::new_logic(pg_sys::BoolExprType::AND_EXPR, parts),
            (_, Connective::Or) => Self::new_logic(pg_sys::BoolExprType::OR_EXPR, parts),
        }
    }
}
