//! Counting clauses on a table's stored sample, as `model/counting.rs` directs. The sample is taken
//! to be a uniform draw from the table, so a count needs no assumption about the columns.
//! `sample/combine.rs` turns the count into a selectivity.

use std::ops::Range;

use smallvec::SmallVec;

use super::{ValueSet, is_extended, is_guess};
use crate::estimate::{
    ClauseEstimate, ClauseId, Column, ColumnId, Connective, Dictionary, Method, Program, Rule,
    Sample, Value, Verdict,
};
use crate::model::histogram::Cut;
use crate::model::logic;
use crate::sample::combine::{self, Count, ENOUGH_HITS, Prior};
use crate::sample::{Bitmap, Marks};

const COUNTED: Rule = Rule::new("auto.sample", "sample: {hits} of {sampled} rows");
const SURVIVORS: Rule = Rule::new(
    "auto.sample_survivors",
    "sample: {hits} of {sampled} rows, then {further hits} of {tried} of those",
);
const WEIGHED: &str = "with few hits, weighed against the column statistics";

/// Beyond this many ranges of codes, one pass with a table of them is taken to be quicker. A guess.
const MOST_SCANS: usize = 8;
/// A clause is run once for each value if there are at least this many rows to a value. A guess.
const REPETITION: usize = 4;
/// The rows of the first run, after which the total doubles each time. A guess: a little over
/// `ENOUGH_HITS`, so that one run settles a clause that most rows pass.
const BATCH: usize = 512;
/// A count on fewer rows than a default histogram has buckets is not worth making. To halve the
/// error of what the statistics say, it takes four times as many.
const FEWEST_RUNS: usize = 100;
const FEWEST_RUNS_IF_INFORMED: usize = 4 * FEWEST_RUNS;
/// A guess at the share of the rows by which interpolation misses: a third of a bucket in 100.
const INTERPOLATION_ERROR: f64 = 0.003;

/// The rows whose value is in the set: a binary search for each cut, and a scan for each range.
pub fn marks_of_set(
    sample: &dyn Sample,
    id: ColumnId,
    column: &Column,
    set: &ValueSet,
    with_unknown: bool,
) -> Option<Marks> {
    let (dictionary, scale) = (
        sample.dictionary(id).filter(|d| d.sorted)?,
        column.scale.as_deref()?,
    );
    let code = |cut: Cut| dictionary.search(|value| cut.exceeds(value, scale));
    let ranges = set
        .intervals()
        .into_iter()
        .map(|i| i.from.map_or(1, code)..i.to.map_or(dictionary.end(), code));
    let mut ranges: SmallVec<[Range<usize>; 2]> =
        ranges.filter(|range| !range.is_empty()).collect();
    ranges.extend((set.on_null == Some(true)).then_some(0..1));
    let unknown = (with_unknown && set.on_null.is_none() && dictionary.column.has_nulls())
        .then(|| dictionary.column.codes().scan(sample.rows(), 0..1));
    Some(Marks {
        holds: rows_with(sample, &dictionary, &ranges),
        unknown,
    })
}

/// The rows whose code is in one of the ranges.
fn rows_with(sample: &dyn Sample, dictionary: &Dictionary, ranges: &[Range<usize>]) -> Bitmap {
    let codes = dictionary.column.codes();
    if ranges.len() > MOST_SCANS {
        let mut wanted = vec![false; dictionary.end()];
        ranges
            .iter()
            .for_each(|range| wanted[range.clone()].fill(true));
        return codes.look_up(sample.rows(), &wanted);
    }
    let merge = |mut all: Bitmap, next: Bitmap| {
        all.merge(Connective::Or, &next);
        all
    };
    let each = ranges
        .iter()
        .map(|range| codes.scan(sample.rows(), range.clone()));
    each.reduce(merge)
        .unwrap_or_else(|| Bitmap::none(sample.rows().len()))
}

/// The rows that pass a clause on one column, by running it once for each distinct value.
pub fn marks_by_value(
    sample: &dyn Sample,
    clauses: &[ClauseId],
    connective: Connective,
) -> Option<Marks> {
    sample.only_column(clauses)?;
    let program = sample
        .program(connective, clauses)
        .filter(|program| !program.is_guarded())?;
    let [input] = *program.inputs() else {
        return None;
    };
    let (dictionary, rows) = (sample.dictionary(input)?, sample.rows());
    // Half the budget is kept for the clauses that have to be run row by row.
    let most = (rows.len() / REPETITION).min(program.affordable() / 2);
    let codes = dictionary.codes_in(rows);
    if codes.len() > most {
        return None;
    }
    let values: Vec<Option<Value>> = codes.iter().map(|code| dictionary.value(*code)).collect();
    let results = program.run(&values).ok()?;
    let with = |wanted: Verdict| {
        let mut ranges: Vec<Range<usize>> = Vec::new();
        for (code, _) in codes.iter().zip(&results).filter(|own| *own.1 == wanted) {
            match ranges.last_mut() {
                Some(last) if last.end == *code => last.end += 1,
                _ => ranges.push(*code..code + 1),
            }
        }
        rows_with(sample, &dictionary, &ranges)
    };
    Some(Marks {
        holds: with(Verdict::Holds),
        unknown: results
            .contains(&Verdict::Null)
            .then(|| with(Verdict::Null)),
    })
}

fn fewest_runs(prior: Prior) -> usize {
    match prior.is_guess() {
        true => FEWEST_RUNS,
        false => FEWEST_RUNS_IF_INFORMED,
    }
}

/// Runs clauses on the sampled rows, or on those in `among`, until it has enough hits or has
/// spent the budget.
fn run(
    sample: &dyn Sample,
    program: &dyn Program,
    among: Option<&Bitmap>,
    population: f64,
    prior: Prior,
) -> Option<(Count, usize)> {
    /// A prime, so the steps reach each row once. It is meant to mix the partitions, which it does
    /// only if its remainder by the number of rows is large.
    const STRIDE: usize = 1_000_003;
    let available = among.map_or(sample.rows().len(), Bitmap::count);
    if program.affordable() < available.min(fewest_runs(prior)) {
        return None;
    }
    let dictionaries = program
        .inputs()
        .iter()
        .map(|id| sample.dictionary(*id))
        .collect::<Option<Vec<_>>>()?;
    let rows = sample.rows();
    let (stride, mut next) = (STRIDE % rows.len().max(1), 0);
    let order = (0..rows.len()).map(|_| {
        let row = next;
        next += stride;
        next -= if next >= rows.len() { rows.len() } else { 0 };
        row
    });
    let mut order = order.filter(|row| among.is_none_or(|among| among.has(*row)));
    let (mut count, mut unknown) = (
        Count {
            hits: 0,
            tried: 0,
            population,
        },
        0,
    );
    let mut offered = 0;
    while count.hits < ENOUGH_HITS {
        let most = BATCH.max(offered).min(program.affordable());
        let mut batch = Vec::with_capacity(most.min(available));
        order
            .by_ref()
            .take(most)
            .for_each(|row| batch.push((rows.start + row) as u32));
        if batch.is_empty() {
            break;
        }
        let mut values = vec![None; batch.len() * dictionaries.len()];
        for (slot, Dictionary { column, .. }) in dictionaries.iter().enumerate() {
            column.decode(
                &column.codes().gather(&batch),
                &mut values[slot..],
                dictionaries.len(),
            );
        }
        let results = program.run(&values).ok()?;
        offered += results.len();
        count.tried += results.len() - Verdict::Guarded.count_in(&results);
        count.hits += Verdict::Holds.count_in(&results);
        unknown += Verdict::Null.count_in(&results);
    }
    count.population *= count.tried as f64 / offered.max(1) as f64;
    (count.tried > 0).then_some((count, unknown))
}

/// How far a selectivity from the statistics is to be trusted. For a measured one, the errors of
/// ANALYZE's sampling and of interpolation are taken as independent, so their variances add.
pub fn prior(estimate: &ClauseEstimate, measured_on: Option<&Column>) -> Prior {
    let selectivity = estimate.selectivity();
    match measured_on {
        _ if is_guess(estimate) => Prior::guess(selectivity),
        _ if is_extended(estimate) => Prior::measured(selectivity),
        Some(column) if selectivity > 0.0 => {
            // ANALYZE counted on a sample too, and only its common values are counted exactly.
            let counting = (column.statistics.sampled_rows * selectivity).recip();
            let interpolating = (INTERPOLATION_ERROR * column.rest() / selectivity).powi(2);
            let informed = Prior::informed(selectivity);
            Prior {
                spread: (counting + interpolating).sqrt().min(informed.spread),
                ..informed
            }
        }
        _ => Prior::informed(selectivity),
    }
}

/// No hit says nothing of the rows that have changed since, which pass as was expected.
fn selectivity(sample: &dyn Sample, count: Count, prior: Prior) -> f64 {
    let unseen = if count.hits == 0 {
        sample.changed_share() * prior.selectivity
    } else {
        0.0
    };
    count.selectivity(prior).max(unseen)
}

fn counted(sample: &dyn Sample, count: Count, unknown: usize, prior: Prior) -> ClauseEstimate {
    let selectivity = selectivity(sample, count, prior);
    ClauseEstimate::new(
        Method::Sample,
        COUNTED,
        selectivity,
        [count.hits.into(), count.tried.into()],
    )
    .with_unknown(unknown as f64 / count.tried as f64)
    .noted_if(
        selectivity != count.hits as f64 / count.tried as f64,
        WEIGHED,
    )
}

pub fn estimate(sample: &dyn Sample, marks: &Marks, prior: Prior) -> ClauseEstimate {
    let count = Count {
        hits: marks.holds.count(),
        tried: sample.rows().len(),
        population: sample.table_rows(),
    };
    counted(
        sample,
        count,
        marks.unknown.as_ref().map_or(0, Bitmap::count),
        prior,
    )
}

/// The AND or OR of parts that have all been counted. `extended` is what extended statistics say.
pub fn together(
    sample: &dyn Sample,
    connective: Connective,
    parts: &[(&ClauseEstimate, &Marks)],
    extended: Option<&ClauseEstimate>,
) -> Option<(ClauseEstimate, Marks)> {
    let marks = Marks::combine(
        connective,
        &parts.iter().map(|part| part.1).collect::<Vec<_>>(),
    )?;
    if let Some(extended) = extended {
        return Some((estimate(sample, &marks, prior(extended, None)), marks));
    }
    let expected = match connective {
        Connective::And if marks.holds.count() < ENOUGH_HITS => {
            let each: Vec<(f64, &Bitmap)> = parts
                .iter()
                .map(|(estimate, marks)| (estimate.selectivity(), &marks.holds))
                .collect();
            combine::conjunction(&each, sample.rows().len())
        }
        _ => logic::independent(
            connective,
            &parts.iter().map(|part| part.0).collect::<Vec<_>>(),
        )
        .selectivity(),
    };
    let mut whole = estimate(sample, &marks, Prior::informed(expected));
    let selectivities = parts.iter().map(|part| part.0.selectivity());
    whole.selectivity = crate::estimate::Selectivity::new(match connective {
        Connective::And => selectivities.fold(whole.selectivity(), f64::min),
        Connective::Or => selectivities.fold(whole.selectivity(), f64::max),
    });
    Some((whole, marks))
}

/// Clauses that have to be run row by row, alone, and whether any row passed.
pub fn by_row(
    sample: &dyn Sample,
    connective: Connective,
    clauses: &[ClauseId],
    prior: Prior,
) -> Option<(ClauseEstimate, bool)> {
    sample
        .may_afford(clauses, fewest_runs(prior).min(sample.rows().len()))
        .then_some(())?;
    let program = sample.program(connective, clauses)?;
    let (count, unknown) = run(sample, program.as_ref(), None, sample.table_rows(), prior)?;
    Some((counted(sample, count, unknown, prior), count.hits > 0))
}

/// The same after clauses that were counted, on the rows that those leave.
pub fn by_surviving_row(
    sample: &dyn Sample,
    before: (&ClauseEstimate, &Marks),
    clauses: &[ClauseId],
    prior: Prior,
) -> Option<ClauseEstimate> {
    let (estimate, survivors) = (before.0, &before.1.holds);
    let program = sample.program(Connective::And, clauses)?;
    let (count, _) = run(
        sample,
        program.as_ref(),
        Some(survivors),
        estimate.selectivity() * sample.table_rows(),
        prior,
    )?;
    let inputs = [
        survivors.count(),
        sample.rows().len(),
        count.hits,
        count.tried,
    ]
    .map(Into::into);
    let selectivity = estimate.selectivity() * selectivity(sample, count, prior);
    Some(
        ClauseEstimate::new(Method::Sample, SURVIVORS, selectivity, inputs)
            .noted_if(count.hits < ENOUGH_HITS, WEIGHED),
    )
}
