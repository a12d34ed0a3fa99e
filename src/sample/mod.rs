//! Stored rows: their encoding, the scans over them, and what a count of them says. `sample_store/`
//! encodes and decodes samples, and `model/` counts on them. Nothing here calls the server.

mod bitmap;
mod column;
pub mod combine;
mod header;
mod kernels;
mod keys;
mod logic;
mod lookups;
mod seal;

pub use bitmap::{BLOCK_ROWS, Bitmap, Marks, RowBits};
pub use column::{ColumnMap, PlainColumn};
pub use header::{Epoch, Header, Layout, Reach, Segment, Witness};
pub use kernels::Codes;
pub use keys::{KEYS, Keys, MOST_KNOWN, Matches};
pub use logic::{Connective, Truth};
pub use lookups::Known;
pub use seal::{Damage, FORMAT};
