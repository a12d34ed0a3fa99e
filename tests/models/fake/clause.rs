//! Clauses, each as the models see it and as code that says which rows really pass.

use std::rc::Rc;
use std::sync::atomic::{AtomicUsize, Ordering};

use pg_selectivity::estimate::*;

/// A value for each column of the table. `None` is NULL.
pub type Row<'a> = &'a [Option<usize>];
type Code = Rc<dyn Fn(Row) -> Option<bool>>;

/// The column that stands for an expression, and has no statistics.
pub const EXPRESSION: ColumnId = ColumnId(usize::MAX);

#[derive(Clone)]
pub struct Clause {
    pub id: ClauseId,
    pub predicate: Predicate,
    pub inputs: Vec<ColumnId>,
    /// `None` if it cannot be run.
    pub code: Option<Code>,
    /// The expression that it tests, as a function of its one input.
    pub operand: Option<fn(usize) -> usize>,
    /// The server's own estimate.
    pub server: Option<f64>,
    pub has_specialist: bool,
    pub parts: Vec<Clause>,
}

impl Clause {
    fn new(inputs: Vec<ColumnId>, predicate: impl FnOnce(ClauseId) -> Predicate) -> Self {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        let id = ClauseId(COUNT.fetch_add(1, Ordering::Relaxed));
        Self {
            id,
            predicate: predicate(id),
            inputs,
            code: None,
            operand: None,
            server: None,
            has_specialist: false,
            parts: Vec::new(),
        }
    }

    pub fn running(self, code: impl Fn(Row) -> Option<bool> + 'static) -> Self {
        Self {
            code: Some(Rc::new(code)),
            ..self
        }
    }

    pub fn run(&self, row: Row) -> Option<bool> {
        self.code.as_ref().expect("the clause has no code")(row)
    }

    pub fn with_server(self, selectivity: f64) -> Self {
        Self {
            server: Some(selectivity),
            ..self
        }
    }

    pub fn with_specialist(self, selectivity: f64) -> Self {
        Self {
            has_specialist: true,
            ..self.with_server(selectivity)
        }
    }

    pub fn condition(&self) -> Condition {
        match &self.predicate {
            Predicate::Condition(condition) => condition.clone(),
            _ => panic!("not a leaf"),
        }
    }

    pub fn with(mut self, change: impl FnOnce(&mut Condition)) -> Self {
        let mut condition = self.condition();
        change(&mut condition);
        self.predicate = Predicate::Condition(condition);
        self
    }

    pub fn declared(self, selectivity: f64) -> Self {
        self.with(|condition| {
            condition.settled = Some(ClauseEstimate::declared(Selectivity::new(selectivity)))
        })
    }

    /// NOT within the leaf, as in `<>`.
    pub fn negated(self) -> Self {
        let positive = self.clone();
        let clause = self.with(|condition| condition.negated = true);
        match positive.code {
            Some(code) => clause.running(move |row| Some(!code(row)?)),
            None => clause,
        }
    }

    pub fn find(&self, id: ClauseId) -> Option<&Self> {
        let below = || self.parts.iter().find_map(|part| part.find(id));
        (self.id == id).then_some(self).or_else(below)
    }
}

/// A test of the column that cannot be run.
pub fn opaque(column: usize, test: Test) -> Clause {
    Clause::new(vec![ColumnId(column)], |id| {
        Predicate::Condition(Condition {
            id,
            column: Some(ColumnId(column)),
            test,
            negated: false,
            faithful: true,
            settled: None,
            foreign: false,
        })
    })
}

/// A comparison of the column with constants.
pub fn on(column: usize, test: Test) -> Clause {
    opaque(column, test.clone()).running(move |row| holds(&test, row[column]))
}

/// A comparison of an expression on the first column with constants.
pub fn on_expression(expression: fn(usize) -> usize, test: Test) -> Clause {
    let mut clause = opaque(0, test.clone()).with(|condition| condition.column = Some(EXPRESSION));
    clause.operand = Some(expression);
    clause.running(move |row| holds(&test, row[0].map(expression)))
}

/// A strict function of the first column.
pub fn function(code: fn(usize) -> bool) -> Clause {
    opaque(0, Test::Function).running(move |row| row[0].map(code))
}

/// A strict test of the first two columns.
pub fn of_two(test: Test, code: fn(usize, usize) -> bool) -> Clause {
    let mut clause = opaque(0, test);
    clause.inputs.push(ColumnId(1));
    clause.running(move |row| Some(code(row[0]?, row[1]?)))
}

pub fn truth(inverts: bool, on_null: Option<bool>, argument: Clause) -> Clause {
    let predicate = |id| {
        Predicate::Truth(
            id,
            Truth { inverts, on_null },
            Box::new(argument.predicate.clone()),
        )
    };
    let mut clause = Clause::new(argument.inputs.clone(), predicate);
    clause.parts.push(argument.clone());
    clause.running(move |row| {
        argument
            .run(row)
            .map_or(on_null, |holds| Some(holds != inverts))
    })
}

pub fn not(argument: Clause) -> Clause {
    truth(true, None, argument)
}

pub fn and(parts: impl Into<Vec<Clause>>) -> Clause {
    compound(Connective::And, parts.into())
}

pub fn or(parts: impl Into<Vec<Clause>>) -> Clause {
    compound(Connective::Or, parts.into())
}

pub fn compound(connective: Connective, parts: Vec<Clause>) -> Clause {
    let mut inputs: Vec<ColumnId> = parts.iter().flat_map(|part| part.inputs.clone()).collect();
    inputs.sort_by_key(|column| column.0);
    inputs.dedup();
    let predicates = parts.iter().map(|part| part.predicate.clone()).collect();
    let mut clause = Clause::new(inputs, |id| Predicate::Compound(id, connective, predicates));
    clause.parts = parts.clone();
    let decisive = connective == Connective::Or;
    clause.running(move |row| {
        let gives = |result| parts.iter().any(|part| part.run(row) == result);
        match gives(Some(decisive)) {
            true => Some(decisive),
            false => (!gives(None)).then_some(!decisive),
        }
    })
}

fn holds(test: &Test, value: Option<usize>) -> Option<bool> {
    let beyond = |bound: Option<Bound>, side| {
        bound.map_or(Some(true), |bound| {
            let order = value?.cmp(&bound.operand.known()?.0);
            Some(order == side || (order.is_eq() && bound.inclusive))
        })
    };
    match test {
        Test::IsNull => Some(value.is_none()),
        Test::Equal(operand) => Some(value? == operand.known()?.0),
        Test::In(operands) => Some(operands.contains(&known(value?))),
        Test::Range(range) => Some(
            beyond(range.low, std::cmp::Ordering::Greater)?
                && beyond(range.high, std::cmp::Ordering::Less)?,
        ),
        Test::Like(Pattern::Prefix { low, high, .. }) => Some((low.0..=high.0).contains(&value?)),
        _ => panic!("{test:?} has no code"),
    }
}

pub fn known(value: usize) -> Operand {
    Operand::Known(Value(value))
}

pub fn eq(value: usize) -> Test {
    Test::Equal(known(value))
}

pub fn among(values: &[usize]) -> Test {
    Test::In(values.iter().copied().map(known).collect())
}

pub fn lt(value: usize) -> Test {
    Test::Range(Range::below(known(value), false))
}

pub fn le(value: usize) -> Test {
    Test::Range(Range::below(known(value), true))
}

pub fn gt(value: usize) -> Test {
    Test::Range(Range::above(known(value), false))
}

pub fn ge(value: usize) -> Test {
    Test::Range(Range::above(known(value), true))
}

pub fn between(low: usize, high: usize) -> Test {
    Test::Range(Range::closed(known(low), known(high)))
}

pub fn below_parameter() -> Test {
    Test::Range(Range::below(Operand::Unknown, false))
}

/// LIKE with a prefix that the values from `low` to `high` have.
pub fn prefix(low: usize, high: usize) -> Test {
    Test::Like(Pattern::Prefix {
        low: Value(low),
        high: Value(high),
        literals: 0,
    })
}

/// `= ANY` under OR, `= ALL` under AND, and otherwise EXISTS.
pub fn subquery(rows: f64, connective: Option<Connective>, planned: Option<f64>) -> Test {
    Test::Subquery(Box::new(Subquery {
        rows,
        each: connective.map(|connective| (connective, Test::Equal(Operand::Unknown))),
        planned: planned.map(Selectivity::new),
    }))
}
