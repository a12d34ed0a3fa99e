//! The wrappers of the server: errors, the sandbox and the caches.

mod caches;
mod error_crossings;
mod sandbox;
