//! What `selectivity_samples` and the explanations say of a table's sample.

use pgrx::pg_sys::Oid;

use super::exclusions;
use super::freshness::{HEAVY_CHANGE, Reason};
use super::loaded::Loaded;
use super::pieces::{Pieces, Place};
use super::settings::Settings;
use crate::pg::store::Patience;
use crate::pg::{catalog, compat, counters, tables};
use crate::sample::Layout;

pub struct State {
    pub rows: usize,
    pub bytes: usize,
    pub taken: Option<i64>,
    /// Why it is set aside.
    pub set_aside: Option<String>,
    /// It is in use, but the table has changed and has been analyzed since.
    pub is_superseded: bool,
    /// It has come half the way to being set aside, in some partition.
    pub is_ageing: bool,
    /// It is to have every column, and the table has gained one.
    pub lacks_columns: bool,
}

impl State {
    /// Why it should be taken anew.
    pub fn reason(self) -> Option<String> {
        let superseded = "the table has changed and its statistics are newer, so they overrule it";
        self.set_aside
            .or_else(|| self.is_superseded.then(|| superseded.to_owned()))
    }
}

#[derive(Clone, Copy, Default)]
struct Age {
    is_superseded: bool,
    is_ageing: bool,
}

/// That of the oldest table under the relation, or why the part of one is set aside.
fn age(relation: Oid, loaded: &Loaded) -> Result<Age, Reason> {
    let mut found = Age::default();
    for table in tables::inheritors(relation) {
        if catalog::is_unlogged_on_standby(table) {
            return Err("the table is unlogged, so a standby does not have it");
        }
        if let Some(pages) = tables::pages(table) {
            let (_, drift) = loaded.rows_of(table, pages, true)?;
            let is_later = |writer| counters::is_later(writer, loaded.stamp.taken_in);
            found.is_superseded |= drift.changed + drift.grown > 0.0
                && counters::analyzed_in(table).into_iter().any(is_later);
            found.is_ageing |= drift.changed + drift.grown > HEAVY_CHANGE / 2.0;
        }
    }
    Ok(found)
}

fn lacks_columns(relation: Oid, loaded: &Loaded) -> bool {
    let excluded = exclusions::of(relation);
    tables::attributes(relation).into_iter().any(|own| {
        let is_it = |stored: &Layout| stored.number == own.layout.number;
        !excluded.columns.contains(&own.name) && !loaded.header.columns.iter().any(is_it)
    })
}

/// Whether nothing is known to have changed under the relation.
pub(super) fn is_unchanged(relation: Oid, loaded: &Loaded) -> bool {
    let is_same = |table: Oid| {
        let drift = tables::pages(table).map(|pages| loaded.rows_of(table, pages, true));
        drift.is_none_or(|drift| drift.is_ok_and(|(_, drift)| drift.changed + drift.grown == 0.0))
    };
    tables::inheritors(relation).into_iter().all(is_same)
}

/// `None` if the table has no sample, or with `owner_only`, if the caller does not own it.
pub fn state(relation: Oid, owner_only: bool) -> Option<State> {
    catalog::relation_name(relation).filter(|_| !owner_only || compat::owns_relation(relation))?;
    let shape = Settings::find()?.get(relation)?.shape;
    let entry = Loaded::of(relation, Patience::Wait);
    let verdict = match &entry {
        Some(Ok(loaded)) => match loaded.damage() {
            Some(damage) => Err(damage),
            None => age(relation, loaded).map_err(str::to_owned),
        },
        Some(Err(damage)) => Err(damage.clone()),
        None if exclusions::of(relation).is_whole => {
            Err("the table is excluded from sampling".to_owned())
        }
        None => Err(
            "it has no rows, as after a restore, or once a partition was detached or dropped"
                .to_owned(),
        ),
    };
    let loaded = entry.and_then(Result::ok);
    Some(State {
        rows: loaded.as_ref().map_or(0, |loaded| loaded.header.rows()),
        bytes: Pieces::find()?.bytes(Place::sample(relation)),
        taken: loaded.as_ref().map(|loaded| loaded.stamp.taken),
        is_superseded: verdict.as_ref().is_ok_and(|age| age.is_superseded),
        is_ageing: verdict.as_ref().is_ok_and(|age| age.is_ageing),
        lacks_columns: shape.columns.is_none()
            && loaded.is_some_and(|loaded| lacks_columns(relation, &loaded)),
        set_aside: verdict.err(),
    })
}
