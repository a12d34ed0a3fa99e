//! Chooses the table whose sample serves some expressions best, and draws as many rows as it takes.

use pgrx::pg_sys;

use crate::clausesel::population::{Population, Root};
use crate::costsize::linked::Roots;
use crate::pg::memo::Memo;
use crate::pg::node::Expr;
use crate::pg::planner::{Planner, Relation};
use crate::sample_store::linked::Linked;

/// The sampled rows that are tried, in turn. Choices.
const SIZES: [usize; 3] = [1024, 8192, usize::MAX];

/// The rows that a statement's estimates may draw in all. A choice, of some tens of milliseconds.
const MOST_DRAWN: usize = 400_000;

thread_local! {
    static DRAWN: Memo<usize> = Memo::default();
}

/// The rows of a query's whole join, or of one of its relations.
#[derive(Clone, Copy)]
pub struct Rows {
    pub planner: Planner,
    pub only: Option<Relation>,
    pub count: f64,
}

pub struct Choice {
    pub root: Root,
    /// Each expression in the terms of the root and its lookups, if it can be had from those.
    pub exprs: Vec<Option<Expr>>,
    rows: f64,
}

impl Rows {
    pub fn of_query(planner: Planner) -> Option<Self> {
        Some(Self {
            planner,
            only: None,
            count: planner.joined_total()?,
        })
    }

    pub fn of_relation(relation: Relation) -> Self {
        Self {
            planner: relation.planner(),
            only: Some(relation),
            count: relation.info().rows,
        }
    }

    /// The root that serves most of the expressions, and of those the one that is sampled most densely.
    pub fn choose(self, exprs: &[Expr]) -> Option<Choice> {
        let planner = self.planner;
        let is_fit = |own: &Relation| match self.only {
            Some(only) => *own == only,
            None => own.is_base() && !own.is_nullable() && !own.is_only_tested(),
        };
        let sampled = |own: Relation| Some((own, Linked::sample_of(own)?));
        let tables: Vec<_> = planner
            .relations()
            .filter(is_fit)
            .filter_map(sampled)
            .collect();
        tables.first()?;
        let roots = self
            .only
            .map_or_else(|| Roots::of(planner), |_| Roots::APART);
        let equal = planner.equalities();
        let candidate = |root: Relation| {
            let lookups = roots.lookups(root);
            let is_at_hand = |column: Expr| {
                let owner = column
                    .get::<pg_sys::Var>()
                    .and_then(|own| planner.relation(own.varno));
                owner.is_some_and(|owner| owner == root || lookups.iter().any(|own| own.0 == owner))
            };
            let at_hand = |column: Expr| {
                let classes = equal
                    .iter()
                    .map(|class| class.members.iter().map(|own| own.1.without_relabel()));
                let alike = classes
                    .filter(|class| class.clone().any(|own| own.same(column)))
                    .flatten();
                [column]
                    .into_iter()
                    .chain(alike)
                    .find(|own| is_at_hand(*own) && own.type_id() == column.type_id())
            };
            let restate = |expr: &Expr| match expr.variables() {
                columns if columns.iter().all(|own| is_at_hand(*own)) => Some(*expr),
                columns if columns.iter().any(|own| at_hand(*own).is_none()) => None,
                _ => Some(expr.rewrite(|node| node.is::<pg_sys::Var>().then(|| at_hand(node))?)),
            };
            exprs.iter().map(restate).collect::<Vec<_>>()
        };
        let rated = tables.iter().map(|(root, size)| {
            let exprs = candidate(*root);
            let coverage = (size.rows as f64 / size.table_rows).min(1.0);
            (
                (
                    exprs.iter().flatten().count(),
                    coverage.to_bits(),
                    size.rows,
                ),
                *root,
                exprs,
            )
        });
        let (_, root, exprs) = rated
            .max_by_key(|own| own.0)
            .filter(|own| own.0.0 > 0 || exprs.is_empty())?;
        Some(Choice {
            root: roots.root(root)?,
            exprs,
            rows: self.count,
        })
    }
}

impl Choice {
    /// All the expressions, if it has them all.
    pub fn whole(&self) -> Option<Vec<Expr>> {
        self.exprs.iter().copied().collect()
    }

    fn draw(&self, most: usize) -> Option<Population> {
        let (filtered, planner) = (&self.root.filtered, self.root.filtered.relation.planner());
        let rows = most.min(filtered.side.passing);
        // The second half of the limit is kept for small draws.
        let limit = if rows > SIZES[0] {
            MOST_DRAWN / 2
        } else {
            MOST_DRAWN
        };
        Memo::with(&DRAWN, planner.and_outer().last()?, |drawn| {
            (*drawn < limit).then(|| *drawn += rows)
        })?;
        Population::draw(&self.root, most, self.rows)
    }

    /// What `count` makes of ever larger draws, until it says that it has enough, or cannot afford one.
    pub fn count<T>(&self, count: impl Fn(&Population) -> Option<(T, bool)>) -> Option<T> {
        let mut found = None;
        for most in SIZES {
            let is_last = most >= self.root.filtered.side.passing;
            if let Some(population) = self.draw(most) {
                let Some((own, is_enough)) = count(&population) else {
                    break;
                };
                found = Some(own);
                if is_enough {
                    break;
                }
            }
            if is_last {
                break;
            }
        }
        found
    }

    /// The same of the largest draw that it can afford.
    pub fn count_most<T>(&self, count: impl Fn(&Population) -> Option<T>) -> Option<T> {
        let smaller = SIZES
            .into_iter()
            .rev()
            .filter(|most| *most < self.root.filtered.side.passing);
        let mut sizes = [usize::MAX].into_iter().chain(smaller);
        sizes.find_map(|most| count(&self.draw(most)?))
    }
}
