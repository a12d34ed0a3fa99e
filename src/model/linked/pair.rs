//! The rows of a join of two linked tables. Each direction of the link counts them, and the counts
//! are weighed by their precision, as the hits of Poisson processes are.

use super::{Arm, SMALL_ENOUGH, Side, Spread, Sums, make_room, steps, weigh};
use crate::sample::Reach;

/// A count as so many hits, where each row of the join gives `exposure` hits on average.
#[derive(Clone, Copy, Default)]
struct Count {
    hits: f64,
    exposure: f64,
    /// The rows, if the other table's filter is independent of the join.
    expected: f64,
}

/// Less noise than this is an exact count.
const LEAST_NOISE: f64 = 1e-12;

fn count(arm: &Arm) -> Count {
    let (side, sums) = (&arm.side, arm.enough());
    let expected = side.rows * arm.degree() * arm.target.share;
    let (rows, read) = (sums.rows as usize, arm.first(sums.rows as usize));
    let unseen = if read.is_partial {
        1.0
    } else {
        side.unseen(sums.rows)
    };
    if sums.sum > 0.0 {
        // The side's own rows were counted on the sample too.
        let of_side =
            (1.0 - side.coverage) * (1.0 / side.passing as f64 - 1.0 / side.sampled as f64);
        let of_degrees = side.unseen(sums.rows) * arm.spread.variance / sums.rows;
        let hits = (of_degrees.max(unseen * sums.noise()) + of_side)
            .max(LEAST_NOISE)
            .recip();
        let exposure = hits / (side.rows * sums.mean());
        return Count {
            hits,
            exposure,
            expected,
        };
    }
    // What one passing match would have added.
    let each = read.degrees[..rows].iter().zip(&read.known);
    let weight: f32 = each
        .map(|(degree, known)| degree * degree / f32::from(known.stored.max(1)))
        .sum();
    let unit = (f64::from(weight) / Sums::of(&read.degrees[..rows]).sum).max(1.0);
    Count {
        hits: 0.0,
        exposure: sums.rows / (side.rows * unit * unseen.max(LEAST_NOISE)),
        expected,
    }
}

/// The rows that a direction is expected to read, if the other table's filter keeps `share`. The
/// direction with less is tried first. A lookup has no noise of its own and settles the count more
/// often, so the others count double.
pub fn work(side: &Side, reach: &Reach, spread: Spread, share: f64) -> f64 {
    let rows = (side.passing as f64).min((SMALL_ENOUGH * share * reach.matched).recip());
    match reach.is_exact && reach.most_degree <= 1.0 {
        true if share == 1.0 && reach.matched == 1.0 => 0.0,
        true => rows,
        false => 2.0 * (side.passing as f64).min(rows * (1.0 + spread.variance)),
    }
}

/// `back` gives the other direction, and is asked only if the first leaves doubt.
pub fn joined_rows<'a>(forth: &Arm, back: impl FnOnce() -> Option<&'a Arm>) -> f64 {
    if forth.is_even() {
        return forth.side.rows * forth.target.share;
    }
    let first = count(forth);
    let back = (first.hits < 0.5 / SMALL_ENOUGH).then(back).flatten();
    let second = back.map(count).unwrap_or_default();
    let expected = match first.expected * second.expected {
        0.0 => first.expected.max(second.expected),
        both => both.sqrt(),
    };
    let rows = weigh(
        first.hits + second.hits,
        first.exposure + second.exposure,
        expected,
    );
    let is_bounded = |arm: &&Arm| arm.is_unique && arm.side.is_well_counted();
    let most = [Some(forth), back].into_iter().flatten().filter(is_bounded);
    most.fold(rows, |rows, arm| rows.min(arm.side.rows))
}

/// The rows of a join of two tables on the key of a parent that both are linked to. The arms lead
/// from the parent's whole sample to each.
pub fn bridged_rows(arms: [&Arm; 2]) -> f64 {
    let side = &arms[0].side;
    let (mut sums, mut degrees, mut products) =
        (Sums::default(), Sums::default(), [Vec::new(), Vec::new()]);
    for rows in steps(side.passing) {
        let ([a, b], done) = (arms.map(|arm| arm.first(rows)), sums.rows as usize);
        let lists = [(&a.weights, &b.weights), (&a.degrees, &b.degrees)];
        for (product, (a, b)) in products.iter_mut().zip(lists) {
            make_room(product, rows, side.passing);
            product.extend(a[done..rows].iter().zip(&b[done..]).map(|(a, b)| a * b));
        }
        (sums, degrees) = (sums.and(&products[0]), degrees.and(&products[1]));
        if sums.is_enough() && arms.iter().all(|arm| sums.rows >= arm.spread.fewest_rows()) {
            break;
        }
    }
    let expected = degrees.mean() * arms[0].target.share * arms[1].target.share;
    let (hits, exposure) = match sums.sum > 0.0 {
        true => (sums.noise().recip(), (sums.noise() * sums.mean()).recip()),
        false => (0.0, sums.rows / degrees.unit().max(1.0)),
    };
    side.rows * weigh(hits, exposure, expected)
}
