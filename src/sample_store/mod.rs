//! Takes, stores and loads samples and links. `api/`, the worker and the hook after ANALYZE change them,
//! and an estimate reads one through `Sampled` or `Linked`.

pub mod automatic;
mod dictionary;
mod draw;
pub mod exclude;
pub mod exclusions;
pub mod follow;
mod freshness;
pub mod linked;
pub mod links;
mod loaded;
mod locks;
pub mod manage;
mod pieces;
mod reservoir;
pub mod restore;
mod sampled;
mod settings;
mod shared;
mod state;
pub mod tune;

use pgrx::pg_sys::Oid;

pub use draw::{can_be_sampled, on_store};
pub use sampled::Sampled;
pub use settings::{Definition, Shape};
pub use state::state;

use crate::pg::store::Patience;

pub fn exists(relation: Oid) -> bool {
    loaded::Loaded::of(relation, Patience::GiveUp).is_some()
}
