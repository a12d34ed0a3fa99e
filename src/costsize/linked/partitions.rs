//! Shares out a partitionwise join's rows among its partitions, in the proportions that the server
//! finds. No hook runs after the last of them, so each new one rescales those before it.

use rustc_hash::FxHashMap;

use super::graph::Set;
use crate::costsize::paths;
use crate::pg::memo::Memo;
use crate::pg::planner::NewPaths;

/// The earlier ones are left alone while their sum is within this factor, so that the work is not
/// quadratic.
const NEAR_ENOUGH: f64 = 1.02;

#[derive(Default)]
struct Shares {
    /// The server's rows for each partition, by its place.
    servers: FxHashMap<usize, f64>,
    total: f64,
    /// The total that the partitions were last scaled by.
    applied: f64,
}

thread_local! {
    static SHARES: Memo<FxHashMap<Set, Shares>> = Memo::default();
}

/// `rows` are those of the whole join. A partition of a partition is left to the server.
pub fn adjust(paths: &NewPaths, nodes: Set, rows: f64) {
    let (joined, all) = (paths.relation(), paths.and_siblings());
    let Some(place) = all
        .iter()
        .position(|own| own.as_ref().is_some_and(|own| own.relation() == joined))
    else {
        return;
    };
    let changes: Vec<(usize, f64)> = Memo::with(&SHARES, joined.planner(), |known| {
        let shares = known.entry(nodes).or_default();
        let own = *shares.servers.entry(place).or_insert_with(|| {
            shares.total += joined.info().rows;
            joined.info().rows
        });
        if shares.total <= NEAR_ENOUGH * shares.applied {
            return vec![(place, own / shares.applied)];
        }
        shares.applied = shares.total;
        shares
            .servers
            .iter()
            .map(|(place, own)| (*place, own / shares.total))
            .collect()
    });
    for (place, share) in changes {
        if let Some(Some(partition)) = all.get(place) {
            paths::set_joined_rows(partition, rows * share);
        }
    }
}
