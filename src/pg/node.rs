//! A safe handle to the server's expression trees.
//!
//! Nodes live in the memory context of the statement being planned or explained, so a handle
//! is valid for the whole of the call from the server in which it was made.

use std::ffi::{c_int, c_void};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ptr::{NonNull, null_mut};

use pgrx::pg_sys::{self, Datum, List, Node, NodeTag, Oid};

use super::planner::Planner;
use super::{compat, error::boundary};
use crate::estimate::Connective;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Expr(NonNull<Node>);

/// A node type and the tag that proves it.
pub trait Tagged {
    const TAG: NodeTag;
}

macro_rules! tagged {
    ($($node:ident = $tag:ident),* $(,)?) => {
        $(impl Tagged for pg_sys::$node {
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
    ScalarArrayOpExpr = T_ScalarArrayOpExpr,
    TargetEntry = T_TargetEntry,
    Var = T_Var,
    Aggref = T_Aggref,
    FromExpr = T_FromExpr,
    GroupingFunc = T_GroupingFunc,
    JoinExpr = T_JoinExpr,
    PlaceHolderVar = T_PlaceHolderVar,
    Query = T_Query,
    RangeTblEntry = T_RangeTblEntry,
    RangeTblRef = T_RangeTblRef,
    SubLink = T_SubLink,
);

/// The items of a list of pointers.
///
/// # Safety
/// `list` is NIL or a list of `T`.
pub unsafe fn items<T>(list: *const List) -> Vec<*mut T> {
    // SAFETY: the caller's promise; a list has `length` cells.
    unsafe {
        let Some(list) = list.as_ref() else {
            return Vec::new();
        };
        let cells = std::slice::from_raw_parts(list.elements, list.length as usize);
        cells.iter().map(|cell| cell.ptr_value.cast()).collect()
    }
}

pub fn list<T>(items: impl IntoIterator<Item = *mut T>) -> *mut List {
    // SAFETY: appending does not look at the pointer.
    let append = |list, item: *mut T| unsafe { pg_sys::lappend(list, item.cast()) };
    items.into_iter().fold(null_mut(), append)
}

/// Moves a node into the current memory context.
pub fn allocate<T>(node: T) -> *mut T {
    // SAFETY: palloc returns enough memory, aligned for any of the server's structs.
    unsafe {
        let place = pg_sys::palloc(size_of::<T>()).cast::<T>();
        place.write(node);
        place
    }
}

impl Expr {
    /// # Safety
    /// `node` is NULL or an expression that lives as the module's comment says.
    pub(super) unsafe fn new<T>(node: *mut T) -> Option<Self> {
        NonNull::new(node.cast()).map(Self)
    }

    /// # Safety
    /// As for [`Self::new`]. NULL is a panic.
    pub(super) unsafe fn of<T>(node: *mut T) -> Self {
        // SAFETY: the caller's promise.
        unsafe { Self::new(node) }.expect("the server gave no expression")
    }

    /// # Safety
    /// `list` is NIL or a list of expressions.
    pub(super) unsafe fn all(list: *const List) -> Vec<Self> {
        // SAFETY: the caller's promise.
        unsafe {
            let nodes = items::<Node>(list).into_iter();
            nodes.filter_map(|node| Self::new(node)).collect()
        }
    }

    pub(super) fn raw(self) -> *mut Node {
        self.0.as_ptr()
    }

    pub(super) fn tag(self) -> NodeTag {
        // SAFETY: every node starts with its tag.
        unsafe { self.0.as_ref().type_ }
    }

    pub(super) fn get<T: Tagged>(&self) -> Option<&T> {
        // SAFETY: the tag proves the type.
        (self.tag() == T::TAG).then(|| unsafe { self.0.cast().as_ref() })
    }

    pub(super) fn is<T: Tagged>(self) -> bool {
        self.tag() == T::TAG
    }

    /// `IS DISTINCT FROM`, which has an operator's fields under another tag.
    pub(super) fn distinct(&self) -> Option<&pg_sys::OpExpr> {
        // SAFETY: DistinctExpr is a typedef of OpExpr.
        (self.tag() == NodeTag::T_DistinctExpr).then(|| unsafe { self.0.cast().as_ref() })
    }

    /// The operator and collation of `a op b`, `a op ANY (b)` or `a IS DISTINCT FROM b`.
    pub(super) fn operator(self) -> Option<(Oid, Oid)> {
        let plain = self.get::<pg_sys::OpExpr>().or_else(|| self.distinct());
        let array = self.get::<pg_sys::ScalarArrayOpExpr>();
        plain
            .map(|call| (call.opno, call.inputcollid))
            .or_else(|| array.map(|call| (call.opno, call.inputcollid)))
    }

    /// The list that the planner hands to an estimator, by which it is recognised.
    pub(super) fn argument_list(self) -> *mut List {
        let operator = self.get::<pg_sys::OpExpr>().or_else(|| self.distinct());
        (operator.map(|node| node.args))
            .or_else(|| self.get::<pg_sys::ScalarArrayOpExpr>().map(|n| n.args))
            .or_else(|| self.get::<pg_sys::FuncExpr>().map(|n| n.args))
            .or_else(|| self.get::<pg_sys::BoolExpr>().map(|n| n.args))
            .or_else(|| self.get::<pg_sys::ArrayExpr>().map(|n| n.elements))
            .unwrap_or(null_mut())
    }

    pub(super) fn arguments(self) -> Vec<Self> {
        let single = (self.get::<pg_sys::NullTest>().map(|n| n.arg))
            .or_else(|| self.get::<pg_sys::BooleanTest>().map(|n| n.arg))
            .or_else(|| self.get::<pg_sys::RelabelType>().map(|n| n.arg))
            .or_else(|| self.get::<pg_sys::CoerceViaIO>().map(|n| n.arg))
            .or_else(|| self.get::<pg_sys::TargetEntry>().map(|n| n.expr))
            .or_else(|| self.get::<pg_sys::RestrictInfo>().map(|n| n.clause));
        // SAFETY: these fields hold expressions of the same tree.
        unsafe {
            match single {
                Some(argument) => Self::new(argument).into_iter().collect(),
                None => Self::all(self.argument_list()),
            }
        }
    }

    pub(super) fn pair(self) -> Option<[Self; 2]> {
        self.arguments().try_into().ok()
    }

    pub(super) fn without_relabel(mut self) -> Self {
        while self.is::<pg_sys::RelabelType>() {
            self = self.arguments()[0];
        }
        self
    }

    /// The clause of a RestrictInfo, or any other node itself.
    pub(super) fn without_restriction(self) -> Self {
        match self.is::<pg_sys::RestrictInfo>() {
            true => self.arguments()[0],
            false => self,
        }
    }

    /// A constant's value; `Some(None)` is NULL.
    pub(super) fn constant(self) -> Option<Option<Datum>> {
        let constant = self.get::<pg_sys::Const>()?;
        Some((!constant.constisnull).then_some(constant.constvalue))
    }

    pub(super) fn new_constant(type_id: Oid, value: Option<Datum>) -> Self {
        // SAFETY: the node only stores the datum, which the caller made for this type.
        unsafe {
            let node = pg_sys::makeNullConst(type_id, -1, pg_sys::get_typcollation(type_id));
            (*node).constisnull = value.is_none();
            (*node).constvalue = value.unwrap_or(Datum::null());
            Self::of(node)
        }
    }

    /// A placeholder that [`Compiled`](super::compiled::Compiled) fills in.
    pub(super) fn new_slot(index: usize, type_id: Oid, collation: Oid) -> Self {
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
    pub(super) fn new_operator(operator: Oid, arguments: &[Self], collation: Oid) -> Self {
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

    /// `function` must take the arguments' types and return `result`.
    pub(super) fn new_call(function: Oid, result: Oid, arguments: &[Self], collation: Oid) -> Self {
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
    pub(super) fn with_operator(self, operator: Oid, arguments: [Self; 2]) -> Self {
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

    pub(super) fn new_logic(kind: pg_sys::BoolExprType::Type, parts: &[Self]) -> Self {
        let parts = list(parts.iter().map(|part| part.raw()));
        // SAFETY: a list of expressions.
        unsafe { Self::of(pg_sys::makeBoolExpr(kind, parts, -1)) }
    }

    /// `ARRAY[elements]`, of type `array`.
    pub(super) fn new_array(array: Oid, elements: &[Self]) -> Self {
        let element = super::catalog::element_type(array);
        let node = allocate(pg_sys::ArrayExpr {
            xpr: pg_sys::Expr {
                type_: NodeTag::T_ArrayExpr,
            },
            array_typeid: array,
            array_collid: super::catalog::type_collation(element),
            element_typeid: element,
            elements: list(elements.iter().map(|element| element.raw())),
            location: -1,
            ..Default::default()
        });
        // SAFETY: just allocated.
        unsafe { Self::of(node) }
    }

    /// The AND or OR of at least one part.
    pub(super) fn joined(connective: Connective, parts: &[Self]) -> Self {
        match (parts, connective) {
            ([only], _) => *only,
            (_, Connective::And) => Self::new_logic(pg_sys::BoolExprType::AND_EXPR, parts),
            (_, Connective::Or) => Self::new_logic(pg_sys::BoolExprType::OR_EXPR, parts),
        }
    }

    pub(super) fn connective(self) -> Option<Connective> {
        match self.get::<pg_sys::BoolExpr>()?.boolop {
            pg_sys::BoolExprType::AND_EXPR => Some(Connective::And),
            pg_sys::BoolExprType::OR_EXPR => Some(Connective::Or),
            _ => None,
        }
    }

    /// A copy in which `replace` has had its pick of nodes, from the top down.
    pub(super) fn rewrite(self, mut replace: impl FnMut(Self) -> Option<Self>) -> Self {
        type Replace<'a> = &'a mut dyn FnMut(Expr) -> Option<Expr>;
        unsafe extern "C-unwind" fn visit(node: *mut Node, replace: *mut c_void) -> *mut Node {
            // SAFETY: `replace` is the closure below, and this frame holds nothing to drop.
            unsafe {
                let Some(expr) = Expr::new(node) else {
                    return node;
                };
                if expr.tag() != NodeTag::T_List
                    && let Some(new) = boundary(|| (*replace.cast::<Replace>())(expr))
                {
                    return new.raw();
                }
                compat::mutate_children(node, visit, replace)
            }
        }
        let mut replace: Replace = &mut replace;
        let context = (&raw mut replace).cast();
        // SAFETY: the guarded closure holds nothing to drop, and `replace` outlives the walk.
        unsafe {
            Self::of(pg_sys::ffi::pg_guard_ffi_boundary(|| {
                visit(self.raw(), context)
            }))
        }
    }

    /// Whether `test` holds for any node. Subqueries are not entered.
    pub(super) fn any(self, mut test: impl FnMut(Self) -> bool) -> bool {
        type Test<'a> = &'a mut dyn FnMut(Expr) -> bool;
        unsafe extern "C-unwind" fn visit(node: *mut Node, test: *mut c_void) -> bool {
            // SAFETY: `test` is the closure below, and this frame holds nothing to drop.
            unsafe {
                Expr::new(node).is_some_and(|expr| {
                    (expr.tag() != NodeTag::T_List && boundary(|| (*test.cast::<Test>())(expr)))
                        || compat::walk_children(node, visit, test)
                })
            }
        }
        let mut test: Test = &mut test;
        let context = (&raw mut test).cast();
        // SAFETY: the guarded closure holds nothing to drop, and `test` outlives the walk.
        unsafe { pg_sys::ffi::pg_guard_ffi_boundary(|| visit(self.raw(), context)) }
    }

    /// The distinct columns in the expression.
    pub(super) fn variables(self) -> Vec<Self> {
        let mut found: Vec<Self> = Vec::new();
        self.any(|node| {
            if node.is::<pg_sys::Var>() && !found.iter().any(|seen| seen.same(node)) {
                found.push(node);
            }
            false
        });
        found
    }

    /// A column, or the kind of expression that an index or CREATE STATISTICS can be on.
    pub(super) fn may_have_statistics(self) -> bool {
        use NodeTag as Tag;
        matches!(
            self.tag(),
            Tag::T_Var
                | Tag::T_FuncExpr
                | Tag::T_OpExpr
                | Tag::T_CaseExpr
                | Tag::T_CoalesceExpr
                | Tag::T_CoerceViaIO
                | Tag::T_FieldSelect
                | Tag::T_MinMaxExpr
                | Tag::T_NullIfExpr
                | Tag::T_SubscriptingRef
        )
    }

    pub(super) fn has_subquery(self) -> bool {
        use NodeTag::{T_AlternativeSubPlan, T_SubLink, T_SubPlan};
        self.any(|node| matches!(node.tag(), T_SubLink | T_SubPlan | T_AlternativeSubPlan))
    }

    /// Whether a column's value can reach a function that is not leakproof. The server's own
    /// test loses track of the value in `CASE column WHEN`.
    pub(super) fn may_leak(self) -> bool {
        self.leaks_a_column() || self.any(|node| node.tag() == NodeTag::T_CaseTestExpr)
    }

    /// The same for expressions that are the same, and seldom for others.
    pub(super) fn fingerprint(self) -> u64 {
        let mut hasher = DefaultHasher::new();
        self.any(|node| {
            (node.tag() as u32).hash(&mut hasher);
            if let Some(variable) = node.get::<pg_sys::Var>() {
                (variable.varno, variable.varattno).hash(&mut hasher);
            } else if let Some(constant) = node.get::<pg_sys::Const>().filter(|c| !c.constisnull) {
                match constant.constlen {
                    _ if constant.constbyval => constant.constvalue.value().hash(&mut hasher),
                    // SAFETY: a length of -1 means a varlena.
                    -1 => unsafe { super::text::varlena(constant.constvalue) }.hash(&mut hasher),
                    _ => {}
                }
            }
            false
        });
        hasher.finish()
    }

    /// Whether it calls any function that is not built in.
    pub(super) fn calls_user_code(self) -> bool {
        unsafe extern "C-unwind" fn is_users(function: Oid, _: *mut c_void) -> bool {
            !super::catalog::is_built_in(function)
        }
        // SAFETY: the server's function looks at any one node.
        let calls = |node: Self| unsafe {
            pg_sys::check_functions_in_node(node.raw(), Some(is_users), null_mut())
        };
        self.any(|node| node.tag() == NodeTag::T_CoerceToDomain || calls(node))
    }

    pub(super) fn has_parameter(self) -> bool {
        self.any(Self::is::<pg_sys::Param>)
    }

    pub(super) fn same(self, other: Self) -> bool {
        // SAFETY: both are nodes.
        self == other || unsafe { pg_sys::equal(self.raw().cast(), other.raw().cast()) }
    }

    /// Like [`Self::same`], but two constants need not agree on collation or type modifier.
    pub(super) fn same_value(self, other: Self) -> bool {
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

    pub(super) fn without_implicit_casts(self) -> Self {
        // SAFETY: the result is the node or one below it.
        unsafe { Self::of(pg_sys::strip_implicit_coercions(self.raw())) }
    }

    pub(super) fn is_immutable(self) -> bool {
        // SAFETY: the server's function takes any expression and only reads it.
        unsafe { !pg_sys::contain_mutable_functions(self.raw()) }
    }

    pub(super) fn copy(self) -> Self {
        // SAFETY: a copy of a node is a node.
        unsafe { Self::of(pg_sys::copyObjectImpl(self.raw().cast())) }
    }

    /// Folds constants and inlines functions, as the planner does first.
    pub(super) fn simplified(self) -> Self {
        self.simplified_for(None)
    }

    /// For an expression that goes into a plan, which has to know what was inlined.
    pub(super) fn simplified_for(self, planner: Option<Planner>) -> Self {
        let root = planner.map_or(null_mut(), Planner::raw);
        // SAFETY: the planner's state is optional here.
        unsafe { Self::of(pg_sys::eval_const_expressions(root, self.raw())) }
    }
}

macro_rules! properties {
    ($($name:ident -> $result:ty = $function:ident;)*) => {
        impl Expr {
            $(pub(super) fn $name(self) -> $result {
                // SAFETY: the server's function takes any expression and only reads it.
                unsafe { pg_sys::$function(self.raw()) }
            })*
        }
    };
}

properties! {
    type_id -> Oid = exprType;
    collation -> Oid = exprCollation;
    is_volatile -> bool = contain_volatile_functions;
    leaks_a_column -> bool = contain_leaked_vars;
    is_lenient -> bool = contain_nonstrict_functions;
}
