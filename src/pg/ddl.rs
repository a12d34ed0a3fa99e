//! Reads the statement that fired one of our event triggers.

use std::ffi::{CStr, CString};
use std::ptr::null_mut;

use pgrx::pg_sys::ObjectType::*;
use pgrx::pg_sys::{self, AlterTableType, Node, NodeTag, Oid};

use super::call::Call;
use super::{catalog, list, memory, text};

pub struct Event {
    pub is_start: bool,
    /// It is the same at a statement's start and end.
    pub statement: usize,
    pub command: Command,
}

pub enum Command {
    Drop(Dropped),
    /// A function or operator of this name gets another name or schema.
    Rename(CString),
    RenameSchema(CString),
    MoveExtension,
    /// The relation, and the column's new name.
    RenameColumn(Oid, String),
    /// The table leaves a parent.
    Detach(Oid),
    /// A materialized view is created or refreshed.
    Fill(Oid),
}

/// What a statement drops by name.
#[derive(Default)]
pub struct Dropped {
    pub extensions: Vec<String>,
    pub schemas: Vec<Oid>,
    pub roles: Vec<Oid>,
    /// It is a plain drop, made under the setting that marks a dump's script.
    pub is_restore: bool,
}

impl Dropped {
    pub fn takes(&self, schema: Oid, owner: Oid) -> bool {
        let owners = [Some(owner), catalog::schema_owner(schema)];
        self.schemas.contains(&schema)
            || self.roles.iter().any(|role| owners.contains(&Some(*role)))
    }
}

impl Event {
    /// `None` unless the call is an event trigger's, for a command that matters to us.
    pub fn of(call: &Call) -> Option<Self> {
        // SAFETY: the tag proves that the context is an event trigger's, which holds the statement.
        unsafe {
            let context = (*call.0).context.as_ref();
            context.filter(|context| context.type_ == NodeTag::T_EventTriggerData)?;
            let data = &*(*call.0).context.cast::<pg_sys::EventTriggerData>();
            Some(Self {
                is_start: CStr::from_ptr(data.event) == c"ddl_command_start",
                statement: data.parsetree.addr(),
                command: command(data.parsetree)?,
            })
        }
    }
}

/// Makes a REFRESH that is about to run refresh another materialized view instead, with no options.
pub fn redirect_refresh(call: &Call, schema: &CStr, name: &CStr) {
    assert!(matches!(
        Event::of(call),
        Some(Event { is_start: true, .. })
    ));
    // SAFETY: the tags give the types. The server runs a copy of a statement that it has cached.
    unsafe {
        let statement = (*(*call.0).context.cast::<pg_sys::EventTriggerData>()).parsetree;
        if (*statement).type_ == NodeTag::T_RefreshMatViewStmt {
            let refresh = &mut *statement.cast::<pg_sys::RefreshMatViewStmt>();
            // An event trigger's own memory is freed before the statement runs.
            refresh.relation =
                memory::within(pg_sys::GetMemoryChunkContext(statement.cast()), || {
                    let [schema, name] = [schema, name].map(|part| pg_sys::pstrdup(part.as_ptr()));
                    pg_sys::makeRangeVar(schema, name, -1)
                });
            (refresh.concurrent, refresh.skipData) = (false, false);
        }
    }
}

/// # Safety
/// `name` is a relation's name in a statement.
pub(super) unsafe fn relation(name: *const pg_sys::RangeVar) -> Option<Oid> {
    let (lock, missing_ok) = (pg_sys::NoLock as _, pg_sys::RVROption::RVR_MISSING_OK);
    // SAFETY: the caller's promise.
    catalog::valid(unsafe {
        pg_sys::RangeVarGetRelidExtended(name, lock, missing_ok, None, null_mut())
    })
}

/// # Safety
/// `list` holds String nodes.
unsafe fn names<'a>(list: *const pg_sys::List) -> impl Iterator<Item = &'a CStr> {
    // SAFETY: the caller's promise.
    unsafe {
        (list::items::<pg_sys::String>(list).into_iter()).map(|name| CStr::from_ptr((*name).sval))
    }
}

/// # Safety
/// `statement` is a utility statement's parse tree.
unsafe fn command(statement: *mut Node) -> Option<Command> {
    // SAFETY: the tags, and the kinds of object, give the types.
    unsafe {
        let renamed = |kind, object: *mut Node| {
            [OBJECT_FUNCTION, OBJECT_ROUTINE, OBJECT_OPERATOR]
                .contains(&kind)
                .then_some(())?;
            let name = names((*object.cast::<pg_sys::ObjectWithArgs>()).objname).last()?;
            Some(Command::Rename(name.to_owned()))
        };
        match (*statement).type_ {
            NodeTag::T_DropOwnedStmt => {
                let roles =
                    list::items((*statement.cast::<pg_sys::DropOwnedStmt>()).roles).into_iter();
                let roles = roles
                    .map(|role| pg_sys::get_rolespec_oid(role, true))
                    .collect();
                Some(Command::Drop(Dropped {
                    roles,
                    ..Dropped::default()
                }))
            }
            NodeTag::T_DropStmt => {
                let drop = &*statement.cast::<pg_sys::DropStmt>();
                let of = |kind| {
                    names(if drop.removeType == kind {
                        drop.objects
                    } else {
                        null_mut()
                    })
                };
                let schema = |name: &CStr| pg_sys::get_namespace_oid(name.as_ptr(), true);
                Some(Command::Drop(Dropped {
                    extensions: of(OBJECT_EXTENSION).map(text::from_server).collect(),
                    schemas: of(OBJECT_SCHEMA).map(schema).collect(),
                    roles: Vec::new(),
                    is_restore: !pg_sys::check_function_bodies
                        && drop.behavior == pg_sys::DropBehavior::DROP_RESTRICT,
                }))
            }
            NodeTag::T_RenameStmt => {
                let rename = &*statement.cast::<pg_sys::RenameStmt>();
                match rename.renameType {
                    OBJECT_SCHEMA => Some(Command::RenameSchema(
                        CStr::from_ptr(rename.subname).to_owned(),
                    )),
                    OBJECT_COLUMN | OBJECT_ATTRIBUTE => Some(Command::RenameColumn(
                        relation(rename.relation)?,
                        text::read(rename.newname),
                    )),
                    kind => renamed(kind, rename.object),
                }
            }
            NodeTag::T_AlterObjectSchemaStmt => {
                let alter = &*statement.cast::<pg_sys::AlterObjectSchemaStmt>();
                match alter.objectType {
                    OBJECT_EXTENSION => Some(Command::MoveExtension),
                    kind => renamed(kind, alter.object),
                }
            }
            NodeTag::T_AlterTableStmt => {
                let alter = &*statement.cast::<pg_sys::AlterTableStmt>();
                let mut steps = list::items::<pg_sys::AlterTableCmd>(alter.cmds).into_iter();
                steps
                    .find_map(|step| match (*step).subtype {
                        AlterTableType::AT_DropInherit => relation(alter.relation),
                        AlterTableType::AT_DetachPartition
                        | AlterTableType::AT_DetachPartitionFinalize => {
                            relation((*(*step).def.cast::<pg_sys::PartitionCmd>()).name)
                        }
                        _ => None,
                    })
                    .map(Command::Detach)
            }
            NodeTag::T_CreateTableAsStmt => {
                relation((*(*statement.cast::<pg_sys::CreateTableAsStmt>()).into).rel)
                    .map(Command::Fill)
            }
            NodeTag::T_RefreshMatViewStmt => {
                relation((*statement.cast::<pg_sys::RefreshMatViewStmt>()).relation)
                    .map(Command::Fill)
            }
            _ => None,
        }
    }
}
