//! The shape in which a predicate is explained: as it was written, or as `preprocess_expression`
//! leaves it.

use std::collections::HashMap;

use pgrx::pg_sys;

use crate::estimate::Connective;
use crate::guc::{SCOPE, Scope};
use crate::pg::guard;
use crate::pg::node::Expr;
use crate::query::clause::{Structure, has_ours};

/// The server's `boolean = boolean` and `boolean <> boolean`.
const BOOLEAN_COMPARISONS: [u32; 2] = [
    pg_sys::BooleanEqualOperator,
    pg_sys::BooleanNotEqualOperator,
];

pub struct Outline {
    pub root: Expr,
    /// Whether the planner will ask our estimators about it.
    pub planned_by_us: bool,
    /// Leaves that are shown as they were written, and what they simplify to.
    simplified: HashMap<Expr, Expr>,
}

impl Outline {
    /// The user's own structure, so that a vendor's rule for NOT shows where they wrote NOT.
    /// But where our estimators are involved it is the planner's, which has moved NOT inward and
    /// factored out what the arms of an OR share, so that the explanation is the plan's.
    pub fn of(predicate: Expr) -> Self {
        // The server's folding may take memory by the square of the depth.
        let canonical =
            guard::attempt_expr(|| predicate.canonical()).unwrap_or_else(|error| error.raise());
        let mut outline = Self {
            root: canonical,
            planned_by_us: SCOPE.get() == Scope::All || has_ours(canonical),
            simplified: HashMap::new(),
        };
        if !outline.planned_by_us {
            outline.root = outline.as_written(predicate);
        }
        outline
    }

    /// Clauses that the planner has already prepared.
    pub fn as_planned(root: Expr) -> Self {
        Self {
            root,
            planned_by_us: true,
            simplified: HashMap::new(),
        }
    }

    pub fn simplified(&self, leaf: Expr) -> Expr {
        self.simplified.get(&leaf).copied().unwrap_or(leaf)
    }

    fn as_written(&mut self, node: Expr) -> Expr {
        guard::checkpoint();
        match Structure::of(node) {
            Structure::Compound(connective, parts) => self.flattened(connective, &parts),
            Structure::Truth(_, argument) => {
                let argument = self.as_written(argument);
                node.rewrite(|inner| (inner != node).then_some(argument))
            }
            Structure::Leaf => {
                // A part that the planner never reaches, as in `false AND 1/0 = 1`, may not fold.
                let simple = guard::attempt_expr(|| simplify_leaf(node)).unwrap_or(node);
                if !matches!(Structure::of(simple), Structure::Leaf) {
                    return simple;
                }
                self.simplified.insert(node, simple);
                node
            }
        }
    }

    fn flattened(&mut self, connective: Connective, parts: &[Expr]) -> Expr {
        let mut flat = Vec::new();
        for part in parts {
            let part = self.as_written(*part);
            match part.connective() == Some(connective) {
                true => flat.extend(part.arguments()),
                false => flat.push(part),
            }
        }
        Expr::joined(connective, &flat)
    }
}

/// `flag = false` stays the equality that the manuals have a rule for.
fn simplify_leaf(leaf: Expr) -> Expr {
    match (leaf.get::<pg_sys::OpExpr>(), leaf.pair()) {
        (Some(call), Some(sides))
            if BOOLEAN_COMPARISONS.contains(&call.opno.to_u32())
                && sides.iter().any(|side| side.is::<pg_sys::Var>()) =>
        {
            leaf.with_operator(call.opno, sides.map(Expr::simplified))
        }
        _ => leaf.simplified(),
    }
}
