//! The samples and links that a statement's estimates would use, for `selectivity_tune` and the worker.
//! They are noted while it is planned, so views, subqueries and CTEs are seen as the planner sees them.

use std::cell::RefCell;

use pgrx::pg_sys::Oid;

use super::graph::{Graph, Joined, Origin, Set, each};
use crate::clausesel::subplans::membership::Membership;
use crate::feedback::local;
use crate::pg::memo::Memo;
use crate::pg::planner::{Planner, Relation};
use crate::pg::statement::Pasted;
use crate::pg::statement::parse::Source;
use crate::pg::{guard, store};
use crate::query::clause;
use crate::sample_store;
use crate::sample_store::links::Link;
use crate::sample_store::tune::{DEFAULT_ROWS, Needs};

thread_local! {
    static NOTED: RefCell<Option<Needs>> = const { RefCell::new(None) };
    static IS_SEEN: Memo<bool> = Memo::default();
}

/// Plans the statement, unable to write. Raises an error unless the user may run it.
pub fn of(source: &Source) -> Needs {
    struct Restore(Option<Needs>);
    impl Drop for Restore {
        fn drop(&mut self) {
            NOTED.set(self.0.take());
        }
    }
    let _restore = Restore(NOTED.replace(Some(Default::default())));
    guard::read_only(|| Pasted::parse(source).plan()).unwrap_or_else(|error| error.raise());
    NOTED.take().unwrap_or_default()
}

fn table_of(relation: Relation) -> Option<Oid> {
    relation
        .table()
        .filter(|table| sample_store::can_be_sampled(*table) && !store::is_ours(*table))
}

/// The hook calls this for every relation.
pub fn note(planner: Planner) {
    let is_asked = NOTED.with_borrow(Option::is_some);
    let id = planner.statement_id();
    if !(is_asked || local::wants_needs(id))
        || Memo::with(&IS_SEEN, planner, |own| std::mem::replace(own, true))
    {
        return;
    }
    if is_asked {
        let needs = of_level(planner);
        NOTED.with_borrow_mut(|noted| noted.as_mut().map(|all| all.add(&needs)));
    } else if let Ok(needs) = guard::attempt(|| of_level(planner)) {
        local::with(id, |own| own.needs.add(&needs));
    }
}

/// The planner is done with a query level.
pub fn finish(planner: Planner) {
    let id = planner.statement_id();
    if planner.info().parent_root.is_null() && local::wants_needs(id) {
        local::with(id, |own| own.has_needs = true);
    }
}

fn of_level(planner: Planner) -> Needs {
    let is_estimated = |relation: &Relation| {
        let filter = relation.filter();
        // A subquery may look a constant up in a small table.
        let is_small = !planner.is_plain() && relation.tuples() <= f64::from(DEFAULT_ROWS);
        let is_lookup = clause::is_unique_lookup(*relation, &filter) && !is_small;
        relation.named() == *relation
            && (relation.is_joined()
                || !relation.info().lateral_referencers.is_null()
                || !(is_lookup || (filter.is_empty() && planner.is_plain())))
    };
    let tables: Vec<Oid> = planner
        .relations()
        .filter(is_estimated)
        .filter_map(table_of)
        .collect();
    let mut links = Graph::of(planner)
        .map(|graph| links(&graph))
        .unwrap_or_default();
    let bases = planner
        .relations()
        .filter(|own| planner.has_subplans() && own.is_base());
    for restriction in bases.flat_map(Relation::restrictions) {
        let link = |own: Membership| {
            Some(Link::new(
                [table_of(own.outer)?, table_of(own.inner)?],
                &own.key(),
            ))
        };
        restriction.without_restriction().any(|node| {
            links.extend(Membership::of(planner, node).and_then(link));
            false
        });
    }
    Needs { tables, links }
}

/// The key on which two nodes are joined, the classes in it, and whether it is unique on a side.
/// Columns that are both held to one constant belong to it if the user joined them, or if they make
/// it unique.
fn key(graph: &Graph, ends: [usize; 2], shared: Set) -> (Vec<[i16; 2]>, Set, bool) {
    let pair = |class: usize| {
        let [a, b] = ends.map(|end| graph.classes[class].column_of(end));
        Some([a?, b?])
    };
    let classes = each(shared)
        .filter(|class| pair(*class).is_some())
        .fold(0, |set: Set, class| set | 1 << class);
    let constant = |is_written: bool| {
        let all = 0..graph.classes.len();
        all.filter(move |class| graph.classes[*class].origin == Origin::Constant(is_written))
            .filter_map(pair)
    };
    let unique_among = |key: &[[i16; 2]]| {
        (0..2).find_map(|end| {
            let is_in_key = |column: &i32| key.iter().any(|pair| i32::from(pair[end]) == *column);
            let found = graph.nodes[ends[end]]
                .unique_keys()
                .into_iter()
                .find(|own| own.iter().all(is_in_key));
            Some((end, found?))
        })
    };
    let mut key: Vec<[i16; 2]> = each(classes).filter_map(pair).collect();
    let plain = unique_among(&key).is_some();
    let all: Vec<[i16; 2]> = key
        .iter()
        .copied()
        .chain(constant(true))
        .chain(constant(false))
        .collect();
    let unique = unique_among(&all);
    match &unique {
        _ if plain => {}
        Some((end, own)) => key.extend(
            all[key.len()..]
                .iter()
                .filter(|pair| own.contains(&pair[*end].into())),
        ),
        None => key.extend(constant(true)),
    }
    (key, classes, unique.is_some())
}

/// Enough links to join all the tables, preferring long keys and unique ones.
fn links(graph: &Graph) -> Vec<Link> {
    let candidate = |(ends, shared): ([usize; 2], Set)| {
        let [a, b] = ends.map(|end| table_of(graph.nodes[end]));
        let (key, classes, is_unique) = key(graph, ends, shared);
        (classes != 0).then_some((ends, classes, is_unique, Link::new([a?, b?], &key)))
    };
    let mut all: Vec<_> = graph.equated_pairs().filter_map(candidate).collect();
    all.sort_by_key(|(_, classes, is_unique, _)| {
        std::cmp::Reverse((classes.count_ones(), *is_unique))
    });
    let mut joined = Joined::default();
    all.retain(|(ends, classes, ..)| {
        let is_new = joined.open(*ends, *classes) == *classes;
        joined.join(*ends, if is_new { *classes } else { 0 });
        is_new
    });
    all.into_iter().map(|(.., link)| link).collect()
}
