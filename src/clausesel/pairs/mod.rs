//! Estimates the conditions between two sampled tables together, for `costsize/pairs.rs`. It gives
//! `model/pairs/` the rows and the code to count with.
//!
//! Equalities are matched first. The other conditions are then run on the pairs that those leave,
//! so their selectivity is one among those pairs.

mod code;
mod equality;
mod table;

use pgrx::pg_sys;

pub use table::Tables;

use super::context::{EstimateContext, EstimateParams};
use super::run;
use crate::model::pairs::{Candidates, Keys, Side, apportion};
use crate::operators::wrapper;
use crate::pg::node::Expr;
use crate::pg::planner::{JoinCall, Question, Relation};
use crate::pg::settings;
use crate::sample_store::Sampled;
use code::{Code, Samples};
use equality::Equality;

/// A condition is kept for the pairs that pass the cheaper ones if it costs this many times as
/// much. It is the planner's mark of an expensive function.
const DEAR: f64 = 10.0;
/// The part of the allowance that the cheaper ones may then spend. A guess.
const SCREENING: f64 = 0.75;
/// A merge join may use one equality alone, and is costed by the pairs that pass it. So however few
/// pass them all, none gets less than this part of its own selectivity. A choice.
const MOST_BELOW_OWN: f64 = 3.0;
/// The part that a semi join spends on its pairs, before it searches for partners. A guess.
const BEFORE_PARTNERS: f64 = 0.4;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Inner,
    /// A left or full join.
    Outer,
    Semi,
    Anti,
}

pub struct Join {
    /// The outer one first, if it matters.
    pub relations: [Relation; 2],
    pub kind: Kind,
    /// The RestrictInfos that use both.
    pub conditions: Vec<Expr>,
    /// So many of the first are counted by links. The others are counted among the pairs that pass those.
    pub linked: usize,
    /// Those of an ON clause that use one table alone, which stay the server's to estimate.
    pub one_sided: [Vec<Expr>; 2],
    /// The executor may test something before the conditions, and we cannot.
    pub has_other_guards: bool,
}

#[derive(Default)]
pub struct Counted {
    /// The selectivity of each condition that there was evidence on.
    pub selectivities: Vec<(Expr, f64)>,
    /// For a semi or anti join, the share of the outer rows that pass those with some inner row.
    pub matched: Option<f64>,
    pub has_equalities: bool,
}

impl Join {
    /// Whether it is all equalities of columns, so that no code has to be run.
    pub fn is_plain(&self) -> bool {
        self.conditions.iter().all(|condition| {
            let is_column = |side: &Expr| side.without_relabel().is::<pg_sys::Var>();
            let sides = condition.without_restriction().pair();
            equality::is_one(*condition) && sides.is_some_and(|own| own.iter().all(is_column))
        })
    }

    /// Whether the server's estimate rests on the statistics of just the right columns.
    pub fn is_simple(&self) -> bool {
        self.conditions.len() == 1 && self.is_plain()
    }

    /// What the server expects of each condition.
    fn expected(&self, conditions: &[Expr]) -> Vec<f64> {
        let [outer, inner] = self.relations.map(|own| [own.info().relid as i32]);
        let question = Question {
            planner: self.relations[0].planner(),
            relation: 0,
            join: Some(JoinCall::inner(&outer, &inner, pg_sys::InvalidOid)),
        };
        let ask = |condition: &Expr| question.ask_planner(*condition).get();
        conditions.iter().map(ask).collect()
    }
}

/// `sharers` is the number of the query's joins that are counted.
pub fn count(join: &Join, tables: &Tables, sharers: usize) -> Option<Counted> {
    let params = EstimateParams::for_planner(join.relations[0].planner(), 0, None);
    let outcome = params.run(|context| {
        let tested = join
            .conditions
            .iter()
            .chain(join.one_sided.iter().flatten());
        let tested = tested.map(|condition| condition.without_restriction());
        _ = context.predicate.set(tested.collect());
        Counting::new(&context, join, tables, sharers)?.count()
    });
    outcome.ok()?
}

struct Counting<'a> {
    join: &'a Join,
    samples: Samples<'a>,
    sides: [Side; 2],
    /// The conditions that can be run, in the order of execution.
    conditions: Vec<Expr>,
    /// The inner table's filter has been applied. Having a partner does not scale with it, as pairs do.
    has_all_partners: bool,
}

fn clause_of(condition: Expr) -> Expr {
    wrapper::unwrap_all(condition.without_restriction())
}

/// What decides which side comes first, and so which pairs are drawn. Nothing in it depends on the
/// order in FROM, as the direction of an equality does.
fn rank<'a>(relation: Relation, side: &'a Side, conditions: &[Expr]) -> impl Ord + use<'a> {
    let columns = |condition: &Expr| {
        let own = |node: &Expr| {
            let column = node.get::<pg_sys::Var>()?;
            (column.varno == relation.info().relid as i32).then_some(column.varattno)
        };
        let all = condition.without_restriction().variables();
        let mut columns: Vec<Option<i16>> = all.iter().map(own).collect();
        if equality::is_one(*condition) {
            columns.sort_unstable();
        }
        columns
    };
    let columns: Vec<_> = conditions.iter().map(columns).collect();
    (
        relation.table().map(pg_sys::Oid::to_u32),
        &side.rows,
        columns,
    )
}

impl<'a> Counting<'a> {
    fn new(
        context: &'a EstimateContext,
        join: &'a Join,
        tables: &Tables,
        sharers: usize,
    ) -> Option<Self> {
        let [a, b] = join
            .relations
            .map(|own| Sampled::find(&context.columns, own));
        let mut samples = Samples::new(context, join, [a?, b?], sharers);
        let (stake, rows) = (
            samples.stake(),
            samples.sampled.iter().map(|own| own.rows.len()),
        );
        let is_keyed = join.conditions.iter().copied().any(equality::is_one);
        let is_worth_it =
            stake.pays_for_reading(rows.sum(), if is_keyed { 0.0 } else { stake.tested(0.0) });
        // Whether one table's filter is run must say nothing of what the other hides.
        (is_worth_it || !context.is_open()).then_some(())?;
        let [a, b] = [0, 1].map(|side| tables.filtered(join, side, &samples.sampled[side]));
        let (a, b) = a.zip(b).filter(|_| is_worth_it)?;
        samples.is_guarded = a.is_exact
            && b.is_exact
            && !join.has_other_guards
            && !join.relations.iter().any(|own| own.has_late_values());

        let mut conditions = join.conditions.clone();
        // The planner has allowed for the filters that it drew from an OR, and so must the count.
        conditions.retain(|own| (a.is_exact && b.is_exact) || own.restricted_or().is_none());
        conditions.sort_by_cached_key(|own| run::turn(context, clause_of(*own)));
        conditions.retain(|own| {
            let can_run = samples.can_count(*own);
            samples.is_guarded &= can_run;
            can_run
        });

        let (has_all_partners, mut sides) = (b.is_exact, [a.side, b.side]);
        let rank = |side: usize| rank(join.relations[side], &sides[side], &conditions);
        if matches!(join.kind, Kind::Inner | Kind::Outer) && rank(0) > rank(1) {
            sides.reverse();
            samples.reverse();
        }
        Some(Self {
            join,
            samples,
            sides,
            conditions,
            has_all_partners,
        })
    }

    fn count(mut self) -> Option<Counted> {
        let (mut equalities, mut keyed, mut others) = (Vec::new(), Vec::new(), Vec::new());
        for (turn, condition) in self.conditions.iter().copied().enumerate() {
            // Its operands are run on every row, so nothing may be guarding them.
            let is_free = turn == 0 || run::is_harmless(clause_of(condition));
            match is_free.then(|| Equality::of(&self.samples, condition)) {
                Some(Some(equality)) => {
                    equalities.push(equality);
                    keyed.push(condition);
                }
                _ => others.push(condition),
            }
        }
        let part = if others.is_empty() { 1.0 } else { 0.5 };
        let each = equality::keys(&equalities, &self.samples, &mut self.sides, part)?;
        let mut counted = Counted::default();
        let keys = self.add_keys(each.into_iter().zip(keyed).collect(), &mut counted);
        if !others.is_empty() {
            self.add_others(
                &others,
                keys.as_ref().map(|(keys, among)| (keys, *among)),
                &mut counted,
            );
        }
        Some(counted).filter(|counted| !counted.selectivities.is_empty())
    }

    fn needs_partners(&self) -> bool {
        matches!(self.join.kind, Kind::Semi | Kind::Anti)
            && self.has_all_partners
            && self.join.linked == 0
    }

    /// Some pair is taken to pass. If none did, those with a row that is newer than its sample
    /// pass as was expected.
    fn at_least(&self, counted: f64, expected: f64, among: f64) -> f64 {
        let changed = self.samples.sampled.iter().map(Sampled::changed_share);
        let pairs = among * self.sides[0].population() * self.sides[1].population();
        let unseen = match counted * pairs < 1.0 {
            true => changed.sum::<f64>() * expected,
            false => 0.0,
        };
        counted.max(unseen).max(pairs.recip()).min(1.0)
    }

    /// The selectivity of some keys, of whose equalities so much is expected.
    fn matched(&self, keys: &Keys, each: &[f64]) -> f64 {
        // A key of several columns has no more values than its table has rows.
        let [a, b] = self.join.relations.map(Relation::tuples);
        let least = each.iter().copied().fold(a.max(b).recip(), f64::min);
        let expected = each.iter().product::<f64>().max(least);
        self.at_least(keys.selectivity(&self.sides, expected), expected, 1.0)
    }

    /// Gives the keys of all the equalities together, and their selectivity.
    fn add_keys(&self, mut all: Vec<(Keys, Expr)>, counted: &mut Counted) -> Option<(Keys, f64)> {
        let is_linked = |own: &Expr| self.join.conditions[..self.join.linked].contains(own);
        all.sort_by_key(|(_, condition)| !is_linked(condition));
        let (all, conditions): (Vec<Keys>, Vec<Expr>) = all.into_iter().unzip();
        let linked = conditions.iter().filter(|own| is_linked(own)).count();
        let alone = all.iter().zip(self.join.expected(&conditions));
        let each: Vec<f64> = alone
            .map(|(keys, expected)| self.matched(keys, &[expected]))
            .collect();
        let (mut keys, mut joint, mut given) = (None::<Keys>, 1.0, 1.0);
        for (place, next) in all.into_iter().enumerate() {
            let both = match keys {
                Some(earlier) => earlier.and(&next, &self.sides),
                None => next,
            };
            joint = match place {
                0 => each[0],
                _ => self.matched(&both, &each[..=place]),
            };
            given = if place < linked { joint } else { given };
            keys = Some(both);
        }
        let keys = keys?;
        let parts = apportion((joint / given).min(1.0), &each[linked..])
            .into_iter()
            .zip(&each[linked..]);
        let parts = parts.map(|(part, own)| part.max(own / MOST_BELOW_OWN));
        counted
            .selectivities
            .extend(conditions[linked..].iter().copied().zip(parts));
        counted.has_equalities = true;
        if self.needs_partners() {
            counted.matched = keys.matched_share(&self.sides, joint);
        }
        Some((keys, joint))
    }

    fn add_others(
        &self,
        conditions: &[Expr],
        keys: Option<(&Keys, f64)>,
        counted: &mut Counted,
    ) -> Option<()> {
        let (stages, among) = (self.stages(conditions), keys.map(|keys| keys.1));
        let code = |clauses: &[Expr]| Code::for_pairs(&self.samples, clauses, among);
        let screen = code(&stages.screen)?;
        let part = if self.needs_partners() {
            BEFORE_PARTNERS
        } else {
            1.0
        };
        let screening = if stages.exact.is_empty() {
            1.0
        } else {
            SCREENING
        };
        let candidates = Candidates::new(&self.sides, keys.map(|keys| keys.0));
        let screened = candidates.try_out(&screen, part * screening)?;

        let each = self.join.expected(conditions);
        let expected: f64 = each.iter().product();
        let unscreened = self.join.expected(&stages.unscreened);
        let unscreened = unscreened.iter().product::<f64>().max(f64::MIN_POSITIVE);
        let bound = candidates.selectivity(&screened, (expected / unscreened).min(1.0));
        let exact = code(&stages.exact).and_then(|exact| screened.narrowed(&exact, part));
        let joint = exact.map_or(bound * unscreened, |passed| {
            candidates.selectivity(&passed, expected).min(bound)
        });
        let among = among.unwrap_or(1.0);
        let joint = self.at_least(joint, expected, among);
        let parts = conditions.iter().copied().zip(apportion(joint, &each));
        counted.selectivities.extend(parts);

        // An upper bound on the matches would leave an anti join too few rows.
        let is_bound_fit = stages.exact.is_empty() || self.join.kind == Kind::Semi;
        let search = || candidates.matched_share(&screen, bound, bound * among);
        let matched = (self.needs_partners() && is_bound_fit).then(search);
        // If the search found too little, a semi join leans high: its partners fall at random.
        let partners = bound * among * self.sides[1].population();
        let at_random = (self.join.kind == Kind::Semi).then(|| -(-partners).exp_m1());
        counted.matched = matched.and_then(|found| found.or(at_random)).map(|share| {
            let partners = partners / share;
            share * (1.0 - (1.0 - (joint / bound).min(1.0)).powf(partners.max(1.0)))
        });
        Some(())
    }

    /// Splits conditions that are in the order of execution.
    fn stages(&self, conditions: &[Expr]) -> Stages {
        let (context, mut stages) = (self.samples.context, Stages::default());
        let total = |clauses: &[Expr]| clauses.iter().map(|own| context.cost(*own)).sum::<f64>();
        for condition in conditions {
            let clause = clause_of(*condition);
            let is_dearer =
                |than: &[Expr]| context.cost(clause) >= DEAR * total(than).max(settings::costs().2);
            let indexes = self.samples.relations.iter().flat_map(|own| own.indexes());
            let implied = indexes.map(|index| index.implied_conditions(clause));
            let implied = implied
                .filter(|own| is_dearer(own) && Code::of(&self.samples, own).is_some())
                .min_by(|a, b| total(a).total_cmp(&total(b)));
            let waits = !stages.exact.is_empty()
                || (!stages.screen.is_empty() && is_dearer(&stages.screen));
            match implied {
                Some(implied) => {
                    stages.screen.extend(implied);
                    stages.exact.push(clause);
                }
                None if waits => {
                    stages.exact.push(clause);
                    stages.unscreened.push(*condition);
                }
                None => stages.screen.push(clause),
            }
        }
        stages
    }
}

#[derive(Default)]
struct Stages {
    /// Run on many pairs: the cheap conditions, and what an index would search for in the place of
    /// a dear one, as it does for `&&` in that of `ST_Intersects`.
    screen: Vec<Expr>,
    /// Run on some of the pairs that pass.
    exact: Vec<Expr>,
    /// The conditions among those that nothing in `screen` stands for.
    unscreened: Vec<Expr>,
}
