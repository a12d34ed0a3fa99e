//! What loading the library sets up. The server calls it as `_PG_init`.

use crate::feedback::presence;
use crate::pg::planner::sizing;
use crate::pg::{bgworker, hooks, runs};
use crate::{costsize, executor, guc, sample_store, worker};

hooks::on_load!(start);
bgworker::main!(worker::run);

fn start() {
    guc::define();
    // It asks the processor what it can do, which is slow in a virtual machine. A preloaded library
    // passes the answer on to every backend.
    crc32fast::Hasher::new();
    sizing::while_sizing(costsize::postponed::postpone);
    hooks::after_paths(costsize::adjust);
    hooks::after_join_paths(costsize::adjust_join);
    hooks::after_upper_paths(costsize::adjust_upper);
    hooks::for_derived_columns(costsize::distinct_values);
    hooks::after_analyze(sample_store::manage::refresh_analyzed);
    runs::watch(executor::WATCHER);
    sample_store::on_store(presence::note_repair);
}
