//! What our event triggers and the upgrade script call.

use pgrx::pg_sys::OIDOID;

use super::required;
use crate::attach::{self, Entries};
use crate::control::switch;
use crate::pg::call::{Call, Returned, sql_function};
use crate::pg::ddl::{self, Command, Event};
use crate::pg::error::{Code, Error};
use crate::pg::extension::Extension;
use crate::pg::store::{Patience, Store};
use crate::pg::{catalog, text};
use crate::sample_store::{follow, restore};

const STORES: [&str; 6] = [
    "selectivity_exclusion_settings",
    "selectivity_link_settings",
    "selectivity_nothing",
    "selectivity_attachment_store",
    "selectivity_sample_settings",
    "selectivity_sample_data",
];

sql_function!(selectivity_guard_drop, guard_drop);
fn guard_drop(call: &Call) -> Returned {
    if let Some(Event {
        command: Command::Drop(dropped),
        ..
    }) = Event::of(call)
        && attach::guard_drop(&dropped)
    {
        switch::before_drop(dropped.is_restore);
    }
    Returned::nothing()
}

sql_function!(selectivity_follow_ddl, follow_ddl);
fn follow_ddl(call: &Call) -> Returned {
    let Some(Event {
        is_start,
        statement,
        command,
    }) = Event::of(call)
    else {
        return Returned::nothing();
    };
    match command {
        Command::Rename(name) if is_start => attach::follow::before_rename(statement, Some(&name)),
        Command::RenameSchema(name) if is_start => {
            if let Some(ours) =
                Extension::get().filter(|ours| catalog::schema_named(&name) == Some(ours.schema))
            {
                let message = format!(
                    "cannot rename schema {}, which holds pg_selectivity",
                    ours.quoted_schema()
                );
                Error::new(Code::ERRCODE_FEATURE_NOT_SUPPORTED, message)
                    .detail("The extension's functions refer to one another by that name.")
                    .raise();
            }
            attach::follow::before_rename(statement, None);
        }
        Command::MoveExtension if is_start => attach::follow::before_rename(statement, None),
        // A store needs no refresh, and one would lock it until the end of the transaction.
        Command::Fill(view) if is_start => {
            if let Some((schema, name)) = catalog::relation_name(view)
                && STORES.contains(&name.as_str())
                && Store::open(&text::to_server(&name)).is_some_and(|store| store.oid() == view)
            {
                ddl::redirect_refresh(call, &text::to_server(&schema), c"selectivity_nothing");
            }
        }
        _ if is_start => {}
        Command::Rename(_) | Command::RenameSchema(_) | Command::MoveExtension => {
            attach::follow::after_rename(statement);
        }
        Command::RenameColumn(relation, name) => follow::column_renamed(Some(relation), &name),
        Command::Detach(table) => follow::table_detached(table),
        Command::Fill(view) => restore::view_filled(view),
        Command::Drop(_) => {}
    }
    Returned::nothing()
}

sql_function!(selectivity_follow_drop, follow_drop);
fn follow_drop(call: &Call) -> Returned {
    let table = required(call.oid(0, OIDOID), "relation");
    match required(call.integer(1), "column_number") {
        ..0 => follow::constraint_dropped(table),
        0 => follow::table_dropped(table),
        number => follow::column_dropped(table, number.try_into().unwrap_or(0)),
    }
    Returned::nothing()
}

sql_function!(selectivity_follow_attached_drop, follow_attached_drop);
fn follow_attached_drop(call: &Call) -> Returned {
    let [schema, name] = [0, 1].map(|index| text::to_server(&required(call.name(index), "name")));
    attach::follow::dropped(&schema, &name);
    Returned::nothing()
}

// The event trigger of release 0.1.0 calls it.
sql_function!(selectivity_follow_rename, follow_rename);
fn follow_rename(call: &Call) -> Returned {
    follow::column_renamed(None, &required(call.name(0), "new_name"));
    Returned::nothing()
}

// The upgrade script declares it while it runs. SQL would miss rows newer than its snapshot.
sql_function!(selectivity_move_stores, move_stores);
fn move_stores(call: &Call) -> Returned {
    let table = |index: usize| Store::open(&text::to_server(&call.name(index)?));
    let (old, new) = (
        required(table(0), "attached"),
        required(Entries::find(), "store"),
    );
    let entries = Entries::of_release_1(old).all(Patience::Wait);
    let mut entries = required(entries.ok(), "attached");
    // Saving a target removes all of a rival, so that comes last.
    entries.sort_by_key(attach::Entry::is_target);
    entries.iter().for_each(|entry| new.save(entry));
    restore::from_release_1(required(table(1), "sampled"), table(2));
    Returned::nothing()
}
