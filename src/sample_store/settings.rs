//! Which tables are sampled, and how. A dump has this, and not the values.

use pgrx::pg_sys::{INT4OID, Oid, REGCLASSOID};

use crate::pg::error::{Code, Error};
use crate::pg::store::{Key, Patience, Row, Store, Written};
use crate::pg::tables;

#[derive(Clone, PartialEq)]
pub struct Shape {
    pub rows: i32,
    /// `None` is every column that the table has at the time.
    pub columns: Option<Vec<String>>,
    /// The worker took it, and may drop it.
    pub is_automatic: bool,
}

impl Shape {
    pub const AUTOMATIC: &str = "automatic";

    pub fn manual(rows: i32) -> Self {
        Self {
            rows,
            columns: None,
            is_automatic: false,
        }
    }
}

pub struct Definition {
    pub relation: Oid,
    pub shape: Shape,
}

impl Definition {
    /// Whether exclusions leave nothing of it.
    pub fn is_excluded(&self) -> bool {
        let excluded = super::exclusions::of(self.relation);
        let all = || {
            tables::attributes(self.relation)
                .into_iter()
                .map(|own| own.name)
                .collect()
        };
        excluded.is_whole
            || (!excluded.columns.is_empty()
                && excluded.covers(&self.shape.columns.clone().unwrap_or_else(all)))
    }
}

#[derive(Clone, Copy)]
pub struct Settings(Store);

fn shape(row: &Row) -> Shape {
    Shape {
        rows: row.number(c"sample_rows", INT4OID).unwrap_or(0) as i32,
        columns: row.names(c"columns"),
        is_automatic: row.text(c"origin").as_deref() == Some(Shape::AUTOMATIC),
    }
}

fn definition(row: &Row) -> Option<Definition> {
    Some(Definition {
        relation: row.oid(c"relation", REGCLASSOID)?,
        shape: shape(row),
    })
}

fn key(relation: Oid) -> [Key<'static>; 1] {
    [(1, Written::Oid(REGCLASSOID, Some(relation)))]
}

pub fn missing() -> ! {
    let message = "pg_selectivity's store for samples is missing";
    Error::new(Code::ERRCODE_UNDEFINED_TABLE, message).raise()
}

impl Settings {
    /// Until the extension is updated from 0.1.0, they are in a table.
    pub fn find() -> Option<Self> {
        let found = match Store::open(c"selectivity_sampled") {
            Some(table) => table.by(c"selectivity_sampled_pkey"),
            None => {
                Store::open(c"selectivity_sample_settings")?.by(c"selectivity_sample_settings_key")
            }
        };
        Some(Self(found))
    }

    pub fn open() -> Self {
        Self::find().unwrap_or_else(|| missing())
    }

    pub fn of_release_1(table: Store) -> Self {
        Self(table)
    }

    pub fn oid(self) -> Oid {
        self.0.oid()
    }

    pub fn all(self) -> Vec<Definition> {
        let mut found = Vec::new();
        self.0.scan(&[], |row| found.extend(definition(row)));
        found.sort_by_key(|definition| definition.relation.to_u32());
        found.dedup_by_key(|definition| definition.relation);
        found
    }

    pub fn get(self, relation: Oid) -> Option<Definition> {
        let mut found = None;
        self.0.scan(&key(relation), |row| found = definition(row));
        found
    }

    pub fn save(self, definition: &Definition) {
        // A needless write would conflict with a serializable reader.
        if self
            .get(definition.relation)
            .is_none_or(|old| old.shape != definition.shape)
        {
            self.remove(definition.relation);
            self.insert(Some(definition.relation), &definition.shape, None);
        }
    }

    /// Whether there was one.
    pub fn remove(self, relation: Oid) -> bool {
        !self
            .0
            .take(&key(relation), Patience::Wait, |_| Some(()))
            .is_empty()
    }

    /// Keeps the settings of a relation that is not there yet, under its schema and name.
    pub fn save_awaited(self, name: &[String], shape: &Shape) {
        self.take_awaited(Some(name));
        self.insert(None, shape, Some(name));
    }

    /// Removes those that are kept under a name, or all such.
    pub fn take_awaited(self, name: Option<&[String]>) -> Option<Shape> {
        let pick = |row: &Row| {
            let awaited = row.names(c"awaited")?;
            name.is_none_or(|name| name == awaited).then(|| shape(row))
        };
        self.0.take(&[], Patience::GiveUp, pick).pop()
    }

    fn insert(self, relation: Option<Oid>, shape: &Shape, awaited: Option<&[String]>) {
        let fields = [
            Written::Oid(REGCLASSOID, relation),
            Written::Int(shape.rows),
            Written::Names(shape.columns.as_deref()),
            Written::Names(awaited),
            Written::Text(Some(if shape.is_automatic {
                Shape::AUTOMATIC
            } else {
                "manual"
            })),
        ];
        self.0
            .insert(&fields[..if self.0.is_table() { 3 } else { 5 }]);
    }
}
