//! AND, OR, NOT and the rulings that every model shares.

use pg_selectivity::estimate::*;
use pg_selectivity::model::Model;

use crate::fake::*;

/// Under every model, `= 250` keeps 0.2 of each column and `= 600` keeps 0.1.
fn table(model: Model) -> Table {
    Table::described(Type::Real, [example(), example(), example()]).under(model, Method::Histogram)
}

#[test]
fn different_columns_are_independent() {
    for model in Model::ALL {
        let [a, b, c] = [on(0, eq(250)), on(1, eq(600)), on(2, eq(250))];
        table(model).assert_clauses([
            (and([a.clone(), b.clone()]), "and", 0.02),
            (or([a.clone(), b.clone()]), "or", 0.28),
            (and([a.clone(), b.clone(), c.clone()]), "and", 0.004),
            (or([a.clone(), b.clone(), c]), "or", 1.0 - 0.8 * 0.9 * 0.8),
            (b.clone().declared(0.7), "declared", 0.7),
            (and([a, b.declared(0.7)]), "and", 0.14),
        ]);
    }
}

#[test]
fn only_auto_keeps_the_nulls_out_of_a_negation() {
    for model in Model::ALL {
        let rejected = if model == Model::Auto { 0.7 } else { 0.8 };
        table(model).assert_clauses([
            (not(on(0, eq(250))), "not", rejected),
            (on(0, eq(250)).negated(), "not", rejected),
        ]);
    }
}

/// Every pair of 0, 1, 2 and NULL occurs once, so the columns are independent.
#[test]
fn three_valued_logic_agrees_with_the_rows() {
    let column = |step: usize| {
        (0..16)
            .map(|row| Some(row / step % 4).filter(|value| *value < 3))
            .collect()
    };
    let both = || [on(0, eq(1)), on(1, lt(2))];
    Table::analyzed([column(1), column(4)]).assert_counts([
        (not(and(both())), "not", EXACT),
        (not(or(both())), "not", EXACT),
        (truth(false, Some(false), and(both())), "is_true", EXACT),
        (truth(false, Some(true), and(both())), "is_not_false", EXACT),
        (truth(true, Some(false), or(both())), "not", EXACT),
        (truth(true, Some(true), or(both())), "not", EXACT),
    ]);
}

#[test]
fn constants_and_nulls() {
    for model in Model::ALL {
        table(model).assert_tests([
            (Test::Constant(Some(true)), "constant.true", 1.0),
            (Test::Constant(Some(false)), "constant.false", 0.0),
            (Test::Equal(Operand::Null), "constant.null", 0.0),
            (
                Test::Range(Range::closed(known(1), Operand::Null)),
                "constant.null",
                0.0,
            ),
        ]);
        table(model).assert_clauses([
            (opaque(0, Test::Equal(Operand::Null)).negated(), "not", 0.0),
            (
                opaque(0, Test::In(vec![known(250), Operand::Null])).negated(),
                "not",
                0.0,
            ),
        ]);
    }
}

#[test]
fn bounds_on_one_column_are_a_between() {
    table(Model::Rdm)
        .under(Model::Rdm, Method::Uniform)
        .assert_clauses([
            (
                and([on(0, ge(100)), on(0, le(400))]),
                "rdm.uniform.between",
                0.3,
            ),
            (
                and([on(0, ge(100)), on(0, le(400)), on(0, gt(300))]),
                "rdm.uniform.between",
                0.1,
            ),
            (
                and([opaque(0, below_parameter()), on(0, le(400))]),
                "rdm.uniform.below",
                0.4,
            ),
            (
                or([on(0, ge(100)).negated(), on(0, le(400)).negated()]),
                "not",
                0.7,
            ),
            (or([on(0, lt(100)), on(0, gt(400))]), "or", 0.1 + 0.6 - 0.06),
            (on(0, between(400, 100)), "constant.false", 0.0),
            (on(0, between(400, 400)), "rdm.uniform.equal", 1.0 / 102.0),
        ]);
}

#[test]
fn a_foreign_clause_counts_once_at_the_servers_selectivity() {
    let foreign = opaque(1, Test::Operator)
        .with_server(0.3)
        .with(|condition| condition.foreign = true);
    for model in Model::ALL {
        table(model).assert_clauses([
            (foreign.clone(), "server.foreign", 1.0),
            (and([on(0, eq(250)), foreign.clone()]), "and", 0.2 * 0.3),
        ]);
    }
}
