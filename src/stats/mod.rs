//! Turns the statistics of columns and expressions into what the models read, checked and cached.
//! Each `EstimateContext` has its `Columns`. They take the place of `examine_variable` and
//! `get_variable_numdistinct` in the server's estimators.

mod cached_column;
mod scalar;
mod scale;
mod strings;
mod unpacked;
mod what_if;

use std::cell::RefCell;
use std::ffi::c_int;
use std::rc::Rc;

use pgrx::pg_sys::{self, Oid};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

pub use cached_column::{CachedColumn, Loan};
pub use scale::TypeScale;
pub use what_if::{WhatIfStats, invalid};

use crate::budget::Budget;
use crate::estimate::{
    Column, ColumnId, Distribution, ROWS_PER_TARGET, Scale, Statistics, Weakness,
};
use crate::guc;
use crate::model::Model;
use crate::pg::datum::{Typed, Values, comparer, position};
use crate::pg::node::Expr;
use crate::pg::planner::{Planner, Relation};
use crate::pg::statistic::{Lists, VariableStats};
use crate::pg::{catalog, guard};
use unpacked::Unpacked;

/// The first few columns are found quicker by a search than through a hash table. A guess.
const UNINDEXED: usize = 12;

/// Who will see what is made from the statistics.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Audience {
    /// Values that the user may not read still go to leakproof functions.
    Planner,
    /// Statistics that the user may not read are left out altogether.
    User,
    /// A user who may not read some table behind the view that was asked about.
    Outsider,
}

#[derive(Clone)]
pub struct Access {
    pub audience: Audience,
    /// Set for a second try, which does without values, after this went wrong in the first.
    pub retry_reason: Option<Weakness>,
    pub given: Option<Rc<WhatIfStats>>,
    /// The estimate has no subtransaction, so a step that may fail needs its own.
    pub unprotected: bool,
}

pub struct Entry {
    pub expr: Expr,
    pub column: Rc<Column>,
    pub scale: Option<Rc<TypeScale>>,
    pub readable: bool,
    /// The statistics target.
    pub target: f64,
    /// The transaction that wrote the statistics.
    pub analyzed_in: Option<u32>,
}

/// The columns of one estimate, each loaded once.
pub struct Columns {
    planner: Planner,
    relation: c_int,
    pub access: Access,
    pub values: Rc<Values>,
    pub budget: Rc<Budget>,
    /// What is loaded is for a [`CachedColumn`], and must hold nothing of the query.
    is_lasting: bool,
    entries: RefCell<SmallVec<[Rc<Entry>; 8]>>,
    index: RefCell<FxHashMap<u64, Vec<ColumnId>>>,
}

impl Columns {
    pub fn new(planner: Planner, relation: c_int, access: Access) -> Self {
        Self {
            planner,
            relation,
            access,
            values: Rc::new(Values::new()),
            budget: Rc::new(Budget::new(planner)),
            is_lasting: false,
            entries: RefCell::default(),
            index: RefCell::default(),
        }
    }

    pub fn get(&self, id: ColumnId) -> Rc<Entry> {
        self.entries.borrow()[id.0].clone()
    }

    pub fn has_statistics(&self, expr: Expr) -> bool {
        // A comparison has statistics only if an index or CREATE STATISTICS is on it.
        let column = expr.column_and_constant().map(|[column, _]| column);
        let relation = column.and_then(|c| self.planner.relation(c.get::<pg_sys::Var>()?.varno));
        relation.is_none_or(Relation::has_expression_statistics)
            && expr.may_have_statistics()
            && VariableStats::examine(self.planner, expr, self.relation).exists()
    }

    pub fn is_readable(&self, expr: Expr) -> bool {
        VariableStats::examine(self.planner, expr, self.relation).is_readable()
    }

    /// The column whose statistics describe `operand`. A cast that keeps the order of values is
    /// looked through, so that `x < 2.5` finds an integer column.
    pub fn describing(&self, operand: Expr) -> ColumnId {
        let operand = operand.without_relabel();
        if let Some(call) = operand.get::<pg_sys::FuncExpr>()
            && let [inner] = &operand.arguments()[..]
            && comparer::widening_cast(catalog::base_type(inner.type_id()), call.funcresulttype)
                == Some(call.funcid)
            && !self.has_statistics(operand)
        {
            return self.describing(*inner);
        }
        self.exact(operand)
    }

    pub fn exact(&self, expr: Expr) -> ColumnId {
        let is_same = |id: &ColumnId| self.entries.borrow()[id.0].expr.same(expr);
        let known = match self.entries.borrow().len() {
            count @ ..=UNINDEXED => (0..count).map(ColumnId).find(is_same),
            _ => {
                let alike = self.index.borrow().get(&expr.fingerprint()).cloned();
                let first = (0..UNINDEXED).map(ColumnId);
                first.chain(alike.into_iter().flatten()).find(is_same)
            }
        };
        known.unwrap_or_else(|| {
            let entry = Rc::new(self.load(expr));
            let mut entries = self.entries.borrow_mut();
            let id = ColumnId(entries.len());
            entries.push(entry);
            if id.0 >= UNINDEXED {
                self.index
                    .borrow_mut()
                    .entry(expr.fingerprint())
                    .or_default()
                    .push(id);
            }
            id
        })
    }

    /// The server's estimators trust the statistics, and their answer says something of them.
    pub fn may_ask_server(&self, expr: Expr) -> bool {
        let unfit = |node: Expr| {
            let entry = self.get(self.exact(node));
            entry.column.statistics.gap == Some(Weakness::Corrupt)
                || (!entry.readable && self.access.audience != Audience::Planner)
        };
        matches!(self.access.retry_reason, None | Some(Weakness::OverBudget))
            && self.access.audience != Audience::Outsider
            && !expr.any(|node| self.has_statistics(node) && unfit(node))
    }

    fn load(&self, expr: Expr) -> Entry {
        let stored = VariableStats::examine(self.planner, expr, self.relation);
        let relation = stored.relation();
        let type_id = catalog::base_type(expr.type_id());
        let readable = stored.is_readable() && self.access.audience != Audience::Outsider;
        let concealed = !readable && self.access.audience != Audience::Planner;
        // The target costs a lookup for each partition, and few rules read it.
        let needs_target = self.access.audience != Audience::Planner
            || self.budget.has_sample.get()
            || guc::options().model == Model::Rdm;
        let target = if needs_target {
            stored.target()
        } else {
            f64::INFINITY
        };
        let given = self.access.given.as_deref();
        let rows = given.and_then(WhatIfStats::rows);
        let rows = rows.unwrap_or(relation.map_or(0.0, Relation::tuples));
        let mut statistics = Statistics {
            rows,
            sampled_rows: (given.and_then(WhatIfStats::sampled_rows))
                .unwrap_or_else(|| rows.min(ROWS_PER_TARGET * target)),
            unique: stored.is_unique(),
            indexed: relation.is_some_and(|relation| relation.leads_index(expr, false)),
            ..Statistics::default()
        };

        // A type of the user's has functions of its own, which the server would not have run.
        let is_open = || {
            let is_open = |node: &Expr| {
                let column = node.get::<pg_sys::Var>().map(|column| column.varattno);
                relation.is_some_and(|relation| relation.is_open(column.filter(|n| *n != 0)))
            };
            catalog::is_built_in(type_id)
                || !stored.exists()
                || expr.variables().iter().all(is_open)
        };
        let guarded = !(concealed || (readable && is_open()));
        let collation = stored.collation().unwrap_or_else(|| expr.collation());
        let (values, budget) = (self.values.clone(), self.budget.clone());
        let scale = (self.access.retry_reason.is_none())
            .then(|| TypeScale::new(type_id, collation, guarded, values, budget))
            .flatten()
            .map(Rc::new);
        let unpacked = match stored.summary() {
            _ if concealed => Err(Weakness::Hidden),
            None => Err(absence(expr, relation)),
            Some(summary) => summary.and_then(|(nulls, distinct)| {
                statistics.null_fraction = Some(nulls);
                let distinct = if distinct < 0.0 {
                    -distinct * rows
                } else {
                    distinct
                };
                statistics.distinct = (distinct > 0.0).then(|| distinct.round().max(1.0));
                match &self.access.retry_reason {
                    Some(retry_reason) => Err(retry_reason.clone()),
                    None if guarded && scale.is_none() => Err(Weakness::Hidden),
                    None => self.unpack(&stored, type_id, nulls, scale.as_deref()),
                }
            }),
        };
        if let (None, Ok(known), Some(relation)) = (given, &unpacked, relation) {
            statistics.appended = known.appended(relation);
        }
        statistics.has_wide_values = unpacked.as_ref().is_ok_and(|known| known.has_wide_values);
        let analyzed_in = stored.identity(type_id).map(|(_, (writer, ..))| writer);
        drop(stored);
        if statistics.unique {
            let values = rows * (1.0 - statistics.null_fraction.unwrap_or(0.0));
            statistics.distinct = Some(values.round().max(1.0));
        }
        let all_null = (statistics.null_fraction == Some(1.0)).then_some(Weakness::AllNull);
        statistics.gap = unpacked
            .as_ref()
            .map_or_else(|weakness| Some(weakness.clone()), |_| all_null);
        statistics.distribution = unpacked
            .as_ref()
            .ok()
            .map(|unpacked| unpacked.distribution.clone());

        let mut column = Column {
            statistics,
            scale: scale.clone().map(|scale| scale as Rc<dyn Scale>),
        };
        let replaced = given.is_some_and(|given| given.apply(expr, &mut column, &self.values));
        if let Some(scale) = &scale {
            if scale.is_string() {
                let known = unpacked.ok().filter(|_| !replaced);
                scale.learn(
                    &column.statistics,
                    known
                        .map(|known| known.alphabet.clone())
                        .unwrap_or_default(),
                );
            }
            if !(replaced || self.is_lasting)
                && column.statistics.indexed
                && relation.is_some_and(|relation| has_live_ends(relation, expr))
            {
                let (planner, relation) = (self.planner, self.relation);
                let ask = move |value: Typed| live_share(planner, expr, relation, value);
                _ = scale.live_share.set(Box::new(ask));
            }
        }
        Entry {
            expr,
            column: Rc::new(column),
            scale,
            readable,
            target,
            analyzed_in,
        }
    }

    /// What a user's comparator sorted is not kept, or its cost to the budget, and with it the
    /// plan, would depend on what the backend had done before.
    fn unpack(
        &self,
        stored: &VariableStats,
        type_id: Oid,
        nulls: f64,
        scale: Option<&TypeScale>,
    ) -> Result<Rc<Unpacked>, Weakness> {
        let identity = stored
            .identity(type_id)
            .filter(|_| scale.is_some_and(TypeScale::is_free));
        if let Some(known) = identity.and_then(|(key, version)| Unpacked::recall(key, version)) {
            self.values.borrow_from(&known.listed);
            return Ok(known);
        }
        let read = || {
            let Lists {
                common,
                bounds,
                listed,
            } = stored.lists(type_id)?;
            if listed.count() == 0 && nulls < 1.0 {
                return Err(Weakness::NoValues);
            }
            let listed = Rc::new(listed);
            self.values.borrow_from(&listed);
            let scale = scale.map(|scale| scale as &dyn Scale);
            let distribution = Rc::new(Distribution::new(common, bounds, nulls, scale)?);
            Ok(Rc::new(Unpacked {
                distribution,
                cached: RefCell::default(),
                alphabet: Rc::default(),
                is_ascending: stored.ascends(),
                has_wide_values: stored.has_wider_than(&listed),
                listed,
            }))
        };
        let unpacked = match self.access.unprotected {
            true => guard::attempt(read).unwrap_or(Err(Weakness::Corrupt)),
            false => read(),
        }?;
        identity.inspect(|(key, version)| unpacked.keep(*key, *version));
        Ok(unpacked)
    }
}

/// Whether an index can tell the true ends of a column that is interpolated on.
fn has_live_ends(relation: Relation, expr: Expr) -> bool {
    let type_id = catalog::base_type(expr.type_id());
    (position::is_number(type_id) || position::is_moment(type_id))
        && relation.leads_index(expr, true)
}

fn live_share(planner: Planner, expr: Expr, relation: c_int, value: Typed) -> Option<f64> {
    VariableStats::examine(planner, expr, relation).live_share(value)
}

/// Why there are no statistics for the expression.
fn absence(expr: Expr, relation: Option<Relation>) -> Weakness {
    let variable = expr.get::<pg_sys::Var>();
    match relation {
        Some(relation) if relation.is_security_barrier() => Weakness::Hidden,
        Some(relation) if relation.table().is_none() => Weakness::Derived,
        Some(relation) if relation.tuples() == 0.0 => Weakness::Empty,
        _ if variable.is_some_and(|variable| variable.varattno > 0) => Weakness::NeverAnalyzed,
        _ if variable.is_some() => Weakness::NoValues,
        _ => Weakness::Expression,
    }
}
