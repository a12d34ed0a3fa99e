//! The boundary with the server. All `unsafe` code is here, behind safe types.
#![allow(unsafe_code)]

pub mod attach;
mod cache;
mod call;
mod catalog;
mod column;
mod compat;
mod compiled;
mod error;
pub mod explain;
pub mod factor_function;
mod guard;
mod memo;
mod memory;
mod node;
mod operator;
pub mod plan;
mod planner;
mod read;
mod run;
pub mod sample;
mod scope;
mod server;
pub mod settings;
mod store;
mod table;
mod text;
pub mod wrapper;

pub(crate) use call::sql_function;
pub use call::{Call, Field, Returned};
pub use error::{Code, Error};
pub use operator::Kind;
pub use text::is_unicode;

pgrx::pg_module_magic!(name, version);

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn _PG_init() {
    error::prepare();
    let start = || {
        settings::define();
        cache::watch_catalogs();
        explain::install_hook();
        run::install_hook();
        scope::install_hook();
        sample::install_hook();
        sample::watch_tables();
    };
    // SAFETY: this frame holds nothing to drop.
    unsafe { error::boundary(start) };
}
