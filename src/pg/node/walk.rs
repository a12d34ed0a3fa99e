//! Searches and rewrites whole expression trees for every layer above, with the walkers of
//! `nodeFuncs.c`.

use std::ffi::c_void;
use std::hash::{Hash, Hasher};

use pgrx::pg_sys::{self, Node, NodeTag, Oid};
use rustc_hash::FxHasher;

use super::Expr;
use crate::pg::error::boundary;
use crate::pg::{catalog, compat, guard, list, text};

impl Expr {
    /// A copy in which `replace` has had its pick of nodes, from the top down. Panics if a
    /// replacement is of another type.
    pub fn rewrite(self, mut replace: impl FnMut(Self) -> Option<Self>) -> Self {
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
        let mut checked = |node: Self| {
            let new = replace(node)?;
            assert!(new.can_replace(node), "a replacement has another type");
            Some(new)
        };
        let mut replace: Replace = &mut checked;
        let context = (&raw mut replace).cast();
        // SAFETY: the guarded closure holds nothing to drop, and `replace` outlives the walk.
        unsafe {
            Self::of(pg_sys::ffi::pg_guard_ffi_boundary(|| {
                visit(self.raw(), context)
            }))
        }
    }

    fn can_replace(self, node: Self) -> bool {
        if self.is::<pg_sys::Query>() || node.is::<pg_sys::Query>() {
            return self.tag() == node.tag();
        }
        self == node || catalog::can_stand_for(self.type_id(), catalog::base_type(node.type_id()))
    }

    /// Whether `test` holds for any node. Subqueries are not entered.
    pub fn any(self, mut test: impl FnMut(Self) -> bool) -> bool {
        self.walk(&mut test)
    }

    /// The commonest nodes are walked here, which saves crossing to the server and back for each.
    fn walk(self, test: &mut dyn FnMut(Self) -> bool) -> bool {
        use NodeTag as Tag;
        match self.tag() {
            Tag::T_Var | Tag::T_Const | Tag::T_Param => test(self),
            Tag::T_RelabelType | Tag::T_NullTest | Tag::T_BooleanTest => {
                guard::check_stack();
                test(self) || self.argument().is_some_and(|own| own.walk(test))
            }
            Tag::T_OpExpr | Tag::T_FuncExpr | Tag::T_BoolExpr | Tag::T_ScalarArrayOpExpr => {
                guard::check_stack();
                // SAFETY: a list of expressions of the same tree.
                let arguments = unsafe { list::cells::<Option<Self>>(self.argument_list()) };
                test(self) || arguments.iter().flatten().any(|own| own.walk(test))
            }
            _ => self.walk_by_server(test),
        }
    }

    fn walk_by_server(self, mut test: &mut dyn FnMut(Self) -> bool) -> bool {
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
        let context = (&raw mut test).cast();
        // SAFETY: the guarded closure holds nothing to drop, and `test` outlives the walk.
        unsafe { pg_sys::ffi::pg_guard_ffi_boundary(|| visit(self.raw(), context)) }
    }

    /// The distinct columns in the expression.
    pub fn variables(self) -> Vec<Self> {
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
    pub fn may_have_statistics(self) -> bool {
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

    pub fn has_subquery(self) -> bool {
        use NodeTag::{T_AlternativeSubPlan, T_SubLink, T_SubPlan};
        self.any(|node| matches!(node.tag(), T_SubLink | T_SubPlan | T_AlternativeSubPlan))
    }

    /// The same for expressions that are the same, and seldom for others.
    pub fn fingerprint(self) -> u64 {
        if let Some(column) = self.get::<pg_sys::Var>() {
            return (column.varno as u64) << 16 | u64::from(column.varattno as u16);
        }
        let mut hasher = FxHasher::default();
        self.any(|node| {
            (node.tag() as u32).hash(&mut hasher);
            if let Some(variable) = node.get::<pg_sys::Var>() {
                (variable.varno, variable.varattno).hash(&mut hasher);
            } else if let Some(constant) = node.get::<pg_sys::Const>().filter(|c| !c.constisnull) {
                match constant.constlen {
                    _ if constant.constbyval => constant.constvalue.value().hash(&mut hasher),
                    // SAFETY: a length of -1 means a varlena.
                    -1 => unsafe { text::varlena(constant.constvalue) }.hash(&mut hasher),
                    _ => {}
                }
            }
            false
        });
        hasher.finish()
    }

    /// Whether `test` holds for a function that this very node calls.
    pub fn calls(self, mut test: impl FnMut(Oid) -> bool) -> bool {
        type Test<'a> = &'a mut dyn FnMut(Oid) -> bool;
        unsafe extern "C-unwind" fn visit(function: Oid, test: *mut c_void) -> bool {
            // SAFETY: `test` is the closure below, and this frame holds nothing to drop.
            unsafe { boundary(|| (*test.cast::<Test>())(function)) }
        }
        use NodeTag as Tag;
        if matches!(
            self.tag(),
            Tag::T_Var | Tag::T_Const | Tag::T_Param | Tag::T_RelabelType | Tag::T_BoolExpr
        ) {
            return false;
        }
        let named = self.get::<pg_sys::FuncExpr>().map(|call| call.funcid);
        let operators = || catalog::valid(self.get::<pg_sys::OpExpr>()?.opfuncid);
        if let Some(function) = named.or_else(operators) {
            return test(function);
        }
        let mut test: Test = &mut test;
        // SAFETY: the server's function looks at any one node, and `test` outlives it.
        unsafe { pg_sys::check_functions_in_node(self.raw(), Some(visit), (&raw mut test).cast()) }
    }

    /// Whether it calls any function that is not built in.
    pub fn calls_user_code(self) -> bool {
        let is_users = |function: Oid| !catalog::is_built_in(function);
        self.any(|node| node.tag() == NodeTag::T_CoerceToDomain || node.calls(is_users))
    }

    pub fn has_parameter(self) -> bool {
        self.any(Self::is::<pg_sys::Param>)
    }
}
