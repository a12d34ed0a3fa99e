//! An equality between an expression on each table, whose values can be matched with no call of
//! its operator.

use pgrx::pg_sys::{self, Oid};

use super::code::{Code, Samples};
use crate::estimate::Dictionary;
use crate::model::pairs::{Keys, Operand, Side};
use crate::pg::catalog;
use crate::pg::node::Expr;
use crate::stats::TypeScale;

/// An operand is not worth running on fewer rows, unless they are all that there are. A guess.
const FEWEST_ROWS: f64 = 100.0;

enum Source<'a> {
    Column(Dictionary),
    Computed(Code<'a>),
}

pub struct Equality<'a> {
    /// In the order of the sides.
    sources: [Source<'a>; 2],
    scale: TypeScale,
}

/// Whether the planner could merge by the condition.
pub fn is_one(condition: Expr) -> bool {
    let info = condition.get::<pg_sys::RestrictInfo>();
    info.is_some_and(|info| info.can_join && !info.mergeopfamilies.is_null())
}

pub fn is_of_columns(samples: &Samples, condition: Expr) -> bool {
    let operands = condition.without_restriction().arguments();
    let is_column = |own: &Expr| own.without_relabel().is::<pg_sys::Var>();
    operands.iter().all(is_column) && Equality::of(samples, condition).is_some()
}

impl<'a> Equality<'a> {
    /// `None` unless the operator is the equality of its operands' default order.
    pub fn of(samples: &'a Samples<'a>, condition: Expr) -> Option<Self> {
        let (context, columns) = (samples.context, &samples.context.columns);
        let clause = is_one(condition).then(|| condition.without_restriction())?;
        let (operator, collation) = clause.operator()?;
        let mut operands = clause.pair()?.map(Expr::without_relabel);
        if samples.side_of(operands[0])? == 1 {
            operands.reverse();
        }
        let types = operands.map(|own| catalog::base_type(own.type_id()));
        let is_default = |type_id: Oid| {
            let strategy =
                |order: catalog::Ordering| catalog::family_strategy(operator, order.family);
            catalog::ordering(type_id).map(strategy) == Some(pg_sys::BTEqualStrategyNumber)
        };
        types.into_iter().all(is_default).then_some(())?;
        // As for statistics, the server's own types are compared for anyone who gets their values.
        let is_built_in = types.into_iter().all(catalog::is_built_in);
        let guarded = !is_built_in && !context.is_open();
        let (values, budget) = (columns.values.clone(), columns.budget.clone());
        let scale = TypeScale::new(types[0], collation, guarded, values, budget)?;
        scale.admit(types[1]).then_some(())?;
        let source = |operand: Expr| match operand.get::<pg_sys::Var>() {
            Some(column) => {
                let (_, mut dictionary) = samples.column(columns.exact(operand))?;
                dictionary.sorted &= column.varcollid == collation;
                Some(Source::Column(dictionary))
            }
            // A comparator runs outside the sandbox, so a user's gets only what rows hold.
            None => is_built_in.then(|| Code::of(samples, &[operand]).map(Source::Computed))?,
        };
        let sources = [source(operands[0])?, source(operands[1])?];
        Some(Self { sources, scale })
    }

    fn keys(&self, samples: &Samples, sides: &[Side; 2]) -> Option<Keys> {
        let operand = |side: usize| match &self.sources[side] {
            Source::Column(dictionary) => Some(Operand::of_column(dictionary, &sides[side])),
            Source::Computed(code) => code.evaluate(&sides[side]),
        };
        let (operands, values) = ([operand(0)?, operand(1)?], &samples.context.columns.values);
        let is_bytewise = self.scale.is_string() && catalog::is_deterministic(self.scale.collation);
        Some(match is_bytewise {
            true => Keys::by_content(operands, |value| values.get(value).string()),
            false => Keys::by_order(operands, &self.scale),
        })
    }
}

/// The keys of each equality. A side is thinned to the rows that its operands can be
/// run on for `part` of the allowance.
pub fn keys(
    equalities: &[Equality],
    samples: &Samples,
    sides: &mut [Side; 2],
    part: f64,
) -> Option<Vec<Keys>> {
    let computed = |side: usize| {
        equalities
            .iter()
            .filter_map(move |own| match &own.sources[side] {
                Source::Computed(code) => Some(code),
                Source::Column(_) => None,
            })
    };
    let needs = [0, 1].map(|side| {
        let cost = |code: &Code| code.cost() * code.calls_for(&sides[side]) as f64;
        computed(side).map(cost).sum::<f64>()
    });
    for side in (0..2).filter(|side| needs[*side] > 0.0) {
        (!samples.stake().is_slight(1.0)).then_some(())?;
        let left = samples.left(part, 0.0);
        let own = left - needs[1 - side].min(left / 2.0);
        if needs[side] > own {
            let rows = own / computed(side).map(Code::cost).sum::<f64>();
            (rows >= FEWEST_ROWS).then_some(())?;
            sides[side].thin(rows / sides[side].rows.len() as f64);
        }
    }
    equalities
        .iter()
        .map(|own| own.keys(samples, sides))
        .collect()
}
