//! Which tables are linked on which columns: by a call, or by a foreign key.

use pgrx::pg_sys::{INT2ARRAYOID, Oid, REGCLASSOID};

use crate::pg::store::{Key, Patience, Row, Store, Written};
use crate::pg::{catalog, constraints};
use crate::sample_store::pieces::Place;

/// One direction of it, or the link itself if that is the lesser direction.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Link {
    pub from: Oid,
    pub to: Oid,
    /// Each column's number in the two tables, in order.
    pub key: Vec<[i16; 2]>,
}

/// A later one takes the place of an earlier.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Origin {
    /// Not wanted, though a foreign key or the worker would make it.
    Dropped,
    /// The worker made it, and may drop it.
    Learned,
    /// `selectivity_tune` made it.
    Automatic,
    Manual,
    ForeignKey,
}

impl Origin {
    const ALL: [Self; 5] = [
        Self::Dropped,
        Self::Learned,
        Self::Automatic,
        Self::Manual,
        Self::ForeignKey,
    ];

    /// As `selectivity_links` has it.
    pub fn shown(self) -> &'static str {
        match self {
            Self::Learned => Self::Automatic.name(),
            other => other.name(),
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::ForeignKey => "foreign key",
            Self::Manual => "manual",
            Self::Automatic => "automatic",
            Self::Learned => "learned",
            Self::Dropped => "dropped",
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|origin| origin.name() == name)
    }
}

impl Link {
    fn directed([from, to]: [Oid; 2], key: impl Iterator<Item = [i16; 2]>) -> Self {
        let mut key: Vec<[i16; 2]> = key.collect();
        key.sort_unstable();
        key.dedup();
        Self { from, to, key }
    }

    /// It is the same whichever table is named first, and in whatever order the columns are.
    pub fn new(tables: [Oid; 2], key: &[[i16; 2]]) -> Self {
        let forth = Self::directed(tables, key.iter().copied());
        let rank = |link: &Self| (link.from.to_u32(), link.key.clone());
        std::cmp::min_by_key(forth.reversed(), forth, rank)
    }

    fn of_lists(tables: [Oid; 2], [first, second]: [Vec<i16>; 2]) -> Self {
        Self::new(
            tables,
            &first
                .into_iter()
                .zip(second)
                .map(Into::into)
                .collect::<Vec<_>>(),
        )
    }

    pub fn reversed(&self) -> Self {
        Self::directed([self.to, self.from], self.key.iter().map(|[a, b]| [*b, *a]))
    }

    /// There is one for a table that is joined to itself on the same columns.
    pub fn directions(&self) -> Vec<Self> {
        let mut both = vec![self.clone(), self.reversed()];
        both.dedup();
        both
    }

    pub fn tables(&self) -> [Oid; 2] {
        [self.from, self.to]
    }

    /// Where this direction is stored.
    pub(in crate::sample_store) fn place(&self) -> Place {
        let numbers = self
            .key
            .as_flattened()
            .iter()
            .flat_map(|number| number.to_le_bytes());
        let bytes: Vec<u8> = numbers.chain(self.to.to_u32().to_le_bytes()).collect();
        Place {
            relation: self.from,
            link: (crc32fast::hash(&bytes) >> 1).max(1) as i32,
        }
    }

    /// Whether that is a part of its key.
    pub fn has_column(&self, table: Oid, number: i16) -> bool {
        (0..2).any(|end| {
            self.tables()[end] == table && self.key.iter().any(|pair| pair[end] == number)
        })
    }

    /// It tells the link from the others at its first table, and is never 0.
    pub fn number(&self) -> i32 {
        self.place().link
    }

    /// The names of the key's columns at one end.
    pub fn names(&self, end: usize) -> Vec<String> {
        self.key
            .iter()
            .map(|pair| catalog::column_name(self.tables()[end], pair[end]))
            .collect()
    }

    pub fn label(&self) -> String {
        let end = |end: usize| {
            format!(
                "{} ({})",
                catalog::relation_label(self.tables()[end]),
                self.names(end).join(", ")
            )
        };
        format!("{} and {}", end(0), end(1))
    }
}

/// The links that calls have made or dropped.
#[derive(Clone, Copy)]
pub struct Links(Store);

fn stored(row: &Row) -> Option<(Link, Origin)> {
    let [from, to] = [c"relation", c"other"].map(|column| row.oid(column, REGCLASSOID));
    let lists = [c"columns", c"other_columns"].map(|column| row.column_numbers(column));
    Some((
        Link::of_lists([from?, to?], lists),
        Origin::named(&row.text(c"origin")?)?,
    ))
}

fn key(column: i16, table: Oid) -> [Key<'static>; 1] {
    [(column, Written::Oid(REGCLASSOID, Some(table)))]
}

impl Links {
    /// `None` until the extension is updated from 0.1.0.
    pub fn find() -> Option<Self> {
        Store::open(c"selectivity_sample_data").filter(|data| !data.is_table())?;
        Store::open(c"selectivity_link_settings").map(Self)
    }

    /// The store by the index for each end, and that end's column.
    fn ends(self) -> [(Store, i16); 2] {
        [
            (self.0.by(c"selectivity_link_settings_key"), 1),
            (self.0.by(c"selectivity_link_settings_other"), 3),
        ]
    }

    /// Those that have the table at an end, its foreign keys included.
    pub fn of(self, table: Oid) -> Vec<(Link, Origin)> {
        let mut found = Vec::new();
        for (store, column) in self.ends() {
            store.scan(&key(column, table), |row| found.extend(stored(row)));
        }
        let keys = constraints::foreign_keys(table).into_iter();
        let mut all: Vec<(Link, Origin)> = Vec::new();
        for own in found
            .into_iter()
            .chain(keys.map(|(tables, lists)| (Link::of_lists(tables, lists), Origin::ForeignKey)))
        {
            all.extend(all.iter().all(|known| known.0 != own.0).then_some(own));
        }
        all
    }

    /// The tables at the first end of those that calls have made.
    pub fn tables(self) -> Vec<Oid> {
        let mut found = Vec::new();
        self.0
            .scan(&[], |row| found.extend(row.oid(c"relation", REGCLASSOID)));
        found
    }

    pub fn origin(self, link: &Link) -> Option<Origin> {
        self.of(link.from)
            .into_iter()
            .find(|own| own.0 == *link)
            .map(|own| own.1)
    }

    /// Forgets those at a table for which `is_gone`. Whoever is in the way is forgetting them too.
    pub fn forget(self, table: Oid, patience: Patience, is_gone: impl Fn(&Link) -> bool) {
        for (store, column) in self.ends() {
            store.take(&key(column, table), patience, |row| {
                stored(row).filter(|own| is_gone(&own.0))
            });
        }
    }

    pub fn save(self, link: &Link, origin: Origin) {
        self.forget(link.from, Patience::Wait, |own| own == link);
        let [own, other] = [0, 1].map(|end| {
            link.key
                .iter()
                .map(|pair| Oid::from(pair[end] as u32))
                .collect::<Vec<_>>()
        });
        self.0.insert(&[
            Written::Oid(REGCLASSOID, Some(link.from)),
            Written::Oids(INT2ARRAYOID, Some(&own)),
            Written::Oid(REGCLASSOID, Some(link.to)),
            Written::Oids(INT2ARRAYOID, Some(&other)),
            Written::Text(Some(origin.name())),
        ]);
    }
}
