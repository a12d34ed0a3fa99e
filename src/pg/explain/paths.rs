//! The ways into a table, costed by Raima's formula.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, IndexOptInfo, NodeTag, Oid};

use super::Question;
use super::facts::Investigator;
use super::inquiry::Inquiry;
use super::outline::Outline;
use crate::estimate::Connective;
use crate::model::access::Index;
use crate::pg::error::{Code, Error};
use crate::pg::node::{self, Expr};
use crate::pg::planner::{Planner, Relation};
use crate::pg::read::{UNSEEN_ELEMENTS, elements};
use crate::pg::{catalog, compat};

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
pub fn access_paths(question: &Question) -> Vec<AccessPath> {
    let statement = question.statement();
    let inquiry = Inquiry::new(
        &statement,
        question.options,
        question.statistics.as_deref(),
        true,
    );
    let plan = compat::keeping_self_joins(|| {
        statement.plan(Some(statement.predicate), statement.whole_row().as_slice())
    });
    let table = plan
        .planner
        .relation(1)
        .filter(|r| r.table() == Some(question.relation) && !r.has_children());
    let Some(table) = table else {
        let message = format!("{} is not a table with rows of its own", statement.label());
        Error::new(Code::ERRCODE_WRONG_OBJECT_TYPE, message)
            .hint("Ask about one partition, or about a table that the view reads.")
            .raise()
    };
    let chosen = indexes_in(table.info().cheapest_total_path);
    let (given, rows) = (inquiry.setting.access.given.as_deref(), inquiry.rows());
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
    // SAFETY: the list holds IndexOptInfos, which last as long as the planner's state.
    let indexes = unsafe {
        node::items::<IndexOptInfo>(table.info().indexlist)
            .into_iter()
            .map(|index| &*index)
    };
    for index in indexes.filter(|index| index.relam == pg_sys::BTREE_AM_OID) {
        let Some(service) = service(plan.planner, table, index) else {
            continue;
        };
        let clause = Expr::joined(Connective::And, &service.clauses);
        let part = inquiry.part(&Outline::as_planned(clause), &inquiry.outputs, None, rows);
        let selectivity = part.estimate.factor.share();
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
                    inquiry: &inquiry,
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
            // SAFETY: a catalog lookup for a table that is locked.
            let width =
                unsafe { pg_sys::get_relation_data_width(oid.unwrap_or_default(), null_mut()) };
            f64::from(pg_sys::BLCKSZ) / (f64::from(width) + ROW_OVERHEAD)
        }
    };
    (rows / per_page).ceil()
}

/// The index scans that a path is made of.
fn index_paths(path: *mut pg_sys::Path) -> Vec<*mut pg_sys::IndexPath> {
    // SAFETY: NULL or a path, whose tag gives its type.
    unsafe {
        let each = |list| {
            node::items(list)
                .into_iter()
                .flat_map(index_paths)
                .collect()
        };
        match path.as_ref().map(|path| path.type_) {
            Some(NodeTag::T_IndexPath) => vec![path.cast()],
            Some(NodeTag::T_BitmapHeapPath) => {
                index_paths((*path.cast::<pg_sys::BitmapHeapPath>()).bitmapqual)
            }
            Some(NodeTag::T_BitmapAndPath) => {
                each((*path.cast::<pg_sys::BitmapAndPath>()).bitmapquals)
            }
            Some(NodeTag::T_BitmapOrPath) => {
                each((*path.cast::<pg_sys::BitmapOrPath>()).bitmapquals)
            }
            Some(NodeTag::T_ProjectionPath) => {
                index_paths((*path.cast::<pg_sys::ProjectionPath>()).subpath)
            }
            _ => Vec::new(),
        }
    }
}

fn indexes_in(path: *mut pg_sys::Path) -> Vec<Oid> {
    // SAFETY: an index path has its index.
    let index = |path: *mut pg_sys::IndexPath| unsafe { (*(*path).indexinfo).indexoid };
    index_paths(path).into_iter().map(index).collect()
}

/// Has the planner match the restrictions to this index alone. Those on the leading keys count,
/// up to the first key that is not held to one value.
fn service(planner: Planner, table: Relation, index: &IndexOptInfo) -> Option<Service> {
    let restrictions = table.restrictions();
    // SAFETY: planning is over, so a copy of the relation can be given new paths. They and their
    // clauses are the planner's nodes.
    unsafe {
        let alone = node::allocate(pg_sys::RelOptInfo {
            indexlist: node::list([std::ptr::from_ref(index).cast_mut()]),
            pathlist: null_mut(),
            partial_pathlist: null_mut(),
            ..*table.info()
        });
        pg_sys::create_index_paths(planner.raw(), alone);
        let paths = node::items((*alone).pathlist)
            .into_iter()
            .flat_map(index_paths);
        let matched = paths.map(|path| node::items::<pg_sys::IndexClause>((*path).indexclauses));
        let whole =
            |clause: &*mut pg_sys::IndexClause| restrictions.contains(&Expr::of((**clause).rinfo));
        let matched = matched
            .filter(|clauses| clauses.iter().all(whole))
            .max_by_key(|items| items.len())
            .unwrap_or_default();

        let mut service = Service {
            clauses: Vec::new(),
            lookups: 1.0,
        };
        for key in 0..index.nkeycolumns as usize {
            let mut fixed = false;
            for clause in matched
                .iter()
                .filter(|clause| (***clause).indexcol as usize == key)
            {
                service
                    .clauses
                    .push(Expr::of((**clause).rinfo).without_restriction());
                for test in Expr::all((**clause).indexquals)
                    .into_iter()
                    .map(Expr::without_restriction)
                {
                    let strategy = test
                        .operator()
                        .map(|(op, _)| catalog::family_strategy(op, *index.opfamily.add(key)));
                    let is_null = test
                        .get::<pg_sys::NullTest>()
                        .is_some_and(|t| t.nulltesttype == pg_sys::NullTestType::IS_NULL);
                    fixed |= is_null || strategy == Some(pg_sys::BTEqualStrategyNumber);
                    if let (true, Some([_, list])) =
                        (test.is::<pg_sys::ScalarArrayOpExpr>(), test.pair())
                    {
                        service.lookups *=
                            elements(list).map_or(UNSEEN_ELEMENTS, |values| values.len()) as f64;
                    }
                }
            }
            if !fixed {
                break;
            }
        }
        // A partial index serves the restrictions that its own predicate makes needless.
        if !index.indpred.is_null() && index.predOK {
            let left = Expr::all(index.indrestrictinfo);
            let implied = restrictions
                .iter()
                .filter(|restriction| !left.contains(restriction));
            service
                .clauses
                .extend(implied.map(|restriction| restriction.without_restriction()));
            if service.clauses.is_empty() {
                service.clauses = Expr::all(index.indpred);
            }
        }
        service.clauses.retain(|clause| !clause.has_subquery());
        (!service.clauses.is_empty()).then_some(service)
    }
}
