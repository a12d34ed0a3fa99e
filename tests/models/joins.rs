//! Conditions between two tables. The first column is the outer table, and the second the inner.

use pg_selectivity::estimate::*;
use pg_selectivity::model::{self, Model};

use crate::fake::*;

const EQUAL: Test = Test::Equal(Operand::Varying);

fn equal() -> Clause {
    of_two(EQUAL, |a, b| a == b)
}

fn less() -> Clause {
    of_two(
        Test::Range(Range::below(Operand::Varying, false)),
        |a, b| a < b,
    )
}

/// 400 values and a fifth of NULLs, against 50 of those values, twice each.
fn tables() -> Table {
    let outer = (0..2000).map(|row| (row < 1600).then_some(row % 400));
    Table::analyzed([outer.collect(), cells(100, |row| row % 50 * 4)])
}

fn inner(clause: &Clause) -> Join {
    Join {
        condition: clause.condition(),
        partner: Some(ColumnId(1)),
        inner_rows: None,
        banded: false,
    }
}

fn semi(clause: &Clause) -> Join {
    Join {
        inner_rows: Some(100.0),
        ..inner(clause)
    }
}

fn banded(clause: &Clause) -> Join {
    Join {
        banded: true,
        ..inner(clause)
    }
}

type Kind = fn(&Clause) -> Join;

fn estimate(tables: &Table, kind: Kind, clause: &Clause) -> ClauseEstimate {
    model::estimate_join(&kind(clause), tables.options, &tables.evidence(clause))
}

/// The real selectivity: the pairs that pass, or for a semi join the outer rows with a partner.
fn count(tables: &Table, kind: Kind, clause: &Clause) -> f64 {
    let (outer, inner) = (&tables.cells[0], &tables.cells[1]);
    let partners = outer.iter().map(|a| {
        inner
            .iter()
            .filter(|b| clause.run(&[*a, **b]) == Some(true))
            .count()
    });
    match kind(clause).inner_rows {
        Some(_) => partners.filter(|count| *count > 0).count() as f64 / outer.len() as f64,
        None => partners.sum::<usize>() as f64 / (outer.len() * inner.len()) as f64,
    }
}

#[test]
fn formulas() {
    use Model::*;
    let any = |pair: f64| 1.0 - (1.0 - pair).powi(100);
    let band = || {
        opaque(
            0,
            Test::Range(Range::closed(Operand::Varying, Operand::Varying)),
        )
    };
    let cases: [(Model, Kind, Clause, &str, f64); _] = [
        (
            Informix,
            inner,
            equal(),
            "informix.uniform.join",
            1.0 / 400.0,
        ),
        (
            Informix,
            inner,
            less(),
            "informix.default.inequality",
            1.0 / 3.0,
        ),
        (
            Informix,
            inner,
            band(),
            "informix.default.between",
            1.0 / 9.0,
        ),
        (Db2, inner, equal(), "db2.uniform.join", 1.0 / 400.0),
        (Db2, inner, equal().negated(), "not", 399.0 / 400.0),
        (Db2, inner, less(), "db2.default.inequality", 0.1),
        (Db2, semi, equal(), "join.semi", any(1.0 / 400.0)),
        (Rdm, inner, equal(), "informix.default.equal", 0.1),
        (Auto, inner, equal().with_server(0.03), "auto.server", 0.03),
        (Auto, banded, less(), "auto.default.inequality", 1.0 / 3.0),
        (Auto, inner, less().declared(0.01), "declared", 0.01),
        (Auto, semi, less().declared(0.01), "join.semi", any(0.01)),
    ];
    for (model, kind, clause, rule, selectivity) in cases {
        let tables = tables().under(model, Method::Histogram);
        assert_estimate(
            &estimate(&tables, kind, &clause),
            rule,
            selectivity,
            EXACT,
            &clause,
        );
    }
}

#[test]
fn informix_needs_an_index_on_both_sides() {
    let tables = Table::described(
        Type::Real,
        [
            example(),
            Statistics {
                indexed: false,
                ..example()
            },
        ],
    )
    .under(Model::Informix, Method::Histogram);
    assert_estimate(
        &estimate(&tables, inner, &equal()),
        "informix.default.equal",
        0.1,
        EXACT,
        &equal(),
    );
}

#[test]
fn auto_agrees_with_the_rows() {
    let tables = Table {
        budget: 10_000,
        ..tables()
    };
    let cases: [(Kind, Clause, &str, f64); _] = [
        (inner, equal(), "auto.join.equal", EXACT),
        (inner, equal().negated(), "not", EXACT),
        (semi, equal(), "auto.join.equal_semi", EXACT),
        (semi, equal().negated(), "not", EXACT),
        (inner, less(), "auto.join.run", 1.05),
        (semi, less(), "auto.join.run_semi", 1.05),
        (
            inner,
            of_two(Test::Operator, |a, b| a.abs_diff(b) < 30),
            "auto.join.run",
            1.05,
        ),
    ];
    for (kind, clause, rule, within) in cases {
        assert_estimate(
            &estimate(&tables, kind, &clause),
            rule,
            count(&tables, kind, &clause),
            within,
            &clause,
        );
    }
}

#[test]
fn a_bound_that_meets_only_itself_stands_for_one_value() {
    let tables = Table {
        budget: 20_000,
        ..Table::analyzed([cells(1000, |row| row), cells(1000, |row| row)])
    };
    let clause = of_two(Test::Operator, |a, b| a == b);
    assert_estimate(
        &estimate(&tables, inner, &clause),
        "auto.join.run",
        1.0 / 1000.0,
        1.05,
        &clause,
    );
}
