//! Turns the text that people paste into SQL that the server can analyse. Its scanner finds the
//! tokens, and its parser judges each repair. Text that the server takes as it is stays as it is.

mod grouping;
mod hints;
mod literals;
mod placeholders;
mod plan_lines;
mod types;

use std::ffi::CStr;

use crate::pg::error::{Code, Error};
use crate::pg::statement::parse::{Source, Syntax};
use crate::pg::statement::scan;
use crate::pg::statement::spelling::{self, Within};
use crate::pg::statement::trial::{self, Failure};
use crate::pg::{guard, text};

const BYTE_ORDER_MARK: &str = "\u{feff}";
/// No qualifier can spell it.
const NO_ALIAS: &CStr = c"";
/// The search for repairs reads the text at most this often, and this many bytes in all.
/// Both are choices.
const MOST_TRIALS: usize = 5000;
const MOST_BYTES: usize = 30 << 20;

/// What cannot be repaired is left for the parser to report, with a hint if the cause is known.
pub fn tidy(given: &CStr, syntax: Syntax) -> Source {
    let mut source = Source::new(given);
    if given.to_bytes().starts_with(BYTE_ORDER_MARK.as_bytes())
        && text::from_server(given).starts_with(BYTE_ORDER_MARK)
    {
        source = source.edited([(0..BYTE_ORDER_MARK.len(), Vec::new())]);
    }
    if trial::failure(&source, syntax).is_none() {
        return source;
    }
    let lines = plan_lines::conditions(&source);
    let is_plan = lines.is_some() && matches!(syntax, Syntax::Predicate(_));
    let source = lines.unwrap_or(source);
    let trials = &mut Trials {
        syntax,
        left: MOST_TRIALS.min(MOST_BYTES / source.bytes().len().max(1)),
    };
    let best = |mut source: Source, trials: &mut Trials| {
        // A plan that leaves a scan's own columns bare qualifies only those of other scans, which
        // may be of the same table.
        if is_plan && spelling::is_mixed(&source, Within::Whole) {
            source.alias = Some(NO_ALIAS.to_owned());
        }
        Attempt::best(source, trials)
    };
    let mut attempt = best(literals::cast(source.clone(), trials).0, trials);
    if attempt.failure.is_some()
        && let Some(numbered) = placeholders::number(&source, trials)
    {
        attempt = best(numbered, trials);
    }
    let Attempt {
        mut source,
        failure,
    } = attempt;
    if let Some(failure) = failure {
        source.hint = hints::cause(&source, &failure.error, syntax).or(source.hint);
    }
    source
}

/// A text, and what the server makes of it.
struct Attempt {
    source: Source,
    failure: Option<Failure>,
}

impl Attempt {
    /// Repairs one error of analysis after another, for as long as that helps.
    fn best(source: Source, trials: &mut Trials) -> Self {
        let mut attempt = Self {
            failure: trial::failure(&source, trials.syntax),
            source,
        };
        while let Some(failure) = &attempt.failure {
            let source = &mut attempt.source;
            let better = with_alias(source, failure, trials)
                .or_else(|| grouping::align(source, failure, trials))
                .or_else(|| types::infer(source, failure, trials));
            match better {
                Some(better) => attempt = better,
                None => break,
            }
        }
        attempt
    }

    /// Whether it succeeds, or fails later in analysis than `source` did.
    fn is_past(&self, source: &Source, failure: &Failure) -> bool {
        let progress = |source: &Source, failure: &Failure| {
            let offset = source.offset(&failure.error);
            (failure.reached.len(), offset.map(|at| source.origin(at)))
        };
        let own = self.failure.as_ref();
        own.is_none_or(|own| progress(&self.source, own) > progress(source, failure))
    }
}

/// Every round of every repair is paid for here.
struct Trials {
    syntax: Syntax,
    left: usize,
}

impl Trials {
    fn spend(&mut self) -> Option<()> {
        guard::check_for_interrupts();
        self.left = self.left.checked_sub(1)?;
        Some(())
    }

    /// For a repair of the grammar. If that stopped halfway, the parser would blame sound text.
    fn spend_or_refuse(&mut self) {
        if self.spend().is_none() {
            let message = "the text has too many placeholders to repair";
            Error::new(Code::ERRCODE_STATEMENT_TOO_COMPLEX, message)
                .hint("Write parameters as $1 or $1::date, or explain a part at a time.")
                .raise();
        }
    }

    fn run(&mut self, source: Source) -> Option<Attempt> {
        self.spend()?;
        let failure = trial::failure(&source, self.syntax);
        Some(Attempt { source, failure })
    }
}

/// Takes a predicate's unknown qualifier for the alias of its relation, unless it names another.
/// Next to a bare column, as in `user_id = u.id`, it is taken to.
fn with_alias(source: &Source, failure: &Failure, trials: &mut Trials) -> Option<Attempt> {
    let applies = matches!(trials.syntax, Syntax::Predicate(_))
        && source.alias.is_none()
        && failure.error.is(Code::ERRCODE_UNDEFINED_TABLE);
    let offset = source.offset(&failure.error).filter(|_| applies)?;
    if spelling::is_mixed(source, Within::Clause) {
        return None;
    }
    let tokens = scan::tokens(source.text());
    let qualifier = tokens.iter().find(|token| token.span.start == offset)?;
    let mut aliased = source.clone();
    aliased.alias = Some(qualifier.name().filter(|_| !qualifier.is_relation())?);
    let attempt = trials.run(aliased)?;
    // An unknown column under that alias is the better error, though it is at the same place.
    let lacks_column = |own: &Failure| own.error.is(Code::ERRCODE_UNDEFINED_COLUMN);
    (attempt.is_past(source, failure) || attempt.failure.as_ref().is_some_and(lacks_column))
        .then_some(attempt)
}
