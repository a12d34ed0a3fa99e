//! Keeps what extended statistics tell the server of an AND or an OR, for `model/combine.rs`. It
//! does not read them: it compares the server's estimate of the whole, which goes through
//! `statext_clauselist_selectivity()`, with those of the parts.

use crate::estimate::{ClauseEstimate, ClauseId, Connective, Method, Rule};
use crate::model::{Context, logic};

const EXTENDED: Rule = Rule::new(
    "auto.extended",
    "{F if independent} * {correction from extended statistics}",
);

/// Finding out which clauses the statistics cover takes one more estimate of the whole for each.
/// The limit is a guess at what is worth that.
const MOST_TESTED: usize = 12;

pub fn is_extended(estimate: &ClauseEstimate) -> bool {
    estimate.derivation.rule == EXTENDED
}

/// Equal but for rounding. The tolerance is arbitrary, and far above float8's error.
fn is_same(a: f64, b: f64) -> bool {
    (a - b).abs() <= 1e-9 * a.max(b)
}

/// Corrects the selectivity of independent parts by as much as extended statistics make the server
/// correct its own. A part that they cover counts at the server's selectivity, or the correction
/// would also repair an error in that selectivity that ours does not have. The ratio is assumed to
/// carry over from the server's selectivities to ours.
pub fn correlated<'a>(
    context: Context,
    connective: Connective,
    independent: ClauseEstimate,
    estimates: &[&ClauseEstimate],
    parts: impl Iterator<Item = &'a [ClauseId]>,
    is_declared: impl Fn(usize) -> bool,
) -> ClauseEstimate {
    let evidence = context.evidence;
    if !context.allows(Method::Histogram) || !evidence.has_extended_statistics() {
        return independent;
    }
    let ask = |clauses: &[ClauseId]| Some(evidence.server_joint(connective, clauses)?.get());
    let combine = |selectivities: &[f64]| {
        let estimates: Vec<ClauseEstimate> = selectivities
            .iter()
            .map(|selectivity| ClauseEstimate::constant(EXTENDED, *selectivity))
            .collect();
        logic::independent(connective, &estimates.iter().collect::<Vec<_>>()).selectivity()
    };
    // Each part that the server can estimate, with its place and the server's selectivity.
    let known = parts
        .enumerate()
        .filter_map(|(place, part)| Some((place, part, ask(part)?)));
    let known: Vec<(usize, &[ClauseId], f64)> = known.collect();
    let all: Vec<ClauseId> = known
        .iter()
        .flat_map(|(_, part, _)| *part)
        .copied()
        .collect();
    let apart = combine(&known.iter().map(|(.., alone)| *alone).collect::<Vec<_>>());
    let joint = (known.len() > 1).then(|| ask(&all)).flatten();
    let Some(joint) = joint.filter(|joint| !is_same(*joint, apart)) else {
        return independent;
    };

    let depends_on_the_rest = |some: &[ClauseId]| {
        let rest: Vec<ClauseId> = all
            .iter()
            .filter(|id| !some.contains(id))
            .copied()
            .collect();
        ask(some)
            .zip(ask(&rest))
            .is_some_and(|(some, rest)| !is_same(combine(&[some, rest]), joint))
    };
    let is_covered = |part: &[ClauseId]| {
        depends_on_the_rest(part) && (part.len() == 1 || part.chunks(1).all(depends_on_the_rest))
    };
    let own = || estimates.iter().map(|estimate| estimate.selectivity());
    let mut selectivities: Vec<f64> = own().collect();
    for (place, part, alone) in known.iter().filter(|_| all.len() <= MOST_TESTED) {
        if !is_same(selectivities[*place], *alone) && !is_declared(*place) && is_covered(part) {
            selectivities[*place] = *alone;
        }
    }
    let corrected = combine(&selectivities) * joint / apart;
    let correction = corrected / independent.selectivity();
    if !correction.is_finite() {
        return independent;
    }
    let selectivity = match connective {
        Connective::And => own().fold(corrected, f64::min),
        Connective::Or => own().fold(corrected, f64::max),
    };
    let inputs = [independent.selectivity().into(), correction.into()];
    ClauseEstimate::new(Method::Combined, EXTENDED, selectivity, inputs)
        .with_unknown(independent.unknown)
        .noted_if(
            selectivity != corrected,
            "limited by the parts' own factors",
        )
}
