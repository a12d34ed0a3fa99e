//! Takes the samples and makes the links that are asked for, unless they are there and fresh.

use pgrx::pg_sys::Oid;

use super::links::{self, Link, Origin};
use super::settings::{Definition, Settings, Shape};
use super::{locks, manage, state};
use crate::pg::{catalog, compat, guard, tables};

/// The size of a sample that a link needs, as `selectivity_create_sample` has it by default.
pub const DEFAULT_ROWS: i32 = 30_000;

/// What a statement's estimates would use.
#[derive(Clone, Default)]
pub struct Needs {
    pub tables: Vec<Oid>,
    pub links: Vec<Link>,
}

impl Needs {
    pub fn add(&mut self, more: &Self) {
        for table in more
            .tables
            .iter()
            .copied()
            .chain(more.links.iter().flat_map(Link::tables))
        {
            self.tables
                .extend((!self.tables.contains(&table)).then_some(table));
        }
        for link in &more.links {
            self.links
                .extend((!self.links.contains(link)).then(|| link.clone()));
        }
    }
}

pub struct Outcome {
    pub kind: &'static str,
    pub target: String,
    pub action: &'static str,
    pub detail: Option<String>,
}

/// Gives a table that is locked a sample with the links' columns. One that it has keeps its size,
/// and is no longer the worker's to drop. Returns what was done, if anything.
fn provide_sample(relation: Oid, rows: i32, links: &[Link]) -> Option<String> {
    let known = Settings::open()
        .get(relation)
        .map(|definition| definition.shape);
    let known = known.map(|shape| Shape {
        is_automatic: false,
        ..shape
    });
    let mut shape = known.clone().unwrap_or(Shape::manual(rows));
    let directions = links
        .iter()
        .flat_map(Link::directions)
        .filter(|link| link.from == relation);
    for name in directions.flat_map(|link| link.names(0)) {
        shape
            .columns
            .iter_mut()
            .for_each(|listed| listed.extend((!listed.contains(&name)).then(|| name.clone())));
    }
    let is_fresh = known.as_ref() == Some(&shape)
        && state(relation, false)
            .is_some_and(|state| !state.lacks_columns && state.reason().is_none());
    let definition = Definition { relation, shape };
    if is_fresh {
        Settings::open().save(&definition);
    }
    (!is_fresh).then(|| {
        manage::check_owner(relation);
        manage::take_with_links(&definition)
    })
}

/// For a link whose tables are locked.
pub fn create_link(link: &Link) -> String {
    links::check(link);
    for table in link.tables() {
        provide_sample(table, DEFAULT_ROWS, std::slice::from_ref(link));
    }
    links::create(link, Origin::Manual);
    format!(
        "linked {}, in {} kB",
        link.label(),
        links::bytes(link).div_ceil(1024)
    )
}

/// What cannot be done, as for another role's table, is skipped.
pub fn tune(relations: &[Oid], wanted: &[Link], rows: i32) -> Vec<Outcome> {
    manage::check_rows(&Shape::manual(rows));
    tables::check_may_write(c"selectivity_tune()");
    let own: Vec<Oid> = relations
        .iter()
        .copied()
        .filter(|table| compat::may_maintain(*table))
        .collect();
    locks::lock_all(&own, usize::MAX);
    let outcome =
        |kind: &'static str, target: String, work: &dyn Fn() -> Result<Option<String>, String>| {
            let (action, detail) =
                match guard::attempt(work).unwrap_or_else(|error| Err(error.message())) {
                    Ok(Some(done)) => ("created", Some(done)),
                    Ok(None) => ("kept", None),
                    Err(why) => ("skipped", Some(why)),
                };
            Outcome {
                kind,
                target,
                action,
                detail,
            }
        };
    let allowed: Vec<Link> = wanted
        .iter()
        .filter(|link| links::may_create(link) && !links::is_excluded(link))
        .cloned()
        .collect();
    let sizes: Vec<usize> = wanted.iter().map(links::bytes).collect();
    let sample = |table: &Oid| {
        outcome(
            "sample",
            catalog::relation_label(*table),
            &|| match own.contains(table) {
                true => Ok(provide_sample(*table, rows, &allowed)),
                false => Err(format!(
                    "must be owner of {}",
                    catalog::relation_label(*table)
                )),
            },
        )
    };
    let link = |(link, before): (&Link, usize)| {
        outcome("link", link.label(), &|| {
            if links::is_dropped(link) {
                return Err("it was dropped by selectivity_drop_link()".to_owned());
            }
            if links::is_excluded(link) {
                return Err("a column of its key is excluded from sampling".to_owned());
            }
            // Taking a sample has made the links of its foreign keys.
            let is_new = links::create(link, Origin::Automatic) || links::bytes(link) != before;
            Ok(is_new.then(|| format!("{} kB", links::bytes(link).div_ceil(1024))))
        })
    };
    let samples: Vec<Outcome> = relations.iter().map(sample).collect();
    samples
        .into_iter()
        .chain(wanted.iter().zip(sizes).map(link))
        .collect()
}
