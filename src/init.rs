//! What loading the library sets up. The server calls it as `_PG_init`.

use crate::pg::hooks;
use crate::{costsize, guc, sample_store};

hooks::on_load!(start);

fn start() {
    guc::define();
    hooks::after_paths(costsize::adjust);
    hooks::after_analyze(|relation, skip_locked| _ = sample_store::refresh(relation, skip_locked));
}
