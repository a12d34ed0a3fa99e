//! Why an estimate rests on less than it could. `stats/`, `clausesel/` and the models record the
//! cause, and `report/advice.rs` puts it into words.

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Weakness {
    NeverAnalyzed,
    Empty,
    AllNull,
    /// The role may not read every row of the column.
    Hidden,
    /// The statistics contradict themselves.
    Corrupt,
    /// An expression has no statistics of its own.
    Expression,
    /// The column comes out of a view or subquery that the statistics do not reach through.
    Derived,
    /// ANALYZE keeps no values for the column: its type has no equality, or they are too wide.
    NoValues,
    Parameter,
    NotFinite,
    /// Informix's uniform formulas need an index.
    NotIndexed,
    /// The type has no number line to interpolate on.
    NoPosition,
    SeveralColumns,
    Subquery,
    Volatile,
    OverBudget,
    /// Running the clause reached the time limit, now or a short while ago.
    TooSlow,
    /// Other clauses keep values from this one, and the statistics cannot tell which.
    Guarded,
    /// Running the clause could leave locks that no rollback releases.
    KeepsLocks,
    /// The table is tiny, or an index finds few of its rows.
    NotWorthRunning,
    /// Errors cannot be trapped in parallel mode, so no code is run there.
    ParallelMode,
    /// Running the clause raised this error.
    Failed(String),
    /// None of the known values satisfied the clause.
    NoHit,
    /// The clause tests an aggregate, as in HAVING.
    Aggregate,
}
