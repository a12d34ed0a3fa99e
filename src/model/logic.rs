//! AND, OR and NOT of independent selectivities, in SQL's three-valued logic, for all the models.
//! The vendors report no NULL share for a column, so for them these are the textbook rules, which
//! clausesel.c uses too.

use crate::estimate::{ClauseEstimate, Connective, Input, Method, Rule, Truth};

const AND: Rule = Rule::new("and", "{F1} * {F2}");
const AND_MANY: Rule = Rule::new("and", "{product of F}");
const OR: Rule = Rule::new("or", "{F1} + {F2} - {F1} * {F2}");
const OR_MANY: Rule = Rule::new("or", "1 - {product of (1 - F)}");
const SAME: Rule = Rule::new("is_true", "{F}");
const SAME_OR_NULL: Rule = Rule::new("is_not_false", "{F} + {NULL share}");
const NOT: Rule = Rule::new("not", "1 - {F}");
const NOT_NOR_NULL: Rule = Rule::new("not", "1 - {F} - {NULL share}");
const ALWAYS: Rule = Rule::new("constant.true", "1, as it holds for every row");
const NEVER: Rule = Rule::new("constant.false", "0, as no value can satisfy it");
const NULL: Rule = Rule::new(
    "constant.null",
    "0, as a comparison with NULL is never true",
);

pub fn constant(truth: Option<bool>) -> ClauseEstimate {
    match truth {
        Some(true) => ClauseEstimate::constant(ALWAYS, 1.0),
        Some(false) => ClauseEstimate::constant(NEVER, 0.0),
        None => ClauseEstimate::constant(NULL, 0.0).with_unknown(1.0),
    }
}

/// Assumes independence: AND multiplies as `clauselist_selectivity()` does, and OR adds less the
/// overlap as `clauselist_selectivity_or()` does. Unlike those, it also tracks the NULL share.
pub fn independent(connective: Connective, parts: &[&ClauseEstimate]) -> ClauseEstimate {
    let product =
        |of: &dyn Fn(&ClauseEstimate) -> f64| parts.iter().map(|part| of(part)).product::<f64>();
    let selectivities = parts.iter().map(|part| part.selectivity());
    let (selectivity, rejected) = match connective {
        Connective::And => (
            product(&ClauseEstimate::selectivity),
            1.0 - product(&|part| 1.0 - part.rejected()),
        ),
        Connective::Or => (
            selectivities
                .clone()
                .fold(0.0, |any, one| any + one - any * one),
            product(&ClauseEstimate::rejected),
        ),
    };
    let (rule, inputs) = match (connective, parts.len()) {
        (Connective::And, 2) => (AND, selectivities.map(Input::from).collect()),
        (Connective::Or, 2) => (OR, selectivities.map(Input::from).collect()),
        (Connective::And, _) => (AND_MANY, vec![Input::Product(selectivities.collect())]),
        (Connective::Or, _) => (
            OR_MANY,
            vec![Input::Product(
                selectivities.map(|selectivity| 1.0 - selectivity).collect(),
            )],
        ),
    };
    let estimate = ClauseEstimate::new(Method::Combined, rule, selectivity, inputs);
    if parts.iter().any(|part| part.unknown > 0.0) {
        estimate.with_unknown(1.0 - selectivity - rejected)
    } else {
        estimate
    }
}

/// Several tests inside one clause, which reports the weakest method among them.
pub fn within_clause(connective: Connective, parts: &[ClauseEstimate]) -> ClauseEstimate {
    if let [only] = parts {
        return only.clone();
    }
    let mut estimate = independent(connective, &parts.iter().collect::<Vec<_>>());
    estimate.method = weakest(parts);
    inherit(estimate, parts)
}

pub fn weakest(parts: &[ClauseEstimate]) -> Method {
    let methods = parts.iter().map(|part| part.method);
    methods.min().unwrap_or(Method::Default)
}

/// Carries the parts' notes and first weakness over to the selectivity made from them.
pub fn inherit(estimate: ClauseEstimate, parts: &[ClauseEstimate]) -> ClauseEstimate {
    parts.iter().fold(estimate, |estimate, part| {
        let notes = part.derivation.notes.iter();
        let estimate = notes.fold(estimate, |estimate, note| estimate.noted(note));
        estimate.weakened(part.weakness.clone())
    })
}

/// NOT and the IS TRUE family. The server takes NOT as 1 - F, as `booltestsel()` does IS FALSE when
/// it has no statistics. This also leaves out the rows for which the argument is NULL.
pub fn truth(truth: Truth, argument: &ClauseEstimate) -> ClauseEstimate {
    let (selectivity, unknown) = (argument.selectivity(), argument.unknown);
    let keeps_null = truth.on_null == Some(true);
    let (rule, result) = match (truth.inverts, keeps_null) {
        (true, false) if unknown > 0.0 => (NOT_NOR_NULL, argument.rejected()),
        (true, _) => (NOT, 1.0 - selectivity),
        (false, true) if unknown > 0.0 => (SAME_OR_NULL, selectivity + unknown),
        (false, _) => (SAME, selectivity),
    };
    let mut inputs = vec![selectivity.into()];
    if rule == NOT_NOR_NULL || rule == SAME_OR_NULL {
        inputs.push(unknown.into());
    }
    let estimate = ClauseEstimate::new(Method::Combined, rule, result, inputs);
    match truth.on_null {
        None => estimate.with_unknown(unknown),
        Some(_) => estimate,
    }
}

/// NOT inside one clause, as in `<>`, which keeps the method and derivation of its test.
pub fn negate(test: ClauseEstimate) -> ClauseEstimate {
    let mut negated = truth(Truth::NOT, &test);
    negated.method = test.method;
    negated.weakness = test.weakness;
    negated.derivation.basis = Some(Box::new(test.derivation));
    negated
}
