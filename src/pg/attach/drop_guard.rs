//! Refuses a drop of the extension that would cascade to what merely carries its estimators.

use std::ffi::CStr;

use pgrx::pg_sys::{self, NodeTag, ObjectType, Oid};

use crate::pg::call::{Call, Returned};
use crate::pg::error::{Code, Error};
use crate::pg::store::Extension;
use crate::pg::{catalog, node, text};

const MOST_LISTED: usize = 10;

/// An operator or function that carries an estimator of ours.
struct Carrier {
    catalog: Oid,
    oid: Oid,
    schema: Oid,
    owner: Oid,
}

/// What a statement drops by name.
#[derive(Default)]
struct Dropped {
    extensions: Vec<String>,
    schemas: Vec<Oid>,
    roles: Vec<Oid>,
}

impl Dropped {
    /// # Safety
    /// `statement` is a utility statement's parse tree.
    unsafe fn by(statement: *mut pg_sys::Node) -> Self {
        let mut dropped = Self::default();
        // SAFETY: the tags give the types. Extensions and schemas are named by String nodes.
        unsafe {
            if (*statement).type_ == NodeTag::T_DropOwnedStmt {
                let roles = node::items((*statement.cast::<pg_sys::DropOwnedStmt>()).roles);
                dropped.roles.extend(
                    roles
                        .into_iter()
                        .map(|role| pg_sys::get_rolespec_oid(role, true)),
                );
            } else if (*statement).type_ == NodeTag::T_DropStmt {
                let statement = &*statement.cast::<pg_sys::DropStmt>();
                let names = || node::items::<pg_sys::String>(statement.objects).into_iter();
                let names = || names().map(|name| CStr::from_ptr((*name).sval));
                match statement.removeType {
                    ObjectType::OBJECT_EXTENSION => {
                        dropped.extensions.extend(names().map(text::from_server))
                    }
                    ObjectType::OBJECT_SCHEMA => {
                        dropped.schemas.extend(
                            names().map(|name| pg_sys::get_namespace_oid(name.as_ptr(), true)),
                        );
                    }
                    _ => {}
                }
            }
        }
        dropped
    }

    fn takes(&self, schema: Oid, owner: Oid) -> bool {
        let owners = [Some(owner), catalog::schema_owner(schema)];
        self.schemas.contains(&schema)
            || self.roles.iter().any(|role| owners.contains(&Some(*role)))
    }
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
    // SAFETY: the row types of those catalogs.
    unsafe {
        catalog::scan(
            pg_sys::OperatorRelationId,
            |row: &pg_sys::FormData_pg_operator| {
                if (is_ours(row.oprrest) || is_ours(row.oprjoin)) && !is_ours(row.oprcode) {
                    operators.push(carrier(
                        pg_sys::OperatorRelationId,
                        row.oid,
                        row.oprnamespace,
                        row.oprowner,
                    ));
                }
            },
        );
        catalog::scan(
            pg_sys::ProcedureRelationId,
            |row: &pg_sys::FormData_pg_proc| {
                if is_ours(row.prosupport) && !is_ours(row.oid) {
                    functions.push(carrier(
                        pg_sys::ProcedureRelationId,
                        row.oid,
                        row.pronamespace,
                        row.proowner,
                    ));
                }
            },
        );
    }
    operators.extend(functions);
    operators
}

pub fn guard_drop(call: &Call) -> Returned {
    // SAFETY: the tag proves that the context is an event trigger's, which holds the statement.
    let dropped = unsafe {
        match (*call.0).context.as_ref() {
            Some(context) if context.type_ == NodeTag::T_EventTriggerData => {
                Dropped::by((*(*call.0).context.cast::<pg_sys::EventTriggerData>()).parsetree)
            }
            _ => Dropped::default(),
        }
    };
    // Some of our functions are in PL/pgSQL, so they go with it.
    let named = |name: &String| name == "pg_selectivity" || name == "plpgsql";
    let going = Extension::load().filter(|ours| {
        dropped.extensions.iter().any(named) || dropped.takes(ours.schema, ours.owner)
    });
    if let Some(extension) = going {
        let mut kept = carriers();
        kept.retain(|carrier| !dropped.takes(carrier.schema, carrier.owner));
        if !kept.is_empty() {
            refuse(extension, &kept);
        }
    }
    Returned::nothing()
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
