//! The commonest request: about a table's only restriction, which compares a column with a
//! constant. It has no siblings to find, and no later calls to keep answers for.

use std::ffi::c_int;

use pgrx::pg_sys::{self, Oid};

use crate::estimate::{Method, Operand, Selectivity};
use crate::model::{self, Model};
use crate::pg::attach::Target;
use crate::pg::call::Call;
use crate::pg::column::Ready;
use crate::pg::node::Expr;
use crate::pg::operator::Operator;
use crate::pg::planner::Planner;
use crate::pg::read::{self, Reader};
use crate::pg::sample;
use crate::pg::settings::{self, SCOPE, Scope};
use crate::pg::table::Setting;

/// `None` for any other request.
pub fn answer(call: &Call) -> Option<Selectivity> {
    let given @ [root, operator, arguments, only] = call.arguments() else {
        return None;
    };
    if given.iter().any(|argument| argument.isnull) || SCOPE.get() != Scope::Attached {
        return None;
    }
    let list = arguments.value.cast_mut_ptr::<pg_sys::List>();
    // SAFETY: `internal` cannot be passed from SQL, so this is the planner, which passes its
    // state, an operator and a list of expressions.
    let (planner, sides) = unsafe { (Planner::new(root.value.cast_mut_ptr())?, Expr::two(list)?) };
    let index = sides
        .iter()
        .find_map(|side| Some(side.without_relabel().get::<pg_sys::Var>()?.varno))?;
    let relation = planner
        .relation(index)
        .filter(|_| [0, index].contains(&(only.value.value() as c_int)))?;
    let clause = relation
        .lone_clause()
        .filter(|clause| clause.argument_list() == list)?;
    let [column, constant] = clause.column_and_constant()?;
    let asked = Oid::from(operator.value.value() as u32);
    let operator = Operator::get(clause.operator()?.0)
        .filter(|own| own.oid == asked && own.estimator.is_some() && own.wrapper.is_none())?;
    let options = settings::options();
    let attachment = Target::Operator(asked).attachment();
    let is_lookup = options.model == Model::Auto
        && options.method >= Method::Histogram
        && !attachment.is_declared()
        && !relation.has_expression_statistics()
        && relation.is_base()
        && relation.table().is_some_and(|table| !sample::exists(table));
    let kind = match operator.comparison.filter(|_| is_lookup) {
        Some(known) if sides == [column, constant] => Some(known.kind),
        Some(known) if sides == [constant, column] => Some(known.kind.commuted()),
        _ => None,
    };
    let looked_up = kind.and_then(|kind| {
        let (ready, value) = Ready::find(planner, column, constant)?;
        let (test, negated) = read::compared(kind, || Operand::Known(value));
        let share = model::comparison(test, negated, options, ready.column.clone());
        (!ready.missed_index() || !relation.leads_index(column, true)).then_some(share)
    });
    looked_up.or_else(|| {
        let outcome = Setting::for_planner(planner, 0, None).run_for(&[clause], |table| {
            table.columns.keeps_ready.set(kind.is_some());
            let predicate = Reader::everything(table).read(&[clause]);
            model::estimate(&predicate, options, table)
                .factor
                .selectivity
        });
        Some(outcome.unwrap_or(Selectivity::UNINFORMED))
    })
}
