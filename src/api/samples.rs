//! The functions that manage samples.

use pgrx::pg_sys::{OIDOID, REGCLASSOID};

use super::required;
use crate::pg::call::{Call, Field, Returned, sql_function};
use crate::sample_store::{self, Definition, follow};

sql_function!(selectivity_create_sample, create);
fn create(call: &Call) -> Returned {
    let definition = Definition {
        relation: required(call.oid(0, REGCLASSOID), "relation"),
        rows: required(call.integer(1), "sample_rows"),
        columns: call.names(2),
    };
    Returned::text(&sample_store::create(&definition))
}

sql_function!(selectivity_drop_sample, remove);
fn remove(call: &Call) -> Returned {
    Returned::text(&sample_store::remove(required(
        call.oid(0, REGCLASSOID),
        "relation",
    )))
}

sql_function!(selectivity_refresh_samples, refresh);
fn refresh(call: &Call) -> Returned {
    call.rows(
        sample_store::refresh(None, false)
            .into_iter()
            .map(|done| vec![Field::Text(Some(done))]),
    )
}

sql_function!(selectivity_sample_state, state);
fn state(call: &Call) -> Returned {
    let state = call
        .oid(0, REGCLASSOID)
        .and_then(|relation| sample_store::state(relation, true));
    call.rows(state.map(|state| {
        vec![
            Field::BigInt(Some(state.rows as i64)),
            Field::BigInt(Some(state.bytes as i64)),
            Field::Moment(state.taken),
            Field::Text(state.reason()),
        ]
    }))
}

sql_function!(selectivity_follow_drop, follow_drop);
fn follow_drop(call: &Call) -> Returned {
    let table = required(call.oid(0, OIDOID), "relation");
    match required(call.integer(1), "column_number") {
        0 => follow::table_dropped(table),
        number => follow::column_dropped(table, number.try_into().unwrap_or(0)),
    }
    Returned::nothing()
}

sql_function!(selectivity_follow_rename, follow_rename);
fn follow_rename(call: &Call) -> Returned {
    follow::column_renamed(&required(call.name(0), "new_name"));
    Returned::nothing()
}
