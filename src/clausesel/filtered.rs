//! A table's filter, marked on its sample and on the rows that links have stored of it.

use std::rc::Rc;

use super::{filter, stored};
use crate::model::linked::{Age, Arm, Side, Spread, Target};
use crate::pg::node::Expr;
use crate::pg::planner::{Relation, clamp_rows};
use crate::sample::Bitmap;
use crate::sample_store::linked::Linked;

#[derive(Clone)]
pub struct Filtered {
    pub relation: Relation,
    pub side: Rc<Side>,
    /// The restrictions that can be marked, and the selectivities of the others and of all.
    counted: Vec<Expr>,
    uncounted: f64,
    pub share: f64,
    pub table_rows: f64,
    pub age: Age,
}

impl Filtered {
    pub fn of(relation: Relation) -> Option<Self> {
        Self::by(relation, relation.filter(), Some(relation.info().rows))
    }

    /// By some of its restrictions, and the rows that those leave if that is known.
    pub fn by(relation: Relation, restrictions: Vec<Expr>, rows: Option<f64>) -> Option<Self> {
        let sample = Linked::sample_of(relation)?;
        let whole = (relation.is_stored() && !restrictions.is_empty())
            .then(|| filter::of_relation(relation, &restrictions));
        let rows = rows.or_else(|| match &whole {
            Some(whole) => Some(clamp_rows(sample.table_rows * whole.as_ref()?.whole.get())),
            None => restrictions.is_empty().then_some(sample.table_rows),
        })?;
        let share = if restrictions.is_empty() {
            1.0
        } else {
            (rows / sample.table_rows).min(1.0)
        };
        let (counted, survivors, uncounted) =
            match whole.flatten().and_then(|whole| whole.survivors.clone()) {
                Some(survivors) => (restrictions, Some(survivors), 1.0),
                None => stored::countable(relation, &restrictions, share),
            };
        // The sample may have been replaced since the filter was marked.
        survivors
            .as_ref()
            .is_none_or(|rows| rows.rows() == sample.rows)
            .then_some(())?;
        let coverage = sample.rows as f64 / sample.table_rows;
        let side = Rc::new(Side::new(
            rows,
            coverage,
            sample.rows,
            survivors,
            relation.has_children(),
        ));
        Some(Self {
            relation,
            side,
            counted,
            uncounted,
            share,
            table_rows: sample.table_rows,
            age: sample.age,
        })
    }

    /// Whether its sampled rows are known to pass all of the filter.
    pub fn is_exact(&self) -> bool {
        self.counted.len() == self.relation.filter().len()
    }

    /// The share of its passing rows whose key in a link is NULL, if the sample shows that.
    pub fn null_share(&self, link: &Linked) -> Option<f64> {
        let nulls = link.null_keys().filter(|_| self.uncounted == 1.0)?;
        let both = self
            .side
            .survivors()
            .map_or(nulls.count(), |rows| rows.count_with(&nulls));
        Some(both as f64 / self.side.passing.max(1) as f64)
    }

    /// The most of its passing rows that can be newer than its sample.
    pub fn new_rows(&self) -> f64 {
        self.side.rows.min(self.age.changed * self.table_rows)
    }

    /// That of a link that leads to this table from the rows of `side`. `back` is its other direction.
    pub fn spread(&self, link: &Linked, back: Option<&Linked>, side: &Side) -> Spread {
        let ratio = self.table_rows * side.coverage / side.sampled as f64;
        Spread::of(link.reach(), back.map(Linked::reach), ratio)
    }

    /// That link, with the two filters.
    pub fn reached_by(
        &self,
        link: &Linked,
        back: Option<&Linked>,
        side: Rc<Side>,
    ) -> Option<Rc<Arm>> {
        let survivors = match link.reach().is_borrowed {
            true => self.side.survivors().map(Bitmap::in_order),
            false => stored::survivors(self.relation, &self.counted, Some(link))
                .map(|rows| rows.in_order()),
        };
        let target = Target {
            uncounted: if survivors.is_some() {
                self.uncounted
            } else {
                self.share
            },
            share: self.share,
            survivors: survivors.map(Rc::new),
        };
        (side.sampled == link.reach().source_rows).then_some(())?;
        let spread = self.spread(link, back, &side);
        Some(Rc::new(Arm::new(
            side,
            link.keys()?,
            link.reach(),
            spread,
            target,
        )))
    }
}
