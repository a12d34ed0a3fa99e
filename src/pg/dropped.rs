//! Reads DROP EXTENSION, DROP SCHEMA and DROP OWNED for the event trigger in
//! `attach/drop_guard.rs`.

use std::ffi::CStr;

use pgrx::pg_sys::{self, NodeTag, ObjectType, Oid};

use super::call::Call;
use super::{catalog, list, text};

/// What a statement drops by name.
#[derive(Default)]
pub struct Dropped {
    pub extensions: Vec<String>,
    pub schemas: Vec<Oid>,
    pub roles: Vec<Oid>,
}

impl Dropped {
    /// Nothing, unless the call is an event trigger's.
    pub fn of(call: &Call) -> Self {
        // SAFETY: the tag proves that the context is an event trigger's, which holds the statement.
        unsafe {
            match (*call.0).context.as_ref() {
                Some(context) if context.type_ == NodeTag::T_EventTriggerData => {
                    Self::by((*(*call.0).context.cast::<pg_sys::EventTriggerData>()).parsetree)
                }
                _ => Self::default(),
            }
        }
    }

    /// # Safety
    /// `statement` is a utility statement's parse tree.
    unsafe fn by(statement: *mut pg_sys::Node) -> Self {
        let mut dropped = Self::default();
        // SAFETY: the tags give the types. Extensions and schemas are named by String nodes.
        unsafe {
            if (*statement).type_ == NodeTag::T_DropOwnedStmt {
                let roles = list::items((*statement.cast::<pg_sys::DropOwnedStmt>()).roles);
                dropped.roles.extend(
                    roles
                        .into_iter()
                        .map(|role| pg_sys::get_rolespec_oid(role, true)),
                );
            } else if (*statement).type_ == NodeTag::T_DropStmt {
                let statement = &*statement.cast::<pg_sys::DropStmt>();
                let names = || list::items::<pg_sys::String>(statement.objects).into_iter();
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

    pub fn takes(&self, schema: Oid, owner: Oid) -> bool {
        let owners = [Some(owner), catalog::schema_owner(schema)];
        self.schemas.contains(&schema)
            || self.roles.iter().any(|role| owners.contains(&Some(*role)))
    }
}
