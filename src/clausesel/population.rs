//! A uniform draw from the rows of a query's join, and the values of expressions in those rows. It is
//! made from the sample of one table, the root, and knows the rows that links look up from there.

use std::rc::Rc;

use pgrx::pg_sys::{self, BoolTestType};
use rustc_hash::FxHashMap;

use super::context::EstimateContext;
use super::filtered::Filtered;
use super::{run, stored};
use crate::estimate::{ColumnId, Dictionary, Program, Value};
use crate::model::groups::{Draw, Numbers};
use crate::model::linked::{self, Arm, Factor};
use crate::pg::datum::position;
use crate::pg::node::Expr;
use crate::pg::planner::Relation;
use crate::sample_store::linked::Linked;

/// Joins that add less than this to the rows are taken to be lookups. A choice.
const HARDLY_MORE: f64 = 1.2;

/// A table, with what links know of its joins.
pub struct Root {
    pub filtered: Filtered,
    pub joins: Vec<Factor>,
    pub lookups: Vec<(Relation, Linked, Rc<Arm>)>,
}

struct Member {
    relation: Relation,
    link: Option<Linked>,
    /// For each drawn row, its place among the member's stored rows.
    places: Vec<Option<u32>>,
}

pub struct Population {
    /// The root comes first.
    members: Vec<Member>,
    /// The rows of the join that each drawn row makes.
    pub weights: Vec<f64>,
    pub rate: f64,
    pub joined_rows: f64,
    /// No join that links know nothing of adds to those. Its rows may fall on any groups.
    pub has_true_weights: bool,
    /// The executor has no condition that the drawn rows are not known to pass.
    is_guarded: bool,
}

/// An expression's value in each drawn row, as a place in a list.
struct Evaluated {
    context: EstimateContext,
    places: Vec<u32>,
    source: Listed,
}

enum Listed {
    Column(Dictionary),
    Results(Vec<Option<Value>>),
}

impl Evaluated {
    fn end(&self) -> usize {
        match &self.source {
            Listed::Column(dictionary) => dictionary.end(),
            Listed::Results(results) => results.len(),
        }
    }

    fn value(&self, place: usize) -> Option<Value> {
        match &self.source {
            Listed::Column(dictionary) => dictionary.value(place),
            Listed::Results(results) => results[place],
        }
    }
}

/// The same number for values that are the same, byte for byte.
pub(super) fn number_alike(context: &EstimateContext, values: &[Option<Value>]) -> Vec<u32> {
    let mut numbers = FxHashMap::default();
    let number = |value: &Option<Value>| {
        let (image, next) = (
            value.map(|own| context.columns.values.get(own).image()),
            numbers.len(),
        );
        *numbers.entry(image).or_insert(next as u32)
    };
    values.iter().map(number).collect()
}

/// `None` unless it is a finite number.
pub(super) fn number_in(context: &EstimateContext, value: Value) -> Option<f64> {
    let value = context.columns.values.get(value);
    let found = position::position(value, value.type_id())?.real();
    found.is_finite().then_some(found)
}

impl Population {
    /// From at most so many of the root's sampled rows.
    pub fn draw(root: &Root, most: usize, joined_rows: f64) -> Option<Self> {
        let (relation, side) = (root.filtered.relation, &root.filtered.side);
        let count = most.min(side.passing);
        let draw = Draw::of(
            &linked::presence(&root.joins, count),
            side.rows,
            joined_rows,
        )?;
        let member = |relation, link, all: Vec<Option<u32>>| Member {
            relation,
            link,
            places: draw.rows.iter().map(|row| all[*row]).collect(),
        };
        let own = side.first(count).iter().copied().map(Some).collect();
        let looked_up = (root.lookups.iter())
            .map(|(other, link, arm)| member(*other, Some(link.clone()), arm.parents(count)));
        let planner = relation.planner();
        let is_alone = planner
            .relations()
            .all(|other| other == relation || !other.is_base());
        let is_linked =
            root.joins.len() + 1 == planner.relations().filter(|own| own.is_base()).count();
        Some(Self {
            has_true_weights: is_linked
                || (draw.rest < HARDLY_MORE && !planner.relations().any(Relation::is_derived)),
            members: [member(relation, None, own)]
                .into_iter()
                .chain(looked_up)
                .collect(),
            is_guarded: root.filtered.is_exact()
                && !relation.has_late_values()
                && !planner.info().hasPseudoConstantQuals
                && is_alone,
            rate: draw.rate,
            weights: draw.weights,
            joined_rows,
        })
    }

    /// Whether the expressions include a unique key of the root.
    pub fn is_keyed_by(&self, keys: &[Expr]) -> bool {
        let root = self.members[0].relation;
        let columns = keys
            .iter()
            .filter_map(|key| key.without_relabel().get::<pg_sys::Var>().copied());
        let own = columns.filter(|column| column.varno == root.info().relid as i32);
        let own: Vec<i32> = own.map(|column| column.varattno.into()).collect();
        root.unique_keys()
            .iter()
            .any(|key| key.iter().all(|column| own.contains(column)))
    }

    fn member(&self, number: i32) -> Option<&Member> {
        self.members
            .iter()
            .find(|own| own.relation.info().relid as i32 == number)
    }

    /// A column's values, and its code in each drawn row. That of a row with no match is NULL's.
    fn column(&self, context: &EstimateContext, id: ColumnId) -> Option<(Dictionary, Vec<u32>)> {
        let member = self.member(context.columns.get(id).expr.get::<pg_sys::Var>()?.varno)?;
        let dictionary = stored::rows(context, member.relation, member.link.as_ref())?
            .dictionary(&context.columns, id)?;
        let all = dictionary.column.codes();
        let code = |place: &Option<u32>| place.map_or(0, |place| all.get(place as usize) as u32);
        let codes = member.places.iter().map(code).collect();
        Some((dictionary, codes))
    }

    /// An expression is run once for each combination of its columns' values.
    fn evaluate(&self, expr: Expr) -> Option<Evaluated> {
        let (expr, planner) = (expr.without_relabel(), self.members[0].relation.planner());
        let context = EstimateContext::for_values(planner, &[expr]);
        let (places, source) = if expr.is::<pg_sys::Var>() {
            let (dictionary, codes) = self.column(&context, context.columns.exact(expr))?;
            (codes, Listed::Column(dictionary))
        } else {
            // The executor works these out for every row, and others perhaps only for some.
            let keys = if planner.is_grouped() {
                planner.group_keys()
            } else {
                planner.distinct_keys()
            };
            let is_key = keys.into_iter().any(|key| key.without_relabel().same(expr));
            let program = run::on_rows(&context, expr, self.is_guarded && is_key).ok()?;
            let inputs = program.inputs().iter().map(|id| self.column(&context, *id));
            let inputs = inputs.collect::<Option<Vec<_>>>()?;
            let split =
                |all: Numbers, (own, codes): &(Dictionary, Vec<u32>)| all.and(codes, own.end());
            let combinations = inputs
                .iter()
                .fold(Numbers::all_alike(self.weights.len()), split);
            (combinations.count
                <= run::affordable_runs(&context, expr, program.cost(), self.joined_rows))
            .then_some(())?;
            let row = |row: usize| {
                inputs
                    .iter()
                    .map(move |(own, codes)| own.value(codes[row] as usize))
            };
            let given: Vec<Option<Value>> =
                combinations.firsts().into_iter().flat_map(row).collect();
            (
                combinations.of_rows,
                Listed::Results(program.evaluate(&given).ok()?),
            )
        };
        Some(Evaluated {
            context,
            places,
            source,
        })
    }

    /// The group of each drawn row.
    pub fn groups(&self, keys: &[Expr]) -> Option<Numbers> {
        keys.iter()
            .try_fold(Numbers::all_alike(self.weights.len()), |all, key| {
                let mut own = self.evaluate(*key)?;
                if let Listed::Results(results) = &own.source {
                    let numbers = number_alike(&own.context, results);
                    own.places
                        .iter_mut()
                        .for_each(|place| *place = numbers[*place as usize]);
                }
                Some(all.and(&own.places, own.end()))
            })
    }

    /// A number's value in each drawn row, with 0 for NULL.
    pub fn numbers(&self, expr: Expr) -> Option<Vec<f64>> {
        let own = self.evaluate(expr)?;
        let mut known = vec![None; own.end()];
        let number = |place: &u32| {
            let read = || {
                own.value(*place as usize)
                    .map_or(Some(0.0), |value| number_in(&own.context, value))
            };
            *known[*place as usize].get_or_insert_with(read)
        };
        own.places.iter().map(number).collect()
    }

    /// Whether an expression is not NULL, in each drawn row.
    pub fn present(&self, expr: Expr) -> Option<Vec<bool>> {
        let own = self.evaluate(expr)?;
        Some(
            own.places
                .iter()
                .map(|place| own.value(*place as usize).is_some())
                .collect(),
        )
    }

    /// Whether each drawn row passes a condition. One that can be marked needs nothing run.
    pub fn passing(&self, clause: Expr) -> Option<Vec<bool>> {
        let marked = || {
            let [only] = self.members[0].relation.planner().relations_in(clause)[..] else {
                return None;
            };
            let member = self
                .member(only)
                .filter(|own| !own.relation.is_nullable())?;
            let rows = stored::survivors(member.relation, &[clause], member.link.as_ref())?;
            Some(
                member
                    .places
                    .iter()
                    .map(|place| place.is_some_and(|place| rows.has(place as usize)))
                    .collect(),
            )
        };
        let run = || {
            Some(
                self.numbers(clause.tested(BoolTestType::IS_TRUE))?
                    .into_iter()
                    .map(|own| own != 0.0)
                    .collect(),
            )
        };
        marked().or_else(run)
    }
}
