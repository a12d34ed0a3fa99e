//! Excludes a table or columns from sampling, and deletes what is stored of them.

use pgrx::pg_sys::Oid;

use super::exclusions::{self, WHOLE_TABLE};
use super::pieces::Place;
use super::settings::Settings;
use super::{draw, follow, manage};
use crate::pg::error::{Code, Error};
use crate::pg::store::Patience;
use crate::pg::tables::{self, Lock};
use crate::pg::{catalog, gates};

/// What a call names, in numbers and in words.
fn named(relation: Oid, columns: Option<&[String]>) -> (Vec<i16>, String) {
    manage::check_owner(relation);
    let mut family = exclusions::family(relation);
    family.sort_by_key(|table| table.to_u32());
    family.into_iter().for_each(gates::close);
    tables::lock(relation, Lock::Read);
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
    let mut purged = exclusions::family(relation);
    purged.retain(|table| enforce(*table));
    let names: Vec<String> = purged.into_iter().map(catalog::relation_label).collect();
    match names.is_empty() {
        true => format!("excluded {label} from sampling"),
        false => format!(
            "excluded {label} from sampling, and deleted those values from the sample of {}",
            names.join(", ")
        ),
    }
}

/// Deletes what is excluded from a table's sample and links. What was set by hand keeps its
/// settings. Returns whether it has a sample.
pub fn enforce(table: Oid) -> bool {
    let Some(definition) = Settings::open().get(table) else {
        return false;
    };
    let excluded = exclusions::of(table);
    let columns = excluded
        .columns
        .iter()
        .filter_map(|name| catalog::column_number(table, name))
        .map(Some);
    // Whoever else is deleting them may roll back.
    for column in columns.chain(excluded.is_whole.then_some(None)) {
        follow::forget_in_links(table, column, Patience::Wait);
        follow::forget(Place::sample(table), column, Patience::Wait);
    }
    if excluded.is_whole && definition.shape.is_automatic {
        Settings::open().remove(table);
    }
    true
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
