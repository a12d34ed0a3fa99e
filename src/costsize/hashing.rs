//! Keeps `IN (subquery)` hashed if the server would have hashed it. The planner hashes a subquery only
//! if its rows fit in memory, and otherwise reads them all for each outer row, whatever that costs. So a
//! truer, higher estimate could turn a second into hours.

use crate::pg::memo::Memo;
use crate::pg::planner::{Planner, UpperPaths};

/// By how many times our estimates exceed the server's.
struct Raised {
    /// The factors of a query level's relations and steps, and the largest of its joins'.
    product: f64,
    join: f64,
}

impl Default for Raised {
    fn default() -> Self {
        Self {
            product: 1.0,
            join: 1.0,
        }
    }
}

thread_local! {
    static RAISED: Memo<Raised> = Memo::default();
}

fn change(planner: Planner, change: impl FnOnce(&mut Raised)) {
    if !planner.info().parent_root.is_null() {
        Memo::with(&RAISED, planner, change);
    }
}

pub fn note(planner: Planner, factor: f64) {
    change(planner, |raised| raised.product *= factor);
}

pub fn note_join(planner: Planner, factor: f64) {
    change(planner, |raised| raised.join = raised.join.max(factor));
}

/// The product of the rows of a subquery's relations, as a logarithm.
pub fn volume(planner: Planner) -> f64 {
    let bases = planner
        .relations()
        .filter(|own| own.is_base() && own.info().rows > 0.0);
    bases.map(|own| own.info().rows.ln()).sum()
}

/// For a query level's last paths.
pub fn settle(paths: &UpperPaths) -> Option<()> {
    let factor = Memo::peek(&RAISED, paths.planner, |raised| {
        raised.product * raised.join
    })?;
    if !paths.planner.is_in_expression() {
        note(paths.planner.and_outer().nth(1)?, factor);
        return None;
    }
    let (rows, most) = (paths.rows()?, paths.most_hashed_rows()?);
    (rows > most && rows / factor <= most).then(|| paths.set_rows(most))
}
