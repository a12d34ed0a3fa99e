//! Reads the server's expression trees into predicates.

mod condition;
mod constant;
mod subquery;

use pgrx::pg_sys::{self, BoolTestType};
use rustc_hash::FxHashSet;

pub use condition::{UNSEEN_ELEMENTS, compared};
pub use constant::{RangeValue, elements};

use super::attach::{self, Target};
use super::node::Expr;
use super::operator::Operator;
use super::sample::Sampled;
use super::table::{Clause, Table};
use super::{catalog, guard, plan, wrapper};
use crate::estimate::{
    ClauseId, Condition, Connective, Factor, Method, Predicate, Subquery, Test, Truth,
};
use crate::model::Model;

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
    !Ours::among(&[clause]).leaves.is_empty()
}

fn first_leaf(mut node: Expr) -> Expr {
    while let Some(first) = Structure::of(node).parts().first() {
        node = *first;
    }
    node
}

fn leaves_of(clauses: &[Expr]) -> Vec<Expr> {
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
    nodes: FxHashSet<Expr>,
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

pub struct Reader<'a> {
    pub table: &'a Table,
    /// Turns a leaf as the user sees it into the planner's expression.
    pub translate: &'a dyn Fn(Expr) -> Expr,
    /// In the planner only these nodes are ours to estimate. An explanation covers all.
    pub ours: Option<&'a Ours>,
    /// Plans a subquery, which only an explanation meets. Having it also turns on join estimates.
    pub subqueries: Option<&'a dyn Fn(Expr) -> Option<Subquery>>,
}

impl<'a> Reader<'a> {
    /// For the planner's own expressions, all of which are ours to estimate.
    pub fn everything(table: &'a Table) -> Self {
        Self {
            table,
            translate: &|leaf| leaf,
            ours: None,
            subqueries: None,
        }
    }

    /// A lookup by unique key needs no sample.
    fn find_sample(&self, clauses: &[Expr]) -> Option<()> {
        let (table, planner) = (self.table, self.table.planner);
        let conjuncts = match clauses {
            [only] if only.connective() == Some(Connective::And) => &only.arguments(),
            _ => clauses,
        };
        let conjuncts = conjuncts.iter().map(|clause| clause.without_restriction());
        let mut firsts = conjuncts
            .clone()
            .map(|part| planner.relations_in((self.translate)(first_leaf(part))));
        let [index] = firsts.find(|used| !used.is_empty())?[..] else {
            return None;
        };
        let relation = planner
            .relation(index)
            .filter(|r| r.table().is_some() && table.join.is_none())?;
        let leaves = conjuncts.filter(|part| matches!(Structure::of(*part), Structure::Leaf));
        let is_lookup = relation.has_unique_index()
            && relation.is_unique_lookup(
                &leaves
                    .map(|leaf| (self.translate)(leaf))
                    .collect::<Vec<_>>(),
            );
        let options = table.options;
        if options.model == Model::Auto && options.method == Method::Sample && !is_lookup {
            table.sampled.set(Sampled::find(table, relation)?).ok()?;
            table.columns.budget.has_sample.set(true);
        }
        Some(())
    }

    /// The AND of `clauses`, which may be RestrictInfos.
    pub fn read(&self, clauses: &[Expr]) -> Predicate {
        let mut translated = clauses.to_vec();
        if self.table.is_explained() {
            translated = leaves_of(clauses).into_iter().map(self.translate).collect();
        }
        _ = self.table.predicate.set(translated);
        self.find_sample(clauses);
        let leaves = self.ours.iter().flat_map(|ours| &ours.leaves);
        let mut columns: Vec<Expr> = Vec::new();
        for variable in leaves.flat_map(|leaf| leaf.variables()) {
            if !columns.iter().any(|seen| seen.same(variable)) {
                columns.push(variable);
            }
        }
        match clauses {
            [_] => self.node(Place::alone(clauses, None, false), &columns),
            _ => self.compound(None, Connective::And, clauses, &columns),
        }
    }

    fn compound(
        &self,
        place: Option<Place>,
        connective: Connective,
        parts: &[Expr],
        columns: &[Expr],
    ) -> Predicate {
        let parent = place.and_then(|place| place.parent);
        // Restrictions are tested in the order of their costs, so none is sure to come first.
        let is_guarded = place.is_none_or(|place| place.is_guarded);
        let whole = place.map(|place| place.siblings[place.index].without_restriction());
        let whole = whole.unwrap_or_else(|| {
            let bare: Vec<Expr> = parts.iter().map(|p| p.without_restriction()).collect();
            Expr::joined(connective, &bare)
        });
        let id = self.table.add(Clause::new(whole, whole, parent));
        let read = |index: usize| {
            let place = Place {
                siblings: parts,
                index,
                connective,
                parent: Some(id),
                is_guarded: is_guarded || index > 0,
            };
            self.node(place, columns)
        };
        Predicate::Compound(id, connective, (0..parts.len()).map(read).collect())
    }

    fn node(&self, place: Place, columns: &[Expr]) -> Predicate {
        guard::checkpoint();
        let given = place.siblings[place.index];
        let shown = given.without_restriction();
        let foreign = self.ours.is_some_and(|ours| !ours.nodes.contains(&shown));
        let structure = Structure::of(shown);
        let is_leaf = matches!(structure, Structure::Leaf);
        match structure {
            Structure::Compound(connective, parts) if !foreign => {
                return self.compound(Some(place), connective, &parts, columns);
            }
            Structure::Truth(truth, argument) if !foreign => {
                let id = self.table.add(Clause::new(shown, shown, place.parent));
                let argument = self.node(
                    Place::alone(&[argument], Some(id), place.is_guarded),
                    columns,
                );
                return Predicate::Truth(id, truth, Box::new(argument));
            }
            _ => {}
        }
        let working = (self.translate)(shown);
        let id = self.table.add(Clause {
            foreign: (foreign || (given != shown && !is_ours(shown))).then_some(given),
            ..Clause::new(shown, working, place.parent)
        });
        let mut condition = Condition {
            id,
            column: None,
            test: Test::Function,
            negated: false,
            faithful: false,
            settled: None,
            foreign,
        };
        // A foreign clause matters only if it can be merged with one of ours, or counted with them.
        let shares_column = || match working.variables()[..] {
            [only] => columns.iter().any(|column| column.same(only)),
            _ => false,
        };
        if !foreign || (is_leaf && (self.table.sampled.get().is_some() || shares_column())) {
            self.fill(&mut condition, working, place);
        }
        self.table.note(&condition);
        Predicate::Condition(condition)
    }

    fn fill(&self, condition: &mut Condition, working: Expr, place: Place) {
        let table = self.table;
        if let Some(measure) = self.subqueries
            && working.is::<pg_sys::SubLink>()
        {
            return subquery::read(
                table,
                working,
                measure(place.siblings[place.index]),
                condition,
            );
        }
        let plain = wrapper::unwrap(working).unwrap_or(working);
        // The executor calls a function in a later arm only if the earlier ones leave it to.
        if !table.varies(plain)
            && !(place.is_guarded && plain.calls_user_code())
            && let Some(value) = table.fold(plain).constant()
        {
            condition.test = Test::Constant(value.map(|datum| datum.value() != 0));
            return;
        }
        let declared = table.join.and_then(|join| join.declared);
        condition::read(
            table,
            plain,
            declared.filter(|_| plain == working),
            condition,
        );
        if let Test::Range(range) = &mut condition.test
            && let Some(opposite) = range.opposite().filter(|_| place.is_half_of_not_between())
        {
            *range = opposite;
            condition.negated = true;
        }
        if !condition.foreign {
            let beside = || place.conjuncts().map(self.translate).collect();
            let joined = self
                .subqueries
                .and_then(|_| plan::explain_join(table, working, &beside));
            let declared = || attach::declared(table, condition.id, plain).map(Factor::declared);
            condition.settled = joined.or_else(declared);
        }
    }
}

/// Where a node stands among its siblings.
#[derive(Clone, Copy)]
struct Place<'a> {
    siblings: &'a [Expr],
    index: usize,
    connective: Connective,
    parent: Option<ClauseId>,
    /// The executor may test something else before it.
    is_guarded: bool,
}

impl<'a> Place<'a> {
    fn alone(node: &'a [Expr], parent: Option<ClauseId>, is_guarded: bool) -> Self {
        Self {
            siblings: node,
            index: 0,
            connective: Connective::And,
            parent,
            is_guarded,
        }
    }

    fn is_half_of_not_between(self) -> bool {
        let neighbours = [self.index.wrapping_sub(1), self.index + 1].into_iter();
        let mut neighbours = neighbours.filter_map(|index| self.siblings.get(index));
        self.connective == Connective::Or
            && neighbours.any(|n| is_between(self.siblings[self.index], *n))
    }

    /// The operator calls that it is ANDed with.
    fn conjuncts(self) -> impl Iterator<Item = Expr> {
        let siblings = self.siblings.iter().copied();
        siblings
            .filter(move |node| self.connective == Connective::And && node.is::<pg_sys::OpExpr>())
    }
}

/// Whether two comparisons came from one [NOT] BETWEEN, which gives both its own position.
pub fn is_between(a: Expr, b: Expr) -> bool {
    match (a.get::<pg_sys::OpExpr>(), b.get::<pg_sys::OpExpr>()) {
        (Some(a), Some(b)) => a.location >= 0 && a.location == b.location && a.opno != b.opno,
        _ => false,
    }
}
