//! Whole statements (`Query`), parsed, cut up and planned for `explain/`. This file has a query
//! that stands alone, with a condition on it.

mod conditions;
mod ctes;
mod deparse;
mod depth;
pub(super) mod describe;
mod detach;
mod disarm;
mod isolate;
mod join_tree;
pub mod nested;
pub mod parse;
mod pasted;
mod plan;
pub mod scan;
pub(super) mod shape;
mod source;
pub mod spelling;
pub mod trial;

use std::ffi::c_int;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Oid, Query};

pub use conditions::Conditions;
pub use describe::{Described, Scanned};
pub use pasted::Pasted;
pub use plan::{Plan, install_hook};

use super::node::Expr;
use super::planner::{Planner, Relation};
use super::{catalog, list, text};

pub struct Statement {
    /// Without the condition.
    query: *mut Query,
    pub predicate: Expr,
    /// The condition is a HAVING clause, and not a WHERE clause.
    pub grouped: bool,
    /// The range table entries that are in the FROM list.
    relations: Vec<c_int>,
    /// Columns are shown with their table's name.
    qualified: bool,
    /// The names of the parameters that stand in for columns of outer queries.
    stand_ins: Vec<String>,
    /// False if something that writes was replaced by an empty stub.
    countable: bool,
}

impl Statement {
    /// `SELECT FROM relation WHERE predicate`.
    pub fn parse(relation: Oid, predicate: &parse::Source) -> Self {
        let query = parse::select_where(relation, predicate);
        Self {
            query,
            // SAFETY: the query was just analysed, and has a WHERE clause.
            predicate: unsafe { Expr::of(std::mem::take(&mut (*(*query).jointree).quals)) },
            grouped: false,
            relations: vec![1],
            qualified: false,
            stand_ins: Vec::new(),
            countable: true,
        }
    }

    fn entry(&self, index: c_int) -> Option<&pg_sys::RangeTblEntry> {
        // SAFETY: our own query.
        unsafe { nested::entry(self.query, index) }
    }

    /// The table or view, if the FROM list is just that.
    pub fn relation(&self) -> Option<Oid> {
        match self.relations[..] {
            [only] => catalog::valid(self.entry(only)?.relid),
            _ => None,
        }
    }

    pub fn label(&self) -> String {
        let name = |entry: &pg_sys::RangeTblEntry| match catalog::valid(entry.relid) {
            Some(relation) => catalog::relation_label(relation),
            // SAFETY: every entry has an `eref`, and only a CTE's has a `ctename`.
            None => text::quote_identifier(&unsafe {
                text::read(if entry.ctename.is_null() {
                    (*entry.eref).aliasname
                } else {
                    entry.ctename
                })
            }),
        };
        let names: Vec<String> = self
            .relations
            .iter()
            .filter_map(|index| self.entry(*index))
            .map(name)
            .collect();
        names.join(", ") + if self.grouped { " (grouped)" } else { "" }
    }

    pub fn sql(&self, expr: Expr) -> String {
        self.sql_naming(expr, &self.stand_ins)
    }

    /// The first levels of AND, OR, NOT and IS, with `(...)` for the deeper ones.
    pub fn abridged_sql(&self, expr: Expr, levels: usize) -> String {
        fn cut(node: Expr, levels: usize, stand_in: usize) -> Expr {
            match levels {
                _ if !node.is::<pg_sys::BoolExpr>() && !node.is::<pg_sys::BooleanTest>() => node,
                0 => {
                    let gap = nested::opaque(node);
                    // SAFETY: a parameter that was just made.
                    unsafe { nested::overwrite(gap, stand_in) };
                    gap
                }
                _ => node.rewrite(|part| (part != node).then(|| cut(part, levels - 1, stand_in))),
            }
        }
        let names = [&self.stand_ins[..], &["(...)".to_owned()]].concat();
        self.sql_naming(cut(expr, levels, self.stand_ins.len()), &names)
    }

    fn sql_naming(&self, expr: Expr, stand_ins: &[String]) -> String {
        let name = |variable: &pg_sys::Var, in_subquery: bool| {
            let entry = self.entry(variable.varno);
            // SAFETY: an entry of our own query.
            entry.map(|entry| unsafe {
                deparse::column_label(entry, variable.varattno, self.qualified || in_subquery)
            })
        };
        deparse::deparse(
            expr,
            &|variable, inner| name(variable, inner).unwrap_or_default(),
            stand_ins,
        )
    }

    /// One of the planner's expressions for this statement, with bare column names.
    pub fn planned_sql(&self, planner: Planner, expr: Expr) -> String {
        let name = |variable: &pg_sys::Var, _| {
            let label = |own: Relation| {
                // SAFETY: an entry of the planner's query.
                Some(unsafe { deparse::column_label(own.entry()?, variable.varattno, false) })
            };
            planner
                .relation(variable.varno)
                .and_then(label)
                .unwrap_or_default()
        };
        deparse::deparse(expr, &name, &self.stand_ins)
    }

    /// A copy of the query with that condition.
    fn with(&self, condition: Option<Expr>) -> *mut Query {
        let condition = condition.map_or(null_mut(), |expr| expr.copy().raw());
        // SAFETY: the copy is ours, and an analysed query has a join tree.
        unsafe {
            let query = pg_sys::copyObjectImpl(self.query.cast()).cast::<Query>();
            match self.grouped {
                true => (*query).havingQual = condition,
                false => (*(*query).jointree).quals = condition,
            }
            query
        }
    }

    /// Plans the query with another condition and, unless it is grouped, another select list.
    pub fn plan(&self, condition: Option<Expr>, outputs: &[Expr]) -> Plan {
        let query = self.with(condition);
        // SAFETY: all is copied, since the rewriter and the planner scribble on their input.
        // Rewriting a SELECT gives one query.
        unsafe {
            let entry = |(output, number): (&Expr, i16)| {
                pg_sys::makeTargetEntry(output.copy().raw().cast(), number, null_mut(), false)
            };
            if !self.grouped {
                (*query).targetList = list::of(outputs.iter().zip(1..).map(entry));
            }
            Plan::new(list::items(pg_sys::QueryRewrite(query))[0])
        }
    }

    /// Whether running the query with that condition would count its rows, and do nothing else.
    pub fn can_count(&self, condition: Expr) -> bool {
        let query = self.with(Some(condition));
        // SAFETY: our own copy. Rewriting it gives one query, with its views and policies in it.
        let whole = unsafe { Expr::of(list::items::<Query>(pg_sys::QueryRewrite(query))[0]) };
        self.countable && !nested::needs_parameters(whole) && !whole.is_volatile()
    }

    /// The planner's rows for one run of the subquery of a SubLink in the condition.
    pub fn subquery_rows(&self, link: Expr) -> Option<f64> {
        let subquery = link.get::<pg_sys::SubLink>()?.subselect;
        // SAFETY: a SubLink holds a query, of which we plan a copy.
        unsafe {
            let copy = pg_sys::copyObjectImpl(subquery.cast()).cast::<Query>();
            detach::detach(copy, &[self.query], None);
            Some(Plan::new(list::items(pg_sys::QueryRewrite(copy))[0]).rows())
        }
    }

    /// The only relation's column of that exact name.
    pub fn column(&self, name: &str) -> Option<Expr> {
        let (mut type_id, mut modifier, mut collation) = (Oid::INVALID, -1, Oid::INVALID);
        let relation = self.relation()?;
        // SAFETY: catalog lookups.
        unsafe {
            let number = pg_sys::get_attnum(relation, text::to_server(name).as_ptr());
            (number > 0).then(|| {
                let out = (&raw mut type_id, &raw mut modifier, &raw mut collation);
                pg_sys::get_atttypetypmodcoll(relation, number, out.0, out.1, out.2);
                Expr::of(pg_sys::makeVar(
                    self.relations[0],
                    number,
                    type_id,
                    modifier,
                    collation,
                    0,
                ))
            })
        }
    }

    /// The only relation's row as one value.
    pub fn whole_row(&self) -> Option<Expr> {
        let entry = std::ptr::from_ref(self.entry(self.relations[0])?).cast_mut();
        // SAFETY: the entry is only read.
        unsafe { Expr::new(pg_sys::makeWholeRowVar(entry, self.relations[0], 0, false)) }
    }

    pub fn has_index(&self, name: &str) -> bool {
        // SAFETY: catalog lookups by value; an index is in its table's schema.
        self.relation().is_some_and(|relation| unsafe {
            let schema = pg_sys::get_rel_namespace(relation);
            let index = pg_sys::get_relname_relid(text::to_server(name).as_ptr(), schema);
            pg_sys::IndexGetRelation(index, true) == relation
        })
    }
}
