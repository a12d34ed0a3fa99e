//! Excludes a table or columns from sampling, and deletes what is stored of them.

use pgrx::pg_sys::Oid;

use super::exclusions::{self, WHOLE_TABLE};
use super::settings::Settings;
use super::{draw, follow, locks, manage};
use crate::pg::catalog;
use crate::pg::error::{Code, Error};
use crate::pg::store::Patience;

/// What a call names, in numbers and in words.
fn named(relation: Oid, columns: Option<&[String]>) -> (Vec<i16>, String) {
    manage::check_owner(relation);
    locks::stop_sampling(relation);
    manage::check_owner(relation);
    draw::check_kinds(relation, &[relation]);
    let table = catalog::relation_label(relation);
    match columns {
        None => (vec![WHOLE_TABLE], table),
        Some([]) => Error::new(
            Code::ERRCODE_INVALID_PARAMETER_VALUE,
            "columns must not be empty",
        )
        .hint("Leave it out for the whole table.")
        .raise(),
        Some(names) => (
            manage::column_numbers(relation, names),
            format!("{table} ({})", names.join(", ")),
        ),
    }
}

pub fn exclude(relation: Oid, columns: Option<&[String]>) -> String {
    let (numbers, label) = named(relation, columns);
    numbers
        .iter()
        .for_each(|number| exclusions::add(relation, *number));
    let settings = Settings::open();
    let mut sampled: Vec<Oid> = settings.all().iter().map(|own| own.relation).collect();
    sampled.retain(|table| exclusions::share_rows(*table, relation));
    for table in &sampled {
        let Some(names) = columns else {
            settings.remove(*table);
            follow::forget_sample(*table);
            continue;
        };
        for name in names {
            if let Some(number) = catalog::column_number(*table, name) {
                follow::forget_column(*table, number, |listed| listed == name);
            }
        }
    }
    match sampled.is_empty() {
        true => format!("excluded {label} from sampling"),
        false => format!("excluded {label} from sampling, and deleted the values that were stored"),
    }
}

/// With no columns, every exclusion of the table goes.
pub fn include(relation: Oid, columns: Option<&[String]>) -> String {
    let (numbers, label) = named(relation, columns);
    let is_named = |number: i16| columns.is_none() || numbers.contains(&number);
    if exclusions::forget(relation, Patience::Wait, is_named) == 0 {
        let message = format!("there is no exclusion of {label}");
        Error::new(Code::ERRCODE_UNDEFINED_OBJECT, message)
            .hint("The view selectivity_exclusions lists them.")
            .raise();
    }
    format!("{label} may be sampled again")
}
