//! Traces the columns of a subquery, CTE or UNION ALL to the expressions that they come from, one
//! level at a time. The server's `examine_simple_variable` does that for a plain column of a subquery
//! that has no grouping.

use std::cell::Cell;

use pgrx::pg_sys::{self, SetOperation};

use crate::pg::node::Expr;
use crate::pg::planner::{Planner, Relation, SetTree};
use crate::pg::{catalog, guard};

/// The branches that one question may visit. CTEs that each use the one before twice have
/// exponentially many. A choice.
const MOST_BRANCHES: usize = 64;
/// The nodes that a traced expression may have. A choice.
const MOST_NODES: usize = 256;

#[derive(Clone, Copy)]
pub enum Source {
    /// A member of a UNION ALL that the planner has merged into the query.
    Member(Relation),
    /// The result of a query level, which may have aggregates and window functions.
    Query(Planner),
}

impl Source {
    pub fn planner(self) -> Planner {
        match self {
            Self::Member(member) => member.planner(),
            Self::Query(inner) => inner,
        }
    }
}

/// One of the places that a relation's rows come from.
pub struct Branch {
    pub source: Source,
    pub rows: f64,
    /// The traced expressions, in the source's terms.
    pub exprs: Vec<Expr>,
    /// Only some of them are kept, as by INTERSECT.
    pub is_picked: bool,
}

#[derive(Default)]
pub struct Tracer {
    visited: Cell<usize>,
}

/// Whether the expression has an aggregate or a window function.
pub fn is_summary(expr: Expr) -> bool {
    expr.any(|node| {
        node.is::<pg_sys::Aggref>()
            || node.is::<pg_sys::WindowFunc>()
            || node.is::<pg_sys::GroupingFunc>()
    })
}

/// The expression with a query's outputs in the place of its columns, all of which are that query's.
fn substitute(expr: Expr, outputs: &[Expr]) -> Option<Expr> {
    let output = |node: Expr| {
        let output =
            *outputs.get(usize::try_from(node.get::<pg_sys::Var>()?.varattno - 1).ok()?)?;
        let is_alike = catalog::base_type(output.type_id()) == catalog::base_type(node.type_id());
        (is_alike && !output.has_subquery() && !output.returns_set() && !output.is_volatile())
            .then_some(output)
    };
    let is_whole = expr
        .variables()
        .into_iter()
        .all(|column| output(column).is_some());
    // Each level may repeat the expression of the one below several times.
    let mut nodes = 0;
    let restated = is_whole.then(|| expr.rewrite(output))?;
    let is_huge = restated.any(|_| {
        nodes += 1;
        nodes > MOST_NODES
    });
    (!is_huge).then_some(restated)
}

impl Tracer {
    /// `exprs` use no other relation. `None` if they cannot be traced, as through a security barrier,
    /// which must keep the outer query's conditions from the rows behind it.
    pub fn branches(&self, relation: Relation, exprs: &[Expr]) -> Option<Vec<Branch>> {
        let is_opaque =
            |expr: &Expr| expr.has_subquery() || expr.any(Expr::is::<pg_sys::PlaceHolderVar>);
        (relation.is_derived() && !relation.is_security_barrier() && !exprs.iter().any(is_opaque))
            .then_some(())?;
        if !relation.has_children() {
            return self.of_query(relation.inner_query()?, exprs);
        }
        let planner = relation.planner();
        let is_member =
            |own: &Relation| planner.parent_of(*own) == Some(relation) && !own.is_proven_empty();
        let branch = |member: Relation| {
            self.visit()?;
            let translated = exprs
                .iter()
                .map(|expr| member.translate_from(relation, *expr));
            Some(Branch {
                source: Source::Member(member),
                rows: member.info().rows,
                exprs: translated.collect::<Option<_>>()?,
                is_picked: false,
            })
        };
        planner.relations().filter(is_member).map(branch).collect()
    }

    fn visit(&self) -> Option<()> {
        guard::checkpoint();
        self.visited.set(self.visited.get() + 1);
        (self.visited.get() <= MOST_BRANCHES).then_some(())
    }

    fn of_query(&self, inner: Planner, exprs: &[Expr]) -> Option<Vec<Branch>> {
        self.visit()?;
        let query = inner.query();
        (query.commandType == pg_sys::CmdType::CMD_SELECT && !inner.info().hasRecursion)
            .then_some(())?;
        if let Some(tree) = inner.set_tree() {
            return self.of_sets(inner, &tree, exprs);
        }
        let outputs = inner.outputs();
        Some(vec![Branch {
            source: Source::Query(inner),
            is_picked: false,
            rows: inner.result_rows()?,
            exprs: exprs
                .iter()
                .map(|expr| substitute(*expr, &outputs))
                .collect::<Option<_>>()?,
        }])
    }

    /// The rows of INTERSECT and EXCEPT all come from their left sides.
    fn of_sets(&self, planner: Planner, tree: &SetTree, exprs: &[Expr]) -> Option<Vec<Branch>> {
        guard::checkpoint();
        match tree {
            SetTree::Leaf(leaf) => self.of_query(planner.relation(*leaf)?.inner_query()?, exprs),
            SetTree::Operation { kind, sides, .. } => {
                let mut all = self.of_sets(planner, &sides[0], exprs)?;
                if *kind == SetOperation::SETOP_UNION {
                    all.extend(self.of_sets(planner, &sides[1], exprs)?);
                } else {
                    all.iter_mut().for_each(|own| own.is_picked = true);
                }
                Some(all)
            }
        }
    }
}
