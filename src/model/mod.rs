//! The rules. Each model is one file, or folder, readable beside `docs/formulas.md`. `clausesel/`
//! calls `estimate` and `estimate_join`, `clausesel/comparisons.rs` calls `on_columns`,
//! `clausesel/pairs/` uses `pairs` and `survivors`, and `explain/` calls `elaborate` and `sketch`.

pub mod access;
mod auto;
mod combine;
mod counting;
mod db2;
pub mod extreme;
pub mod groups;
mod histogram;
mod informix;
pub mod linked;
mod logic;
mod node;
mod on_columns;
pub mod ordered;
pub mod pairs;
mod range;
mod rdm;
mod subquery;
mod uniform;
mod vendor;

pub use auto::{Bar, is_guess, sketch};
pub use on_columns::on_columns;

use crate::estimate::{ClauseEstimate, Estimate, Evidence, Join, Method, Predicate, Test};
use crate::sample::Bitmap;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Model {
    Auto,
    Rdm,
    Informix,
    Db2,
}

impl Model {
    pub const ALL: [Self; 4] = [Self::Auto, Self::Rdm, Self::Informix, Self::Db2];

    pub fn name(self) -> &'static str {
        match self {
            Self::Auto => "auto",
            Self::Rdm => "rdm",
            Self::Informix => "informix",
            Self::Db2 => "db2",
        }
    }

    fn vendor(self) -> Option<&'static dyn vendor::Vendor> {
        match self {
            Self::Auto => None,
            Self::Rdm => Some(&rdm::Rdm),
            Self::Informix => Some(&informix::Informix),
            Self::Db2 => Some(&db2::Db2),
        }
    }
}

/// Raima's two rules for a value that has no histogram entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MissingValue {
    Distinct,
    LowestFive,
}

#[derive(Clone, Copy, Debug)]
pub struct Options {
    pub model: Model,
    /// The best evidence allowed.
    pub method: Method,
    pub missing_value: MissingValue,
}

#[derive(Clone, Copy)]
struct Context<'a> {
    options: Options,
    evidence: &'a dyn Evidence,
    /// Under NOT or IS TRUE, the rows for which a clause is NULL matter too.
    needs_unknown: bool,
}

impl<'a> Context<'a> {
    fn new(options: Options, evidence: &'a dyn Evidence) -> Self {
        Self {
            options,
            evidence,
            needs_unknown: evidence.is_shown(),
        }
    }

    fn allows(&self, method: Method) -> bool {
        method <= self.options.method
    }
}

/// The one way in for a table's predicate, from the planner and from the explanations alike. It
/// does the job of `clauselist_selectivity()`.
pub fn estimate(predicate: &Predicate, options: Options, evidence: &dyn Evidence) -> Estimate {
    estimate_and_mark(predicate, options, evidence).0
}

/// The same, and what [`survivors`] would give.
pub fn estimate_and_mark(
    predicate: &Predicate,
    options: Options,
    evidence: &dyn Evidence,
) -> (Estimate, Option<Bitmap>) {
    let context = Context::new(options, evidence);
    let mut whole = combine::estimate(context, predicate);
    if let Some(sample) = evidence.sample() {
        counting::mark(context, sample, &mut whole);
        if whole.marks.is_none() && !whole.overruled {
            let measured = whole.column.filter(|_| whole.set.is_some());
            counting::run(context, sample, &mut whole.estimate, measured);
        }
    }
    let marks = whole.marks.filter(|_| !whole.overruled);
    (whole.estimate, marks.map(|marks| marks.holds))
}

/// The stored rows that pass, whatever newer statistics say. They need not be a uniform sample.
pub fn marked(predicate: &Predicate, options: Options, evidence: &dyn Evidence) -> Option<Bitmap> {
    let (context, sample) = (Context::new(options, evidence), evidence.sample()?);
    let mut whole = combine::estimate(context, predicate);
    counting::mark(context, sample, &mut whole);
    Some(whole.marks?.holds)
}

/// The sampled rows that pass, if all of the predicate can be marked on them and they still hold.
pub fn survivors(
    predicate: &Predicate,
    options: Options,
    evidence: &dyn Evidence,
) -> Option<Bitmap> {
    let (context, sample) = (Context::new(options, evidence), evidence.sample()?);
    let mut whole = combine::estimate(context, predicate);
    counting::mark(context, sample, &mut whole);
    Some(whole.marks.filter(|_| !whole.overruled)?.holds)
}

/// The same, but newer statistics may have overruled their count, which the flag tells. They still
/// show what the rows that pass are like, unless most of those are new.
pub fn typical_survivors(
    predicate: &Predicate,
    options: Options,
    evidence: &dyn Evidence,
) -> Option<(Bitmap, bool)> {
    let (context, sample) = (Context::new(options, evidence), evidence.sample()?);
    let mut whole = combine::estimate(context, predicate);
    counting::mark(context, sample, &mut whole);
    let holds = whole.marks?.holds;
    let expected = whole.estimate.own.selectivity() * sample.rows().len() as f64;
    (!whole.overruled || 2.0 * holds.count() as f64 >= expected).then_some((holds, whole.overruled))
}

/// For a table that has changed, whether most of the rows above a lower bound came after the sample:
/// newer statistics say so, or it lies above all the sample's values.
pub fn is_mostly_new(predicate: &Predicate, options: Options, evidence: &dyn Evidence) -> bool {
    /// With fewer hits expected, their absence is no evidence. A choice.
    const FEWEST_EXPECTED: f64 = 10.0;
    let is_lower_bound = matches!(predicate, Predicate::Condition(own)
        if !own.negated && matches!(own.test, Test::Range(range) if range.low.is_some()));
    is_lower_bound
        && evidence.sample().is_some_and(|sample| {
            let context = Context::new(options, evidence);
            let mut whole = combine::estimate(context, predicate);
            counting::mark(context, sample, &mut whole);
            let expected = whole.estimate.own.selectivity() * sample.rows().len() as f64;
            whole.marks.is_some_and(|marks| {
                let hits = marks.holds.count() as f64;
                hits == 0.0 || (whole.overruled && expected >= FEWEST_EXPECTED.max(2.0 * hits))
            })
        })
}

/// Counts on the sample the parts that the whole did not need counted. The whole stays as it is.
pub fn elaborate(estimate: &mut Estimate, options: Options, evidence: &dyn Evidence) {
    if let Some(sample) = evidence.sample() {
        counting::run_parts(Context::new(options, evidence), sample, estimate);
    }
}

/// The selectivity among all pairs of rows, or for a semi or anti join the fraction of outer rows
/// that have a match. The server's join estimators answer in the same terms.
pub fn estimate_join(join: &Join, options: Options, evidence: &dyn Evidence) -> ClauseEstimate {
    if let Some(pair) = join.condition.settled.clone() {
        return match join.inner_rows {
            Some(rows) => vendor::any_inner_row(pair, rows),
            None => pair,
        };
    }
    let context = Context::new(options, evidence);
    match options.model.vendor() {
        Some(rules) => vendor::join(rules, context, join),
        None => auto::join(context, join),
    }
}
