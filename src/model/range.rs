//! The rulings on ranges that every model shares. `combine.rs` merges bounds with them, and
//! `vendor.rs` and `auto/` simplify tests. Pairing the bounds on one column mirrors
//! `addRangeClause()` in clausesel.c.

use std::cmp::Ordering;

use crate::estimate::{Bound, Operand, Range, Scale, Test};

/// The range that a clause keeps or the one that it excludes, for merging with its siblings'.
#[derive(Clone, Copy, Default)]
pub struct Reach {
    pub inside: Option<Range>,
    /// Set only by an explicit negation, so that `x < 1 OR x > 5` keeps the models' OR rule.
    pub outside: Option<Range>,
}

impl Reach {
    pub fn of(test: &Test) -> Self {
        let fixed = |operand| matches!(operand, Operand::Known(_) | Operand::Unknown);
        match test {
            Test::Range(range) if range.operands().all(fixed) => Self {
                inside: Some(*range),
                outside: None,
            },
            _ => Self::default(),
        }
    }

    pub fn negated(self) -> Self {
        Self {
            inside: self.outside.or_else(|| self.inside?.opposite()),
            outside: self.inside,
        }
    }
}

/// The tightest bound of each side. A known bound wins over a host variable. `addRangeClause()`
/// finds the tighter of two by their selectivities, and this by their values.
pub fn intersect(ranges: impl Iterator<Item = Range>, scale: Option<&dyn Scale>) -> Range {
    let tighter = |a: Option<Bound>, b: Option<Bound>, wanted: Ordering| {
        let (Some(first), Some(second)) = (a, b) else {
            return a.or(b);
        };
        let second_wins = match (first.operand.known(), second.operand.known(), scale) {
            (Some(x), Some(y), Some(scale)) => match scale.compare(y, x) {
                Ordering::Equal => !second.inclusive,
                order => order == wanted,
            },
            (None, Some(_), _) => true,
            _ => false,
        };
        if second_wins { b } else { a }
    };
    ranges.fold(Range::default(), |all, next| Range {
        low: tighter(all.low, next.low, Ordering::Greater),
        high: tighter(all.high, next.high, Ordering::Less),
    })
}

/// The simpler test that this one amounts to: NULL operands, reversed and equal bounds.
pub fn simplify(test: &Test, scale: Option<&dyn Scale>) -> Option<Test> {
    match test {
        Test::Equal(Operand::Null) => Some(Test::Constant(None)),
        Test::NotDistinct(Operand::Null) => Some(Test::IsNull),
        Test::In(operands) if operands.is_empty() => Some(Test::Constant(Some(false))),
        Test::Range(range) if range.operands().any(|operand| operand == Operand::Null) => {
            Some(Test::Constant(None))
        }
        Test::Range(range) => {
            let (low, high) = (range.low?, range.high?);
            match scale?.compare(low.operand.known()?, high.operand.known()?) {
                Ordering::Less => None,
                Ordering::Equal if low.inclusive && high.inclusive => {
                    Some(Test::Equal(low.operand))
                }
                _ => Some(Test::Constant(Some(false))),
            }
        }
        _ => None,
    }
}
