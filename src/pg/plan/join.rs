//! Answers the planner's calls to our join estimators.

use pgrx::pg_sys::{self, JoinType, Oid, SpecialJoinInfo};

use crate::estimate::{Factor, Join, Predicate, Selectivity, Test};
use crate::model;
use crate::pg::node::{self, Expr};
use crate::pg::operator::{Kind, Operator, Stock};
use crate::pg::planner::{self, Planner, Relation};
use crate::pg::read::Reader;
use crate::pg::table::{Setting, Table};
use crate::pg::{catalog, wrapper};

/// The join that a clause is estimated for.
#[derive(Clone, Copy)]
pub struct JoinCall {
    kind: JoinType::Type,
    special: *mut SpecialJoinInfo,
    /// What the join estimator says its operator means. The restriction estimator need not agree.
    pub declared: Option<Kind>,
}

impl JoinCall {
    /// `special` is the planner's description of the join, or NULL.
    pub fn new(
        kind: JoinType::Type,
        special: *mut SpecialJoinInfo,
        declared: Option<Kind>,
    ) -> Option<Self> {
        (!special.is_null()).then_some(Self {
            kind,
            special,
            declared,
        })
    }

    pub(super) fn raw(self) -> (JoinType::Type, *mut SpecialJoinInfo) {
        (self.kind, self.special)
    }

    fn info(&self) -> &SpecialJoinInfo {
        // SAFETY: the planner's description of the join, checked not to be NULL.
        unsafe { &*self.special }
    }

    /// Whether the expression uses nothing from the join's inner side.
    pub fn is_outer(self, planner: Planner, expr: Expr) -> bool {
        let used = planner.relations_in(expr);
        // SAFETY: a set of the join's.
        unsafe { planner::members(self.info().syn_righthand) }.all(|inner| !used.contains(&inner))
    }

    /// For a semi or anti join, the rows that each outer row can find a match among.
    pub fn inner_rows(self, planner: Planner) -> Option<f64> {
        if ![JoinType::JOIN_SEMI, JoinType::JOIN_ANTI].contains(&self.info().jointype) {
            return None;
        }
        let side = self.info().min_righthand;
        // SAFETY: a set of the join's; the relation is NULL if it has not been made yet.
        let (joined, parts) = unsafe {
            let joined = Relation::new(planner, pg_sys::find_join_rel(planner.raw(), side));
            (joined, planner::members(side))
        };
        let rows = |relation: Relation| relation.info().rows;
        let largest = || {
            parts
                .filter_map(|i| planner.relation(i))
                .map(rows)
                .fold(1.0, f64::max)
        };
        Some(joined.map_or_else(largest, rows))
    }

    /// Calls another join estimator about an operator call.
    pub fn ask(self, planner: Planner, estimator: Oid, call: Expr) -> Selectivity {
        let (operator, collation) = call.operator().expect("an operator call");
        // SAFETY: these are the five arguments of a join estimator, which returns a float8.
        Selectivity::new(f64::from_bits(unsafe {
            pg_sys::OidFunctionCall5Coll(
                estimator,
                collation,
                planner.raw().into(),
                operator.into(),
                call.argument_list().into(),
                (self.kind as i16).into(),
                self.special.into(),
            )
            .value() as u64
        }))
    }
}

/// `beside` gives the other conditions of the same join.
pub fn estimate(setting: &Setting, clause: Expr, beside: &dyn Fn() -> Vec<Expr>) -> Option<Factor> {
    let factor = setting.run(|table| {
        let join = read(&table, clause, beside)?;
        Some(model::estimate_join(&join, table.options, &table))
    });
    factor.ok()?
}

/// The conditions that the planner has for the joins of the clause's first relation.
pub fn conditions_beside(planner: Planner, clause: Expr) -> Vec<Expr> {
    let first = planner
        .relations_in(clause)
        .first()
        .and_then(|index| planner.relation(*index));
    let conditions = first.into_iter().flat_map(Relation::join_clauses);
    conditions.map(Expr::without_restriction).collect()
}

/// For an explanation: the factor of a call on several relations, as the condition of an inner join.
pub fn explain(table: &Table, call: Expr, beside: &dyn Fn() -> Vec<Expr>) -> Option<Factor> {
    let planner = table.planner;
    let is_call = call.is::<pg_sys::OpExpr>() || call.is::<pg_sys::FuncExpr>();
    let mut inner = planner.relations_in(call);
    if !is_call || inner.len() < 2 || call.has_subquery() {
        return None;
    }
    let mut sides = call
        .arguments()
        .into_iter()
        .map(|side| planner.relations_in(side));
    let outer = sides.find(|side| !side.is_empty())?;
    inner.retain(|relation| !outer.contains(relation));
    // SAFETY: adding to a set that is NULL at first.
    let add = |set, member| unsafe { pg_sys::bms_add_member(set, member) };
    let [outer, inner] =
        [outer, inner].map(|side| side.into_iter().fold(std::ptr::null_mut(), add));
    let special = node::allocate(SpecialJoinInfo {
        type_: pg_sys::NodeTag::T_SpecialJoinInfo,
        min_lefthand: outer,
        syn_lefthand: outer,
        min_righthand: inner,
        syn_righthand: inner,
        jointype: JoinType::JOIN_INNER,
        ..Default::default()
    });
    let row = call
        .operator()
        .and_then(|(operator, _)| catalog::operator_row(operator));
    let declared = row.and_then(|row| Kind::of_function(row.oprjoin, "selectivity_", "_join"));
    let setting = Setting {
        planner,
        relation: 0,
        join: JoinCall::new(JoinType::JOIN_INNER, special, declared),
        options: table.options,
        access: table.columns.access.clone(),
    };
    estimate(&setting, call, beside)
}

fn read(table: &Table, clause: Expr, beside: &dyn Fn() -> Vec<Expr>) -> Option<Join> {
    let Predicate::Condition(condition) = Reader::everything(table).read(&[clause]) else {
        return None;
    };
    let sides = wrapper::unwrap(clause).unwrap_or(clause).pair();
    let partner = sides.map(|[left, right]| {
        if table.prefers(right, left) {
            left
        } else {
            right
        }
    });
    Some(Join {
        banded: matches!(condition.test, Test::Range(_))
            && is_banded(table.planner, clause, &beside()),
        condition,
        partner: partner.map(|side| table.columns.describing(side)),
        inner_rows: table.join?.inner_rows(table.planner),
    })
}

/// An inequality's lesser and greater side.
fn ascending(clause: Expr) -> Option<[Expr; 2]> {
    let operator = Operator::get(clause.get::<pg_sys::OpExpr>()?.opno)?;
    let [left, right] = clause.pair()?;
    match operator.meaning(true) {
        Stock::Kind(Kind::Lt | Kind::Le, _) => Some([left, right]),
        Stock::Kind(Kind::Gt | Kind::Ge, _) => Some([right, left]),
        _ => None,
    }
}

/// Whether another inequality between the same relations points the other way.
fn is_banded(planner: Planner, clause: Expr, others: &[Expr]) -> bool {
    let sides = |clause: Expr| Some(ascending(clause)?.map(|side| planner.relations_in(side)));
    let opposite = sides(clause).map(|[lesser, greater]| [greater, lesser]);
    opposite.is_some() && others.iter().any(|other| sides(*other) == opposite)
}
