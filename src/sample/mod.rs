//! Stored rows: their encoding, the scans over them, and what a count of them says. `sample_store/`
//! encodes and decodes samples, and `model/` counts on them. Nothing here calls the server.

mod bitmap;
pub mod combine;
mod encoding;
mod kernels;
mod logic;

pub use bitmap::{Bitmap, Marks};
pub use encoding::{Damage, EncodedColumn, Header, Layout, Segment};
pub use kernels::Codes;
pub use logic::{Connective, Truth};
