//! A safe handle to the server's expression trees.
//!
//! Nodes live in the memory context of the statement being planned or explained, so a handle
//! is valid for the whole of the call from the server in which it was made.

mod build;
mod coerce;
mod walk;

use std::ptr::{NonNull, null_mut};

use pgrx::pg_sys::{self, Datum, List, Node, NodeTag, Oid};

pub use coerce::is_inlined;

use super::datum::Typed;
use super::{catalog, list};
use crate::estimate::Connective;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(transparent)]
pub struct Expr(NonNull<Node>);

/// A node type and the tag that proves it.
///
/// # Safety
/// Every node with the tag is of that type.
pub unsafe trait Tagged {
    const TAG: NodeTag;
}

macro_rules! tagged {
    ($($node:ident = $tag:ident),* $(,)?) => {
        $(// SAFETY: the server names each tag after its type.
        unsafe impl Tagged for pg_sys::$node {
            const TAG: NodeTag = NodeTag::$tag;
        })*
    };
}

tagged!(
    ArrayExpr = T_ArrayExpr,
    BoolExpr = T_BoolExpr,
    BooleanTest = T_BooleanTest,
    CoerceViaIO = T_CoerceViaIO,
    Const = T_Const,
    FuncExpr = T_FuncExpr,
    NullTest = T_NullTest,
    OpExpr = T_OpExpr,
    Param = T_Param,
    RelabelType = T_RelabelType,
    RestrictInfo = T_RestrictInfo,
    RowCompareExpr = T_RowCompareExpr,
    ScalarArrayOpExpr = T_ScalarArrayOpExpr,
    TargetEntry = T_TargetEntry,
    Var = T_Var,
    Aggref = T_Aggref,
    AlternativeSubPlan = T_AlternativeSubPlan,
    WindowFunc = T_WindowFunc,
    FieldSelect = T_FieldSelect,
    FromExpr = T_FromExpr,
    GroupingFunc = T_GroupingFunc,
    JoinExpr = T_JoinExpr,
    PlaceHolderVar = T_PlaceHolderVar,
    Query = T_Query,
    RangeTblEntry = T_RangeTblEntry,
    RangeTblRef = T_RangeTblRef,
    SubLink = T_SubLink,
    SubPlan = T_SubPlan,
);

impl Expr {
    /// # Safety
    /// `node` is NULL or an expression that lives as the module's comment says.
    pub(in crate::pg) unsafe fn new<T>(node: *mut T) -> Option<Self> {
        NonNull::new(node.cast()).map(Self)
    }

    /// # Safety
    /// As for [`Self::new`]. NULL is a panic.
    pub(in crate::pg) unsafe fn of<T>(node: *mut T) -> Self {
        // SAFETY: the caller's promise.
        unsafe { Self::new(node) }.expect("the server gave no expression")
    }

    /// # Safety
    /// `list` is NIL or a list of expressions.
    pub(in crate::pg) unsafe fn all(list: *const List) -> Vec<Self> {
        // SAFETY: the caller's promise.
        let nodes = unsafe { list::cells::<Option<Self>>(list) };
        let mut all = Vec::with_capacity(nodes.len());
        all.extend(nodes.iter().flatten());
        all
    }

    pub(in crate::pg) fn raw(self) -> *mut Node {
        self.0.as_ptr()
    }

    pub fn tag(self) -> NodeTag {
        // SAFETY: every node starts with its tag.
        unsafe { self.0.as_ref().type_ }
    }

    pub fn get<T: Tagged>(&self) -> Option<&T> {
        // SAFETY: the tag proves the type.
        (self.tag() == T::TAG).then(|| unsafe { self.0.cast().as_ref() })
    }

    pub fn is<T: Tagged>(self) -> bool {
        self.tag() == T::TAG
    }

    /// `IS DISTINCT FROM`, which has an operator's fields under another tag.
    pub fn distinct(&self) -> Option<&pg_sys::OpExpr> {
        // SAFETY: DistinctExpr is a typedef of OpExpr.
        (self.tag() == NodeTag::T_DistinctExpr).then(|| unsafe { self.0.cast().as_ref() })
    }

    /// The operator and collation of `a op b`, `a op ANY (b)` or `a IS DISTINCT FROM b`.
    pub fn operator(self) -> Option<(Oid, Oid)> {
        let plain = self.get::<pg_sys::OpExpr>().or_else(|| self.distinct());
        let array = self.get::<pg_sys::ScalarArrayOpExpr>();
        plain
            .map(|call| (call.opno, call.inputcollid))
            .or_else(|| array.map(|call| (call.opno, call.inputcollid)))
    }

    /// The list that the planner hands to an estimator.
    pub(in crate::pg) fn argument_list(self) -> *mut List {
        let operator = self.get::<pg_sys::OpExpr>().or_else(|| self.distinct());
        (operator.map(|node| node.args))
            .or_else(|| self.get::<pg_sys::ScalarArrayOpExpr>().map(|n| n.args))
            .or_else(|| self.get::<pg_sys::FuncExpr>().map(|n| n.args))
            .or_else(|| self.get::<pg_sys::BoolExpr>().map(|n| n.args))
            .or_else(|| self.get::<pg_sys::ArrayExpr>().map(|n| n.elements))
            .unwrap_or(null_mut())
    }

    /// The argument of a node that always has exactly one.
    fn argument(self) -> Option<Self> {
        let single = (self.get::<pg_sys::RestrictInfo>().map(|n| n.clause))
            .or_else(|| self.get::<pg_sys::NullTest>().map(|n| n.arg))
            .or_else(|| self.get::<pg_sys::BooleanTest>().map(|n| n.arg))
            .or_else(|| self.get::<pg_sys::RelabelType>().map(|n| n.arg))
            .or_else(|| self.get::<pg_sys::CoerceViaIO>().map(|n| n.arg))
            .or_else(|| self.get::<pg_sys::TargetEntry>().map(|n| n.expr));
        // SAFETY: these fields hold expressions of the same tree.
        unsafe { Self::new(single?) }
    }

    /// What the planner's call about this clause is recognised by.
    pub fn arguments_id(self) -> usize {
        self.argument_list().addr()
    }

    pub fn arguments(self) -> Vec<Self> {
        match self.argument() {
            Some(argument) => vec![argument],
            // SAFETY: a list of expressions of the same tree.
            None => unsafe { Self::all(self.argument_list()) },
        }
    }

    pub fn pair(self) -> Option<[Self; 2]> {
        // SAFETY: a list of expressions of the same tree.
        unsafe { Self::two(self.argument_list()) }
    }

    /// # Safety
    /// As for [`Self::all`].
    pub(in crate::pg) unsafe fn two(list: *const List) -> Option<[Self; 2]> {
        // SAFETY: the caller's promise.
        match *unsafe { list::cells::<Option<Self>>(list) } {
            [left, right] => Some([left?, right?]),
            _ => None,
        }
    }

    /// The column and the constant of an operator between the two, in either order.
    pub fn column_and_constant(self) -> Option<[Self; 2]> {
        self.get::<pg_sys::OpExpr>()?;
        let [left, right] = self.pair()?.map(Self::without_relabel);
        let fits = |[a, b]: &[Self; 2]| a.is::<pg_sys::Var>() && b.is::<pg_sys::Const>();
        [[left, right], [right, left]].into_iter().find(fits)
    }

    pub fn without_relabel(mut self) -> Self {
        while self.is::<pg_sys::RelabelType>()
            && let Some(argument) = self.argument()
        {
            self = argument;
        }
        self
    }

    pub fn type_id(self) -> Oid {
        let known = self.get::<pg_sys::Var>().map(|column| column.vartype);
        let known = known.or_else(|| self.get::<pg_sys::Const>().map(|value| value.consttype));
        // SAFETY: the server's function takes any expression and only reads it.
        known.unwrap_or_else(|| unsafe { pg_sys::exprType(self.raw()) })
    }

    /// The clause of a RestrictInfo, or any other node itself.
    pub fn without_restriction(self) -> Self {
        match self.is::<pg_sys::RestrictInfo>() {
            true => self.argument().unwrap_or(self),
            false => self,
        }
    }

    /// A constant's value; `Some(None)` is NULL.
    pub fn constant(self) -> Option<Option<Datum>> {
        let constant = self.get::<pg_sys::Const>()?;
        Some((!constant.constisnull).then_some(constant.constvalue))
    }

    /// The value of a constant that is not NULL.
    pub fn value(&self) -> Option<Typed<'_>> {
        let datum = self.constant()??;
        // SAFETY: a constant has the type that it states.
        Some(unsafe { Typed::new(datum, catalog::base_type(self.type_id())) })
    }

    /// The comparison of `x op ANY (subquery)`, with a parameter for the subquery's column.
    pub fn subquery_test(self) -> Option<Self> {
        // SAFETY: NULL, or an expression of the same tree.
        unsafe { Self::new(self.get::<pg_sys::SubLink>()?.testexpr) }
    }

    /// The number of a parameter that the plan itself sets.
    pub fn executor_parameter(self) -> Option<std::ffi::c_int> {
        let parameter = self.get::<pg_sys::Param>()?;
        (parameter.paramkind == pg_sys::ParamKind::PARAM_EXEC).then_some(parameter.paramid)
    }

    /// The name and the arguments of a call of one of the server's own functions. An aggregate with
    /// DISTINCT or FILTER is none.
    pub fn built_in_call(self) -> Option<(String, Vec<Self>)> {
        let (function, arguments) = if let Some(call) = self.get::<pg_sys::Aggref>() {
            (call.aggdistinct.is_null() && call.aggfilter.is_null()).then_some(())?;
            // SAFETY: a list of TargetEntries of the same tree.
            let entries = unsafe { Self::all(call.args) };
            (
                call.aggfnoid,
                entries.into_iter().flat_map(Self::arguments).collect(),
            )
        } else if let Some(call) = self.get::<pg_sys::WindowFunc>() {
            // SAFETY: a list of expressions of the same tree.
            (call.winfnoid, unsafe { Self::all(call.args) })
        } else {
            (self.get::<pg_sys::FuncExpr>()?.funcid, self.arguments())
        };
        catalog::is_built_in(function).then_some(())?;
        // SAFETY: NULL, or a C string.
        let name = unsafe { std::ffi::CStr::from_ptr(pg_sys::get_func_name(function).as_ref()?) };
        Some((name.to_str().ok()?.to_owned(), arguments))
    }

    pub fn connective(self) -> Option<Connective> {
        match self.get::<pg_sys::BoolExpr>()?.boolop {
            pg_sys::BoolExprType::AND_EXPR => Some(Connective::And),
            pg_sys::BoolExprType::OR_EXPR => Some(Connective::Or),
            _ => None,
        }
    }

    pub fn same(self, other: Self) -> bool {
        if let (Some(a), Some(b)) = (self.get::<pg_sys::Var>(), other.get::<pg_sys::Var>())
            && a.varattno != b.varattno
        {
            return false;
        }
        // SAFETY: both are nodes.
        self == other || unsafe { pg_sys::equal(self.raw().cast(), other.raw().cast()) }
    }

    pub fn are_same(own: &[Self], others: &[Self]) -> bool {
        own.len() == others.len() && own.iter().zip(others).all(|(a, b)| a.same(*b))
    }

    /// Like [`Self::same`], but two constants need not agree on collation or type modifier.
    pub fn same_value(self, other: Self) -> bool {
        let (Some(a), Some(b)) = (self.get::<pg_sys::Const>(), other.get::<pg_sys::Const>()) else {
            return self.same(other);
        };
        let alike = pg_sys::Const {
            consttype: a.consttype,
            constcollid: a.constcollid,
            consttypmod: a.consttypmod,
            ..*b
        };
        // SAFETY: both are nodes, and the comparison checks their lengths first.
        unsafe { pg_sys::equal(self.raw().cast(), (&raw const alike).cast()) }
    }

    pub fn without_implicit_casts(self) -> Self {
        // SAFETY: the result is the node or one below it.
        unsafe { Self::of(pg_sys::strip_implicit_coercions(self.raw())) }
    }

    pub fn is_immutable(self) -> bool {
        // SAFETY: the server's function takes any expression and only reads it.
        unsafe { !pg_sys::contain_mutable_functions(self.raw()) }
    }

    pub fn copy(self) -> Self {
        // SAFETY: a copy of a node is a node.
        unsafe { Self::of(pg_sys::copyObjectImpl(self.raw().cast())) }
    }

    /// The most bytes that a value can take, if its type sets a limit.
    pub fn greatest_size(self) -> Option<usize> {
        // SAFETY: the server's functions only read the expression and the catalogs.
        let (base, limit) = unsafe {
            let mut modifier = pg_sys::exprTypmod(self.raw());
            let base = pg_sys::getBaseTypeAndTypmod(self.type_id(), &raw mut modifier);
            (base, pg_sys::type_maximum_size(base, modifier))
        };
        usize::try_from(limit.max(catalog::type_length(base).into())).ok()
    }

    /// Folds constants and inlines functions, as the planner does first.
    pub fn simplified(self) -> Self {
        // SAFETY: the planner's state is optional here.
        unsafe { Self::of(pg_sys::eval_const_expressions(null_mut(), self.raw())) }
    }

    /// A simplified condition, with what the arms of an OR share factored out.
    pub fn canonical(self) -> Self {
        // SAFETY: the function takes a simplified expression, here a copy.
        unsafe {
            Self::of(pg_sys::canonicalize_qual(
                self.copy().simplified().raw().cast(),
                false,
            ))
        }
    }
}

macro_rules! properties {
    ($($name:ident -> $result:ty = $function:ident;)*) => {
        impl Expr {
            $(pub fn $name(self) -> $result {
                // SAFETY: the server's function takes any expression and only reads it.
                unsafe { pg_sys::$function(self.raw()) }
            })*
        }
    };
}

properties! {
    collation -> Oid = exprCollation;
    returns_set -> bool = expression_returns_set;
    is_volatile -> bool = contain_volatile_functions;
    is_lenient -> bool = contain_nonstrict_functions;
}
