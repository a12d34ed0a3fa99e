//! Conditions on a group's count or sum, and on a row's rank in its partition. Each needs to know how
//! large the groups are.

use pgrx::pg_sys;

use super::distinct;
use super::draws::Rows;
use crate::clausesel::population::Population;
use crate::estimate::Connective;
use crate::model::groups::Interval;
use crate::operators::{Kind, Operator};
use crate::pg::catalog;
use crate::pg::datum::{self, position};
use crate::pg::memo::Memo;
use crate::pg::node::Expr;
use crate::pg::planner::Planner;
use crate::query::derived::{self, Tracer};

/// The comparisons of one aggregate or window function with constants.
struct Wanted {
    subject: Expr,
    within: Interval,
    except: Vec<f64>,
    /// It must be one of these.
    listed: Option<Vec<f64>>,
    clauses: Vec<Expr>,
}

impl Wanted {
    /// `measure` gives the rows whose subject is in a range.
    fn measure(&self, measure: impl Fn(Interval) -> f64) -> f64 {
        let left_out = self
            .except
            .iter()
            .map(|own| measure(self.within.and(Interval::point(*own))));
        let each = |listed: &Vec<f64>| {
            listed
                .iter()
                .map(|own| measure(self.within.and(Interval::point(*own))))
                .sum()
        };
        (self
            .listed
            .as_ref()
            .map_or_else(|| measure(self.within), each)
            - left_out.sum::<f64>())
        .max(0.0)
    }
}

/// A cast to another type of number changes nothing that matters here.
fn without_cast(expr: Expr) -> Expr {
    let is_cast = expr
        .built_in_call()
        .is_some_and(|(name, _)| ["numeric", "float8"].contains(&name.as_str()));
    match expr.arguments()[..] {
        [only] if is_cast && position::is_number(only.type_id()) => only,
        _ => expr,
    }
}

/// The limits are one, or those of an IN list.
fn comparison(planner: Planner, clause: Expr) -> Option<(Expr, Kind, Vec<f64>)> {
    /// A longer list is left to the server.
    const MOST_LISTED: usize = 16;
    let operator = Operator::get(clause.operator().filter(|_| clause.distinct().is_none())?.0)?;
    let (kind, [left, right]) = (
        operator
            .comparison
            .filter(|_| catalog::is_built_in(operator.oid))?
            .kind,
        clause.pair()?,
    );
    let (subject, kind, other) = match derived::is_summary(left) {
        true => (without_cast(left), kind, right),
        false => (without_cast(right), kind.commuted(), left),
    };
    let others = match (
        clause.get::<pg_sys::ScalarArrayOpExpr>(),
        planner.evaluate(other),
    ) {
        (Some(list), other) => datum::elements(other).filter(|own| {
            list.useOr && kind == Kind::Eq && (1..=MOST_LISTED).contains(&own.len())
        })?,
        (None, other) => vec![other],
    };
    let number = |other: Expr| {
        let limit = other
            .value()
            .filter(|own| position::is_number(own.type_id()))?;
        Some(position::position(limit, limit.type_id())?.real()).filter(|own| !own.is_nan())
    };
    (subject.is::<pg_sys::Aggref>() || subject.is::<pg_sys::WindowFunc>()).then_some((
        subject,
        kind,
        others.into_iter().map(number).collect::<Option<_>>()?,
    ))
}

/// Also the clauses that are no such comparisons.
fn read(planner: Planner, clauses: &[Expr]) -> (Vec<Wanted>, Vec<Expr>) {
    let (mut all, mut others): (Vec<Wanted>, Vec<Expr>) = Default::default();
    for clause in clauses {
        let Some((subject, kind, limits)) = comparison(planner, *clause) else {
            others.push(*clause);
            continue;
        };
        let place = all
            .iter()
            .position(|own| own.subject.same(subject))
            .unwrap_or_else(|| {
                all.push(Wanted {
                    subject,
                    within: Interval::ALL,
                    except: Vec::new(),
                    listed: None,
                    clauses: Vec::new(),
                });
                all.len() - 1
            });
        let (wanted, Interval { low, high }) = (&mut all[place], Interval::ALL);
        wanted.clauses.push(*clause);
        let [limit] = limits[..] else {
            wanted.listed = Some(limits);
            continue;
        };
        wanted.except.extend((kind == Kind::Ne).then_some(limit));
        wanted.within = wanted.within.and(match kind {
            Kind::Eq => Interval::point(limit),
            Kind::Lt => Interval::closed(low, limit.next_down()),
            Kind::Le => Interval::closed(low, limit),
            Kind::Gt => Interval::closed(limit.next_up(), high),
            Kind::Ge => Interval::closed(limit, high),
            _ => Interval::ALL,
        });
    }
    (all, others)
}

/// The mean over the groups of `score`, which is given the range of a group's total. `value` gives what
/// each drawn row adds for each of its rows in the join, from the expressions that follow the keys.
fn mean_over_groups(
    rows: Rows,
    [keys, more]: [&[Expr]; 2],
    value: impl Fn(&Population, &[Expr]) -> Option<Vec<f64>>,
    score: impl Fn(Interval) -> f64,
) -> Option<f64> {
    let keys = distinct::varying(rows.planner, keys);
    let choice = rows.choose(&[&keys, more].concat())?;
    let exprs = choice.whole()?;
    let (keys, more) = exprs.split_at(keys.len());
    let mean = choice.count_most(|population| {
        population.has_true_weights.then_some(())?;
        let (values, numbers) = (value(population, more)?, population.groups(keys)?);
        let seen = distinct::seen(rows, population, keys, &numbers, |_| true);
        let totals = values
            .iter()
            .zip(&population.weights)
            .map(|(value, weight)| value * weight);
        Some(seen.sum_over(numbers.of_rows.iter().copied().zip(totals), &score) / seen.count())
    });
    mean.filter(|mean| mean.is_finite())
}

fn ones(population: &Population, _: &[Expr]) -> Option<Vec<f64>> {
    Some(vec![1.0; population.weights.len()])
}

fn of_aggregate(rows: Rows, wanted: &Wanted) -> Option<f64> {
    let (name, arguments) = wanted.subject.built_in_call()?;
    let (planner, result) = (rows.planner, wanted.subject.type_id());
    let is_known = ["count", "sum"].contains(&name.as_str()) && position::is_number(result);
    (is_known && planner.query().groupingSets.is_null() && !planner.query().groupClause.is_null())
        .then_some(())?;
    let value = |population: &Population, arguments: &[Expr]| match (name.as_str(), arguments) {
        ("sum", [only]) => population.numbers(*only),
        ("count", [only]) if only.constant().is_none() => Some(
            population
                .present(*only)?
                .into_iter()
                .map(f64::from)
                .collect(),
        ),
        _ => ones(population, &[]),
    };
    let is_whole = arguments
        .first()
        .is_none_or(|own| name == "count" || position::is_whole(own.type_id()));
    let score = |total: Interval| {
        wanted.measure(|range| {
            if is_whole {
                total.whole_share_in(range)
            } else {
                total.share_in(range)
            }
        })
    };
    let keys = planner.group_keys();
    // An outer join's NULL makes a count of 0 where there is one row, which matters only to low limits.
    let as_rows = || {
        (name == "count" && wanted.within.low > 1.0)
            .then(|| mean_over_groups(rows, [&keys, &[]], ones, score))?
    };
    mean_over_groups(rows, [&keys, &arguments], value, score).or_else(as_rows)
}

/// The share of a window's `input` rows.
fn of_rank(tracer: &Tracer, rows: Rows, input: f64, wanted: &Wanted) -> Option<f64> {
    let ((name, _), planner) = (wanted.subject.built_in_call()?, rows.planner);
    let [partition, order] = planner.window_keys(wanted.subject)?;
    let count = |keys: &[Expr]| {
        let is_plain = !keys.iter().any(|key| derived::is_summary(*key));
        is_plain.then(|| distinct::among(tracer, rows, keys).count.min(input))
    };
    let partitions = count(&partition)?;
    // The rows that tie in the order.
    let peers = || {
        count(&[&partition[..], &order].concat()).map_or(1.0, |places| (input / places).max(1.0))
    };
    let (stride, spill) = match name.as_str() {
        "row_number" => (1.0, 0.0),
        "rank" => (1.0, peers() - 1.0),
        "dense_rank" => (peers(), 0.0),
        _ => return None,
    };
    // `first` gives how many rows a partition has among so many first places.
    let kept = |first: &dyn Fn(f64) -> f64| {
        let up_to = |rank: f64| {
            if rank < 1.0 {
                0.0
            } else {
                first(rank * stride + spill)
            }
        };
        wanted.measure(|range| (up_to(range.high.floor()) - up_to(range.low.ceil() - 1.0)).max(0.0))
    };
    // Sizes that are not known are taken to fall off geometrically from their mean.
    let mean = input / partitions;
    let unknown = || kept(&|places| mean * (1.0 - (1.0 - mean.recip()).powf(places)));
    // Every partition has a first row, and the sizes of the join's groups are not those of grouped rows.
    let is_sized = (wanted.within.high >= 2.0 || name != "row_number") && !planner.is_grouped();
    let counted = is_sized
        .then(|| {
            mean_over_groups(rows, [&partition, &[]], ones, |size| {
                kept(&|places| places.min(size.middle()))
            })
        })
        .flatten();
    Some((counted.unwrap_or_else(unknown) * partitions / input).min(1.0))
}

type Shares = Vec<(Vec<Expr>, Option<f64>)>;

thread_local! {
    /// A CTE is asked about for each of its scans.
    static SHARES: Memo<Shares> = Memo::default();
}

/// The share of a query level's groups, or of its windows' `input` rows, that passes conditions on
/// aggregates and window functions. `None` if all of them are left to the server.
pub fn share(tracer: &Tracer, planner: Planner, input: f64, clauses: &[Expr]) -> Option<f64> {
    let known = Memo::peek(&SHARES, planner, Clone::clone).unwrap_or_default();
    if let Some(known) = known.iter().find(|own| Expr::are_same(&own.0, clauses)) {
        return known.1;
    }
    let (rows, (all, mut others)) = (Rows::of_query(planner)?, read(planner, clauses));
    // A group's totals all rise with its size, so the strictest condition is taken to imply the others.
    let (mut totals, mut ranks) = (None, None);
    for wanted in all {
        let (share, least) = match wanted.subject.is::<pg_sys::Aggref>() {
            true => (of_aggregate(rows, &wanted), &mut totals),
            false => (of_rank(tracer, rows, input, &wanted), &mut ranks),
        };
        match share {
            Some(share) => *least = Some(share.min(least.unwrap_or(1.0))),
            None => others.extend(wanted.clauses),
        }
    }
    let theirs = || planner.selectivity(Connective::And, &others, 0).get();
    let found = totals
        .or(ranks)
        .map(|_| totals.unwrap_or(1.0) * ranks.unwrap_or(1.0) * theirs());
    Memo::with(&SHARES, planner, |known| {
        known.push((clauses.to_vec(), found))
    });
    found
}
