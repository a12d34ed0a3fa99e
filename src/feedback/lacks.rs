//! The samples and links that a statement needs and does not have. It locks no user's table.

use pgrx::pg_sys::Oid;

use super::Key;
use crate::pg::{catalog, tables};
use crate::sample_store::links::{self, Link, Origin};
use crate::sample_store::tune::Needs;
use crate::sample_store::{self, automatic, exclusions};

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Item {
    Sample(Oid),
    Link(Link),
}

/// Samples come first.
pub fn items(needs: &Needs) -> impl Iterator<Item = Item> {
    let samples = needs.tables.iter().copied().map(Item::Sample);
    samples.chain(needs.links.iter().cloned().map(Item::Link))
}

pub fn lacking(needs: &Needs) -> Vec<Item> {
    items(needs)
        .filter(|item| item.has_tables() && !item.is_there())
        .collect()
}

impl Item {
    /// That of its `Object`.
    pub fn key(&self) -> Key {
        match self {
            Self::Sample(table) => Key::new(*table, 0),
            Self::Link(link) => Key::new(link.from, link.number().into()),
        }
    }

    pub fn tables(&self) -> Vec<Oid> {
        match self {
            Self::Sample(table) => vec![*table],
            Self::Link(link) => link.tables().into(),
        }
    }

    pub fn label(&self) -> String {
        match self {
            Self::Sample(table) => format!("the sample of {}", catalog::relation_label(*table)),
            Self::Link(link) => format!("the link between {}", link.label()),
        }
    }

    /// Its tables and columns are there, and of a kind that is sampled.
    pub fn has_tables(&self) -> bool {
        let has_key = |link: &Link| {
            (0..2).all(|end| {
                link.names(end)
                    .iter()
                    .all(|name| catalog::has_column(link.tables()[end], name))
            })
        };
        self.tables().into_iter().all(sample_store::can_be_sampled)
            && !matches!(self, Self::Link(link) if !has_key(link))
    }

    /// Whether or not it is fresh.
    pub fn is_there(&self) -> bool {
        match self {
            Self::Sample(table) => automatic::has_sample(*table),
            Self::Link(link) => match links::origin(link) {
                None | Some(Origin::Dropped) => false,
                Some(Origin::ForeignKey) => links::bytes(link) > 0,
                Some(_) => links::is_sampled(link),
            },
        }
    }

    /// Why it is not to be made, however much it is needed.
    pub fn ban(&self) -> Option<&'static str> {
        let is_excluded =
            |table: Oid| exclusions::of(table).is_whole || automatic::is_excluded(table);
        match self {
            _ if self.tables().into_iter().any(is_excluded)
                || matches!(self, Self::Link(link) if links::is_excluded(link)) =>
            {
                Some("selectivity_exclude() rules it out")
            }
            Self::Sample(table)
                if !tables::inheritors(*table)
                    .into_iter()
                    .all(sample_store::can_be_sampled) =>
            {
                Some("it has a foreign or temporary partition")
            }
            Self::Link(link) if links::is_dropped(link) => {
                Some("it was dropped by selectivity_drop_link()")
            }
            Self::Link(link) if links::is_sampled(link) && !links::has_key(link) => {
                Some("a sample was taken without its columns")
            }
            _ => None,
        }
    }
}
