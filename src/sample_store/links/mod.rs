//! Makes, refreshes, lists and drops links. Each direction of one is stored beside the sample that it
//! starts from, and is made anew with the sample at either end.

mod build;
mod definition;
mod matches;

use pgrx::pg_sys::Oid;

pub use definition::{Link, Links, Origin};

use super::draw::Drawn;
use super::loaded::Loaded;
use super::pieces::Pieces;
use super::settings::{Settings, missing};
use super::{exclusions, follow, locks, manage, state};
use crate::pg::error::{self, Code, Error};
use crate::pg::store::Patience;
use crate::pg::{catalog, compat, constraints, guard, tables};

fn open() -> Links {
    Links::find().unwrap_or_else(|| missing())
}

fn is_callers(table: Oid) -> bool {
    catalog::has_relation(table) && compat::may_maintain(table)
}

pub fn may_create(link: &Link) -> bool {
    link.tables().into_iter().all(is_callers)
}

/// What a call does to the link that it names.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Action {
    Create,
    /// It locks no table, as for a sample's settings.
    Restore,
    /// The owner of either table may, since it holds rows of both.
    Drop,
}

fn check_tables(tables: [Oid; 2], action: Action) {
    tables.into_iter().for_each(manage::check_exists);
    let is_enough = action == Action::Drop && tables.into_iter().any(is_callers);
    if let Some(table) = tables
        .into_iter()
        .find(|table| !is_enough && !is_callers(*table))
    {
        let message = format!("must be owner of {}", catalog::relation_label(table));
        Error::new(Code::ERRCODE_INSUFFICIENT_PRIVILEGE, message).raise();
    }
    tables::check_may_write(c"a change to a link");
}

/// The link that a call names, for a role that may make that call.
pub fn named(
    tables: [Oid; 2],
    columns: &[String],
    other_columns: Option<&[String]>,
    action: Action,
) -> Link {
    check_tables(tables, action);
    if action != Action::Restore {
        let own: Vec<Oid> = tables
            .into_iter()
            .filter(|table| is_callers(*table))
            .collect();
        locks::lock_all(&own, usize::MAX);
        check_tables(tables, action);
    }
    let invalid = |message: String| -> ! {
        Error::new(Code::ERRCODE_INVALID_PARAMETER_VALUE, message).raise()
    };
    let own = manage::column_numbers(tables[0], columns);
    let other = other_columns
        .map(|names| manage::column_numbers(tables[1], names))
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
    build::hashers(link).unwrap_or_else(|error| error.raise());
    for (end, table) in link.tables().into_iter().enumerate() {
        exclusions::of(table).check(table, &link.names(end));
    }
}

/// Why one direction should be made anew.
fn fault(direction: &Link) -> Option<String> {
    let sample_of = |table: Oid| Loaded::of(table, Patience::Wait).and_then(Result::ok);
    let [sample, target] = direction.tables().map(sample_of);
    let leads_to_it = |link: &Loaded| {
        let mut ends = link.header.reach.iter().zip(&target);
        ends.any(|(reach, target)| reach.target == target.header.id)
    };
    let mut links = sample
        .iter()
        .flat_map(|sample| sample.links(Patience::Wait));
    match links.find(|link| link.place == direction.place() && leads_to_it(link)) {
        Some(loaded) => loaded.damage(),
        None => Some("it has not been made for the samples as they are now".to_owned()),
    }
}

/// Whether it has been made, for the samples as they are.
pub fn is_ready(link: &Link) -> bool {
    link.directions()
        .iter()
        .all(|direction| fault(direction).is_none())
}

/// Makes the directions that need it, of a link whose tables are locked.
fn remake(link: &Link) -> Vec<(Link, Drawn)> {
    let outdated = link
        .directions()
        .into_iter()
        .filter(|direction| fault(direction).is_some());
    let made = |direction: Link| {
        let drawn = build::build(&direction);
        (direction, drawn)
    };
    outdated.map(made).collect()
}

/// The other table's refresh may be making them too. The newer ones are then used.
fn store(made: &[(Link, Drawn)]) {
    for (direction, drawn) in made {
        drawn.store(direction.place(), Patience::GiveUp);
    }
}

/// For a link that `named` or the planner gave, whose tables are locked and sampled. Returns whether
/// it took any work.
pub fn create(link: &Link, origin: Origin) -> bool {
    check_tables(link.tables(), Action::Create);
    let links = open();
    // A link keeps the origin that says most of someone's will.
    if links.origin(link).is_none_or(|known| known < origin) {
        links.save(link, origin);
    }
    let made = remake(link);
    store(&made);
    !made.is_empty()
}

pub fn origin(link: &Link) -> Option<Origin> {
    open().origin(link)
}

pub fn is_dropped(link: &Link) -> bool {
    origin(link) == Some(Origin::Dropped)
}

/// One that would come back by itself stays dropped.
pub fn remove(link: &Link) {
    let Some(before) = origin(link).filter(|origin| *origin != Origin::Dropped) else {
        let message = format!("there is no link between {}", link.label());
        Error::new(Code::ERRCODE_UNDEFINED_OBJECT, message).raise();
    };
    forget(link);
    if before == Origin::Learned || origin(link).is_some() {
        open().save(link, Origin::Dropped);
    }
}

pub(super) fn forget(link: &Link) {
    open().forget(link.from, Patience::Wait, |own| own == link);
    link.directions()
        .iter()
        .for_each(|direction| follow::forget(direction.place(), None, Patience::Wait));
}

pub fn restore(link: &Link, origin: Origin) {
    open().save(link, origin);
}

/// Whether a column of its key is.
pub fn is_excluded(link: &Link) -> bool {
    (0..2).any(|end| {
        let excluded = exclusions::of(link.tables()[end]).columns;
        link.names(end).iter().any(|name| excluded.contains(name))
    })
}

pub fn is_sampled(link: &Link) -> bool {
    link.tables()
        .into_iter()
        .all(|table| Settings::open().get(table).is_some())
}

/// Whether both samples are to have the key's columns.
pub fn has_key(link: &Link) -> bool {
    let lists_key = |end: usize| {
        Settings::open()
            .get(link.tables()[end])
            .is_some_and(|definition| {
                let has_all =
                    |listed: Vec<String>| link.names(end).iter().all(|name| listed.contains(name));
                definition.shape.columns.is_none_or(has_all)
            })
    };
    lists_key(0) && lists_key(1) && !is_excluded(link)
}

/// Whether it can be made. Both tables are locked, or may be waited for.
pub fn is_linkable(link: &Link) -> bool {
    has_key(link) && build::hashers(link).is_ok()
}

pub fn bytes(link: &Link) -> usize {
    link.directions()
        .iter()
        .map(|direction| Pieces::open().bytes(direction.place()))
        .sum()
}

/// The links to make anew with a table's sample. That of a foreign key needs a role that may create
/// it, unless it has been made before.
pub(super) fn wanted_at(table: Oid) -> Vec<(Link, Origin)> {
    let mut all = Links::find()
        .map(|links| links.of(table))
        .unwrap_or_default();
    all.retain(|(link, origin)| match origin {
        Origin::Dropped => false,
        Origin::ForeignKey => may_create(link) || bytes(link) > 0,
        Origin::Manual | Origin::Automatic | Origin::Learned => true,
    });
    all
}

/// A link that fails, or whose other table is busy, gives a warning and stays stale.
pub(super) fn refresh(links: &[(Link, Origin)]) {
    // A table with no rows has its turn later, as after a restore.
    let has_rows = |table: Oid| {
        let sample = Loaded::of(table, Patience::GiveUp).and_then(Result::ok);
        sample.is_some_and(|sample| sample.damage().is_none())
    };
    for (link, origin) in links
        .iter()
        .filter(|(link, _)| is_sampled(link) && !is_excluded(link))
    {
        // Rolling back frees the other table, which a lock held until commit could deadlock on.
        let made = guard::read_only(|| {
            if !link.tables().into_iter().all(locks::try_to_read) {
                // The code of a lock timeout would count as an interruption, and end the statement.
                Error::new(Code::ERRCODE_OBJECT_IN_USE, "a table is locked").raise();
            }
            let is_due = link.tables().into_iter().all(has_rows)
                && (*origin != Origin::ForeignKey || is_linkable(link));
            if is_due { remake(link) } else { Vec::new() }
        });
        if let Err(error) = made.and_then(|made| guard::attempt(|| store(&made))) {
            let (label, why) = (link.label(), error.message());
            error::warn(&format!("could not make the link between {label}: {why}"));
        }
    }
}

pub struct Listed {
    pub link: Link,
    pub origin: Origin,
    /// They tell how many rows match, so one owner does not see them of a link that the worker made
    /// to another's table.
    pub bytes: Option<usize>,
    /// Why it should be made anew.
    pub reason: Option<String>,
}

/// With the foreign keys of sampled tables, and those that were dropped.
pub fn all() -> Vec<(Link, Origin)> {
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
    own.collect()
}

/// Those that the caller may drop.
pub fn list() -> Vec<Listed> {
    let is_shown = |(link, origin): &(Link, Origin)| {
        *origin != Origin::Dropped
            && link.tables().into_iter().any(is_callers)
            && (*origin != Origin::ForeignKey
                || (is_linkable(link) && (may_create(link) || bytes(link) > 0)))
    };
    let listed = |(link, origin): (Link, Origin)| {
        let of_sample = |table: Oid| {
            let reason = state::state(table, false)
                .map_or(Some("there is none".to_owned()), |state| state.reason())?;
            Some(format!(
                "the sample of {} is stale, because {reason}",
                catalog::relation_label(table)
            ))
        };
        let reason = link
            .tables()
            .into_iter()
            .find_map(of_sample)
            .or_else(|| link.directions().iter().find_map(fault));
        Listed {
            bytes: (may_create(&link) || !super::automatic::is_automatic_link(&link, origin))
                .then(|| bytes(&link)),
            link,
            origin,
            reason,
        }
    };
    all().into_iter().filter(is_shown).map(listed).collect()
}
