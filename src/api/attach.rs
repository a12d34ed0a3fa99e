//! What the SQL functions for attaching need from C.

use pgrx::pg_sys::REGPROCEDUREOID;

use super::required;
use crate::attach::{Entries, Entry};
use crate::pg::call::{Call, Returned, sql_function};
use crate::pg::error::{Code, Error};
use crate::pg::{cache, compat, node, tables};

sql_function!(selectivity_is_inlined, |call| call
    .oid(0, REGPROCEDUREOID)
    .map(node::is_inlined)
    .into());

sql_function!(selectivity_attached_oid, attached_oid);
fn attached_oid(call: &Call) -> Returned {
    Returned::oid(call.row(0, Entry::of).and_then(|entry| entry.object()))
}

/// The store, for its owner or a superuser.
fn writable() -> Entries {
    let entries = Entries::find().filter(|entries| compat::owns_relation(entries.oid()));
    tables::check_may_write(c"a change to an attachment");
    entries.unwrap_or_else(|| {
        let message = "must be superuser to change attachments";
        Error::new(Code::ERRCODE_INSUFFICIENT_PRIVILEGE, message).raise()
    })
}

sql_function!(selectivity_save_attached, save);
fn save(call: &Call) -> Returned {
    writable().save(&required(call.row(0, Entry::of), "entry"));
    Returned::nothing()
}

sql_function!(selectivity_forget_attached, forget);
fn forget(call: &Call) -> Returned {
    let entry = required(call.row(0, Entry::of), "entry");
    let role = Some(entry.role.as_str()).filter(|_| !entry.is_target());
    writable().take(entry.attachment, role);
    Returned::nothing()
}

// The trigger on the table of release 0.1.0.
sql_function!(selectivity_attached_changed, |_| {
    cache::invalidate_everywhere();
    Returned::nothing()
});
