//! The arithmetic on long lists of weights. Each loop is written for the compiler to vectorise, and gives
//! the same result on every processor.

use multiversion::multiversion;

use crate::sample::Known;

/// Independent lanes let the compiler use vectors.
const LANES: usize = 8;

#[inline(always)]
fn add(sums: &mut [f64; LANES], terms: [f64; LANES]) {
    for lane in 0..LANES {
        sums[lane] += terms[lane];
    }
}

/// How many of the weights are not 0, their sum and that of their squares.
#[multiversion(targets("x86_64+avx2"))]
pub fn sums(weights: &[f32]) -> [f64; 3] {
    let (mut sums, mut squares) = ([0.0_f64; LANES], [0.0_f64; LANES]);
    let (whole, tail) = weights.as_chunks::<LANES>();
    for chunk in whole {
        add(&mut sums, chunk.map(f64::from));
    }
    for chunk in whole {
        add(
            &mut squares,
            chunk.map(|own| f64::from(own) * f64::from(own)),
        );
    }
    for weight in tail {
        sums[0] += f64::from(*weight);
        squares[0] += f64::from(*weight) * f64::from(*weight);
    }
    let mut hits = 0_u32;
    for weight in weights {
        hits += u32::from(*weight > 0.0);
    }
    [hits.into(), sums.iter().sum(), squares.iter().sum()]
}

#[multiversion(targets("x86_64+avx2"))]
pub fn multiply(product: &mut [f32], weights: &[f32], scale: f32) {
    for (all, own) in product.iter_mut().zip(weights) {
        *all *= own * scale;
    }
}

/// Gives each row the matches that are expected to pass, and tells whether any row has more matches than
/// are stored. `share` passes of those of a row with none stored, and `uncounted` of those that passed a count.
#[multiversion(targets("x86_64+avx2"))]
pub fn weigh(
    weights: &mut [f32],
    degrees: &[f32],
    known: &[Known],
    share: f32,
    uncounted: f32,
) -> bool {
    let mut is_partial = 0;
    for ((weight, degree), known) in weights.iter_mut().zip(degrees).zip(known) {
        let (stored, passing) = (f32::from(known.stored), f32::from(known.passing));
        let counted = uncounted * passing / stored;
        *weight = degree * if stored == 0.0 { share } else { counted };
        is_partial |= u32::from(stored < *degree);
    }
    is_partial != 0
}
