//! The shape of a clause, as `clause_selectivity` takes it apart, and which of its leaves carry an
//! estimator of ours. Every layer above asks here.

use pgrx::pg_sys::{self, BoolTestType, Oid};
use rustc_hash::FxHashSet;

use crate::attach::Target;
use crate::estimate::{Connective, Truth};
use crate::operators::{Kind, Operator};
use crate::pg::node::Expr;
use crate::pg::planner::Relation;
use crate::pg::{catalog, guard};

/// How many elements `scalararraysel` assumes of an array that it cannot see into.
pub const UNSEEN_ELEMENTS: usize = 10;

/// How a node is made of smaller predicates.
pub enum Structure {
    Compound(Connective, Vec<Expr>),
    Truth(Truth, Expr),
    Leaf,
}

impl Structure {
    pub fn of(expr: Expr) -> Self {
        if let Some(connective) = expr.connective() {
            return Self::Compound(connective, expr.arguments());
        }
        let truth = match expr.get::<pg_sys::BooleanTest>() {
            Some(test) if !expr.arguments()[0].is::<pg_sys::Var>() => truth_of(test),
            None if expr.is::<pg_sys::BoolExpr>() && call_in(expr) == expr => Some(Truth::NOT),
            _ => None,
        };
        truth.map_or(Self::Leaf, |truth| Self::Truth(truth, expr.arguments()[0]))
    }

    pub fn parts(self) -> Vec<Expr> {
        match self {
            Self::Compound(_, parts) => parts,
            Self::Truth(_, argument) => vec![argument],
            Self::Leaf => Vec::new(),
        }
    }
}

/// `None` for IS [NOT] UNKNOWN.
fn truth_of(test: &pg_sys::BooleanTest) -> Option<Truth> {
    let (inverts, on_null) = match test.booltesttype {
        BoolTestType::IS_TRUE => (false, false),
        BoolTestType::IS_NOT_FALSE => (false, true),
        BoolTestType::IS_FALSE => (true, false),
        BoolTestType::IS_NOT_TRUE => (true, true),
        _ => return None,
    };
    Some(Truth {
        inverts,
        on_null: Some(on_null),
    })
}

/// The call that a leaf makes. IS NOT DISTINCT FROM is parsed as a NOT around its call.
pub fn call_in(leaf: Expr) -> Expr {
    if !leaf.is::<pg_sys::BoolExpr>() {
        return leaf;
    }
    match leaf.arguments()[..] {
        [inner] if inner.distinct().is_some() => inner,
        _ => leaf,
    }
}

/// What could be attached to, in a call of an operator or a function.
pub fn target_of(call: Expr) -> Option<Target> {
    let function = call
        .get::<pg_sys::FuncExpr>()
        .map(|call| Target::Function(call.funcid));
    function.or_else(|| Some(Target::Operator(call.operator()?.0)))
}

/// Whether the planner asks one of our estimators about this leaf.
pub fn is_ours(leaf: Expr) -> bool {
    match target_of(call_in(leaf)) {
        Some(Target::Operator(oid)) => Operator::get(oid).is_some_and(|o| o.estimator.is_some()),
        Some(Target::Function(oid)) if !catalog::is_built_in(oid) => {
            matches!(
                catalog::our_symbol(catalog::support_function(oid)).as_deref(),
                Some("selectivity_support" | "with_selectivity_support")
            )
        }
        _ => false,
    }
}

pub fn has_ours(clause: Expr) -> bool {
    guard::checkpoint();
    let node = clause.without_restriction();
    match Structure::of(node) {
        Structure::Leaf => is_ours(node),
        compound => compound.parts().into_iter().any(has_ours),
    }
}

/// Whether it compares a row's `ctid`, which needs no index.
pub fn is_address(clause: Expr) -> bool {
    let is_ctid = |side: Expr| {
        let column = side.get::<pg_sys::Var>();
        column.is_some_and(|column| {
            i32::from(column.varattno) == pg_sys::SelfItemPointerAttributeNumber
        })
    };
    clause.operator().is_some()
        && clause
            .pair()
            .is_some_and(|sides| sides.into_iter().any(is_ctid))
}

pub fn first_leaf(mut node: Expr) -> Expr {
    while let Some(first) = Structure::of(node).parts().first() {
        node = *first;
    }
    node
}

pub fn leaves_of(clauses: &[Expr]) -> Vec<Expr> {
    let (mut leaves, mut pending) = (Vec::new(), clauses.to_vec());
    while let Some(node) = pending.pop() {
        let parts = Structure::of(node).parts();
        leaves.extend(parts.is_empty().then_some(node));
        pending.extend(parts);
    }
    leaves
}

/// Our leaves in some clauses, and every node above one.
#[derive(Default)]
pub struct Ours {
    pub leaves: Vec<Expr>,
    pub nodes: FxHashSet<Expr>,
}

impl Ours {
    pub fn among(clauses: &[Expr]) -> Self {
        let mut ours = Self::default();
        for clause in clauses {
            ours.visit(clause.without_restriction());
        }
        ours
    }

    fn visit(&mut self, node: Expr) -> bool {
        guard::checkpoint();
        let parts = Structure::of(node).parts();
        let mut found = parts.is_empty() && is_ours(node);
        self.leaves.extend(found.then_some(node));
        for part in parts {
            found |= self.visit(part);
        }
        self.nodes.extend(found.then_some(node));
        found
    }
}

/// Whether two comparisons came from one [NOT] BETWEEN, which gives both its own position.
pub fn is_between(a: Expr, b: Expr) -> bool {
    match (a.get::<pg_sys::OpExpr>(), b.get::<pg_sys::OpExpr>()) {
        (Some(a), Some(b)) => a.location >= 0 && a.location == b.location && a.opno != b.opno,
        _ => false,
    }
}

/// Stand-ins for the elements of such an array.
pub fn unseen_elements(array: Expr) -> Vec<Expr> {
    vec![Expr::new_slot(0, catalog::element_type(array.type_id()), Oid::INVALID); UNSEEN_ELEMENTS]
}

/// Whether the clauses hold every key of some unique index to one value, by `=` or by `=#`.
pub fn is_unique_lookup(relation: Relation, clauses: &[Expr]) -> bool {
    let is_equality =
        |operator: Oid| Operator::get(operator).is_some_and(|own| own.wrapper == Some(Kind::Eq));
    relation.is_unique_lookup(clauses, is_equality)
}

/// The column, if an equality of these families and this collation is its type's own.
pub fn plain_column(
    expr: Expr,
    is_family: impl Fn(Oid) -> bool,
    collation: Oid,
) -> Option<(i32, i16)> {
    let expr = expr.without_relabel();
    let column = expr
        .get::<pg_sys::Var>()
        .filter(|column| column.varattno > 0 && column.varlevelsup == 0)?;
    let is_bytewise = |collation| collation == Oid::INVALID || catalog::is_deterministic(collation);
    let agrees =
        collation == column.varcollid || (is_bytewise(collation) && is_bytewise(column.varcollid));
    (agrees && is_family(catalog::ordering(catalog::base_type(column.vartype))?.family))
        .then_some((column.varno, column.varattno))
}

/// The two operands as plain columns, if `equality` would compare them as their types do.
pub fn equated_columns(equality: Expr, operands: [Expr; 2]) -> Option<[Expr; 2]> {
    equality.get::<pg_sys::OpExpr>()?;
    let (operator, collation) = equality.operator()?;
    let is_family =
        |family| catalog::family_strategy(operator, family) == pg_sys::BTEqualStrategyNumber;
    let is_plain = |operand: &Expr| plain_column(*operand, is_family, collation).is_some();
    operands
        .iter()
        .all(is_plain)
        .then(|| operands.map(Expr::without_relabel))
}
