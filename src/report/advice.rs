//! The wording of each cause of a poor estimate, and the statements that cure it. `explain/` fills
//! in the `Facts`, and `diagnosis.rs` chooses among the causes.

use serde::Serialize;

use crate::estimate::Weakness;

/// The highest statistics target that the server accepts (`ATExecSetStatistics()`).
pub const HIGHEST_TARGET: f64 = 10_000.0;

/// What is known about one clause. Names are quoted as SQL needs them.
#[derive(Debug, Default)]
pub struct Facts {
    pub weakness: Option<Weakness>,
    /// The tables whose columns it uses.
    pub sources: Vec<Source>,
    pub is_join: bool,
    pub is_equality: bool,
    /// The column or expression that is tested.
    pub key: Option<String>,
    /// The key is an expression with no statistics.
    pub is_expression: bool,
    /// That expression, if statistics can be made for it.
    pub expression: Option<String>,
    pub has_parameter: bool,
    pub unestimated: Vec<Unestimated>,
    /// The type of a range's column, if the server cannot interpolate on it.
    pub uninterpolated: Option<String>,
    pub target: f64,
    pub may_be_wide: bool,
    /// The clause is on one table, and nothing keeps it from being run on that table's rows.
    pub countable: bool,
}

#[derive(Debug)]
pub struct Source {
    pub relation: String,
    pub columns: Vec<String>,
    pub is_parent: bool,
    pub is_sampled: bool,
    pub unanalyzed: bool,
    /// The share of its rows added, or if negative removed, going by its size.
    pub growth: f64,
    /// The rows written since ANALYZE, as a share of its rows.
    pub changed: f64,
}

/// An operator or function for which the planner has only a constant.
#[derive(Debug)]
pub struct Unestimated {
    pub kind: &'static str,
    pub name: String,
    pub built_in: bool,
    /// A statement that needs no extension, where that is the whole cure.
    pub stock_cure: Option<String>,
}

#[derive(Debug, Serialize)]
pub struct Advice {
    pub reason: String,
    /// Statements to run in order. Empty when there is no cure.
    pub cure: Vec<String>,
}

impl Advice {
    pub fn new(reason: impl Into<String>, cure: impl IntoIterator<Item = String>) -> Self {
        Self {
            reason: reason.into(),
            cure: cure.into_iter().collect(),
        }
    }
}

/// Writes calls of our own functions.
pub struct Commands {
    /// Our schema and a dot, or nothing if it is on the search path.
    pub schema: String,
    /// `scope` is `all` already.
    pub covers_all: bool,
}

fn literal(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

impl Commands {
    /// The library is loaded, since it is giving this advice.
    pub fn scope_all(&self) -> Option<String> {
        (!self.covers_all).then(|| "SET pg_selectivity.scope = 'all'".to_owned())
    }

    /// Empty if the table has a sample that the planner uses.
    pub fn sample(&self, source: &Source) -> Vec<String> {
        let create = format!(
            "SELECT {}selectivity_create_sample({})",
            self.schema,
            literal(&source.relation)
        );
        (!source.is_sampled)
            .then_some(create)
            .into_iter()
            .chain(self.scope_all())
            .collect()
    }

    pub fn attach(&self, target: &Unestimated, more: &str) -> String {
        format!(
            "SELECT {}selectivity_attach_{}({}{more})",
            self.schema,
            target.kind,
            literal(&target.name)
        )
    }
}

impl Source {
    pub fn analyze(&self) -> String {
        format!("ANALYZE {}", self.relation)
    }

    pub fn finer(&self) -> Vec<String> {
        let alter = |name| {
            format!(
                "ALTER TABLE {} ALTER {name} SET STATISTICS {HIGHEST_TARGET}",
                self.relation
            )
        };
        self.columns
            .iter()
            .map(alter)
            .chain([self.analyze()])
            .collect()
    }

    /// PostgreSQL 15 needs a name, which is made from the definition so that the same advice
    /// repeats its name and other advice is unlikely to. The hash's multiplier is arbitrary.
    pub fn statistics_on(&self, kinds: &str, keys: &str) -> Vec<String> {
        let definition = format!("{kinds}ON {keys} FROM {}", self.relation);
        let digest = definition.bytes().fold(0_u32, |sum, byte| {
            sum.wrapping_mul(31).wrapping_add(byte.into())
        });
        vec![
            format!("CREATE STATISTICS IF NOT EXISTS stats_{digest:08x} {definition}"),
            self.analyze(),
        ]
    }

    pub fn unanalyzed_advice(&self) -> Advice {
        let (relation, columns) = (&self.relation, self.columns.join(", "));
        let reason = match self.is_parent {
            true => format!(
                "The partitioned parent {relation} has no statistics for {columns}, as autovacuum never analyzes a parent."
            ),
            false => format!("{relation} has no statistics for {columns}: it was never analyzed."),
        };
        Advice::new(reason, [self.analyze()])
    }

    pub fn stale_advice(&self) -> Advice {
        let verb = if self.growth > 0.0 {
            "added"
        } else {
            "removed"
        };
        let percent = (self.growth.abs() * 100.0).round();
        let reason = format!(
            "The statistics of {} are stale: about {percent}% of its rows were {verb} since.",
            self.relation
        );
        Advice::new(reason, [self.analyze()])
    }
}

impl Facts {
    pub fn columns(&self) -> String {
        let names: Vec<&str> = self
            .sources
            .iter()
            .flat_map(|source| &source.columns)
            .map(String::as_str)
            .collect();
        if names.is_empty() {
            "the column".to_owned()
        } else {
            names.join(", ")
        }
    }

    fn each_source(&self, statements: impl Fn(&Source) -> Vec<String>) -> Vec<String> {
        self.sources.iter().flat_map(statements).collect()
    }

    /// Empty when the target cannot be raised.
    pub fn finer(&self) -> Vec<String> {
        if self.target < HIGHEST_TARGET {
            self.each_source(Source::finer)
        } else {
            Vec::new()
        }
    }

    pub fn expression_advice(&self) -> Advice {
        match &self.expression {
            Some(expression) => Advice::new(
                format!("The expression {expression} has no statistics."),
                self.each_source(|source| source.statistics_on("", &format!("({expression})"))),
            ),
            None => Advice::new(
                "The expression has no statistics, and only an immutable one on one table can have any.",
                [],
            ),
        }
    }

    pub fn weakness_advice(&self, weakness: &Weakness) -> Advice {
        let columns = self.columns();
        let analyze = self.each_source(|source| vec![source.analyze()]);
        let say = |reason: &str| Advice::new(reason, []);
        match weakness {
            Weakness::NeverAnalyzed => {
                Advice::new(format!("There are no statistics for {columns}."), analyze)
            }
            Weakness::Empty => Advice::new(
                "The table is empty, so it has no statistics. Analyze it once it has rows.",
                analyze,
            ),
            Weakness::AllNull => Advice::new(
                format!(
                    "Every sampled value of {columns} is NULL. If that has changed, analyze again."
                ),
                analyze,
            ),
            Weakness::Corrupt => Advice::new(
                format!("The statistics of {columns} contradict themselves and were not used."),
                analyze,
            ),
            Weakness::Hidden => say(
                "The statistics are hidden from this role, which may not read every row (privileges, row \
                 security or a view). The planner shows them only to leakproof functions.",
            ),
            Weakness::Expression => self.expression_advice(),
            Weakness::Derived => say(
                "The value comes out of a view, a subquery or an outer join, where statistics do not reach.",
            ),
            Weakness::Aggregate => say("No statistics describe the groups that HAVING tests."),
            Weakness::NoValues => say(&format!(
                "The statistics keep no values of {columns}: its type has none, or they are wider than 1 kB."
            )),
            Weakness::Parameter if self.has_parameter => Advice::new(
                "The parameter's value is not known in a generic plan.",
                ["SET plan_cache_mode = force_custom_plan".to_owned()],
            ),
            Weakness::Parameter => say(&format!(
                "The operand is not a constant that can be placed among the values of {columns}."
            )),
            Weakness::NotFinite => say(
                "NaN and infinity have no place on a number line, so nothing is interpolated next to them.",
            ),
            Weakness::NotIndexed => {
                let key = self.key.as_deref().unwrap_or(&columns);
                Advice::new(
                    format!(
                        "Informix's uniform formulas apply only to the first key of an index, which {key} is not."
                    ),
                    self.each_source(|source| {
                        vec![format!("CREATE INDEX ON {} (({key}))", source.relation)]
                    }),
                )
            }
            Weakness::NoPosition => Advice::new(
                format!(
                    "The type of {columns} has no number line to interpolate on, so a range needs smaller buckets."
                ),
                self.finer(),
            ),
            Weakness::SeveralColumns => say(
                "The clause compares columns of one row, which may be correlated. Statistics describe one column at a time.",
            ),
            Weakness::Subquery => say("A subquery is not run for an estimate."),
            Weakness::Volatile => say(
                "A volatile function is never run for an estimate. Mark it STABLE or IMMUTABLE if it is.",
            ),
            Weakness::OverBudget => say(
                "Running the clause on the known values would cost more than its part of pg_selectivity.budget.",
            ),
            Weakness::TooSlow => say(
                "Running the clause on the known values takes too long for pg_selectivity.time_limit and the budget.",
            ),
            Weakness::Guarded => say(
                "The clause is not run on values that the filter's other clauses may keep from it. A sample shows which those are.",
            ),
            Weakness::KeepsLocks => say(
                "For an estimate, no user code is run while the session holds an advisory lock, and no table is read in a serializable transaction.",
            ),
            Weakness::NotWorthRunning => {
                say("No user code is run for a tiny table, or where an index finds few rows.")
            }
            Weakness::ParallelMode => {
                say("No code is run for an estimate during a parallel query.")
            }
            Weakness::Failed(message) => say(&format!("Using the known values failed: {message}.")),
            Weakness::NoHit if self.target < HIGHEST_TARGET => Advice::new(
                "No known value passes: the statistics target is too low to tell how rare a match is.",
                self.finer(),
            ),
            Weakness::NoHit => say(
                "No known value passes: a match is rarer than even the highest statistics target can show.",
            ),
        }
    }
}
