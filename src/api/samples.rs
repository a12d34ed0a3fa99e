//! The functions that manage samples.

use pgrx::pg_sys::REGCLASSOID;

use super::required;
use crate::pg::call::{Call, Field, Returned, sql_function};
use crate::pg::error::{Code, Error};
use crate::pg::{catalog, tables};
use crate::sample_store::{self, Definition, Shape, exclude, manage, restore};

fn shape(call: &Call) -> Shape {
    Shape {
        rows: required(call.integer(1), "sample_rows"),
        columns: call.names(2),
        is_automatic: call.arguments().len() > 3
            && call.text(3).as_deref() == Some(Shape::AUTOMATIC),
    }
}

fn definition(call: &Call) -> Definition {
    Definition {
        relation: required(call.oid(0, REGCLASSOID), "relation"),
        shape: shape(call),
    }
}

sql_function!(selectivity_create_sample, create);
fn create(call: &Call) -> Returned {
    Returned::text(&manage::create(&definition(call)))
}

sql_function!(selectivity_drop_sample, remove);
fn remove(call: &Call) -> Returned {
    Returned::text(&manage::remove(required(
        call.oid(0, REGCLASSOID),
        "relation",
    )))
}

sql_function!(selectivity_refresh_samples, refresh);
fn refresh(call: &Call) -> Returned {
    let done = manage::refresh_all();
    if !done.is_empty() && catalog::is_current_superuser() {
        restore::stop_awaiting();
    }
    call.rows(done.into_iter().map(|done| vec![Field::Text(Some(done))]))
}

sql_function!(selectivity_exclude, exclude);
fn exclude(call: &Call) -> Returned {
    let relation = required(call.oid(0, REGCLASSOID), "relation");
    Returned::text(&exclude::exclude(relation, call.names(1).as_deref()))
}

sql_function!(selectivity_include, include);
fn include(call: &Call) -> Returned {
    let relation = required(call.oid(0, REGCLASSOID), "relation");
    Returned::text(&exclude::include(relation, call.names(1).as_deref()))
}

sql_function!(selectivity_restore_sample, restore_sample);
fn restore_sample(call: &Call) -> Returned {
    restore::settings(&definition(call));
    Returned::nothing()
}

fn check_may_await() {
    if !catalog::is_current_superuser() {
        let message = "must be superuser to keep settings for a relation that does not exist";
        Error::new(Code::ERRCODE_INSUFFICIENT_PRIVILEGE, message).raise();
    }
    tables::check_may_write(c"a change to a sample");
}

sql_function!(selectivity_await_exclusion, await_exclusion);
fn await_exclusion(call: &Call) -> Returned {
    check_may_await();
    sample_store::exclusions::add_awaited(&required(call.names(0), "name"));
    Returned::nothing()
}

sql_function!(selectivity_await_sample, await_sample);
fn await_sample(call: &Call) -> Returned {
    check_may_await();
    restore::await_view(&required(call.names(0), "name"), &shape(call));
    Returned::nothing()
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
