//! The functions that manage links, and `selectivity_tune`.

use pgrx::pg_sys::REGCLASSOID;

use super::required;
use crate::costsize::linked::needs;
use crate::pg::call::{Call, Field, Returned, sql_function};
use crate::pg::statement::parse::Syntax;
use crate::query::tidy;
use crate::sample_store::links::{self, Action, Link, Origin};
use crate::sample_store::tune;

fn named(call: &Call, action: Action) -> Link {
    let tables = [
        required(call.oid(0, REGCLASSOID), "relation"),
        required(call.oid(2, REGCLASSOID), "other"),
    ];
    links::named(
        tables,
        &required(call.names(1), "columns"),
        call.names(3).as_deref(),
        action,
    )
}

sql_function!(selectivity_create_link, create);
fn create(call: &Call) -> Returned {
    Returned::text(&tune::create_link(&named(call, Action::Create)))
}

sql_function!(selectivity_drop_link, remove);
fn remove(call: &Call) -> Returned {
    let link = named(call, Action::Drop);
    links::remove(&link);
    Returned::text(&format!("dropped the link between {}", link.label()))
}

sql_function!(selectivity_restore_link, restore);
fn restore(call: &Call) -> Returned {
    let origin = call.text(4).and_then(|name| Origin::named(&name));
    links::restore(
        &named(call, Action::Restore),
        required(origin, "a known origin"),
    );
    Returned::nothing()
}

sql_function!(selectivity_link_states, states);
fn states(call: &Call) -> Returned {
    call.rows(links::list().into_iter().map(|listed| {
        let names = |end: usize| Field::Names(listed.link.names(end));
        let [from, to] = listed.link.tables().map(Field::Relation);
        vec![
            from,
            names(0),
            to,
            names(1),
            Field::Text(Some(listed.origin.shown().to_owned())),
            Field::BigInt(listed.bytes.map(|bytes| bytes as i64)),
            Field::Text(listed.reason.clone()),
        ]
    }))
}

sql_function!(selectivity_tune, tune);
fn tune(call: &Call) -> Returned {
    let needs = needs::of(&tidy::tidy(
        &required(call.source(0), "query"),
        Syntax::Statement,
    ));
    let outcomes = tune::tune(
        &needs.tables,
        &needs.links,
        required(call.integer(1), "sample_rows"),
    );
    call.rows(outcomes.into_iter().map(|outcome| {
        let texts = [
            outcome.kind.to_owned(),
            outcome.target,
            outcome.action.to_owned(),
        ]
        .map(Some);
        texts
            .into_iter()
            .chain([outcome.detail])
            .map(Field::Text)
            .collect()
    }))
}
