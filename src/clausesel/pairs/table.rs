//! The sampled rows of a table that pass its filter, found once for all of its joins.

use std::cell::RefCell;

use rustc_hash::FxHashMap;

use super::Join;
use crate::clausesel::context::{EstimateContext, EstimateParams};
use crate::clausesel::read::Reader;
use crate::estimate::{ClauseId, Connective, Sample, Verdict};
use crate::model::{self, pairs::Side};
use crate::pg::node::Expr;
use crate::pg::planner::Relation;
use crate::sample_store::Sampled;

/// A filter that has to be run row by row is run on at most this many, and on no fewer than the
/// second number unless they are all. Both are guesses.
const MOST_RUNS: usize = 4096;
const FEWEST_RUNS: usize = 100;

#[derive(Clone)]
pub struct Filtered {
    pub side: Side,
    /// Otherwise the filter could not be applied, and is taken to be independent of the join.
    pub is_exact: bool,
}

/// A relation, the clauses that filter it, and whether its sample may be thinned to run them.
type Request = (Relation, Vec<Expr>, bool);

#[derive(Default)]
pub struct Tables(RefCell<FxHashMap<Request, Filtered>>);

impl Tables {
    /// `None` if no row passes.
    pub(super) fn filtered(&self, join: &Join, side: usize, sampled: &Sampled) -> Option<Filtered> {
        let relation = join.relations[side];
        let mut clauses = relation.filter();
        clauses.extend(&join.one_sided[side]);
        // Matching needs every row that it can get, and no guard.
        let request = (relation, clauses, !join.is_plain());
        let known = self.0.borrow().get(&request).cloned();
        let filtered = known.or_else(|| {
            let filtered = filter(&request, sampled)?;
            self.0.borrow_mut().insert(request, filtered.clone());
            Some(filtered)
        });
        filtered.filter(|filtered| !filtered.side.rows.is_empty())
    }
}

fn filter((relation, clauses, may_thin): &Request, sampled: &Sampled) -> Option<Filtered> {
    let coverage = match sampled.is_complete() {
        true => 1.0,
        false => sampled.rows.len() as f64 / sampled.table_rows(),
    };
    let rows = sampled.rows.start as u32..sampled.rows.end as u32;
    let mut side = Side::new(relation.table()?.to_u32(), rows.collect(), coverage);
    let is_exact = clauses.is_empty() || {
        let context = EstimateParams::for_planner(relation.planner(), 0, None).context(None);
        let predicate = Reader::everything(&context).read(clauses);
        if let Some(passing) = model::survivors(&predicate, context.options, &context) {
            let start = sampled.rows.start;
            side.retain(|row| passing.has(row as usize - start));
            true
        } else if let Some(passing) = by_row(&context, &side, *may_thin) {
            side = passing;
            true
        } else {
            false
        }
    };
    Some(Filtered { side, is_exact })
}

fn by_row(context: &EstimateContext, all: &Side, may_thin: bool) -> Option<Side> {
    let (sample, whole) = (
        context.sampled.get().map(|_| context as &dyn Sample)?,
        [ClauseId(0)],
    );
    let fewest = all
        .rows
        .len()
        .min(if may_thin { FEWEST_RUNS } else { usize::MAX });
    if fewest > MOST_RUNS || (sample.changed_share() > 0.0 && sample.is_any_superseded(&whole)) {
        return None;
    }
    let program = sample.program(Connective::And, &whole)?;
    let runs = Some(program.affordable().min(MOST_RUNS)).filter(|runs| *runs >= fewest)?;
    let mut side = all.clone();
    side.thin(runs as f64 / all.rows.len() as f64);
    let inputs = program.inputs().iter().map(|id| sample.dictionary(*id));
    let inputs = inputs.collect::<Option<Vec<_>>>()?;
    let values = side.rows.iter().flat_map(|row| {
        let inputs = inputs.iter();
        inputs.map(|own| own.value(own.column.codes().get(*row as usize)))
    });
    let mut verdicts = program.run(&values.collect::<Vec<_>>()).ok()?.into_iter();
    side.retain(|_| verdicts.next() == Some(Verdict::Holds));
    Some(side)
}
