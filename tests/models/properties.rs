//! Seeded properties of the models on random statistics, with no server.

use std::cmp::Ordering;
use std::rc::Rc;

use fastrand::Rng;
use pg_selectivity::estimate::*;
use pg_selectivity::model::{self, MissingValue, Model, Options};

/// A value is its own position.
struct Numbers {
    whole: bool,
}

impl Scale for Numbers {
    fn compare(&self, a: Value, b: Value) -> Ordering {
        a.0.cmp(&b.0)
    }

    fn span(&self, value: Value, low: Value, high: Value) -> Option<Span> {
        Some(Span {
            offset: value.0 as f64 - low.0 as f64,
            width: high.0 as f64 - low.0 as f64,
        })
    }

    fn is_whole(&self) -> bool {
        self.whole
    }

    fn is_finite(&self, _: Value) -> bool {
        true
    }

    fn interpolate(&self, _: Value, _: Value, _: f64) -> Option<Value> {
        None
    }
}

struct OneColumn(Rc<Column>);

impl Evidence for OneColumn {
    fn column(&self, _: ColumnId) -> Rc<Column> {
        self.0.clone()
    }
}

const VALUES: usize = 60;

fn random_column(random: &mut Rng) -> OneColumn {
    let scale = Rc::new(Numbers {
        whole: random.bool(),
    });
    let mut values: Vec<usize> = (5..VALUES - 5).collect();
    random.shuffle(&mut values);
    let (common, others) = values.split_at(random.usize(1..12));
    let nulls = [0.0, random.f64() / 2.0][random.usize(..2)];
    let common = common.iter().map(|value| Common {
        value: Value(*value),
        frequency: random.f64() / 24.0,
    });
    let common: Vec<Common> = common.collect();
    let mut bounds: Vec<Value> = (0..random.usize(2..12))
        .map(|_| Value(others[random.usize(..20)]))
        .collect();
    bounds.sort_by_key(|value| value.0);
    let statistics = Statistics {
        rows: 1e4,
        sampled_rows: 1e4,
        null_fraction: Some(nulls),
        distinct: Some(random.usize(12..200) as f64),
        indexed: random.bool(),
        distribution: Some(Rc::new(
            Distribution::new(common, bounds, nulls, Some(&*scale)).unwrap(),
        )),
        ..Statistics::default()
    };
    OneColumn(Rc::new(Column {
        statistics,
        scale: Some(scale),
    }))
}

fn condition(id: usize, test: Test, negated: bool) -> Predicate {
    Predicate::Condition(Condition {
        id: ClauseId(id),
        column: Some(ColumnId(0)),
        test,
        negated,
        faithful: true,
        settled: None,
        foreign: false,
    })
}

fn for_random_columns(mut test: impl FnMut(&mut Rng, &OneColumn, Options)) {
    let mut random = Rng::with_seed(2);
    for _ in 0..100 {
        let column = random_column(&mut random);
        for (model, method) in Model::ALL
            .into_iter()
            .flat_map(|m| Method::LIMITS.map(|l| (m, l)))
        {
            let options = Options {
                model,
                method,
                missing_value: MissingValue::Distinct,
            };
            test(&mut random, &column, options);
        }
    }
}

#[test]
fn a_wider_range_never_gets_less() {
    for_random_columns(|random, column, options| {
        let mut low = random.usize(..VALUES) * 2;
        let mut high = low + 3;
        let mut last = 0.0;
        // An even number is a bound just below its value, an odd one just above.
        while high < VALUES * 2 {
            let bound = |cut: usize, inclusive| {
                Some(Bound {
                    operand: Operand::Known(Value(cut / 2)),
                    inclusive,
                })
            };
            let range = Range {
                low: bound(low, low % 2 == 0),
                high: bound(high, high % 2 == 1),
            };
            let share = model::estimate(&condition(0, Test::Range(range), false), options, column)
                .own
                .selectivity();
            assert!(
                share >= last - 1e-12,
                "{options:?} {range:?}: {share} after {last}"
            );
            last = share;
            match random.bool() {
                true => low = low.saturating_sub(1),
                false => high += 1,
            }
        }
    });
}

fn random_predicate(random: &mut Rng, depth: usize, ids: &mut usize) -> Predicate {
    *ids += 1;
    let id = *ids;
    let mut operand = || match random.usize(..12) {
        0 => Operand::Null,
        1 => Operand::Unknown,
        _ => Operand::Known(Value(random.usize(..VALUES))),
    };
    let [a, b] = [operand(), operand()];
    let test = match random.usize(..6 + 6 * depth.min(1)) {
        0 => Test::Equal(a),
        1 => Test::In(vec![a, b]),
        2 => Test::IsNull,
        3 => Test::Range(Range::above(a, random.bool())),
        4 => Test::Range(Range::below(a, random.bool())),
        5 => Test::Operator,
        6 => {
            let argument = random_predicate(random, depth - 1, ids);
            return Predicate::Truth(ClauseId(id), Truth::NOT, Box::new(argument));
        }
        kind => {
            let connective = [Connective::And, Connective::Or][kind % 2];
            let parts = (0..random.usize(2..5)).map(|_| random_predicate(random, depth - 1, ids));
            return Predicate::Compound(ClauseId(id), connective, parts.collect());
        }
    };
    condition(id, test, random.bool())
}

fn leaves(predicate: &Predicate) -> Vec<&Predicate> {
    match predicate {
        Predicate::Condition(_) => vec![predicate],
        Predicate::Truth(_, _, argument) => leaves(argument),
        Predicate::Compound(_, _, parts) => parts.iter().flat_map(leaves).collect(),
    }
}

#[test]
fn each_clause_keeps_the_selectivity_that_it_has_alone() {
    for_random_columns(|random, column, options| {
        let predicate = random_predicate(random, 3, &mut 0);
        let estimate = model::estimate(&predicate, options, column);
        let own = &estimate.own;
        assert!((0.0..=1.0 + 1e-12).contains(&(own.selectivity() + own.unknown)));
        for leaf in leaves(&predicate) {
            let alone = model::estimate(leaf, options, column);
            let mut within = estimate.leaves().into_iter();
            let within = within.find(|node| node.clauses == alone.clauses).unwrap();
            assert_eq!(
                within.own.selectivity(),
                alone.own.selectivity(),
                "{options:?} {predicate:?}"
            );
        }
    });
}
