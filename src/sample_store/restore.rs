//! Brings in samples from elsewhere: their settings from a dump, and all of them from the tables of
//! release 0.1.0.

use pgrx::pg_sys::{self, Oid};

use super::pieces::Pieces;
use super::settings::{Definition, Settings, Shape};
use super::{draw, exclusions, manage};
use crate::pg::catalog;
use crate::pg::store::Store;

/// It locks no table, since a parallel restore may be building indexes and keys on them.
pub fn settings(definition: &Definition) {
    manage::check_rows(&definition.shape);
    manage::check_owner(definition.relation);
    draw::check(definition);
    Settings::open().save(definition);
}

/// pg_dump creates some materialized views after it has loaded the data, so settings that name no
/// relation are kept for one.
pub fn await_view(name: &[String], shape: &Shape) {
    manage::check_rows(shape);
    Settings::open().save_awaited(name, shape);
}

/// A materialized view has been created or refreshed. A parallel restore may create one while the
/// settings are still being loaded, but it refreshes them all at its end.
pub fn view_filled(relation: Oid) {
    let is_view = catalog::relation_kind(relation) == pg_sys::RELKIND_MATVIEW;
    if let Some((schema, name)) = catalog::relation_name(relation).filter(|_| is_view)
        && let Some(settings) = Settings::find()
    {
        let name = [schema, name];
        exclusions::take_up_awaited(relation, &name);
        if let Some(shape) = settings.take_awaited(Some(&name))
            && settings.get(relation).is_none()
        {
            settings.save(&Definition { relation, shape });
        }
    }
}

/// The restore is over, so what is still awaited will not come.
pub fn stop_awaiting() {
    Settings::open().take_awaited(None);
}

/// `values` is `None` if they are not to be trusted.
pub fn from_release_1(settings: Store, values: Option<Store>) {
    let new = Settings::open();
    let mut definitions = Settings::of_release_1(settings).all();
    definitions.retain(|definition| catalog::has_relation(definition.relation));
    definitions
        .iter()
        .for_each(|definition| new.save(definition));
    if let Some(values) = values {
        Pieces::open().copy_from(Pieces::of_release_1(values), |relation| {
            new.get(relation).is_some()
        });
    }
}
