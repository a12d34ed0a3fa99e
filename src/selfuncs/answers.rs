//! Estimates all of a relation's restrictions at the planner's first call, and serves the later
//! calls, which `clauselist_selectivity` makes for each clause and `scalararraysel` for each
//! element.

use std::ffi::c_int;

use pgrx::pg_sys;
use rustc_hash::FxHashMap;

use crate::clausesel::{PreviousEstimator, filter};
use crate::estimate::{Connective, Selectivity};
use crate::guc::{SCOPE, Scope};
use crate::pg::memo::Memo;
use crate::pg::node::Expr;
use crate::pg::planner::{Planner, Question};
use crate::pg::request::Request;
use crate::pg::{catalog, datum, guard};
use crate::query::clause::{Ours, UNSEEN_ELEMENTS, call_in};
use crate::query::siblings;

/// The answer for each element of one `op ANY (array)`.
#[derive(Clone, Copy)]
struct ArrayAnswer {
    operator: pg_sys::Oid,
    left: Expr,
    first: Option<Expr>,
    selectivity: Selectivity,
}

/// What is known about one query that is being planned.
#[derive(Default)]
struct Answers {
    /// By the address of the clause's argument list.
    clauses: FxHashMap<usize, Selectivity>,
    /// By relation, with the one whose turn is next.
    arrays: FxHashMap<c_int, (Vec<ArrayAnswer>, usize)>,
    /// The calls for one array come in a row, all with this very node as their left argument.
    current_array: Option<(Expr, Selectivity)>,
    /// While the planner's own estimators are being asked, a call to ours is answered alone.
    busy: bool,
}

thread_local! {
    static QUERIES: Memo<Answers> = Memo::default();
}

fn with_answers<T>(planner: Planner, work: impl FnOnce(&mut Answers) -> T) -> T {
    Memo::with(&QUERIES, planner, work)
}

pub fn find(request: &Request) -> Option<Selectivity> {
    let (planner, only) = (request.question.planner, request.question.relation);
    let left = request.clause.arguments().first().copied();
    let recall = || {
        with_answers(planner, |answers| {
            let array = answers
                .current_array
                .filter(|(node, _)| Some(*node) == left);
            let clause = answers.clauses.get(&request.arguments_id).copied();
            clause.or(array.map(|(_, selectivity)| selectivity))
        })
    };
    let alone = || {
        let answers = estimate(request, only, &[request.clause])?;
        Some(answers.first()?.1)
    };
    let is_its_array = |leaf: Expr| {
        leaf.is::<pg_sys::ScalarArrayOpExpr>()
            && leaf.operator().map(|call| call.0) == request.clause.operator().map(|c| c.0)
            && ArrayAnswer::new(planner, leaf, Selectivity::NONE)
                .is_some_and(|array| array.starts_with(request.clause))
    };
    // In `constant op ANY (column)` the planner shows us nothing of the column.
    let hides_column = || {
        let element = request.clause.pair()?[1];
        element
            .is::<pg_sys::Param>()
            .then(|| siblings::waiting_for(planner, &is_its_array))?
    };
    let relation = match planner.relations_in(request.clause)[..] {
        [index] if only == 0 || only == index => index,
        [] if let Some(relation) = hides_column() => relation.info().relid as c_int,
        _ => return alone(),
    };
    filter::note_asked(planner);
    if let Some(answer) = recall() {
        return Some(answer);
    }
    if with_answers(planner, |answers| answers.busy) {
        return alone();
    }
    let mut selectivity = next_array(request, relation, 1);
    if selectivity.is_none() {
        let is_this = |leaf: Expr| call_in(leaf).arguments_id() == request.arguments_id;
        if learn(request, relation, &is_this) {
            return recall().or_else(alone);
        }
        let any_array = || next_array(request, relation, usize::MAX);
        selectivity =
            any_array().or_else(|| learn(request, relation, &is_its_array).then(any_array)?);
    }
    with_answers(planner, |answers| {
        answers.current_array = left.zip(selectivity)
    });
    selectivity.or_else(alone)
}

/// The planner comes to a relation's arrays in turn, which tells apart those that start alike.
fn next_array(request: &Request, relation: c_int, most_tried: usize) -> Option<Selectivity> {
    let planner = request.question.planner;
    let (count, turn) = with_answers(planner, |answers| {
        answers
            .arrays
            .get(&relation)
            .map(|(arrays, turn)| (arrays.len(), *turn))
    })?;
    (turn..turn + count).take(most_tried).find_map(|index| {
        let array = with_answers(planner, |answers| {
            answers.arrays[&relation].0[index % count]
        });
        array.starts_with(request.clause).then(|| {
            with_answers(planner, |answers| {
                answers.arrays.entry(relation).or_default().1 = index + 1
            });
            array.selectivity
        })
    })
}

/// Estimates the wanted leaf together with its siblings. False if there is no such leaf.
fn learn(request: &Request, relation: c_int, is_wanted: &dyn Fn(Expr) -> bool) -> bool {
    struct Busy(Planner);
    impl Drop for Busy {
        fn drop(&mut self) {
            with_answers(self.0, |answers| answers.busy = false);
        }
    }
    let planner = request.question.planner;
    let search = || siblings::find(planner, planner.relation(relation)?, is_wanted);
    let Some(groups) = search() else {
        return false;
    };
    with_answers(planner, |answers| answers.busy = true);
    let _busy = Busy(planner);
    let found = groups.iter().flat_map(|clauses| {
        estimate(request, 0, clauses).unwrap_or_else(|| {
            let leaves = Ours::among(clauses).leaves.into_iter();
            leaves.map(|leaf| (leaf, Selectivity::UNINFORMED)).collect()
        })
    });
    for (leaf, answer) in found {
        let call = call_in(leaf);
        if call.is::<pg_sys::ScalarArrayOpExpr>() {
            // The nodes have to last as long as the answers.
            let array = planner.in_planner_context(|| ArrayAnswer::new(planner, call, answer));
            with_answers(planner, |a| {
                a.arrays.entry(relation).or_default().0.extend(array)
            });
        } else {
            // For IS DISTINCT FROM the planner asks about the equality.
            let asked = if leaf.distinct().is_some() {
                answer.complement()
            } else {
                answer
            };
            with_answers(planner, |a| a.clauses.insert(call.arguments_id(), asked));
        }
    }
    true
}

/// The answer for each of our leaves in the AND of `clauses`.
fn estimate(
    request: &Request,
    relation: c_int,
    clauses: &[Expr],
) -> Option<Vec<(Expr, Selectivity)>> {
    if SCOPE.get() == Scope::Off {
        return Some(
            PreviousEstimator(Question {
                relation,
                ..request.question
            })
            .answers(clauses, Some(Connective::And)),
        );
    }
    let planner = request.question.planner;
    let mut relations = clauses[0].required_relations().into_iter();
    let filtered =
        relations.find_map(|index| planner.relation(index).filter(|r| r.filter() == clauses));
    let estimated = match filtered {
        Some(relation) => filter::estimate_and_keep(relation, clauses)?,
        None => filter::estimate(planner, relation, clauses, false)?.into(),
    };
    let leaves = Ours::among(clauses).leaves.into_iter();
    Some(
        leaves
            .filter_map(|leaf| Some((leaf, estimated.own.get(leaf)?)))
            .collect(),
    )
}

impl ArrayAnswer {
    /// Follows the planner's `scalararraysel`, to foresee its calls and how it combines them.
    fn new(planner: Planner, call: Expr, total: Selectivity) -> Option<Self> {
        guard::check_for_interrupts();
        let array = call.get::<pg_sys::ScalarArrayOpExpr>()?;
        let [left, right] = call.pair()?.map(|side| planner.evaluate(side));
        let elements = datum::elements(right);
        let equality = catalog::equality(catalog::element_type(right.type_id()));
        let (connective, compared) = match array.useOr {
            true => (Connective::Or, array.opno),
            false => (Connective::And, catalog::negator(array.opno)),
        };
        let disjoint = elements.is_some() && equality == Some(compared);
        let count = elements.as_ref().map_or(UNSEEN_ELEMENTS, Vec::len);
        Some(Self {
            operator: array.opno,
            left,
            first: elements.and_then(|elements| elements.first().copied()),
            selectivity: total.for_each_element(connective, count, disjoint),
        })
    }

    /// Whether `call` is what the planner asks first about this array.
    fn starts_with(&self, call: Expr) -> bool {
        let Some(([left, element], (operator, _))) = call.pair().zip(call.operator()) else {
            return false;
        };
        let same_element = match self.first {
            Some(first) => first.same_value(element),
            None => element.constant().is_none(),
        };
        operator == self.operator && same_element && left.same(self.left)
    }
}
