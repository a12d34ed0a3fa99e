//! Estimates all of a relation's restrictions at the first call, and serves the later calls.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::ffi::{c_int, c_void};
use std::rc::Rc;

use pgrx::pg_sys;

use super::{Request, siblings};
use crate::estimate::{Connective, Selectivity, apportion, element_share};
use crate::model;
use crate::pg::node::{self, Expr};
use crate::pg::planner::Planner;
use crate::pg::read::{self, Ours, Reader, UNSEEN_ELEMENTS, call_in};
use crate::pg::settings::{SCOPE, Scope};
use crate::pg::{catalog, guard, memory};

/// The answer for each element of one `op ANY (array)`.
struct ArrayAnswer {
    operator: pg_sys::Oid,
    left: Expr,
    first: Option<Expr>,
    share: Selectivity,
    served: Cell<usize>,
}

/// What is known about one query that is being planned.
#[derive(Default)]
struct Answers {
    /// By the address of the clause's argument list.
    clauses: HashMap<usize, Selectivity>,
    /// By relation.
    arrays: HashMap<c_int, Vec<Rc<ArrayAnswer>>>,
    /// The calls for one array come in a row, all with this very node as their left argument.
    current_array: Option<(Expr, Selectivity)>,
    /// While the planner's own estimators are being asked, a call to ours is answered alone.
    busy: bool,
}

thread_local! {
    static QUERIES: RefCell<HashMap<Planner, Answers>> = RefCell::default();
}

/// `work` must not call the server.
fn with_answers<T>(planner: Planner, work: impl FnOnce(&mut Answers) -> T) -> T {
    unsafe extern "C-unwind" fn forget(root: *mut c_void) {
        // SAFETY: the handle is only used as a key.
        if let Some(planner) = unsafe { Planner::new(root.cast()) } {
            _ = QUERIES.try_with(|queries| queries.borrow_mut().remove(&planner));
        }
    }
    if !QUERIES.with_borrow(|queries| queries.contains_key(&planner)) {
        // SAFETY: the callback lives in the context that frees the planner's state, and runs
        // just before that, so no address can be reused while it is a key here.
        unsafe {
            let context = planner.info().planner_cxt;
            let callback = memory::within(context, || {
                node::allocate(pg_sys::MemoryContextCallback {
                    func: Some(forget),
                    arg: planner.raw().cast(),
                    next: std::ptr::null_mut(),
                })
            });
            pg_sys::MemoryContextRegisterResetCallback(context, callback);
        }
    }
    QUERIES.with_borrow_mut(|queries| work(queries.entry(planner).or_default()))
}

pub fn find(request: &Request) -> Option<Selectivity> {
    let (planner, only) = (request.planner, request.relation);
    let left = request.clause.arguments().first().copied();
    let recall = || {
        with_answers(planner, |answers| {
            let array = answers
                .current_array
                .filter(|(node, _)| Some(*node) == left);
            let clause = answers.clauses.get(&request.arguments.addr()).copied();
            clause.or(array.map(|(_, share)| share))
        })
    };
    let alone = || {
        let answers = estimate(request, only, &[request.clause])?;
        Some(answers.first()?.1)
    };
    let relation = match planner.relations_in(request.clause)[..] {
        [index] if only == 0 || only == index => index,
        _ => return alone(),
    };
    if let Some(answer) = recall() {
        return Some(answer);
    }
    if !with_answers(planner, |answers| answers.busy) {
        let is_this = |leaf: Expr| call_in(leaf).argument_list() == request.arguments;
        if learn(request, relation, &is_this) {
            return recall().or_else(alone);
        }
        let is_its_array = |leaf: Expr| {
            leaf.is::<pg_sys::ScalarArrayOpExpr>()
                && leaf.operator().map(|call| call.0) == request.clause.operator().map(|c| c.0)
                && ArrayAnswer::new(planner, leaf, Selectivity::NONE)
                    .is_some_and(|array| array.starts_with(request.clause))
        };
        let next = || next_array(request, relation);
        if let Some(share) =
            next().or_else(|| learn(request, relation, &is_its_array).then(next)?)
        {
            with_answers(planner, |answers| {
                answers.current_array = left.zip(Some(share))
            });
            return Some(share);
        }
    }
    alone()
}

/// Of arrays that start alike, the planner comes to each in turn.
fn next_array(request: &Request, relation: c_int) -> Option<Selectivity> {
    let known = with_answers(request.planner, |a| a.arrays.get(&relation).cloned())?;
    let fitting = known
        .iter()
        .filter(|array| array.starts_with(request.clause));
    let next = fitting.min_by_key(|array| array.served.get())?;
    next.served.set(next.served.get() + 1);
    Some(next.share)
}

/// Estimates the wanted leaf together with its siblings. False if there is no such leaf.
fn learn(request: &Request, relation: c_int, is_wanted: &dyn Fn(Expr) -> bool) -> bool {
    struct Busy(Planner);
    impl Drop for Busy {
        fn drop(&mut self) {
            with_answers(self.0, |answers| answers.busy = false);
        }
    }
    let planner = request.planner;
    let search = || siblings::find(planner, planner.relation(relation)?, is_wanted);
    let Some(clauses) = search() else {
        return false;
    };
    with_answers(planner, |answers| answers.busy = true);
    let _busy = Busy(planner);
    let found = estimate(request, 0, &clauses).unwrap_or_else(|| {
        let leaves = Ours::among(&clauses).leaves.into_iter();
        leaves.map(|leaf| (leaf, Selectivity::UNINFORMED)).collect()
    });
    for (leaf, answer) in found {
        let call = call_in(leaf);
        if call.is::<pg_sys::ScalarArrayOpExpr>() {
            // SAFETY: the nodes have to last as long as the answers, even in a join search that
            // frees its memory as it goes.
            let array = unsafe {
                memory::within(planner.info().planner_cxt, || {
                    ArrayAnswer::new(planner, call, answer)
                })
            };
            with_answers(planner, |a| {
                a.arrays
                    .entry(relation)
                    .or_default()
                    .extend(array.map(Rc::new))
            });
        } else {
            // For IS DISTINCT FROM the planner asks about the equality.
            let asked = if leaf.distinct().is_some() {
                answer.complement()
            } else {
                answer
            };
            with_answers(planner, |a| {
                a.clauses.insert(call.argument_list().addr(), asked)
            });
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
            request
                .former(relation)
                .answers(clauses, Some(Connective::And)),
        );
    }
    let outcome = request.setting(relation).run(|table| {
        let ours = Ours::among(clauses);
        let reader = Reader {
            table: &table,
            translate: &|leaf| leaf,
            ours: Some(&ours),
        };
        let estimate = model::estimate(&reader.read(clauses), table.options, &table);
        let answers = apportion(&estimate, &table).into_iter();
        let answers = answers.map(|(id, answer)| (table.clause(id).shown, answer));
        answers.collect()
    });
    outcome.ok()
}

impl ArrayAnswer {
    /// Follows the planner's `scalararraysel`, to foresee its calls and how it combines them.
    fn new(planner: Planner, call: Expr, total: Selectivity) -> Option<Self> {
        guard::check_for_interrupts();
        let array = call.get::<pg_sys::ScalarArrayOpExpr>()?;
        let [left, right] = call.pair()?.map(|side| planner.evaluate(side));
        let elements = read::elements(right);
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
            share: element_share(total, connective, count, disjoint),
            served: Cell::new(0),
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
