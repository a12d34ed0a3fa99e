//! Makes, refreshes, lists and drops links. Each direction of one is stored beside the sample that it
//! starts from, and is made anew with that sample, or when the table that it leads to has changed.

mod build;
mod definition;
mod matches;

use pgrx::pg_sys::Oid;

pub use definition::{Link, Links, Origin};

use super::loaded::Loaded;
use super::pieces::Pieces;
use super::settings::{Settings, missing};
use super::{follow, linked, locks, state};
use crate::pg::error::{self, Code, Error};
use crate::pg::store::Patience;
use crate::pg::{catalog, compat, constraints, guard, tables};

fn open() -> Links {
    Links::find().unwrap_or_else(|| missing())
}

pub fn may_change(link: &Link) -> bool {
    link.tables()
        .into_iter()
        .all(|table| catalog::has_relation(table) && compat::may_maintain(table))
}

fn check_tables(tables: [Oid; 2]) {
    for table in tables {
        super::manage::check_exists(table);
        if !compat::may_maintain(table) {
            let message = format!("must be owner of {}", catalog::relation_label(table));
            Error::new(Code::ERRCODE_INSUFFICIENT_PRIVILEGE, message).raise();
        }
    }
    tables::check_may_write(c"a change to a link");
}

/// The link that a call names, for a role that may change it. With `lock`, its tables are locked.
pub fn named(
    tables: [Oid; 2],
    columns: &[String],
    other_columns: Option<&[String]>,
    lock: bool,
) -> Link {
    check_tables(tables);
    if lock {
        locks::lock_all(&tables, usize::MAX);
        check_tables(tables);
    }
    let invalid = |message: String| -> ! {
        Error::new(Code::ERRCODE_INVALID_PARAMETER_VALUE, message).raise()
    };
    let numbers = |table: Oid, names: &[String]| {
        let number = |name: &String| {
            catalog::column_number(table, name).unwrap_or_else(|| {
                let message = format!(
                    "column \"{name}\" of relation {} does not exist",
                    catalog::relation_label(table)
                );
                Error::new(Code::ERRCODE_UNDEFINED_COLUMN, message).raise()
            })
        };
        names.iter().map(number).collect::<Vec<i16>>()
    };
    let own = numbers(tables[0], columns);
    let other = other_columns
        .map(|names| numbers(tables[1], names))
        .or_else(|| constraints::primary_key(tables[1]));
    let other = other.unwrap_or_else(|| {
        invalid(format!(
            "{} has no primary key, so other_columns must be given",
            catalog::relation_label(tables[1])
        ))
    });
    if own.len() != other.len() || own.is_empty() {
        invalid(format!(
            "a link needs as many columns on each side, and at least one, not {} and {}",
            own.len(),
            other.len()
        ));
    }
    Link::new(
        tables,
        &own.into_iter()
            .zip(other)
            .map(Into::into)
            .collect::<Vec<_>>(),
    )
}

/// Raises an error unless the link can be made, given samples.
pub fn check(link: &Link) {
    build::hashers(link);
}

/// Why one direction should be made anew.
fn fault(direction: &Link) -> Option<String> {
    let sample = Loaded::of(direction.from, Patience::Wait).and_then(Result::ok);
    let links = sample
        .iter()
        .flat_map(|sample| sample.links(Patience::Wait));
    let Some(loaded) = links
        .into_iter()
        .find(|link| link.place == direction.place() && linked::has_its_rows(link))
    else {
        return Some("it has not been made for the samples as they are now".to_owned());
    };
    let changed = match state::is_superseded(direction.to, loaded) {
        Ok(is_superseded) => is_superseded.then_some("it has changed and its statistics are newer"),
        Err(reason) => Some(reason),
    };
    let reason = loaded.damage().or(changed.map(str::to_owned))?;
    Some(format!(
        "in {}, {reason}",
        catalog::relation_label(direction.to)
    ))
}

/// Makes the directions that need it, of a link whose tables are locked. Returns whether any did.
fn bring_up_to_date(link: &Link) -> bool {
    let mut outdated = link.directions();
    outdated.retain(|direction| fault(direction).is_some());
    outdated.iter().for_each(build::build);
    !outdated.is_empty()
}

/// For a link that `named` or the planner gave, whose tables are locked and sampled. Returns whether
/// it took any work.
pub fn create(link: &Link, origin: Origin) -> bool {
    check_tables(link.tables());
    let links = open();
    let is_known = links.origin(link).is_some_and(|known| match known {
        Origin::Dropped => false,
        known => known == origin || origin == Origin::Automatic || known == Origin::ForeignKey,
    });
    if !is_known {
        links.save(link, origin);
    }
    bring_up_to_date(link)
}

pub fn is_dropped(link: &Link) -> bool {
    open().origin(link) == Some(Origin::Dropped)
}

pub fn remove(link: &Link) {
    let links = open();
    if links
        .origin(link)
        .is_none_or(|origin| origin == Origin::Dropped)
    {
        let message = format!("there is no link between {}", link.label());
        Error::new(Code::ERRCODE_UNDEFINED_OBJECT, message).raise();
    }
    links.forget(link.from, Patience::Wait, |own| own == link);
    if links.origin(link).is_some() {
        links.save(link, Origin::Dropped);
    }
    link.directions()
        .iter()
        .for_each(|direction| follow::forget(direction.place(), None, Patience::Wait));
}

/// It locks no table, as for a sample's settings.
pub fn restore(link: &Link, origin: Origin) {
    open().save(link, origin);
}

fn is_sampled(link: &Link) -> bool {
    link.tables()
        .into_iter()
        .all(|table| Settings::open().get(table).is_some())
}

pub fn bytes(link: &Link) -> usize {
    link.directions()
        .iter()
        .map(|direction| Pieces::open().bytes(direction.place()))
        .sum()
}

/// The table's sample has just been taken. A link that fails, or whose other table is busy, gives a
/// warning and stays stale.
pub(super) fn refresh_at(table: Oid) {
    for (link, origin) in Links::find()
        .map(|links| links.of(table))
        .unwrap_or_default()
    {
        let has_rows = |table: Oid| matches!(Loaded::of(table, Patience::GiveUp), Some(Ok(sample)) if sample.damage().is_none());
        let is_wanted = match origin {
            Origin::Dropped => false,
            Origin::ForeignKey => is_sampled(&link) && (may_change(&link) || bytes(&link) > 0),
            _ => is_sampled(&link),
        };
        if !is_wanted {
            continue;
        }
        let outcome = match link.tables().into_iter().all(locks::try_to_read) {
            // The other table's turn comes later, as it does after a restore.
            true if !link.tables().into_iter().all(has_rows) => Ok(false),
            true => guard::attempt(|| bring_up_to_date(&link)).map_err(|error| error.message()),
            false => Err("a table is locked".to_owned()),
        };
        if let Err(why) = outcome {
            error::warn(&format!(
                "could not make the link between {}: {why}",
                link.label()
            ));
        }
    }
}

pub struct Listed {
    pub link: Link,
    pub origin: Origin,
    pub bytes: usize,
    /// Why it should be made anew.
    pub reason: Option<String>,
}

/// Those that the caller may change.
pub fn list() -> Vec<Listed> {
    let links = open();
    let mut tables = links.tables();
    tables.extend(
        Settings::open()
            .all()
            .into_iter()
            .map(|definition| definition.relation),
    );
    tables.sort_by_key(|table| table.to_u32());
    tables.dedup();
    let own = tables.into_iter().flat_map(|table| {
        links
            .of(table)
            .into_iter()
            .filter(move |own| own.0.from == table)
    });
    let is_shown = |(link, origin): &(Link, Origin)| {
        *origin != Origin::Dropped
            && may_change(link)
            && (*origin != Origin::ForeignKey || is_sampled(link))
    };
    let listed = |(link, origin): (Link, Origin)| {
        let of_sample = |table: Oid| {
            let reason = state::state(table, false)
                .map_or(Some("there is none".to_owned()), |state| state.set_aside)?;
            Some(format!(
                "the sample of {} is not in use, because {reason}",
                catalog::relation_label(table)
            ))
        };
        let reason = link
            .tables()
            .into_iter()
            .find_map(of_sample)
            .or_else(|| link.directions().iter().find_map(fault));
        Listed {
            bytes: bytes(&link),
            link,
            origin,
            reason,
        }
    };
    own.filter(is_shown).map(listed).collect()
}
