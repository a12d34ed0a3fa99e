//! How far the joins that meet at one table are from being independent. A busy parent has many
//! children in each of its child tables, and a row that passes one lookup may tend to pass another.

use std::cell::{Ref, RefCell};
use std::rc::Rc;

use super::arm::Read;
use super::{Arm, Existence, Sums, Wanted, kernels, make_room, steps, weigh};

/// One of the joins.
#[derive(Clone)]
pub enum Factor {
    Inner(Rc<Arm>),
    Special(Rc<Existence>),
    Through(Rc<Through>),
}

/// A lookup in a table whose sample is whole, together with that table's other joins. It carries
/// what a row depends on one table further.
pub struct Through {
    arm: Rc<Arm>,
    onward: Vec<Factor>,
    /// For each of the side's first rows.
    weights: RefCell<Vec<f32>>,
}

impl Factor {
    /// `arm` leads to the rows of the sample that `onward` start from.
    pub fn through(arm: Rc<Arm>, mut onward: Vec<Self>) -> Self {
        onward.retain(|factor| !factor.is_even());
        match onward.is_empty() {
            true => Self::Inner(arm),
            false => Self::Through(Rc::new(Through {
                arm,
                onward,
                weights: RefCell::default(),
            })),
        }
    }

    fn is_even(&self) -> bool {
        matches!(self, Self::Inner(arm) if arm.is_even())
    }

    fn arm(&self) -> &Arm {
        match self {
            Self::Inner(arm) => arm,
            Self::Special(existence) => &existence.arm,
            Self::Through(through) => &through.arm,
        }
    }

    /// Multiplies the weights of any sampled rows by what this join makes of them.
    fn apply(&self, rows: &[u32], weights: &mut [f32]) {
        let (keys, mut read) = (self.arm().keys.keys(), Read::default());
        let codes = keys.codes.gather(rows);
        self.arm().look_up(&codes, &mut read);
        if let Self::Special(existence) = self {
            for (row, weight) in read.weights.iter_mut().enumerate() {
                *weight = existence
                    .judge(read.degrees[row], *weight, read.known[row])
                    .1;
            }
        }
        kernels::multiply(weights, &read.weights, 1.0);
        if let Self::Through(through) = self {
            let parent = |code: &u32| keys.matches(*code).known.start as u32;
            let parents: Vec<u32> = codes.iter().map(parent).collect();
            through
                .onward
                .iter()
                .for_each(|factor| factor.apply(&parents, weights));
        }
    }

    fn weights(&self, rows: usize) -> Ref<'_, [f32]> {
        match self {
            Self::Inner(arm) => Ref::map(arm.first(rows), |read| &read.weights[..rows]),
            Self::Special(existence) => existence.first(rows),
            Self::Through(through) => {
                let done = through.weights.borrow().len();
                if rows > done {
                    let weights = &mut *through.weights.borrow_mut();
                    make_room(weights, rows, through.arm.side.passing);
                    weights.resize(rows, 1.0);
                    self.apply(&through.arm.side.first(rows)[done..], &mut weights[done..]);
                }
                Ref::map(through.weights.borrow(), |weights| &weights[..rows])
            }
        }
    }

    /// The weights without the other table's filter, which have far less noise.
    fn degrees(&self, rows: usize) -> Option<Ref<'_, [f32]>> {
        let Self::Inner(arm) = self else { return None };
        Some(Ref::map(arm.first(rows), |read| &read.degrees[..rows]))
    }

    fn is_partial(&self, rows: usize) -> bool {
        matches!(self, Self::Through(_)) || self.arm().first(rows).is_partial
    }
}

/// The product of some lists of weights, which grows with them.
#[derive(Default)]
struct Product {
    each: Vec<Sums>,
    /// Each list is divided by a typical one of its first weights, so that this stays in range.
    scales: Vec<f32>,
    product: Vec<f32>,
    sums: Sums,
}

impl Product {
    fn extend<'a>(&mut self, rows: usize, lists: impl Iterator<Item = Ref<'a, [f32]>>) {
        let done = self.product.len();
        self.product.resize(rows, 1.0);
        for (index, list) in lists.enumerate() {
            if done == 0 {
                let sums = Sums::of(&list);
                self.scales.push(if sums.sum > 0.0 {
                    sums.unit().recip() as f32
                } else {
                    1.0
                });
                self.each.push(sums);
            }
            kernels::multiply(&mut self.product[done..], &list[done..], self.scales[index]);
            self.each[index] = self.each[index].and(&list);
        }
        self.sums = self.sums.and(&self.product);
    }

    /// Its mean over the product of the lists' means, moved towards `expected`. `unseen` is the share of
    /// the matches that were not seen.
    fn ratio(&self, unseen: f64, expected: f64) -> f64 {
        if self.each.len() < 2 || self.each.iter().any(|sums| sums.sum == 0.0) {
            return expected;
        }
        let scaled = self
            .each
            .iter()
            .zip(&self.scales)
            .map(|(sums, scale)| sums.mean() * f64::from(*scale));
        let independent: f64 = scaled.product();
        let (hits, exposure) = match self.sums.sum > 0.0 {
            true => (
                self.sums.noise().recip(),
                independent / (self.sums.noise() * self.sums.mean()),
            ),
            false => (
                0.0,
                self.sums.rows
                    * self
                        .each
                        .iter()
                        .map(|sums| sums.mean() / sums.unit())
                        .product::<f64>(),
            ),
        };
        weigh(hits / unseen, exposure / unseen, expected)
    }
}

/// The mean of the factors' product over the product of their means, on at most `most_rows` rows.
/// With few hits it moves towards what the degrees alone say.
pub fn correction(factors: &[Factor], most_rows: usize) -> f64 {
    let factors: Vec<&Factor> = factors.iter().filter(|factor| !factor.is_even()).collect();
    let [first, _, ..] = factors[..] else {
        return 1.0;
    };
    let (side, mut weights, mut degrees) =
        (&first.arm().side, Product::default(), Product::default());
    for rows in steps(side.passing.min(most_rows)) {
        make_room(&mut weights.product, rows, side.passing.min(most_rows));
        weights.extend(rows, factors.iter().map(|factor| factor.weights(rows)));
        let has_seen_enough = |factor: &&Factor| !matches!(factor, Factor::Inner(arm) if (rows as f64) < arm.spread.fewest_rows());
        if weights.sums.is_enough() && factors.iter().all(has_seen_enough) {
            break;
        }
    }
    let rows = weights.product.len();
    if !weights.sums.is_enough() {
        degrees.extend(
            rows,
            factors.iter().filter_map(|factor| factor.degrees(rows)),
        );
    }
    let is_partial = factors.iter().any(|factor| factor.is_partial(rows));
    let unseen = if is_partial {
        1.0
    } else {
        side.unseen(rows as f64).max(f64::EPSILON)
    };
    weights.ratio(unseen, degrees.ratio(1.0, 1.0))
}

/// For each of the side's first rows, the chance that it is left after all the joins, and the rows
/// that it then makes. A link that has not seen every match cannot tell, and is left out.
pub fn presence(factors: &[Factor], rows: usize) -> Vec<(f32, f32)> {
    let mut all = vec![(1.0, 1.0); rows];
    for factor in factors
        .iter()
        .filter(|own| !own.is_even() && own.arm().is_exact)
    {
        let existence = match factor {
            Factor::Inner(arm) if !arm.is_unique && arm.target.share < 1.0 => {
                let joined = arm.side.rows * arm.enough().mean();
                Existence::new(arm.clone(), Wanted::Matched, joined, 1.0)
            }
            _ => None,
        };
        let chances = existence.as_ref().map(|own| own.first(rows));
        for (row, weight) in factor.weights(rows).iter().enumerate() {
            let chance = chances.as_ref().map_or(weight.min(1.0), |own| own[row]);
            all[row].0 *= chance;
            all[row].1 *= if chance > 0.0 {
                (weight / chance).max(1.0)
            } else {
                1.0
            };
        }
    }
    all
}
