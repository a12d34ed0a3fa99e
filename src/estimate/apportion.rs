//! Turns an estimate for a whole predicate into one answer for each of our clauses.
//!
//! The planner asks about one operator at a time and combines the answers as if they were
//! independent. It pairs range bounds and applies extended statistics only for its own
//! estimators. So the answers are chosen to make the planner's arithmetic arrive at our total.

use smallvec::SmallVec;

use super::{ClauseId, Connective, Estimate, Evidence, Selectivity, Shape};

/// The answer for every node of the predicate that has one of ours in it.
pub fn apportion(estimate: &Estimate, evidence: &dyn Evidence) -> Vec<(ClauseId, Selectivity)> {
    let mut answers = Vec::with_capacity(2 * estimate.children.len() + 1);
    assign(
        estimate,
        estimate.factor.selectivity,
        evidence,
        &mut answers,
    );
    answers
}

fn assign(
    node: &Estimate,
    target: Selectivity,
    evidence: &dyn Evidence,
    answers: &mut Vec<(ClauseId, Selectivity)>,
) {
    evidence.checkpoint();
    answers.push((node.clauses[0], target));
    match node.shape {
        Shape::Foreign | Shape::Condition => {}
        Shape::Truth(truth) => {
            let target = if truth.inverts {
                target.complement()
            } else {
                target
            };
            for child in &node.children {
                assign(child, target, evidence, answers);
            }
        }
        Shape::Compound(connective) | Shape::Range(connective) => {
            let ours = without_foreign(node, connective, term(connective, target), evidence);
            spread(node, connective, ours, evidence, answers);
        }
    }
}

/// The planner multiplies factors under AND and their complements under OR.
fn term(connective: Connective, factor: Selectivity) -> Selectivity {
    match connective {
        Connective::And => factor,
        Connective::Or => factor.complement(),
    }
}

/// Siblings that the model grouped are still plain siblings to the planner.
fn is_group(node: &Estimate) -> bool {
    node.clauses.len() > 1
}

fn collect_foreign(node: &Estimate, clauses: &mut Vec<ClauseId>) {
    for child in &node.children {
        if child.shape == Shape::Foreign {
            clauses.extend(&child.clauses);
        } else if is_group(child) {
            collect_foreign(child, clauses);
        }
    }
}

/// What is left of `product` for our clauses once the planner has put in its own.
fn without_foreign(
    node: &Estimate,
    connective: Connective,
    product: Selectivity,
    evidence: &dyn Evidence,
) -> Selectivity {
    let mut foreign = Vec::new();
    collect_foreign(node, &mut foreign);
    if foreign.is_empty() {
        return product;
    }
    match evidence.server_joint(connective, &foreign) {
        Some(theirs) if term(connective, theirs).get() > 0.0 => {
            Selectivity::new(product.get() / term(connective, theirs).get())
        }
        _ => product,
    }
}

fn spread(
    node: &Estimate,
    connective: Connective,
    product: Selectivity,
    evidence: &dyn Evidence,
    answers: &mut Vec<(ClauseId, Selectivity)>,
) {
    let ours = || node.children.iter().filter(|c| c.shape != Shape::Foreign);
    let mut terms: SmallVec<[f64; 8]> = ours()
        .map(|child| {
            let own = term(connective, child.factor.selectivity);
            if is_group(child) {
                without_foreign(child, connective, own, evidence).get()
            } else {
                own.get()
            }
        })
        .collect();
    rescale(&mut terms, product.get());
    for (child, share) in ours().zip(terms) {
        let share = Selectivity::new(share);
        if is_group(child) {
            spread(child, connective, share, evidence, answers);
        } else {
            assign(child, term(connective, share), evidence, answers);
        }
    }
}

/// Makes `terms` multiply to `product` while each stays in 0..1. The largest terms change first,
/// because an index is costed by its own clause's answer and the selective ones matter there.
fn rescale(terms: &mut [f64], product: f64) {
    let mut order: SmallVec<[usize; 8]> = (0..terms.len()).collect();
    order.sort_by(|a, b| terms[*a].total_cmp(&terms[*b]));
    let Some(&largest) = order.last() else {
        return;
    };
    let mut kept = 1.0;
    for index in order {
        let needed = if kept > 0.0 {
            (product / kept).min(1.0)
        } else {
            terms[index]
        };
        if index == largest || terms[index] < needed {
            terms[index] = needed;
        }
        kept *= terms[index];
    }
}

/// The answer for each of `elements` that makes the planner's `op ANY (array)` or
/// `op ALL (array)` come to `total`. With `disjoint` it adds the elements' shares up.
pub fn element_share(
    total: Selectivity,
    connective: Connective,
    elements: usize,
    disjoint: bool,
) -> Selectivity {
    /// A sum that rounds to over 1 makes the planner switch to its formula for independence.
    const UNDER_ONE: f64 = 1.0 - 1e-9;
    let as_or = |factor: Selectivity| term(connective, factor).complement();
    let count = elements.max(1) as f64;
    as_or(if disjoint {
        Selectivity::new(as_or(total).get().min(UNDER_ONE) / count)
    } else {
        as_or(total).at_least_once(1.0 / count)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rescaled_terms_multiply_to_the_product() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let mut draw = || [0.0, 1.0, random.f64(), random.f64()][random.usize(..4)];
            let product = draw();
            let mut terms = [draw(), draw(), draw()];
            rescale(&mut terms, product);
            assert!(terms.iter().all(|term| (0.0..=1.0).contains(term)));
            assert!((terms.iter().product::<f64>() - product).abs() < 1e-12);
        }
    }

    #[test]
    fn the_most_selective_term_keeps_its_own_factor() {
        let mut terms = [0.5, 0.02];
        rescale(&mut terms, 0.02);
        assert_eq!(terms, [1.0, 0.02]);
    }

    #[test]
    fn elements_add_up_to_the_total() {
        let total = Selectivity::new(0.19);
        let share = |connective, disjoint| element_share(total, connective, 2, disjoint).get();
        assert!((share(Connective::Or, false) - 0.1).abs() < 1e-12);
        assert!((share(Connective::Or, true) - 0.095).abs() < 1e-12);
        assert!((share(Connective::And, false).powi(2) - 0.19).abs() < 1e-12);
        assert!((share(Connective::And, true) - 0.595).abs() < 1e-12);
    }
}
