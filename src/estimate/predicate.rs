//! A predicate as the models see it: what is tested, on which column, against what. `clausesel/`
//! reads the planner's clauses into these types, telling apart much the same cases as
//! `clause_selectivity_ext()`.

use super::{ClauseEstimate, Connective, Selectivity, Truth, Value};

/// A node of the SQL expression that the predicate was read from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ClauseId(pub usize);

/// A column or expression. Equal expressions share one id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ColumnId(pub usize);

/// What a column is compared with.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Operand {
    /// A constant that the column's [`Scale`](super::Scale) can order.
    Known(Value),
    Null,
    /// The same for every row, but not usable now: a host variable, for one.
    Unknown,
    /// Different for each row.
    Varying,
}

impl Operand {
    pub fn known(self) -> Option<Value> {
        match self {
            Self::Known(value) => Some(value),
            _ => None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Bound {
    pub operand: Operand,
    pub inclusive: bool,
}

/// An inequality has one bound, a BETWEEN has both.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Range {
    pub low: Option<Bound>,
    pub high: Option<Bound>,
}

impl Range {
    pub fn above(operand: Operand, inclusive: bool) -> Self {
        Self {
            low: Some(Bound { operand, inclusive }),
            high: None,
        }
    }

    pub fn below(operand: Operand, inclusive: bool) -> Self {
        Self {
            low: None,
            high: Some(Bound { operand, inclusive }),
        }
    }

    pub fn closed(low: Operand, high: Operand) -> Self {
        Self {
            high: Self::below(high, true).high,
            ..Self::above(low, true)
        }
    }

    pub fn is_between(&self) -> bool {
        self.low.is_some() && self.high.is_some()
    }

    pub fn operands(&self) -> impl Iterator<Item = Operand> {
        self.low.into_iter().chain(self.high).map(|b| b.operand)
    }

    pub fn is_known(&self) -> bool {
        self.operands().all(|operand| operand.known().is_some())
    }

    /// The two comparisons of a BETWEEN.
    pub fn halves(&self) -> [Self; 2] {
        [
            Self {
                high: None,
                ..*self
            },
            Self { low: None, ..*self },
        ]
    }

    /// The inequality that holds where this one is false. A BETWEEN has none.
    pub fn opposite(&self) -> Option<Self> {
        match (self.low, self.high) {
            (Some(low), None) => Some(Self::below(low.operand, !low.inclusive)),
            (None, Some(high)) => Some(Self::above(high.operand, !high.inclusive)),
            _ => None,
        }
    }
}

/// A LIKE pattern.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Pattern {
    Unknown,
    /// No wildcard.
    Exact(Value),
    /// The lowest and highest strings with the literal prefix. `literals` counts the
    /// characters that must match after it.
    Prefix {
        low: Value,
        high: Value,
        literals: usize,
    },
    /// Starts with a wildcard.
    Unanchored,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Test {
    /// The same truth value for every row. `None` is NULL.
    Constant(Option<bool>),
    Equal(Operand),
    NotDistinct(Operand),
    In(Vec<Operand>),
    IsNull,
    Range(Range),
    Like(Pattern),
    /// A regular expression, SIMILAR TO or ILIKE.
    Matches,
    /// `op ANY (array)` or `op ALL (array)` other than IN and NOT IN: one test for each element.
    Each(Connective, Vec<Test>),
    Subquery(Box<Subquery>),
    /// Any other operator.
    Operator,
    /// A function call, or any other boolean expression.
    Function,
}

/// EXISTS, or a comparison with ANY or ALL of a subquery's rows.
#[derive(Clone, Debug, PartialEq)]
pub struct Subquery {
    /// The planner's estimate, which is 0 only if it proves that there are none.
    pub rows: f64,
    /// The test that each row is put to. EXISTS has none.
    pub each: Option<(Connective, Test)>,
    /// The planner's selectivity for the whole clause.
    pub planned: Option<Selectivity>,
}

impl Test {
    /// The operands that the test compares its column with.
    pub fn operands(&self) -> Vec<Operand> {
        match self {
            Self::Equal(operand) | Self::NotDistinct(operand) => vec![*operand],
            Self::In(operands) => operands.clone(),
            Self::Range(range) => range.operands().collect(),
            Self::Each(_, tests) => tests.iter().flat_map(Self::operands).collect(),
            _ => Vec::new(),
        }
    }

    /// Whether a NULL in the column makes the test NULL.
    pub fn is_strict(&self) -> bool {
        !matches!(
            self,
            Self::Constant(_)
                | Self::NotDistinct(_)
                | Self::IsNull
                | Self::Function
                | Self::Subquery(_)
        )
    }
}

/// A leaf of a predicate.
#[derive(Clone, Debug)]
pub struct Condition {
    pub id: ClauseId,
    pub column: Option<ColumnId>,
    pub test: Test,
    /// The clause is NOT `test`, as `<>` is NOT `=`.
    pub negated: bool,
    /// The operator is known to mean `test` under the column's own ordering. Otherwise its
    /// estimator only says so.
    pub faithful: bool,
    /// A selectivity for the whole clause that stands as it is: a declared one, or a join's.
    pub settled: Option<ClauseEstimate>,
    /// The planner will estimate this clause itself, so the models must not.
    pub foreign: bool,
}

#[derive(Clone, Debug)]
pub enum Predicate {
    Condition(Condition),
    Truth(ClauseId, Truth, Box<Predicate>),
    Compound(ClauseId, Connective, Vec<Predicate>),
}

/// A condition whose column is on one side of a join and whose operand is on the other.
#[derive(Clone, Debug)]
pub struct Join {
    pub condition: Condition,
    pub partner: Option<ColumnId>,
    /// For a semi or anti join, the rows of the inner side. The condition's column is then on
    /// the outer side, and the selectivity is the share of outer rows that find a match.
    pub inner_rows: Option<f64>,
    /// Another clause of the join bounds the same operand from the other direction.
    pub banded: bool,
}
