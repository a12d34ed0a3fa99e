//! Reads the server's expression trees into the `Predicate` that a model takes. It makes the same
//! case distinctions as `clause_selectivity_ext`.

mod condition;
mod pattern;
mod subquery;

use pgrx::pg_sys;

pub use condition::compared;

use super::context::{Clause, EstimateContext};
use super::{declared, subplans};
use crate::estimate::{
    ClauseEstimate, ClauseId, Condition, Connective, Method, Predicate, Subquery, Test,
};
use crate::model::Model;
use crate::operators::{Kind, wrapper};
use crate::pg::guard;
use crate::pg::node::Expr;
use crate::query::clause::{self, Ours, Structure, first_leaf, is_between, is_ours, leaves_of};
use crate::sample_store::Sampled;

pub struct Reader<'a> {
    pub context: &'a EstimateContext,
    /// Turns a leaf as the user sees it into the planner's expression.
    pub translate: &'a dyn Fn(Expr) -> Expr,
    /// In the planner only these nodes are ours to estimate. An explanation covers all.
    pub ours: Option<&'a Ours>,
    /// Plans a subquery, which only an explanation meets.
    pub subqueries: Option<&'a dyn Fn(Expr) -> Option<Subquery>>,
    /// Estimates a leaf on several relations as the condition of a join. The planner says so itself
    /// when it calls a join estimator; an explanation and the vendors' rules under `scope = all`
    /// need this.
    pub joins: Option<JoinEstimator>,
}

/// It is given the leaf, and a way to get the conditions beside it.
pub type JoinEstimator =
    fn(&EstimateContext, Expr, &dyn Fn() -> Vec<Expr>) -> Option<ClauseEstimate>;

impl<'a> Reader<'a> {
    /// For the planner's own expressions, all of which are ours to estimate.
    pub fn everything(context: &'a EstimateContext) -> Self {
        Self {
            context,
            translate: &|leaf| leaf,
            ours: None,
            subqueries: None,
            joins: None,
        }
    }

    fn judges_subplans(&self) -> bool {
        self.ours.is_none() && self.context.join.is_none() && subplans::are_judged(self.context)
    }

    /// A lookup by unique key needs no sample.
    fn find_sample(&self, clauses: &[Expr]) -> Option<()> {
        let (context, planner) = (self.context, self.context.planner);
        context.sampled.get().is_none().then_some(())?;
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
            .filter(|r| r.table().is_some() && context.join.is_none())?;
        let leaves = conjuncts.filter(|part| matches!(Structure::of(*part), Structure::Leaf));
        let is_lookup = relation.has_unique_index()
            && clause::is_unique_lookup(
                relation,
                &leaves
                    .map(|leaf| (self.translate)(leaf))
                    .collect::<Vec<_>>(),
            );
        let options = context.options;
        if options.model == Model::Auto && options.method == Method::Sample && !is_lookup {
            context
                .sampled
                .set(Sampled::find(&context.columns, relation)?)
                .ok()?;
            context.columns.budget.has_sample.set(true);
        }
        Some(())
    }

    /// The AND of `clauses`, which may be RestrictInfos.
    pub fn read(&self, clauses: &[Expr]) -> Predicate {
        let mut translated = clauses.to_vec();
        if self.context.is_explained() {
            translated = leaves_of(clauses).into_iter().map(self.translate).collect();
        }
        _ = self.context.predicate.set(translated);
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
        let id = self.context.add(Clause::new(whole, whole, parent));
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
                let id = self.context.add(Clause::new(shown, shown, place.parent));
                let argument = self.node(
                    Place::alone(&[argument], Some(id), place.is_guarded),
                    columns,
                );
                return Predicate::Truth(id, truth, Box::new(argument));
            }
            _ => {}
        }
        let guessed = self
            .judges_subplans()
            .then(|| subplans::scalar::guessed(self.context, shown));
        let guessed = guessed.flatten();
        let working = guessed.unwrap_or_else(|| (self.translate)(shown));
        let is_cached = given != shown && guessed.is_none() && !is_ours(shown);
        let id = self.context.add(Clause {
            foreign: (foreign || is_cached).then_some(given),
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
        if !foreign || (is_leaf && (self.context.sampled.get().is_some() || shares_column())) {
            self.fill(&mut condition, working, place);
        }
        self.context.note(&condition);
        Predicate::Condition(condition)
    }

    fn fill(&self, condition: &mut Condition, working: Expr, place: Place) {
        let context = self.context;
        if let Some(measure) = self.subqueries
            && working.is::<pg_sys::SubLink>()
        {
            return subquery::read(
                context,
                working,
                measure(place.siblings[place.index]),
                condition,
            );
        }
        if self.judges_subplans() && working.has_subquery() {
            condition.settled = subplans::membership::estimate(context, working);
            if condition.settled.is_some() {
                return;
            }
        }
        let plain = wrapper::unwrap(working).unwrap_or(working);
        // The executor calls a function in a later arm only if the earlier ones leave it to.
        let is_kept_back = || place.is_guarded && plain.calls_user_code();
        if !context.varies(plain)
            && !is_kept_back()
            && let Some(value) = context.fold(plain).constant()
        {
            condition.test = Test::Constant(value.map(|datum| datum.value() != 0));
            return;
        }
        let declared = context.join.and_then(Kind::declared_for);
        condition::read(
            context,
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
                .joins
                .and_then(|estimate| estimate(context, working, &beside));
            let declared =
                || declared::declared(context, condition.id, plain).map(ClauseEstimate::declared);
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
