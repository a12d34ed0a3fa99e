//! Keeps samples and links true to drops, detaches and renames, for our event triggers.
//!
//! Each function checks the catalog for itself, so a call with untrue arguments changes nothing.

use pgrx::pg_sys::{self, Oid};

use super::links::{Link, Links};
use super::pieces::{Pieces, Place};
use super::settings::{Definition, Settings};
use super::{exclusions, shared};
use crate::pg::store::Patience;
use crate::pg::{catalog, tables};
use crate::sample::Header;

/// Deletes the values of a sample or a link, or of one column, from the store and the shared files.
pub(super) fn forget(place: Place, column: Option<i16>, patience: Patience) {
    if Pieces::open().delete(place, column, patience) {
        shared::remove(place.relation);
        if catalog::has_relation(place.relation) {
            tables::invalidate(place.relation);
        }
    }
}

/// The values of one partition cannot be picked out of the dictionaries, so all go. The server need
/// not have locked the holder, and whoever is in our way is deleting them too.
fn forget_holder(holder: Place) {
    forget(holder, None, Patience::GiveUp);
    if holder.link == 0 {
        forget_links(holder.relation);
    }
}

/// The stored directions that start from the table, or have rows of it.
fn links_at(table: Oid) -> Vec<Place> {
    let mut all = Pieces::open().holders(table);
    all.retain(|holder| holder.link != 0);
    all.extend(
        Pieces::open()
            .links(table, Patience::Wait)
            .unwrap_or_default(),
    );
    all
}

/// A partition's own sample has no part in the links of its parent.
pub(super) fn forget_links(table: Oid) {
    let is_its = |place: &Place| {
        stored_link(Pieces::open(), *place).is_none_or(|link| link.tables().contains(&table))
    };
    links_at(table)
        .into_iter()
        .filter(is_its)
        .for_each(forget_holder);
}

/// A refresh does not keep a link's other table locked, so that may be dropped before it commits.
pub(super) fn forget_orphans() {
    let mut gone = Pieces::open().linked_tables();
    gone.retain(|table| !catalog::has_relation(*table));
    gone.into_iter().for_each(table_dropped);
}

/// The link that a foreign key gave goes with it.
pub fn constraint_dropped(table: Oid) {
    let places = links_at(table);
    let Some(links) = Links::find().filter(|_| !places.is_empty()) else {
        return;
    };
    for place in places {
        let whole = stored_link(Pieces::open(), place).map(|own| Link::new(own.tables(), &own.key));
        if whole.is_some_and(|link| links.origin(&link).is_none()) {
            forget_holder(place);
        }
    }
}

/// The direction of a link that is stored there.
fn stored_link(pieces: Pieces, place: Place) -> Option<Link> {
    let (_, bytes) = pieces.header(place, Patience::Wait).ok()??;
    let reach = Header::decode(&bytes).ok()?.reach?;
    Some(Link {
        from: place.relation,
        to: reach.table.into(),
        key: reach.key,
    })
}

/// Its values go, and those of its links.
pub(super) fn forget_sample(table: Oid) {
    forget(Place::sample(table), None, Patience::Wait);
    forget_links(table);
}

/// Its own sample and links go, and so do the values of any other that holds rows of it.
pub fn table_dropped(table: Oid) {
    if catalog::has_relation(table) {
        return;
    }
    exclusions::forget(table, Patience::GiveUp, |_| true);
    if Settings::open().remove(table) {
        forget(Place::sample(table), None, Patience::Wait);
    }
    forget_links(table);
    Pieces::open()
        .holders(table)
        .into_iter()
        .for_each(forget_holder);
    Links::find().inspect(|links| links.forget(table, Patience::GiveUp, |_| true));
}

/// The table, with its own partitions, has left a parent.
pub fn table_detached(table: Oid) {
    let (pieces, parts) = (Pieces::open(), tables::inheritors(table));
    let mut judged = Vec::new();
    for (part, holder) in parts.iter().flat_map(|part| {
        pieces
            .holders(*part)
            .into_iter()
            .map(move |holder| (part, holder))
    }) {
        if !judged.contains(&holder) {
            judged.push(holder);
            let parent = stored_link(pieces, holder).map_or(holder.relation, |link| link.to);
            if !tables::inheritors(parent).contains(part) {
                forget_holder(holder);
            }
        }
    }
}

/// A link's rows lose that column of the table, and a link on it loses all. `None` is every column.
pub(super) fn forget_in_links(table: Oid, column: Option<i16>, patience: Patience) {
    for place in links_at(table) {
        match stored_link(Pieces::open(), place) {
            Some(link) if column.is_none_or(|number| link.has_column(table, number)) => {
                forget(place, None, patience)
            }
            Some(link) if link.to == table => forget(place, column, patience),
            _ => {}
        }
    }
}

pub fn column_dropped(table: Oid, number: i16) {
    let is_gone = number > 0 && tables::column_types(table).get(number as usize - 1) == Some(&None);
    if !is_gone {
        return;
    }
    exclusions::forget(table, Patience::GiveUp, |own| own == number);
    Links::find().inspect(|links| {
        links.forget(table, Patience::GiveUp, |link| {
            link.has_column(table, number)
        })
    });
    forget_in_links(table, Some(number), Patience::GiveUp);
    let settings = Settings::open();
    let Some(mut definition) = settings.get(table) else {
        return;
    };
    if let Some(names) = &mut definition.shape.columns
        && names.iter().any(|name| !catalog::has_column(table, name))
    {
        names.retain(|name| catalog::has_column(table, name));
        if names.is_empty() {
            settings.remove(table);
            return forget_sample(table);
        }
        settings.save(&definition);
    }
    forget(Place::sample(table), Some(number), Patience::Wait);
}

/// A column of `relation`, or of any table if that is not known, now has this name. A list with a
/// name that its table has lost is that of a table that the rename reached.
pub fn column_renamed(relation: Option<Oid>, new: &str) {
    let settings = Settings::open();
    // A type's rename reaches the tables of that type.
    let is_table =
        |relation: &Oid| catalog::relation_kind(*relation) != pg_sys::RELKIND_COMPOSITE_TYPE;
    let reached: Vec<Definition> = match relation.filter(is_table).map(tables::inheritors) {
        Some(tables) => tables
            .into_iter()
            .filter_map(|table| settings.get(table))
            .collect(),
        None => settings.all(),
    };
    for mut definition in reached {
        let table = definition.relation;
        if let Some(names) = &mut definition.shape.columns
            && catalog::has_column(table, new)
            && names.iter().all(|name| name != new)
            && let Some(old) = names
                .iter_mut()
                .find(|name| !catalog::has_column(table, name))
        {
            *old = new.to_owned();
            settings.save(&definition);
        }
    }
}
