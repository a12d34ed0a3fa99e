//! Makes new expression nodes, as `makefuncs.c` does, and checks the types of their parts.
//! `operators/` and `clausesel/` use it to restate clauses.

use std::ffi::{CStr, c_int};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, NodeTag, Oid};

use super::Expr;
use crate::estimate::Connective;
use crate::pg::{catalog, datum, list, memory};

impl Expr {
    pub fn new_null(type_id: Oid) -> Self {
        // SAFETY: any type has NULL.
        unsafe { Self::new_constant(type_id, None) }
    }

    pub fn new_boolean(holds: bool) -> Self {
        // SAFETY: a boolean.
        unsafe { Self::new_constant(pg_sys::BOOLOID, Some(holds.into())) }
    }

    pub fn new_value(value: datum::Typed) -> Self {
        // SAFETY: a value of that type, which the copy takes into the statement's memory.
        unsafe { Self::new_constant(value.type_id(), Some(value.datum())) }.copy()
    }

    /// The number of rows that `unnest` or one of its kind for JSON arrays returns. `None` for any
    /// other call.
    pub fn new_length_of(call: Self) -> Option<Self> {
        let length = match call.get::<pg_sys::FuncExpr>()?.funcid.to_u32() {
            pg_sys::F_UNNEST_ANYARRAY => pg_sys::F_CARDINALITY,
            pg_sys::F_JSONB_ARRAY_ELEMENTS | pg_sys::F_JSONB_ARRAY_ELEMENTS_TEXT => {
                pg_sys::F_JSONB_ARRAY_LENGTH
            }
            pg_sys::F_JSON_ARRAY_ELEMENTS | pg_sys::F_JSON_ARRAY_ELEMENTS_TEXT => {
                pg_sys::F_JSON_ARRAY_LENGTH
            }
            _ => return None,
        };
        // SAFETY: each takes the same argument as the call does, and returns an integer.
        Some(unsafe {
            Self::new_call(
                length.into(),
                pg_sys::INT4OID,
                &call.arguments(),
                Oid::INVALID,
            )
        })
    }

    /// The value that a call of `generate_series` has after so many steps, but for the way in which
    /// months add up. `None` for any other call.
    pub fn new_series_term(call: Self, steps: f64) -> Option<Self> {
        use pg_sys::{FLOAT8OID, INT4OID, INT8OID, NUMERICOID, TIMESTAMPOID, TIMESTAMPTZOID};
        let (name, arguments) = call.built_in_call()?;
        let result = call.type_id();
        let (add, multiply, factor) = match result {
            _ if name != "generate_series" || arguments.len() > 3 => return None,
            INT4OID => (pg_sys::F_INT4PL, pg_sys::F_INT4MUL, result),
            INT8OID => (pg_sys::F_INT8PL, pg_sys::F_INT8MUL, result),
            NUMERICOID => (pg_sys::F_NUMERIC_ADD, pg_sys::F_NUMERIC_MUL, result),
            TIMESTAMPOID => (
                pg_sys::F_TIMESTAMP_PL_INTERVAL,
                pg_sys::F_INTERVAL_MUL,
                FLOAT8OID,
            ),
            TIMESTAMPTZOID => (
                pg_sys::F_TIMESTAMPTZ_PL_INTERVAL,
                pg_sys::F_INTERVAL_MUL,
                FLOAT8OID,
            ),
            _ => return None,
        };
        let steps = Self::new_parsed(
            factor,
            &crate::pg::text::to_server(&format!("{steps:.0}")),
            Oid::INVALID,
        );
        // SAFETY: the functions take the types that the series of that result takes.
        unsafe {
            let way = arguments.get(2).map_or(steps, |step| {
                Self::new_call(
                    multiply.into(),
                    step.type_id(),
                    &[*step, steps],
                    Oid::INVALID,
                )
            });
            Some(Self::new_call(
                add.into(),
                result,
                &[arguments[0], way],
                Oid::INVALID,
            ))
        }
    }

    /// A constant from its text form, or the type's error.
    pub fn new_parsed(type_id: Oid, source: &CStr, collation: Oid) -> Self {
        // SAFETY: the type's input function makes the value, and the node is new.
        unsafe {
            let constant = Self::new_constant(type_id, Some(datum::parse(type_id, source)));
            (*constant.raw().cast::<pg_sys::Const>()).constcollid = collation;
            constant
        }
    }

    /// # Safety
    /// `value` has that type, and lives as long as the node.
    pub(in crate::pg) unsafe fn new_constant(type_id: Oid, value: Option<Datum>) -> Self {
        // SAFETY: the caller's promise.
        unsafe {
            let node = pg_sys::makeNullConst(type_id, -1, pg_sys::get_typcollation(type_id));
            (*node).constisnull = value.is_none();
            (*node).constvalue = value.unwrap_or(Datum::null());
            Self::of(node)
        }
    }

    /// A placeholder that the executor fills in.
    pub fn new_slot(index: usize, type_id: Oid, collation: Oid) -> Self {
        let node = memory::allocate(pg_sys::Param {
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

    /// `None` unless the operator is boolean and takes the arguments' types.
    pub fn new_operator(operator: Oid, arguments: [Self; 2], collation: Oid) -> Option<Self> {
        let fits = catalog::operator_takes(operator, arguments.map(Self::type_id), pg_sys::BOOLOID);
        // SAFETY: just checked.
        fits.then(|| unsafe { Self::new_operator_unchecked(operator, &arguments, collation) })
    }

    /// # Safety
    /// `operator` is boolean and takes the arguments' types.
    pub(in crate::pg) unsafe fn new_operator_unchecked(
        operator: Oid,
        arguments: &[Self],
        collation: Oid,
    ) -> Self {
        let left = arguments[0].raw().cast();
        let right = arguments
            .get(1)
            .map_or(null_mut(), |right| right.raw().cast());
        // SAFETY: the caller's promise.
        unsafe {
            let (result, none) = (pg_sys::BOOLOID, Oid::INVALID);
            let node = pg_sys::make_opclause(operator, result, false, left, right, none, collation);
            pg_sys::set_opfuncid(node.cast());
            Self::of(node)
        }
    }

    /// For `(a, b) > (x, y)`, the `a > x` that the server estimates it by and searches an index
    /// for. For anything else, the expression itself.
    pub fn leading_comparison(self) -> Self {
        let Some(rows) = self.get::<pg_sys::RowCompareExpr>() else {
            return self;
        };
        // SAFETY: each list has an item for each pair of fields, and there is a pair.
        unsafe {
            let [operator, collation] =
                [rows.opnos, rows.inputcollids].map(|list| (*(*list).elements).oid_value);
            Self::new_operator_unchecked(
                operator,
                &[rows.largs, rows.rargs].map(|list| Self::all(list)[0]),
                collation,
            )
        }
    }

    /// `None` unless the function takes just that argument and returns a float8.
    pub fn new_number_call(function: Oid, argument: Self, collation: Oid) -> Option<Self> {
        let fits = catalog::has_signature(function, &[argument.type_id()], pg_sys::FLOAT8OID);
        // SAFETY: just checked.
        fits.then(|| unsafe { Self::new_call(function, pg_sys::FLOAT8OID, &[argument], collation) })
    }

    /// # Safety
    /// `function` takes the arguments' types and returns `result`.
    pub(in crate::pg) unsafe fn new_call(
        function: Oid,
        result: Oid,
        arguments: &[Self],
        collation: Oid,
    ) -> Self {
        let arguments = list::of(arguments.iter().map(|argument| argument.raw()));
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

    /// The same call with another operator, or other arguments. Panics unless they fit each other.
    pub fn with_operator(self, operator: Oid, arguments: [Self; 2]) -> Self {
        let mut types = arguments.map(Self::type_id);
        let is_like_before = self.operator().is_some_and(|(own, _)| own == operator)
            && self
                .pair()
                .is_some_and(|own| own.map(Self::type_id) == types);
        if !is_like_before {
            if self.is::<pg_sys::ScalarArrayOpExpr>() {
                types[1] = catalog::element_type(types[1]);
            }
            assert!(
                catalog::operator_takes(operator, types, self.type_id()),
                "the operator does not take its operands"
            );
        }
        let args = list::of(arguments.map(Self::raw));
        // SAFETY: a catalog lookup, and copies of nodes whose types were checked.
        unsafe {
            let (opno, opfuncid) = (operator, pg_sys::get_opcode(operator));
            if let Some(call) = self.get::<pg_sys::ScalarArrayOpExpr>() {
                return Self::of(memory::allocate(pg_sys::ScalarArrayOpExpr {
                    opno,
                    opfuncid,
                    hashfuncid: Oid::INVALID,
                    negfuncid: Oid::INVALID,
                    args,
                    ..*call
                }));
            }
            let call = self.get::<pg_sys::OpExpr>().or_else(|| self.distinct());
            Self::of(memory::allocate(pg_sys::OpExpr {
                opno,
                opfuncid,
                args,
                ..*call.expect("an operator call")
            }))
        }
    }

    pub fn negated(self) -> Self {
        Self::new_logic(pg_sys::BoolExprType::NOT_EXPR, &[self])
    }

    fn new_logic(kind: pg_sys::BoolExprType::Type, parts: &[Self]) -> Self {
        let parts = list::of(parts.iter().map(|part| part.raw()));
        // SAFETY: a list of expressions.
        unsafe { Self::of(pg_sys::makeBoolExpr(kind, parts, -1)) }
    }

    /// Puts back each COLLATE, which the planner turns into a relabelling that SQL does not show.
    pub fn with_collate_clauses(self) -> Self {
        self.rewrite(|node| {
            let (relabel, inner) = (*node.get::<pg_sys::RelabelType>()?, node.argument()?);
            let implied = catalog::valid(inner.collation())
                .unwrap_or_else(|| catalog::type_collation(relabel.resulttype));
            let wanted = catalog::valid(relabel.resultcollid).filter(|own| *own != implied)?;
            let mut arg = inner.with_collate_clauses().raw().cast();
            if inner.type_id() != relabel.resulttype {
                arg = memory::allocate(pg_sys::RelabelType { arg, ..relabel }).cast();
            }
            let clause = memory::allocate(pg_sys::CollateExpr {
                xpr: pg_sys::Expr {
                    type_: NodeTag::T_CollateExpr,
                },
                arg,
                collOid: wanted,
                location: -1,
            });
            // SAFETY: just allocated.
            Some(unsafe { Self::of(clause) })
        })
    }

    /// A boolean expression under IS TRUE or one of its kind.
    pub fn tested(self, test: pg_sys::BoolTestType::Type) -> Self {
        let node = memory::allocate(pg_sys::BooleanTest {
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
    pub fn new_array(array: Oid, elements: &[Self]) -> Self {
        let element = catalog::element_type(array);
        assert!(
            elements
                .iter()
                .all(|given| catalog::is_binary_coercible(given.type_id(), element))
        );
        let node = memory::allocate(pg_sys::ArrayExpr {
            xpr: pg_sys::Expr {
                type_: NodeTag::T_ArrayExpr,
            },
            array_typeid: array,
            array_collid: catalog::type_collation(element),
            element_typeid: element,
            elements: list::of(elements.iter().map(|element| element.raw())),
            location: -1,
            ..Default::default()
        });
        // SAFETY: just allocated.
        unsafe { Self::of(node) }
    }

    /// The AND or OR of at least one part.
    pub fn joined(connective: Connective, parts: &[Self]) -> Self {
        match (parts, connective) {
            ([only], _) => *only,
            (_, Connective::And) => Self::new_logic(pg_sys::BoolExprType::AND_EXPR, parts),
            (_, Connective::Or) => Self::new_logic(pg_sys::BoolExprType::OR_EXPR, parts),
        }
    }
}
