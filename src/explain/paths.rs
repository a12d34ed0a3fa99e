//! The ways into a table for `explain_access_paths`, costed by Raima's formula.

use pgrx::pg_sys;

use super::Subject;
use super::context::ExplainContext;
use super::facts::Investigator;
use super::outline::Outline;
use crate::estimate::Connective;
use crate::model::access::Index;
use crate::pg::error::{Code, Error};
use crate::pg::node::Expr;
use crate::pg::planner::{IndexInfo, Relation};
use crate::pg::{catalog, compat, datum, tables};
use crate::query::clause::UNSEEN_ELEMENTS;

pub struct AccessPath {
    pub name: String,
    pub clause: Option<String>,
    pub selectivity: f64,
    pub rows: f64,
    /// `None` for the table scan.
    pub index: Option<Index>,
    pub cost: f64,
    pub planner_chosen: bool,
}

/// What one index can do for the predicate.
struct Service {
    clauses: Vec<Expr>,
    lookups: f64,
}

/// The table scan, then each B-tree index that can serve the predicate.
pub fn access_paths(subject: &Subject) -> Vec<AccessPath> {
    let statement = subject.statement();
    let explaining = ExplainContext::new(
        &statement,
        subject.options,
        subject.statistics.as_deref(),
        true,
    );
    let plan = compat::keeping_self_joins(|| {
        statement.plan(Some(statement.predicate), statement.whole_row().as_slice())
    });
    let table = plan
        .planner
        .relation(1)
        .filter(|r| r.table() == Some(subject.relation) && !r.has_children());
    let Some(table) = table else {
        let message = format!("{} is not a table with rows of its own", statement.label());
        Error::new(Code::ERRCODE_WRONG_OBJECT_TYPE, message)
            .hint("Ask about one partition, or about a table that the view reads.")
            .raise()
    };
    let chosen = table.chosen_indexes();
    let (given, rows) = (explaining.params.access.given.as_deref(), explaining.rows());
    let mut paths = vec![AccessPath {
        name: "table scan".to_owned(),
        clause: None,
        selectivity: 1.0,
        rows,
        index: None,
        cost: given
            .and_then(|given| given.rows())
            .map_or(table.info().pages.into(), |rows| pages_for(table, rows)),
        planner_chosen: chosen.is_empty(),
    }];
    for own in table.indexes() {
        let index = own.info();
        let Some(service) = (index.relam == pg_sys::BTREE_AM_OID)
            .then(|| service(table, own))
            .flatten()
        else {
            continue;
        };
        let clause = Expr::joined(Connective::And, &service.clauses);
        let part = explaining.part(
            &Outline::as_planned(clause),
            &explaining.outputs,
            None,
            rows,
        );
        let selectivity = part.estimate.own.selectivity();
        let name = catalog::relation_name(index.indexoid)
            .map_or_else(|| "hypothetical index".to_owned(), |(_, name)| name);
        let figures = given.and_then(|given| given.index(&name));
        let shape = Index {
            depth: figures
                .and_then(|f| f.depth)
                .map_or(f64::from(index.tree_height.max(0) + 1), |depth| depth.0),
            // One page of a B-tree holds no keys, only its header.
            keys_per_page: (figures.and_then(|f| f.keys_per_page).map(|keys| keys.0))
                .unwrap_or_else(|| {
                    (index.tuples / f64::from(index.pages.max(2) - 1))
                        .round()
                        .max(1.0)
                }),
        };
        paths.push(AccessPath {
            name,
            clause: Some(
                Investigator {
                    explaining: &explaining,
                    part: &part,
                }
                .sql(clause),
            ),
            selectivity,
            rows: (rows * selectivity).round(),
            index: Some(shape),
            cost: shape.cost(rows * selectivity, service.lookups),
            planner_chosen: chosen.contains(&index.indexoid),
        });
    }
    paths[1..].sort_by(|a, b| a.name.cmp(&b.name));
    paths
}

/// The pages that the table would have with that many rows.
fn pages_for(table: Relation, rows: f64) -> f64 {
    /// A row's header and its line pointer.
    const ROW_OVERHEAD: f64 = 28.0;
    let per_page = match (table.tuples(), table.info().pages, table.table()) {
        (tuples, pages @ 2.., _) if tuples > 0.0 => tuples / f64::from(pages),
        (.., oid) => {
            let width = oid.map_or(0, tables::row_width);
            f64::from(pg_sys::BLCKSZ) / (f64::from(width) + ROW_OVERHEAD)
        }
    };
    (rows / per_page).ceil()
}

/// The restrictions on the leading keys count, up to the first key that is not held to one value.
fn service(table: Relation, index: IndexInfo) -> Option<Service> {
    let matched = index.matched_restrictions();
    let mut service = Service {
        clauses: Vec::new(),
        lookups: 1.0,
    };
    for (key, family) in index.families().iter().enumerate() {
        let mut fixed = false;
        for own in matched.iter().filter(|own| own.key == key) {
            service.clauses.push(own.restriction.without_restriction());
            for test in own.conditions.iter().map(|test| test.without_restriction()) {
                let strategy = test
                    .operator()
                    .map(|(op, _)| catalog::family_strategy(op, *family));
                let is_null = test
                    .get::<pg_sys::NullTest>()
                    .is_some_and(|t| t.nulltesttype == pg_sys::NullTestType::IS_NULL);
                fixed |= is_null || strategy == Some(pg_sys::BTEqualStrategyNumber);
                if let (true, Some([_, list])) =
                    (test.is::<pg_sys::ScalarArrayOpExpr>(), test.pair())
                {
                    service.lookups *=
                        datum::elements(list).map_or(UNSEEN_ELEMENTS, |values| values.len()) as f64;
                }
            }
        }
        if !fixed {
            break;
        }
    }
    // A partial index serves the restrictions that its own predicate makes needless.
    if let Some((predicate, left)) = index.implied_predicate() {
        let implied = table
            .restrictions()
            .into_iter()
            .filter(|restriction| !left.contains(restriction));
        service
            .clauses
            .extend(implied.map(Expr::without_restriction));
        if service.clauses.is_empty() {
            service.clauses = predicate;
        }
    }
    service.clauses.retain(|clause| !clause.has_subquery());
    (!service.clauses.is_empty()).then_some(service)
}
