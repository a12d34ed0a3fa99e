//! The functions that turn upkeep on and off, and show what it has found.

use super::required;
use crate::control::{misestimates, status, switch};
use crate::pg::call::{Call, Field, Returned, sql_function};
use crate::report::plan::q_error;

sql_function!(selectivity_enable, |_| Returned::text(&switch::enable()));
sql_function!(selectivity_disable, |_| Returned::text(&switch::disable()));

sql_function!(selectivity_status, status);
fn status(call: &Call) -> Returned {
    call.rows(status::items().into_iter().map(|item| {
        vec![
            Field::Text(Some(item.name.to_owned())),
            Field::Boolean(item.ok),
            Field::Text(Some(item.detail)),
            Field::Text(item.fix),
        ]
    }))
}

sql_function!(selectivity_list_misestimates, list);
fn list(call: &Call) -> Returned {
    call.rows(misestimates::list().into_iter().map(|listed| {
        let (statement, error) = (listed.statement, listed.error.as_ref());
        vec![
            Field::BigInt(Some(statement.key.id)),
            Field::Relations(listed.relations),
            Field::Text(error.map(|own| own.operation.clone())),
            Field::Text(error.and_then(|own| own.clause.clone())),
            Field::BigInt(Some(statement.calls as i64)),
            Field::Float(error.map(|own| own.rows)),
            Field::Float(error.map(|own| own.actual_rows)),
            Field::Float(error.map(|own| q_error(own.rows, own.actual_rows))),
            Field::Float(Some(statement.total_ms)),
            Field::Moment(Some(statement.last_seen)),
            Field::Text(Some(listed.prospect.fix)),
            Field::Text(Some(listed.prospect.state.to_owned())),
            Field::Text(Some(listed.prospect.detail)),
            Field::Oid(statement.key.object.into()),
        ]
    }))
}

sql_function!(selectivity_reset_misestimates, reset);
fn reset(call: &Call) -> Returned {
    misestimates::reset(
        (!call.arguments().is_empty()).then(|| required(call.big_integer(0), "queryid")),
    );
    Returned::nothing()
}
