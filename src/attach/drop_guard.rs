//! Refuses a drop of the extension that would cascade to what merely carries its estimators. An
//! event trigger calls it.

use pgrx::pg_sys::{self, Oid};

use crate::pg::catalog;
use crate::pg::ddl::Dropped;
use crate::pg::error::{Code, Error};
use crate::pg::extension::Extension;

/// A choice, to keep the error short.
const MOST_LISTED: usize = 10;

/// An operator or function that carries an estimator of ours.
struct Carrier {
    catalog: Oid,
    oid: Oid,
    schema: Oid,
    owner: Oid,
}

fn carriers() -> Vec<Carrier> {
    let is_ours =
        |function: Oid| function != Oid::INVALID && catalog::our_symbol(function).is_some();
    let (mut operators, mut functions) = (Vec::new(), Vec::new());
    let carrier = |catalog, oid, schema, owner| Carrier {
        catalog,
        oid,
        schema,
        owner,
    };
    catalog::each_operator(|row| {
        if (is_ours(row.oprrest) || is_ours(row.oprjoin)) && !is_ours(row.oprcode) {
            operators.push(carrier(
                pg_sys::OperatorRelationId,
                row.oid,
                row.oprnamespace,
                row.oprowner,
            ));
        }
    });
    catalog::each_function(|row| {
        if is_ours(row.prosupport) && !is_ours(row.oid) {
            functions.push(carrier(
                pg_sys::ProcedureRelationId,
                row.oid,
                row.pronamespace,
                row.proowner,
            ));
        }
    });
    operators.extend(functions);
    operators
}

/// Returns whether the extension goes.
pub fn guard_drop(dropped: &Dropped) -> bool {
    // Some of our functions are in PL/pgSQL, so they go with it.
    let named = |name: &String| name == "pg_selectivity" || name == "plpgsql";
    let going = Extension::load().filter(|ours| {
        dropped.extensions.iter().any(named) || dropped.takes(ours.schema, ours.owner)
    });
    if let Some(extension) = going {
        // `pg_dump --clean` cannot know of what is attached to another extension's members.
        if dropped.is_restore
            && dropped.extensions.iter().any(named)
            && catalog::is_current_superuser()
        {
            let detach = format!(
                "SELECT {}.selectivity_detach_all()",
                extension.quoted_schema()
            );
            pgrx::Spi::run(&detach).expect("it is a valid query");
        }
        let mut kept = carriers();
        kept.retain(|carrier| !dropped.takes(carrier.schema, carrier.owner));
        if !kept.is_empty() {
            refuse(extension, &kept);
        }
    }
    going.is_some()
}

fn refuse(extension: Extension, carriers: &[Carrier]) -> ! {
    let describe = |carrier: &Carrier| catalog::describe(carrier.catalog, carrier.oid);
    let mut listed: Vec<String> = carriers.iter().take(MOST_LISTED).map(describe).collect();
    if carriers.len() > MOST_LISTED {
        listed.push(format!("and {} more", carriers.len() - MOST_LISTED));
    }
    let message = "cannot drop extension pg_selectivity while other objects carry its estimators";
    Error::new(Code::ERRCODE_DEPENDENT_OBJECTS_STILL_EXIST, message)
        .detail(format!(
            "They would be dropped with it: {}.",
            listed.join(", ")
        ))
        .hint(format!(
            "First run: SELECT {}();",
            extension.qualified("selectivity_detach_all")
        ))
        .raise()
}
