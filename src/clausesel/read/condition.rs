//! Works out what one leaf tests, for the reader: which side is the column, as in
//! `get_restriction_variable`, and what the operator means.

use std::rc::Rc;

use pgrx::pg_sys::{self, BoolTestType, Oid};

use super::pattern;
use crate::clausesel::context::EstimateContext;
use crate::estimate::{Bound, Condition, Connective, Operand, Pattern, Range, Test};
use crate::model::Model;
use crate::operators::{Kind, Operator, Stock};
use crate::pg::catalog;
use crate::pg::datum::{self, RangeValue, Typed};
use crate::pg::node::Expr;
use crate::query::clause::{self, call_in};
use crate::stats::{Entry, TypeScale};

/// Fills `condition` in from `leaf`, which has no `#` operator at its top.
pub fn read(
    context: &EstimateContext,
    leaf: Expr,
    declared: Option<Kind>,
    condition: &mut Condition,
) {
    if context.varies(leaf)
        && let Some((subject, test, negated)) = truth_test(context, leaf)
    {
        let id = context.columns.describing(subject);
        let entry = context.columns.get(id);
        let truth = |holds: bool| {
            let value = Expr::new_boolean(holds);
            operand(context, &entry, value)
        };
        condition.test = match test {
            Simple::IsNull => Test::IsNull,
            Simple::Holds => Test::Equal(truth(true)),
            Simple::Is(holds) => Test::NotDistinct(truth(holds)),
        };
        (condition.column, condition.negated, condition.faithful) = (Some(id), negated, true);
        return;
    }
    let call = call_in(leaf);
    if let Some((oid, collation)) = call.operator()
        && let (Some(mut operator), Some(arguments)) = (Operator::get(oid), call.pair())
    {
        operator.estimator = declared.or(operator.estimator);
        Comparison::new(context, operator, collation, arguments, call).read(call, condition);
        condition.negated ^= call != leaf;
    }
}

/// The test that `column op operand` makes, and whether it is negated.
pub fn compared(kind: Kind, operand: impl FnOnce() -> Operand) -> (Test, bool) {
    let test = match kind {
        Kind::Eq | Kind::Ne => Test::Equal(operand()),
        Kind::Lt | Kind::Le => Test::Range(Range::below(operand(), kind == Kind::Le)),
        Kind::Gt | Kind::Ge => Test::Range(Range::above(operand(), kind == Kind::Ge)),
        Kind::Between | Kind::Like | Kind::Match => Test::Operator,
    };
    (test, kind == Kind::Ne)
}

enum Simple {
    IsNull,
    Holds,
    Is(bool),
}

/// IS NULL, IS TRUE, a boolean column, or any boolean expression with statistics of its own.
fn truth_test(context: &EstimateContext, leaf: Expr) -> Option<(Expr, Simple, bool)> {
    if let Some(test) = leaf.get::<pg_sys::NullTest>() {
        let negated = test.nulltesttype == pg_sys::NullTestType::IS_NOT_NULL;
        return (!test.argisrow).then(|| (leaf.arguments()[0], Simple::IsNull, negated));
    }
    if let Some(test) = leaf.get::<pg_sys::BooleanTest>() {
        let (test, negated) = match test.booltesttype {
            BoolTestType::IS_TRUE => (Simple::Is(true), false),
            BoolTestType::IS_NOT_TRUE => (Simple::Is(true), true),
            BoolTestType::IS_FALSE => (Simple::Is(false), false),
            BoolTestType::IS_NOT_FALSE => (Simple::Is(false), true),
            other => (Simple::IsNull, other == BoolTestType::IS_NOT_UNKNOWN),
        };
        return Some((leaf.arguments()[0], test, negated));
    }
    let subject = leaf.without_relabel();
    (subject.is::<pg_sys::Var>() || context.columns.has_statistics(subject)).then_some((
        subject,
        Simple::Holds,
        false,
    ))
}

/// `value` has been evaluated as far as it can be.
fn operand(context: &EstimateContext, column: &Entry, value: Expr) -> Operand {
    match value.constant() {
        Some(None) => Operand::Null,
        Some(Some(_)) => {
            let admits = |scale: &Rc<TypeScale>| scale.admit(catalog::base_type(value.type_id()));
            let known = column
                .scale
                .as_ref()
                .is_some_and(admits)
                .then(|| context.columns.values.add_constant(value));
            known.flatten().map_or(Operand::Unknown, Operand::Known)
        }
        None if context.varies(value) || value.is_volatile() => Operand::Varying,
        None => Operand::Unknown,
    }
}

/// `subject op other`, turned round if need be so that the subject is the column.
struct Comparison<'a> {
    context: &'a EstimateContext,
    operator: Operator,
    collation: Oid,
    subject: Expr,
    other: Expr,
    commuted: bool,
}

impl<'a> Comparison<'a> {
    fn new(
        context: &'a EstimateContext,
        operator: Operator,
        collation: Oid,
        [left, right]: [Expr; 2],
        call: Expr,
    ) -> Self {
        let commuted = !call.is::<pg_sys::ScalarArrayOpExpr>() && context.prefers(right, left);
        let (subject, other) = if commuted {
            (right, left)
        } else {
            (left, right)
        };
        Self {
            context,
            operator,
            collation,
            subject,
            other: match context.varies(subject) && !context.varies(other) {
                true => context.fold(other),
                false => other,
            },
            commuted,
        }
    }

    fn read(&self, call: Expr, condition: &mut Condition) {
        let columns = &self.context.columns;
        let id = columns.describing(self.subject);
        let entry = columns.get(id);
        condition.column = self.context.varies(self.subject).then_some(id);
        let meaning = self
            .operator
            .meaning(self.context.options.model == Model::Auto);
        condition.faithful = self.is_faithful(&entry, meaning);

        if call.distinct().is_some() {
            condition.test = Test::NotDistinct(self.operand(&entry, self.other));
            condition.negated = true;
        } else if let Some(array) = call.get::<pg_sys::ScalarArrayOpExpr>() {
            (condition.test, condition.negated) = self.over_array(&entry, meaning, array.useOr);
        } else if meaning == Stock::Kind(Kind::Between, false) {
            self.containment(&entry, condition);
        } else {
            (condition.test, condition.negated) = self.single(&entry, meaning, self.other);
        }
    }

    /// An operator that is not leakproof gets no help from values that the user may not read.
    fn sees_values(&self, entry: &Entry) -> bool {
        entry.readable || catalog::is_leakproof(self.operator.function)
    }

    fn operand(&self, entry: &Entry, value: Expr) -> Operand {
        match operand(self.context, entry, value) {
            Operand::Known(_) if !self.sees_values(entry) => Operand::Unknown,
            Operand::Null if !catalog::is_strict(self.operator.function) => Operand::Unknown,
            other => other,
        }
    }

    fn is_faithful(&self, entry: &Rc<Entry>, meaning: Stock) -> bool {
        let (Some(scale), true) = (&entry.scale, self.operator.known_meaning() == Some(meaning))
        else {
            return false;
        };
        let Some(comparison) = self.operator.comparison else {
            return true;
        };
        let through_cast = !entry.expr.same(self.subject.without_relabel());
        let same_collation = scale.collation == self.collation
            || (matches!(comparison.kind, Kind::Eq | Kind::Ne)
                && [scale.collation, self.collation]
                    .into_iter()
                    .filter_map(catalog::valid)
                    .all(catalog::is_deterministic));
        same_collation && (through_cast || comparison.family == scale.order.family())
    }

    fn single(&self, entry: &Entry, meaning: Stock, value: Expr) -> (Test, bool) {
        if value.constant() == Some(None) && catalog::is_strict(self.operator.function) {
            return (Test::Constant(None), false);
        }
        let (kind, negated) = match meaning {
            Stock::Kind(kind, negated) if self.commuted => (kind.commuted(), negated),
            Stock::Kind(kind, negated) => (kind, negated),
            Stock::Pattern(negated) => return (Test::Matches, negated),
            _ => return (Test::Operator, false),
        };
        match kind {
            Kind::Like => (Test::Like(self.pattern(entry, value)), negated),
            _ => compared(kind, || self.operand(entry, value)),
        }
    }

    fn pattern(&self, entry: &Entry, value: Expr) -> Pattern {
        let source = value.value().and_then(Typed::string);
        let scale = entry.scale.as_deref().filter(|_| self.sees_values(entry));
        match source.filter(|_| !self.commuted) {
            Some(source) => pattern::read(source, scale, &self.context.columns.values),
            None => Pattern::Unknown,
        }
    }

    fn over_array(&self, entry: &Entry, meaning: Stock, any: bool) -> (Test, bool) {
        if self.other.constant() == Some(None) {
            return (Test::Constant(None), false);
        }
        if self.context.varies(self.other) {
            return (Test::Operator, false);
        }
        let elements =
            datum::elements(self.other).unwrap_or_else(|| clause::unseen_elements(self.other));
        // NOT a OR NOT b is NOT (a AND b), so a negated operator swaps ANY and ALL.
        let negated = matches!(
            meaning,
            Stock::Kind(Kind::Ne, _) | Stock::Kind(_, true) | Stock::Pattern(true)
        );
        let any = any != negated;
        if any && matches!(meaning, Stock::Kind(Kind::Eq | Kind::Ne, _)) {
            let operands = elements.iter().map(|value| self.operand(entry, *value));
            return (Test::In(operands.collect()), negated);
        }
        let tests = elements
            .iter()
            .map(|value| self.single(entry, meaning, *value).0);
        let connective = if any { Connective::Or } else { Connective::And };
        (Test::Each(connective, tests.collect()), negated)
    }

    /// A value inside a range is a BETWEEN. The other uses of `<@` are not.
    fn containment(&self, entry: &Entry, condition: &mut Condition) {
        let is_range = |side: Expr| catalog::is_range(catalog::base_type(side.type_id()));
        if !is_range(self.other) || is_range(self.subject) || self.context.varies(self.other) {
            (condition.test, condition.faithful) = (Test::Operator, false);
            return;
        }
        let Some(range) = RangeValue::of(self.other) else {
            let unknown = self.operand(entry, self.other);
            condition.test = Test::Range(Range::closed(unknown, unknown));
            return;
        };
        let bound = |(value, inclusive): (Expr, bool)| Bound {
            operand: self.operand(entry, value),
            inclusive,
        };
        let ordered_alike = entry.scale.as_ref().is_some_and(|scale| {
            range.family != Oid::INVALID && scale.collation == range.collation
        });
        condition.faithful &= ordered_alike;
        (condition.test, condition.negated) = match (range.low.map(bound), range.high.map(bound)) {
            _ if range.empty => (Test::Constant(Some(false)), false),
            (None, None) => (Test::IsNull, true),
            (low, high) => (Test::Range(Range { low, high }), false),
        };
    }
}
