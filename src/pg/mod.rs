//! Safe wrappers of the server, and no estimation. All `unsafe` code is here.
//!
//! A safe function takes no raw pointer or datum on trust: it checks a tag, a type or a signature,
//! or it takes a handle that only this folder can make. Three rules are left to the callers:
//!
//! - `Expr`, `Planner`, `Relation` and their kin point into the memory of the query in hand. They are
//!   used with that query alone, and kept past a call only in a `Memo`. A reference from `info` or
//!   `get` is not held across a call that changes the node.
//! - The body of a `sql_function!` returns the type that SQL declares. A check would cost each row.
//! - A sample's bytes are trusted when they are read, as a table's are. A `Mapping` is made only of
//!   a file that holds such bytes and does not change.
#![allow(unsafe_code)]

pub mod bgworker;
pub mod cache;
pub mod call;
pub mod catalog;
pub mod compat;
pub mod constraints;
pub mod counters;
pub mod database;
pub mod datum;
pub mod ddl;
pub mod error;
pub mod executor;
pub mod extension;
pub mod gates;
pub mod guard;
pub mod hooks;
pub mod index;
mod list;
pub mod lookups;
pub mod mapping;
pub mod memo;
mod memory;
pub mod node;
pub mod pace;
pub mod planner;
pub mod request;
pub mod rows;
pub mod runs;
pub mod sandbox;
pub mod settings;
pub mod shmem;
pub mod statement;
pub mod statistic;
pub mod store;
mod syscache;
pub mod tables;
pub mod text;

pub use list::Few;

pgrx::pg_module_magic!(name, version);

/// # Safety
/// As for [`error::boundary`].
pub unsafe fn load(start: fn()) {
    error::prepare();
    let all = || {
        cache::watch_catalogs();
        statement::install_hook();
        sandbox::install_hook();
        start();
    };
    // SAFETY: the caller's promise.
    unsafe { error::boundary(all) };
}
