//! Finds every condition of a statement, for `explain_query_selectivity`.

use std::collections::HashSet;
use std::ffi::CString;

use pgrx::pg_sys::{self, Oid, Query};

use super::join_tree::JoinTree;
use super::plan::Plan;
use super::{Statement, isolate, nested, parse};
use crate::estimate::Connective;
use crate::pg::node::Expr;
use crate::pg::{compat, guard, list, text};

pub struct Conditions {
    /// One for each set of relations that conditions are on.
    pub statements: Vec<Statement>,
    /// The planner's cost of the whole statement.
    pub cost: f64,
    views: HashSet<Oid>,
}

/// Plans a statement, and returns its cost. Raises an error unless the user may run it.
///
/// # Safety
/// `query` is analysed. The rewriter and the planner get a copy.
unsafe fn plan(query: *mut Query) -> f64 {
    // SAFETY: the caller's promise.
    unsafe {
        let rewritten = list::items::<Query>(pg_sys::QueryRewrite(
            pg_sys::copyObjectImpl(query.cast()).cast(),
        ));
        let plain = rewritten
            .into_iter()
            .filter(|q| (**q).commandType != pg_sys::CmdType::CMD_UTILITY);
        let plans = plain.map(|query| Plan::new(query));
        plans
            .inspect(|plan| plan.check_permissions())
            .map(Plan::cost)
            .sum()
    }
}

impl Conditions {
    /// Raises an error unless the user may run the statement.
    pub fn of(source: &parse::Source) -> Self {
        let query = parse::query(source);
        let mut found = Self {
            statements: Vec::new(),
            cost: 0.0,
            views: HashSet::new(),
        };
        // SAFETY: the query was just analysed.
        unsafe {
            found.cost = plan(query);
            found.search(&mut vec![query]);
        }
        found
    }

    /// # Safety
    /// `levels` are analysed queries, each inside the one before.
    unsafe fn search(&mut self, levels: &mut Vec<*mut Query>) {
        guard::checkpoint();
        let query = levels[levels.len() - 1];
        let (mut inner, mut views) = (Vec::new(), Vec::new());
        // SAFETY: the caller's promise, which holds for the queries directly inside too.
        unsafe {
            compat::flatten_groups(&mut *query);
            self.collect(levels);
            let top = Expr::of(query);
            nested::walk(top, |node, depth| {
                match node.get::<pg_sys::RangeTblEntry>() {
                    Some(entry) if depth == 0 && entry.relkind as u8 == pg_sys::RELKIND_VIEW => {
                        views.push(entry.relid)
                    }
                    _ if depth == 0 && node != top && node.is::<Query>() => {
                        inner.push(node.raw().cast())
                    }
                    _ => {}
                }
            });
            for subquery in inner {
                levels.push(subquery);
                self.search(levels);
                levels.pop();
            }
            for view in views {
                // Analysed afresh, the definition has the user's privileges and not its owner's.
                let analyse = || parse::query(&parse::Source::new(&definition(view)));
                if let Some(query) = self
                    .views
                    .insert(view)
                    .then(|| guard::attempt(analyse).ok())
                    .flatten()
                {
                    self.search(&mut vec![query]);
                }
            }
        }
    }

    /// The conditions of the last level itself.
    unsafe fn collect(&mut self, levels: &[*mut Query]) {
        let query = levels[levels.len() - 1];
        // SAFETY: the caller's promise. Each condition is the level's, on the relations found in
        // it.
        unsafe {
            let tree = JoinTree::of(query);
            for (from, parts) in tree.groups() {
                let predicate = Expr::joined(Connective::And, &parts);
                self.statements.push(isolate::isolate(
                    levels,
                    &tree.relations,
                    Some(&from),
                    predicate,
                ));
            }
            if let Some(having) = Expr::new((*query).havingQual) {
                self.statements
                    .push(isolate::isolate(levels, &tree.relations, None, having));
            }
        }
    }
}

fn definition(view: Oid) -> CString {
    let function = pg_sys::F_PG_GET_VIEWDEF_OID;
    // SAFETY: the function takes the oid of a view, which is locked, and returns text.
    let sql = unsafe {
        text::varlena(pg_sys::OidFunctionCall1Coll(
            function,
            Oid::INVALID,
            view.into(),
        ))
    };
    CString::new(sql).unwrap_or_default()
}
