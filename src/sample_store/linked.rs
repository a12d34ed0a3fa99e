//! The directions of links that one query may use, with the privileges and the freshness checked.

use std::rc::Rc;

use pgrx::pg_sys::Oid;

use super::loaded::Loaded;
use super::sampled::{self, Sampled};
use crate::estimate::{LinkedKeys, SampledColumn};
use crate::model::linked::Age;
use crate::pg::planner::Relation;
use crate::pg::store::Patience;
use crate::pg::{catalog, counters};
use crate::sample::{Bitmap, KEYS, Reach, Segment};
use crate::stats::Columns;

#[derive(Clone)]
pub struct Linked {
    source: Rc<Loaded>,
    loaded: Rc<Loaded>,
}

/// The size of a table's sample.
pub struct Size {
    pub rows: usize,
    /// Those of the table.
    pub table_rows: f64,
    pub age: Age,
}

fn sample(table: Oid) -> Option<Rc<Loaded>> {
    let loaded = Loaded::of(table, Patience::GiveUp)?.ok()?;
    (loaded.damage().is_none() && loaded.header.rows() > 0).then_some(loaded)
}

pub(super) fn live_rows(sample: &Loaded) -> f64 {
    let segments = sample.header.segments.iter();
    segments
        .map(|segment| segment.live_rows)
        .sum::<f64>()
        .max(sample.header.rows() as f64)
}

/// The sample of the table that a direction leads to, unless that has been replaced since.
fn target_of(link: &Loaded) -> Option<Rc<Loaded>> {
    let reach = link.header.reach.as_ref()?;
    sample(reach.table.into()).filter(|sample| sample.header.id == reach.target)
}

pub fn has_links(table: Oid) -> bool {
    sample(table).is_some_and(|sample| !sample.links(Patience::GiveUp).is_empty())
}

impl Linked {
    fn all_of(source: &Rc<Loaded>) -> impl Iterator<Item = Self> {
        let links = source.links(Patience::GiveUp).iter();
        links.map(|loaded| Self {
            source: source.clone(),
            loaded: loaded.clone(),
        })
    }

    /// Those that start from a table of the query, if its sample is in use.
    pub fn all_from(relation: Relation) -> Vec<Self> {
        let source = relation
            .table()
            .filter(|_| relation.is_stored() || relation.has_children())
            .and_then(sample);
        let source = source.filter(|source| sampled::current(source, relation).is_some());
        source.iter().flat_map(Self::all_of).collect()
    }

    /// The planner has not counted a partitioned table's rows, so those are the sample's count.
    pub fn sample_of(relation: Relation) -> Option<Size> {
        let sample = sample(relation.table()?)?;
        let table_rows = if relation.has_children() {
            live_rows(&sample)
        } else {
            relation.tuples()
        };
        let (_, drift) = sampled::current(&sample, relation)?;
        let changed = (drift.changed + drift.grown).min(1.0);
        let is_later = |writer| counters::is_later(writer, sample.stamp.taken_in);
        let is_analyzed = |then: &Segment| {
            counters::analyzed_in(then.table.into())
                .into_iter()
                .any(is_later)
        };
        Some(Size {
            age: Age {
                changed,
                is_superseded: changed > 0.0 && sample.header.segments.iter().any(is_analyzed),
            },
            rows: sample.header.rows(),
            table_rows: table_rows.max(1.0),
        })
    }

    pub fn reach(&self) -> &Reach {
        self.loaded.header.reach.as_ref().expect("it is a link's")
    }

    /// The table that it leads to.
    pub fn table(&self) -> Oid {
        self.reach().table.into()
    }

    /// No sampled row has two matches.
    pub fn is_unique(&self) -> bool {
        self.reach().is_exact && self.reach().most_degree <= 1.0
    }

    /// Whether the user may read the key's columns at one end, in every row.
    fn is_readable(&self, relation: Relation, end: usize) -> bool {
        self.reach()
            .key
            .iter()
            .all(|pair| relation.may_read_all_rows(Some(pair[end])))
    }

    fn may_reach(&self, target: Relation) -> bool {
        self.is_readable(target, 1)
            && self.loaded.damage().is_none()
            && target_of(&self.loaded).is_some_and(|own| sampled::current(&own, target).is_some())
    }

    pub fn may_use(&self, source: Relation, target: Relation) -> bool {
        self.is_readable(source, 0) && self.may_reach(target)
    }

    pub fn keys(&self) -> Option<Rc<dyn LinkedKeys>> {
        Some(self.loaded.column(KEYS)?.0)
    }

    /// The rows of the sample that it starts from, whose key begins with a NULL.
    pub fn null_keys(&self) -> Option<Bitmap> {
        let (column, _) = self.source.column(self.reach().key.first()?[0])?;
        Some(column.codes().scan(0..self.source.header.rows(), 0..1))
    }

    /// Its stored rows, for a filter to be marked on.
    pub fn rows(&self, columns: &Columns, target: Relation) -> Option<Sampled> {
        Sampled::of_link(columns, target, &self.loaded)
    }
}

/// The table that a link leads to, which the query need not name.
pub struct Parent {
    sample: Rc<Loaded>,
    pub rows: usize,
    pub table_rows: f64,
    pub is_partitioned: bool,
}

impl Parent {
    /// `None` unless the user may read its key by their own privileges.
    pub fn of(upward: &Linked) -> Option<Self> {
        let sample = sample(upward.table()).filter(|sample| !sample.has_lost_file)?;
        let is_readable = |pair: &[i16; 2]| catalog::may_read(upward.table(), Some(pair[1]));
        upward.reach().key.iter().all(is_readable).then(|| Self {
            rows: sample.header.rows(),
            table_rows: live_rows(&sample),
            is_partitioned: sample.header.segments.len() > 1,
            sample,
        })
    }

    /// The other direction of a link from `child`.
    pub fn back(&self, upward: &Linked, child: Relation) -> Option<Linked> {
        let (key, table) = (&upward.reach().key, upward.source.place.relation);
        let is_back = |link: &Linked| {
            let own = &link.reach().key;
            link.table() == table
                && own.len() == key.len()
                && own.iter().all(|[a, b]| key.contains(&[*b, *a]))
        };
        Linked::all_of(&self.sample)
            .find(is_back)
            .filter(|link| link.may_reach(child))
    }
}
