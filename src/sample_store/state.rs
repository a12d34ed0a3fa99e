//! What `selectivity_samples` and the explanations say of a table's sample.

use pgrx::pg_sys::Oid;

use super::freshness::Reason;
use super::loaded::Loaded;
use super::pieces::{Pieces, Place};
use super::settings::Settings;
use crate::pg::store::Patience;
use crate::pg::{catalog, compat, counters, tables};

pub struct State {
    pub rows: usize,
    pub bytes: usize,
    pub taken: Option<i64>,
    /// Why it is set aside.
    pub set_aside: Option<String>,
    /// It is in use, but the table has changed and has been analyzed since.
    pub is_superseded: bool,
}

impl State {
    /// Why it should be taken anew.
    pub fn reason(self) -> Option<String> {
        let superseded = "the table has changed and its statistics are newer, so they overrule it";
        self.set_aside
            .or_else(|| self.is_superseded.then(|| superseded.to_owned()))
    }
}

/// Whether some table under the relation has changed and was analyzed after the sample was taken,
/// or why the part of one is set aside.
fn is_superseded(relation: Oid, loaded: &Loaded) -> Result<bool, Reason> {
    let mut found = false;
    for table in tables::inheritors(relation) {
        if catalog::is_unlogged_on_standby(table) {
            return Err("the table is unlogged, so a standby does not have it");
        }
        if let Some(pages) = tables::pages(table) {
            let (_, drift) = loaded.rows_of(table, pages, true)?;
            let is_later = |writer| counters::is_later(writer, loaded.stamp.taken_in);
            found |= drift.changed + drift.grown > 0.0
                && counters::analyzed_in(table).into_iter().any(is_later);
        }
    }
    Ok(found)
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
    Settings::find()?.get(relation)?;
    let entry = Loaded::of(relation, Patience::Wait);
    let verdict = match &entry {
        Some(Ok(loaded)) => match loaded.damage() {
            Some(damage) => Err(damage),
            None => is_superseded(relation, loaded).map_err(str::to_owned),
        },
        Some(Err(damage)) => Err(damage.clone()),
        None => Err(
            "it has no rows, as after a restore, or once a partition was detached or dropped"
                .to_owned(),
        ),
    };
    let loaded = entry.and_then(Result::ok);
    Some(State {
        rows: loaded.as_ref().map_or(0, |loaded| loaded.header.rows()),
        bytes: Pieces::find()?.bytes(Place::sample(relation)),
        taken: loaded.map(|loaded| loaded.stamp.taken),
        is_superseded: verdict == Ok(true),
        set_aside: verdict.err(),
    })
}
