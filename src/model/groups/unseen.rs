//! The groups that a draw has missed, from how many it met once, twice and so on.
//!
//! The groups' sizes are taken to follow a gamma distribution, as in Fisher's model of species, which
//! with a negative shape is a power law (Efron and Thisted, Biometrika 63, 1976). If f(j) groups were
//! met j times, the ratio (j + 1) f(j + 1) / f(j) then lies on the line `slope * (shape + j)`. So equal
//! groups give a level line and skewed ones a steep one, and neither is assumed.

/// The line is fitted up to this count. Larger groups say little about those that were missed.
const MOST_FITTED: usize = 8;
/// Where the counts do not show the slope, it is this share of the first ratio, give or take that
/// ratio. A guess, which is a moderate skew.
const USUAL_SLOPE: f64 = 0.7;

/// `met[j]` groups have j of the `drawn` rows, which are `rate` of all.
pub fn groups(met: &[f64], drawn: f64, rate: f64) -> f64 {
    if met[1] == 0.0 || rate >= 1.0 {
        return 0.0;
    }
    // Where most rows are in larger groups, it is luck if no group was met twice.
    let mut met = met.to_vec();
    met[2] = met[2].max(0.5 * (1.0 - met[1] / drawn));
    // One is added to the divisor, which takes away the bias of a ratio of counts.
    let ratio = |count: usize| (count + 1) as f64 * met[count + 1] / (met[count] + 1.0);
    let variance = |count: usize| {
        let [own, next] = [met[count], met[count + 1]];
        ((count + 1) as f64 / (own + 1.0)).powi(2) * (next + 1.0) * (1.0 + next / (own + 1.0))
    };
    let scale = ratio(1).clamp(1e-9, 1.0);
    let (mut sum, mut weights) = (USUAL_SLOPE / scale, scale.powi(-2));
    for count in 2..=MOST_FITTED {
        let run = (count - 1) as f64;
        let weight = run * run / (variance(count) + variance(1));
        sum += weight * (ratio(count) - ratio(1)) / run;
        weights += weight;
    }
    let slope = (sum / weights).clamp(1e-12, 1.0);
    let (shape, further) = (ratio(1) / slope - 1.0, (1.0 - rate) / rate);
    let reach = (slope * further).ln_1p();
    let each = match shape.abs() < 1e-6 {
        true => reach / slope,
        false => -(-shape * reach).exp_m1() / (shape * slope),
    };
    met[1] * each.clamp(0.0, further)
}
